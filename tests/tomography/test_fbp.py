import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import maximum_filter, minimum_filter

from l2l0ops.tomography import ConeBeam, FanBeam, Grid, ParallelBeam, fbp
from l2l0ops.tomography.analytic import inversion
from l2l0ops.tomography.geometry import default_grid
from l2l0ops.tomography.phantom import Phantom, random_phantom
from tests.tomography.scans import error, moved, scans_3d, turn

GRID = Grid((100, 128), spacing=0.5, offset=(1, -2))
PARALLEL = {"columns": 170, "cell_width": 0.5}
FAN = {"source_origin": 100, "origin_detector": 80, "cell_width": 0.8}
UNEVEN = np.deg2rad(np.append(np.arange(0, 90, 0.25), np.arange(90, 180, 1.5)))


def degrees(*arguments):
    return np.deg2rad(np.arange(*arguments))


def displaced(proj_geom, x, y):
    """A 2D scan about another axis."""
    return {**proj_geom, "Vectors": proj_geom["Vectors"] + [x, y, x, y, 0, 0]}


def mirrored(proj_geom):
    return {**proj_geom, "Vectors": proj_geom["Vectors"] * [1, 1, 1, 1, -1, -1]}


SCANS = {
    "half turn": ParallelBeam(degrees(180), **PARALLEL),
    "offset centre": ParallelBeam(degrees(180), center=78.3, **PARALLEL),
    "repeated end": ParallelBeam(degrees(181), center=78.3, **PARALLEL),
    "three quarters": ParallelBeam(degrees(270), center=78.3, **PARALLEL),
    "full turn": ParallelBeam(degrees(361), **PARALLEL),
    "backwards": ParallelBeam(degrees(90, -90, -1), **PARALLEL),
    "uneven": ParallelBeam(UNEVEN, **PARALLEL),
    "random": ParallelBeam(np.random.default_rng(0).uniform(0, 6.28, 900), **PARALLEL),
    "offset detector": ParallelBeam(degrees(360), columns=100, cell_width=0.5, center=12.3),
    "narrow cells": ParallelBeam(degrees(180), columns=700, cell_width=0.12),
    "fan": FanBeam(degrees(361), columns=190, **FAN),
    "fan, uneven": FanBeam(np.append(UNEVEN, degrees(180, 360)), columns=190, **FAN),
    "fan, two turns": FanBeam(degrees(720), columns=190, **FAN),
    "fan, short scan": FanBeam(degrees(230), columns=190, center=90.2, **FAN),
    "fan, short, backwards": FanBeam(degrees(50, -180, -1), columns=190, **FAN),
    "fan, offset detector": FanBeam(degrees(360), columns=120, center=100.2, **FAN),
    "fan, mirrored": mirrored(FanBeam(degrees(230), columns=190, center=90.2, **FAN)),
    "fan, other axis": displaced(FanBeam(degrees(360), columns=190, center=94, **FAN), -5, 3),
}


def flat_part(image):
    """Where the object is uniform, so that neither blur nor ringing excuses an error."""
    return (maximum_filter(image, 7) == minimum_filter(image, 7)) & (image > 0)


def ball(ndim, radius):
    return Phantom(np.ones(1), np.zeros((1, ndim)), np.eye(ndim)[None] / radius)


@pytest.mark.parametrize("name", SCANS)
def test_grey_levels_are_right(name):
    phantom = random_phantom(GRID)
    expected = phantom.image(GRID)
    found = fbp(phantom.sinogram(SCANS[name]), GRID, SCANS[name])
    deviation = (found - expected)[flat_part(expected)]
    assert abs(deviation.mean()) < 5e-4
    assert deviation.std() < 0.008
    assert error(found, expected) < 0.07


def test_fan_beam_has_no_moire():
    proj_geom = SCANS["fan"]
    middle = fbp(ball(2, 30).sinogram(proj_geom), Grid((80, 80), spacing=0.37), proj_geom)
    np.testing.assert_allclose(middle, 1, atol=2e-3)


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_limited_angles_keep_the_grey_level(beam):
    angles = degrees(20, 120)
    proj_geom = (
        FanBeam(angles, columns=190, **FAN) if beam == "fan" else ParallelBeam(angles, **PARALLEL)
    )
    assert fbp(ball(2, 30).sinogram(proj_geom), Grid((1, 1)), proj_geom) == pytest.approx(
        1, abs=0.01
    )


def test_truncation_leaves_no_bright_rim():
    proj_geom = ParallelBeam(degrees(180), columns=64)
    profile = fbp(ball(2, 50).sinogram(proj_geom), default_grid(proj_geom), proj_geom)[32]
    np.testing.assert_allclose(profile, 1, atol=0.2)


def test_windows_smooth_noise_and_keep_the_level(rng):
    proj_geom = SCANS["half turn"]
    sinogram = ball(2, 35).sinogram(proj_geom) + rng.normal(0, 0.2, (180, 170))
    windows = ["ramp", "shepp-logan", "cosine", "hamming", "hann"]
    images = np.array([fbp(sinogram, Grid((40, 40)), proj_geom, filter=name) for name in windows])
    np.testing.assert_allclose(images.mean(axis=(1, 2)), 1, atol=2e-3)
    assert (np.diff(images.std(axis=(1, 2))) < 0).all()


