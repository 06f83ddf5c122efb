"""Scans are exact line integrals, so the projector that reconstructs them has no advantage."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from skimage.data import shepp_logan_phantom

import l2l0ops as lo
from l2l0ops.experiments import snr
from l2l0ops.tomography.phantom import Phantom, porous_phantom, random_phantom

SIZE = 64
GRID = lo.Grid((SIZE, SIZE))
ANGLES = np.linspace(0, np.pi, 24, endpoint=False)
TURN = np.linspace(0, 2 * np.pi, 36, endpoint=False)
PHANTOM = random_phantom(GRID, seed=4)
TRUTH = PHANTOM.image(GRID)


def scan(beam=None, phantom=PHANTOM, noise=0.01, seed=0):
    clean = phantom.sinogram(beam or lo.ParallelBeam(ANGLES, columns=SIZE))
    deviation = noise * np.sqrt(np.mean(clean**2))
    return clean + np.random.default_rng(seed).normal(0, deviation, clean.shape)


@pytest.fixture(scope="module")
def run():
    return lo.reconstruct(scan(), ANGLES, full_output=True)


def test_it_is_far_better_than_fbp(run):
    image, details = run
    assert (type(image), image.dtype) == (np.ndarray, np.float32)
    assert snr(TRUTH, image) > max(22, snr(TRUTH, details.start) + 6)


def test_the_parameters_repeat_the_run_without_a_search(run):
    image, details = run
    again, more = lo.reconstruct(scan(), ANGLES, parameters=details.parameters, full_output=True)
    assert details.trials
    assert not more.trials
    assert_array_equal(again, image)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_the_data_scales_the_image(run, scale):
    assert snr(run[0], lo.reconstruct(scale * scan(), ANGLES) / scale) > 50


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_unit_of_length_only_scales_the_image(run, unit):
    beam = lo.ParallelBeam(ANGLES, columns=SIZE, cell_width=unit)
    assert snr(run[0], unit * lo.reconstruct(scan(), geometry=beam)) > 45


@pytest.mark.parametrize(
    "given",
    [
        {"nonconvex_weight": 0},
        {"nonconvex_weight": 0.7},
        {"convex_weight": 0.02, "hessian_weight": 0.01},
        {"support_weight": 0.3, "isotropic": False},
        {"noise": 0.3, "outlier_delta": np.inf, "sparsity_weight": 0},
    ],
    ids=str,
)
def test_what_the_user_sets_is_kept(given):
    image, details = lo.reconstruct(scan(), ANGLES, parameters=given, full_output=True)
    for parameters in (details.parameters, details.trials[-1].parameters):
        assert {name: getattr(parameters, name) for name in given} == given
    assert snr(TRUTH, image) > 18


def test_l2_l0_is_chosen_and_wins_on_a_porous_object_from_few_views():
    grid = lo.Grid((160, 160))
    phantom = porous_phantom(grid, seed=5, count=40)
    beam = lo.ParallelBeam(np.arange(13) * np.pi / 13, columns=160)
    recipe = partial(lo.reconstruct, scan(beam, phantom, 0.005), geometry=beam)
    truth = phantom.image(grid)
    assert snr(truth, recipe()) > snr(truth, recipe(parameters={"nonconvex_weight": 0})) + 1


def test_hard_edges_are_found_in_a_scan_simulated_from_pixels(rng):
    truth = shepp_logan_phantom()[2::4, 2::4]
    beam = lo.ParallelBeam(TURN / 2, columns=100)
    sinogram = lo.Projector(lo.Grid(truth.shape), beam) @ truth + rng.normal(0, 0.1, (36, 100))
    image, details = lo.reconstruct(sinogram, geometry=beam, full_output=True)
    assert snr(truth, image) > snr(truth, details.convex) + 3


@pytest.mark.parametrize("center", [28.3, 35.0])
def test_the_centre_is_found_and_recorded(center):
    values = scan(lo.ParallelBeam(ANGLES, columns=SIZE, center=center))
    sinogram = xr.DataArray(values.T, {"angle": ANGLES}, ("column", "angle"), attrs={"by": "é"})
    image = lo.reconstruct(sinogram)
    assert image.center == pytest.approx(center, abs=0.2)
    assert (image.dims, image.by, image.units) == (("y", "x"), "é", "1/pixel")
    assert snr(TRUTH, image.values) > 22


def test_a_fan_beam_in_millimetres_comes_from_the_attributes():
    lengths = {"cell_width": 0.4, "source_origin": 60.0, "origin_detector": 180.0}
    grid = lo.Grid((SIZE, SIZE), spacing=0.1)
    phantom = random_phantom(grid, seed=4)
    values = scan(lo.FanBeam(TURN, columns=SIZE, **lengths), phantom)
    attrs = {"beam": "fan", **lengths}
    image = lo.reconstruct(xr.DataArray(values, {"angle": TURN}, ("angle", "column"), attrs=attrs))
    assert snr(phantom.image(grid), image.values) > 21
    assert image.units == "1/mm"
    assert_allclose(np.diff(image.x), 0.1)


@pytest.mark.parametrize("is_cone", [False, True])
def test_a_volume_is_better_than_its_back_projection(is_cone):
    grid, panel = lo.Grid((20, 40, 40)), {"columns": 40, "rows": 20}
    beam = lo.ParallelBeam(ANGLES[::2], **panel)
    if is_cone:
        beam = lo.ConeBeam(TURN[::3], **panel, cell_width=2, source_origin=99, origin_detector=99)
    phantom = random_phantom(grid, seed=2)
    image, details = lo.reconstruct(scan(beam, phantom), geometry=beam, full_output=True)
    truth = phantom.image(grid)
    assert snr(truth, image) > snr(truth, details.start) + 3


def test_each_row_of_a_stack_looks_like_its_own_slice(run):
    stack = scan()[:, None] * np.array([1.0, 1.02, 1.04])[:, None]
    volume = lo.reconstruct(stack, ANGLES)
    assert volume.shape == (3, SIZE, SIZE)
    assert snr(run[0], volume[0]) > 24
    assert_allclose(volume.sum(axis=(1, 2)) / run[0].sum(), [1, 1.02, 1.04], rtol=0.005)


def test_channels_come_last():
    image = lo.reconstruct(np.stack([scan(), 0.5 * scan()]), ANGLES, channel_axis=0)
    assert snr(np.dstack([TRUTH, 0.5 * TRUTH]), image) > 21


def test_outliers_do_little_harm(run, rng):
    sinogram = scan()
    sinogram[rng.random(sinogram.shape) < 0.01] = 10 * sinogram.max()
    assert snr(TRUTH, lo.reconstruct(sinogram, ANGLES)) > snr(TRUTH, run[0]) - 1


def test_non_finite_samples_are_masked_and_counted():
    """On average: total variation and the experts nearly tie, and either can win a draw."""
    losses = []
    for seed in range(3):
        sinogram = scan(seed=seed)
        whole = lo.reconstruct(sinogram, ANGLES)
        sinogram[5], sinogram[9, 30] = np.nan, np.inf
        before = sinogram.copy()
        with pytest.warns(UserWarning, match=r"\b65\b"):
            losses.append(snr(TRUTH, whole) - snr(TRUTH, lo.reconstruct(sinogram, ANGLES)))
        assert_array_equal(sinogram, before)
    assert np.mean(losses) < 1


def test_samples_of_zero_weight_do_not_matter():
    weights, spoilt = np.ones((len(ANGLES), SIZE)), scan()
    weights[3], spoilt[3] = 0, 1e4
    recipe = partial(lo.reconstruct, angles=ANGLES, weights=weights)
    assert_array_equal(recipe(spoilt), recipe(scan()))


def test_few_photons_need_no_transmission_weights():
    """On average: in one draw, the weight that is chosen moves either result by 0.4 dB."""
    scale, photons = 4 / scan().max(), 200
    losses = []
    for seed in range(3):
        counts = np.random.default_rng(seed).poisson(photons * np.exp(-scale * scan(noise=0)))
        sinogram = np.log(photons / np.maximum(counts, 1))
        recipe = partial(lo.reconstruct, sinogram, ANGLES, center=31.5, priors="tv")
        asked = snr(scale * TRUTH, recipe(weights="transmission"))
        losses.append(asked - snr(scale * TRUTH, recipe()))
    assert abs(np.mean(losses)) < 0.3


@pytest.mark.parametrize("size", [40, 44])
def test_an_object_wider_than_the_detector_leaves_no_bright_rim(size):
    disc = Phantom(np.ones(1), np.zeros((1, 2)), np.eye(2)[None] / size)
    image = lo.reconstruct(scan(phantom=disc), ANGLES, center=31.5)
    radius = np.hypot(*np.indices(image.shape) - 31.5)
    middle, rim = image[radius < 15].mean(), image[(radius > 28) & (radius < 32)].mean()
    assert rim == pytest.approx(middle, rel=0.05)
    assert middle == pytest.approx(1, rel=0.1)


def test_a_small_grid_shows_a_window_of_the_object():
    window = lo.Grid((20, 24), offset=(-3, 5))
    beam = lo.ParallelBeam(ANGLES, columns=SIZE)
    assert snr(PHANTOM.image(window), lo.reconstruct(scan(), geometry=beam, grid=window)) > 22


def test_an_empty_scan_gives_an_empty_image():
    assert_array_equal(lo.reconstruct(np.zeros((8, 16)), ANGLES[::3]), np.zeros((16, 16)))


@pytest.mark.parametrize("shape", [(1, 8), (2, 2), (3, 1), (4, 5)])
def test_a_tiny_scan_keeps_its_mass(shape):
    views, columns = shape
    angles = np.linspace(0, np.pi, views, endpoint=False)
    image = lo.reconstruct(np.ones(shape, int), angles, center=(columns - 1) / 2)
    assert image.shape == (columns, columns)
    assert image.sum() == pytest.approx(columns, rel=0.35)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"angles": None}, "angles must be given"),
        ({"angles": ANGLES[1:]}, "23 values.*24 views"),
        ({"angles": np.append(ANGLES[1:], np.nan)}, "angles"),
        ({"center": 64}, "center.*0 to 63, got 64"),
        ({"geometry": lo.ParallelBeam(ANGLES, columns=SIZE)}, "not both"),
        ({"angles": None, "geometry": lo.ParallelBeam(ANGLES, columns=9)}, r"\(24, 9\)"),
        ({"angles": None, "geometry": GRID}, "vol_geom goes in grid"),
        ({"weights": "counts"}, "weights.*counts"),
        ({"weights": -np.ones(SIZE)}, "weights"),
        ({"parameters": {"lambda": 1}}, "lambda"),
        ({"sinogram": np.ones(24)}, r"shape \(24,\)"),
        ({"sinogram": np.full((24, 9), np.nan)}, "sinogram"),
        ({"sinogram": np.ones((24, 9), complex)}, "sinogram"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lo.reconstruct(**{"sinogram": scan(), "angles": ANGLES} | arguments)


def test_degrees_are_noticed():
    with pytest.raises(UserWarning, match="degrees"):
        lo.reconstruct(scan(), np.degrees(ANGLES))


def test_a_volume_that_cannot_fit_is_refused_with_its_estimate():
    beam = lo.ConeBeam(TURN, columns=8, rows=8, source_origin=1e5, origin_detector=1)
    with pytest.raises(MemoryError, match=r"\d+.*TiB"):
        lo.reconstruct(np.ones((8, 36, 8)), geometry=beam, grid=lo.Grid((9000,) * 3))
