"""Each defect is put into an exact scan, and must be gone before the solve."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.tomography.preprocessing.air import with_open_beam
from l2l0ops.tomography.preprocessing.flat_field import flat_fielded

from .faulty_scans import exact_scan, half_turn, measured, noisy, percent, phantom

EXACT, TRUTH = exact_scan()
QUICK = {"convex_weight": 0.01, "hessian_weight": 0, "nonconvex_weight": 0}


def error(scan, exact=EXACT):
    return np.sqrt(np.nanmean((scan.values.squeeze() - exact) ** 2))


@pytest.mark.parametrize("seed", range(6))
def test_a_faultless_scan_is_left_alone(seed):
    sinogram = noisy(exact_scan(seed=seed)[0], seed=seed).astype(np.float32)
    scan = measured(sinogram)
    assert_array_equal(scan.values.squeeze(), sinogram)
    assert not scan.corrections + list(scan.misfits)


@pytest.mark.parametrize(
    "air",
    [0.7, -0.3, np.linspace(0, 0.2, 60)[:, None], noisy(np.zeros((60, 1)), 0.05, seed=1)],
    ids=["bright flats", "dim flats", "drift", "flicker"],
)
def test_the_air_is_levelled_in_each_view(air):
    scan = measured(noisy(EXACT) + air)
    assert error(scan) < 0.006
    assert "air read" in scan.corrections[0]


def test_an_object_that_covers_the_detector_is_not_taken_for_air():
    cut = noisy(EXACT)[:, 30:66]
    assert error(measured(cut, center=17.5), EXACT[:, 30:66]) < 0.006


@pytest.mark.parametrize(("open_beam", "left"), [("flats", 0.4), (0.3, 0.1), (slice(8), 0)])
def test_the_open_beam_can_be_set(open_beam, left):
    assert error(measured(noisy(EXACT) + 0.4, open_beam=open_beam), EXACT + left) < 0.006


@pytest.mark.parametrize("has_flats", [True, False])
def test_an_open_beam_in_counts(has_flats):
    dims = ("angle", "row", "column")
    scan = xr.Dataset({"projections": (dims, 100 + 5000 * np.exp(-EXACT[:, None]))})
    scan["darks"] = (("dark", *dims[1:]), np.full((1, 1, 96), 100))
    if has_flats:
        scan["flats"] = (("flat", *dims[1:]), np.full((1, 1, 96), 9000))
    scan, level = with_open_beam(scan, 5100.0)
    assert error(measured(flat_fielded(scan), open_beam=level)) < 1e-5


def test_false_views_gaps_and_slits_are_masked():
    sinogram = noisy(EXACT)
    sinogram[20] = noisy(np.full(96, 8.0), 1)
    sinogram[41] = noisy(np.zeros(96))
    sinogram[:, 50:54] = 0
    sinogram[:, :3] += [3, 2.8, 1.2]
    scan = measured(sinogram)
    is_masked = np.isnan(scan.values.squeeze())
    assert_array_equal(np.flatnonzero(is_masked.all(axis=1)), [20, 41])
    assert is_masked[:, [0, 1, 2, 50, 51, 52, 53]].all()
    assert is_masked.mean() < 0.14
    assert error(scan) < 0.006
    assert len(scan.described()["corrections"].splitlines()) == 3


@pytest.mark.parametrize("beam", [1, 3e4])
def test_a_missing_logarithm_is_a_misfit(beam):
    with pytest.warns(lo.MisfitWarning, match="logarithm"):
        lo.reconstruct(beam * noisy(np.exp(-EXACT)), half_turn(60), parameters=QUICK)


@pytest.fixture(scope="module")
def rolled():
    """Level views, and those of a detector that is rolled by 3 degrees."""
    beam = lo.ParallelBeam(half_turn(30), columns=64, rows=48)
    level = ndimage.gaussian_filter(phantom(64, rows=44).sinogram(beam), (0.7, 0, 0.7))
    level = 2 * level.swapaxes(0, 1) / level.max()
    return level, noisy(ndimage.rotate(level, 3, axes=(1, 2), reshape=False), 0.002)


def test_a_rolled_detector_is_turned_back(rolled):
    level, turned = rolled
    scan = measured(turned)
    assert percent(turned, level) > 1.8
    assert percent(np.nan_to_num(scan.values[0].swapaxes(0, 1)), level) < 0.6
    assert not measured(noisy(level, 0.002)).corrections


def test_slabs_are_turned_as_the_whole_is(rolled):
    sinogram = xr.DataArray(rolled[1], {"angle": half_turn(30)}, ("angle", "row", "column"))
    whole = lo.reconstruct(sinogram, parameters=QUICK, grid=56)
    slabs = lo.reconstruct(sinogram.chunk(row=24), parameters=QUICK, grid=56)
    assert "leans" in slabs.attrs["corrections"]
    assert percent(slabs, whole.values) < 1.5


def test_a_half_acquisition_says_that_it_is_cropped_and_can_be_had_whole():
    turn = 2 * half_turn(90)
    body = phantom(96)
    sinogram = body.sinogram(lo.ParallelBeam(turn, columns=56, center=8.3))
    with pytest.warns(UserWarning, match="grid='whole'"):
        cropped = lo.reconstruct(sinogram, turn, center=8.3, parameters=QUICK)
    whole = lo.reconstruct(sinogram, turn, center=8.3, parameters=QUICK, grid="whole")
    assert (cropped.shape, whole.shape) == ((56, 56), (96, 96))
    assert_allclose(whole.sum(), body.image(lo.Grid((96, 96))).sum(), rtol=0.01)


@pytest.mark.parametrize(
    "option", [{"grid": "all"}, {"grid": 0}, {"open_beam": "air"}, {"open_beam": slice(200, 300)}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        lo.reconstruct(EXACT, half_turn(60), **option)


def test_a_slit_that_the_flats_show_too_is_masked_for_its_noise():
    sinogram = noisy(EXACT)
    sinogram[:, -5:] = noisy(np.zeros((60, 5)), 0.7)
    is_masked = np.isnan(measured(sinogram).values.squeeze()).all(axis=0)
    assert is_masked[-5:].all()
    assert is_masked.sum() <= 7
