"""Objects that go on beyond the grid, or beyond the detector."""

import numpy as np
import pytest

import l2l0ops as lo
from l2l0ops.tomography.iterative.problem import reconstruction_problem
from l2l0ops.tomography.phantom import Phantom, porous_phantom
from l2l0ops.tomography.preprocessing.reading import read_measurement
from tests.recipes.faulty_scans import half_turn, noisy, percent
from tests.tomography.scans import moved

GRID = lo.Grid((64, 64))
FIELD = np.hypot(*np.indices((64, 64)) - 31.5) < 30
FAN = {"source_origin": 400, "origin_detector": 400, "cell_width": 2}
TV = {"convex_weight": 0.03, "hessian_weight": 0, "nonconvex_weight": 0}


@pytest.mark.parametrize(
    "beam",
    [lo.ParallelBeam(half_turn(60), columns=64), lo.FanBeam(2 * half_turn(90), columns=64, **FAN)],
    ids=["parallel", "fan"],
)
@pytest.mark.parametrize("radius", [48, 105])
def test_a_wide_disc_has_its_own_level(beam, radius):
    disc = Phantom(np.ones(1), np.zeros((1, 2)), np.eye(2)[None] / radius)
    sinogram = noisy(disc.sinogram(beam), 0.002 * radius)
    image, details = lo.reconstruct(sinogram, geometry=beam, parameters=TV, full_output=True)
    assert percent(image[FIELD], np.ones(FIELD.sum())) < 6
    assert "times as wide" in details.findings["corrections"]


@pytest.mark.parametrize(("center", "turns"), [(31.5, 1), (8.2, 2)], ids=["middle", "half"])
@pytest.mark.filterwarnings("ignore:the ends of the detector")  # Unresolved pores pass for noise.
def test_a_region_of_a_porous_body_is_nearer_the_truth_than_fbp(center, turns):
    body = porous_phantom(lo.Grid((100 + 70 * turns,) * 2), seed=5)
    beam = lo.ParallelBeam(turns * half_turn(100), columns=64, center=center)
    sinogram = noisy(body.sinogram(beam), 0.1)
    truth = body.image(GRID)[FIELD]
    image = lo.reconstruct(sinogram, geometry=beam, grid=64, priors=["tv"])
    assert percent(image[FIELD], truth) < 0.6 * percent(lo.fbp(sinogram, GRID, beam)[FIELD], truth)


def test_each_row_of_a_cone_beam_has_its_own_surroundings():
    ball = Phantom(np.ones(1), np.zeros((1, 3)), np.diag([1 / 25, 1 / 60, 1 / 60])[None])
    beam = lo.ConeBeam(2 * half_turn(40), columns=48, rows=20, **FAN)
    image = lo.reconstruct(ball.sinogram(beam), geometry=beam, parameters=TV)
    np.testing.assert_allclose(image[2:-2, 12:36, 12:36].mean(axis=(1, 2)), 1, atol=0.1)


def ellipsoids(*rows):
    """From (value, centre, semi-axes)."""
    values, centres, axes = (np.array(each, float) for each in zip(*rows, strict=True))
    return Phantom(values, centres, np.eye(axes.shape[1]) / axes[:, None])


def solved_shape(sinogram, beam, grid):
    scan = read_measurement(sinogram, geometry=beam)
    return reconstruction_problem(scan, grid, lo.Parameters()).tomogram.shape


ROD = ellipsoids((1, (0, 0, 0), (1e3, 13, 14)), (1, (0, 3, -4), (4, 4, 4)))
NEAR = {"source_origin": 70, "origin_detector": 70, "cell_width": 2}


def test_an_object_that_fits_gets_no_extension_however_noisy_its_air():
    beam = lo.ConeBeam(2 * half_turn(30), columns=32, rows=16, center=17, **NEAR)
    ball = ellipsoids((1, (0, 0, 0), (6, 12, 12)))
    grid = lo.Grid((16, 32, 32))
    assert solved_shape(noisy(ball.sinogram(beam), 4), beam, grid) == (16, 32, 32)


def test_tips_that_leave_the_detector_in_a_few_views_do_no_harm():
    ring = ellipsoids((1, (1, 0), (26, 34)), (-1, (1, 0), (21, 29)), (1, (0, 3), (8, 8)))
    beam = lo.FanBeam(2 * half_turn(21), columns=64, **FAN)
    sinogram = noisy(ring.sinogram(beam), 0.1)
    image, details = lo.reconstruct(sinogram, geometry=beam, full_output=True)
    assert percent(image[FIELD], ring.image(GRID)[FIELD]) < 10
    assert "corrections" not in details.findings


@pytest.mark.parametrize("climb", [0, 40], ids=["circle", "helix"])
def test_a_short_grid_is_extended_only_as_far_as_its_own_rays_go(climb):
    circle = lo.ConeBeam(4 * half_turn(61), columns=32, rows=24, center=15.4, **NEAR)
    beam = moved(circle, climb=climb)
    grid = lo.Grid((3, 32, 32))
    sinogram = noisy(ROD.sinogram(beam), 0.1)
    image, details = lo.reconstruct(sinogram, geometry=beam, grid=grid, full_output=True)
    assert percent(image, ROD.image(grid)) < 8
    assert 3 < len(details.result.x) < 24 + climb / 2


def test_the_last_slices_of_a_cone_are_no_worse_than_fdk():
    beam = lo.ConeBeam(2 * half_turn(60), columns=32, rows=16, **NEAR)
    grid = lo.Grid((16, 32, 32))
    rays = lo.ConeBeam(2 * half_turn(60), columns=64, rows=32, **NEAR | {"cell_width": 1})
    sinogram = noisy(ROD.sinogram(rays).reshape(16, 2, 60, 32, 2).mean(axis=(1, 4)), 0.15)
    image = lo.reconstruct(sinogram, geometry=beam)
    truth, plain = ROD.image(grid), lo.fbp(sinogram, grid, beam)
    for last in (0, -1):
        assert percent(image[last], truth[last]) < percent(plain[last], truth[last])


def test_a_plate_under_steep_rays_is_extended_sideways_and_keeps_its_mass():
    level = lo.ParallelBeam(2 * half_turn(24), columns=20, rows=16, center=9.4)
    beam = moved(level, lean=0.6)
    plate = ellipsoids((1, (0, 0, 0), (2, 90, 90)), (2, (0, 2, 3), (1.5, 3, 3)))
    grid = lo.Grid((6, 12, 12))
    sinogram = noisy(plate.sinogram(beam), 0.05)
    image = lo.reconstruct(sinogram, geometry=beam, grid=grid, open_beam="flats", parameters=TV)
    assert image.sum() == pytest.approx(plate.image(grid).sum(), rel=0.1)
