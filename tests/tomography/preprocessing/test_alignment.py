"""Views that moved or lean are put back."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.tomography.preprocessing.tilt_axis import TiltAxis
from tests.recipes.faulty_scans import (
    beyond_translation,
    exact_scan,
    half_turn,
    measured,
    moved_scan,
    noisy,
    percent,
    phantom,
)
from tests.tomography.preprocessing.scans import labelled

QUICK = {"convex_weight": 0.01, "hessian_weight": 0, "nonconvex_weight": 0}


@pytest.mark.parametrize(("size", "error"), [(96, 0.1), (170, 0.35)], ids=["whole", "too wide"])
def test_jitter_is_measured(size, error):
    shifts = beyond_translation(noisy(np.zeros(90), 1.0, seed=2))
    sinogram = moved_scan(shifts, phantom(size))
    found = measured(noisy(sinogram, 0.003 * sinogram.max()), center=47.5).orbit.shifts
    assert np.std(found - shifts) < error


def test_a_drift_is_measured():
    shifts = beyond_translation(np.where(np.arange(90) < 30, -1.5, 1.0))
    found = measured(noisy(moved_scan(shifts, phantom(96)), 0.1), center=47.5).orbit.shifts
    assert np.std(found - shifts) < 0.1


def test_views_that_moved_along_the_axis_are_put_back():
    beam = lo.ParallelBeam(half_turn(30), columns=48, rows=40)
    level = ndimage.gaussian_filter1d(phantom(48, rows=30).sinogram(beam), 0.8, 0).swapaxes(0, 1)
    lifts = noisy(np.zeros(30), 0.8)
    lifts -= lifts.mean()
    moved = np.stack([ndimage.shift(v, (lift, 0)) for v, lift in zip(level, lifts, strict=True)])
    mended = measured(noisy(moved, 0.02)).values[0].swapaxes(0, 1)
    assert percent(np.nan_to_num(mended), level) < 0.15 * percent(moved, level)


@pytest.mark.parametrize("seed", range(4))
def test_a_steady_scan_is_not_moved(seed):
    assert measured(noisy(exact_scan(seed=seed)[0], 0.02)).orbit.shifts is None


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


def tilt_series(degrees, jitter):
    """Views over 120 degrees of an object whose axis lies at this angle, and the upright ones."""
    tilts = np.radians(np.arange(-60, 61, 5))
    body = lo.tomography.phantom.random_phantom(lo.Grid((34, 20, 20)), seed=2)
    upright = body.sinogram(lo.ParallelBeam(tilts, columns=48, rows=48)).swapaxes(0, 1)
    upright = ndimage.gaussian_filter(upright / upright.max(), (0, 0.7, 0.7))
    turned = ndimage.rotate(upright, -degrees, axes=(1, 2), reshape=False)
    moves = noisy(np.zeros((len(tilts), 2)), jitter)
    views = [ndimage.shift(view, move) for view, move in zip(turned, moves, strict=True)]
    return noisy(views, 0.005), tilts


@pytest.mark.parametrize("degrees", [-70, 35, 90])
def test_a_tilt_axis_is_found_at_any_angle_among_views_that_jump(degrees):
    scan = measured(*tilt_series(degrees, 1.5))
    assert (scan.finding(TiltAxis).degrees - degrees + 90) % 180 == pytest.approx(90, abs=1.5)
    assert sum("had moved" in line for line in scan.corrections) == 2
    assert not scan.doubts


def test_an_upright_tilt_series_is_left_alone():
    assert not measured(*tilt_series(0, 0)).corrections


def test_the_needle_is_turned_and_aligned(real_scans):
    scan = measured(np.load(real_scans / "haadf_needle.npy"), np.radians(np.arange(-76, 77, 2)))
    sinogram = lo.preprocessing.fill_missing(scan.values[0].swapaxes(0, 1)).swapaxes(0, 1)
    image = lo.fbp(sinogram, lo.Grid((64, 36, 36)), scan.proj_geom, filter="hann")
    disc = np.argwhere(image[36] > image[36].max() / 2)
    assert len(disc) == pytest.approx(np.pi * 8.5**2, rel=0.15)  # Its shadow is 17 pixels wide.
    assert np.hypot(*(disc - disc.mean(axis=0)).T).max() < 10


def test_movements_are_reported_in_the_pixels_of_the_file():
    views, tilts = tilt_series(0, 1.5)
    scan = measured(labelled(views, tilts, bin=3), tilts)
    moved = [float(line.split()[5]) for line in scan.corrections]
    assert moved == pytest.approx([3 * 1.5, 3 * 1.5], rel=0.3)


def test_a_lazy_tilt_series_is_turned_as_one_in_memory():
    views, tilts = tilt_series(35, 0)
    lazy = labelled(views, tilts).chunk(row=16)
    assert "tilt axis" in lo.reconstruct(lazy, parameters=QUICK, grid=24).attrs["corrections"]