def test_stack_is_the_2d_result_upside_down(rng):
    options = {"columns": 20, "center": 8.3}
    sinogram = rng.uniform(size=(3, 9, 20)).astype(np.float32)
    volume = fbp(sinogram, Grid((3, 16, 18)), ParallelBeam(turn(9), rows=3, **options))
    images = [fbp(rows, Grid((16, 18)), ParallelBeam(turn(9), **options)) for rows in sinogram]
    assert error(volume[:, ::-1], images) < 1e-5


CONE = {"columns": 70, "rows": 56, "center": 33.2, "center_row": 29.6, "cell_width": 1.2}
FAR = {"source_origin": 200, "origin_detector": 100}
SCANS_3D = {
    "parallel": ParallelBeam(turn(70, 180), columns=60, rows=45, cell_width=0.9, center=28.2),
    "cone": ConeBeam(turn(120), **CONE, **FAR),
    "short scan": ConeBeam(turn(80, 205), **CONE, **FAR),
    "rolled, upside down": moved(ConeBeam(turn(120), **CONE, **FAR), roll=0.03, flip_rows=True),
}


@pytest.mark.parametrize("name", SCANS_3D)
def test_volumes(name):
    vol_geom = Grid((36, 44, 50), spacing=(1, 0.9, 0.9), offset=(1, -1, 2))
    phantom = random_phantom(vol_geom, count=3)
    expected = phantom.image(vol_geom)
    found = fbp(phantom.sinogram(SCANS_3D[name]), vol_geom, SCANS_3D[name])
    assert np.abs(found - expected)[flat_part(expected)].mean() < 0.004
    assert error(found, expected) < 0.09


def test_fdk_is_exact_for_a_long_cylinder_in_a_wide_cone():
    proj_geom = ConeBeam(turn(60), columns=80, rows=60, source_origin=50, origin_detector=0)
    cylinder = Phantom(np.ones(1), np.zeros((1, 3)), np.diag([1e-4, 1 / 25, 1 / 25])[None])
    found = fbp(cylinder.sinogram(proj_geom), Grid((20, 8, 8), spacing=2), proj_geom)
    np.testing.assert_allclose(found, 1, atol=0.01)


def test_named_dimensions_are_put_in_order(rng):
    geometry = Grid((6, 6)), ParallelBeam(turn(6, 180), columns=6)
    sinogram = rng.uniform(size=(6, 6))
    named = xr.DataArray(sinogram.T, dims=("column", "angle"))
    np.testing.assert_array_equal(fbp(named, *geometry), fbp(sinogram, *geometry))


@pytest.mark.parametrize(("views", "columns"), [(1, 1), (1, 5), (2, 2)])
def test_tiny_scans_give_finite_images(views, columns):
    angles = turn(views)
    for proj_geom in (
        ParallelBeam(angles, columns=columns),
        FanBeam(angles, columns=columns, **FAN),
    ):
        image = fbp(np.ones((views, columns)), default_grid(proj_geom), proj_geom)
        assert np.isfinite(image).all()
        assert image.max() > 0


def test_bad_input_is_refused():
    proj_geom = SCANS["half turn"]
    with pytest.raises(ValueError, match=r"shape \(180, 170\).*got \(170, 180\)"):
        fbp(np.ones((170, 180)), GRID, proj_geom)
    with pytest.raises(ValueError, match="sinogram must be finite"):
        fbp(np.full((180, 170), np.nan), GRID, proj_geom)
    with pytest.raises(ValueError, match="filter must be one of"):
        fbp(np.ones((180, 170)), GRID, proj_geom, filter="gauss")
    for name, message in [("helix", "circular orbit"), ("cone laminography", "tilted by")]:
        with pytest.raises(ValueError, match=message):
            fbp(np.ones((50, 7, 61)), Grid((8, 8, 8)), scans_3d()[name])


def test_slices_beyond_a_parallel_beam_stay_empty():
    proj_geom = ParallelBeam(turn(8, 180), columns=9, rows=2)
    volume = fbp(np.ones((2, 8, 9)), Grid((6, 3, 3)), proj_geom)
    np.testing.assert_array_equal(volume.any(axis=(1, 2)), [0, 0, 1, 1, 0, 0])


@pytest.mark.parametrize(("height", "dtype"), [(0.3, "f4"), (1.5, "f4"), (4.0, "f8")])
def test_upright_and_tilted_detectors_are_back_projected_alike(height, dtype, rng, monkeypatch):
    vol_geom = Grid((37, 20, 33), spacing=(0.9, 1, 1.1), offset=(2, 1, -1))
    distances = {"source_origin": 45, "origin_detector": 20}
    proj_geom = ConeBeam(turn(29), columns=40, rows=21, cell_height=height, center=17, **distances)
    sinogram = rng.uniform(size=(21, 29, 40)).astype(dtype)
    found = fbp(sinogram, vol_geom, proj_geom)
    monkeypatch.setattr(inversion, "can_smear_upright", lambda views: False)
    assert error(found, fbp(sinogram, vol_geom, proj_geom)) < 2e-5
