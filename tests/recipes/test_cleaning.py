"""Rings and moving views, put into exact scans."""

import numpy as np
import pytest
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.tomography.phantom import Phantom
from l2l0ops.tomography.preprocessing.alignment import find_shifts
from l2l0ops.tomography.preprocessing.bands import remove_bands

from .faulty_scans import exact_scan, half_turn, measured, noisy, percent, phantom

TV = {"convex_weight": 0.02, "hessian_weight": 0, "nonconvex_weight": 0}


def rings_left(stripes, turns=1, body=None):
    """The size of the rings in an FBP, before and after cleaning."""
    angles = turns * half_turn(120 * turns)
    beam = lo.ParallelBeam(angles, columns=160)
    exact = (body or phantom(160, 1)).sinogram(beam)
    faultless = noisy(2 * exact / exact.max())
    scan = measured(faultless + stripes, angles, 79.5)
    field = np.hypot(*np.indices((160, 160)) - 79.5) < 76
    changes = (stripes + 0 * exact, np.nan_to_num(scan.values[0, 0] - faultless))
    return [lo.fbp(each, lo.Grid((160, 160)), beam, filter="hann")[field].std() for each in changes]


@pytest.mark.parametrize("turns", [1, 2])
def test_wide_rings_fade(turns):
    stripes = ndimage.gaussian_filter1d(noisy(np.zeros(160), 0.06, seed=3), 2.5)
    before, after = rings_left(stripes, turns)
    assert after < 0.7 * before


def test_partial_rings_go():
    stripes = np.zeros((120, 160))
    stripes[20:70, 40] = 0.1
    stripes[50:, 110:114] = -0.08
    before, after = rings_left(stripes)
    assert after < 0.25 * before


@pytest.mark.parametrize("width", [1, 2, 3, 6, 12])
@pytest.mark.parametrize("height", [0.08, -0.05])
def test_a_lone_ring_of_any_width_goes_from_a_small_scan(width, height):
    faultless = noisy(exact_scan()[0])
    striped = faultless.copy()
    striped[:, 56 : 56 + width] += height
    left = measured(striped, center=47.5, outliers=False).values[0, 0] - faultless
    assert np.abs(left).max() < 0.2 * abs(height)


@pytest.mark.parametrize("seed", range(20))
def test_thin_walls_and_wires_are_not_bands(seed):
    rng = np.random.default_rng(seed)
    angles = rng.choice([0.5, 1, 2]) * half_turn(rng.choice([45, 90, 200]))
    wall = rng.uniform(15, 50) - np.array([0, rng.uniform(0.3, 3)])
    radii = np.reshape([*wall, *rng.uniform(0.3, 2, 3)], (5, 1, 1))
    places = np.vstack([[rng.normal(0, 1, 2)] * 2, rng.normal(0, 10, (3, 2))])
    body = Phantom(np.array([1, -1, 3, 3, 3]), places, np.eye(2) / radii)
    sinogram = noisy(body.sinogram(lo.ParallelBeam(angles, columns=128)), 0.03)
    assert remove_bands(sinogram, 63.5, np.ptp(angles)) == 0


@pytest.mark.parametrize("turns", [1, 2])
def test_concentric_layers_are_not_rings(turns):
    radii = np.reshape([65, 50, 30, 15], (4, 1, 1))
    layers = Phantom(np.array([1, -0.3, 0.2, 0.05]), np.zeros((4, 2)), np.eye(2) / radii)
    assert rings_left(0.0, turns, layers)[1] < 2e-5  # The faintest layer is 8e-4.


def moved_scan(shifts, body, columns=96):
    """Exact views, each with its own centre."""
    views = [
        body.sinogram(lo.ParallelBeam([angle], columns=columns, center=(columns - 1) / 2 + shift))
        for angle, shift in zip(half_turn(len(shifts)), shifts, strict=True)
    ]
    return np.vstack(views)


def beyond_translation(shifts):
    """A shift that follows cos θ or sin θ only moves the object."""
    angles = half_turn(len(shifts))
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return shifts - waves @ np.linalg.lstsq(waves, shifts)[0]


@pytest.mark.parametrize(("size", "error"), [(96, 0.1), (170, 0.35)], ids=["whole", "too wide"])
def test_jitter_is_measured(size, error):
    shifts = beyond_translation(noisy(np.zeros(90), 1.0, seed=2))
    sinogram = moved_scan(shifts, phantom(size))
    found = find_shifts(measured(noisy(sinogram, 0.003 * sinogram.max()), center=47.5, align=False))
    assert np.std(found - shifts) < error


def test_a_drift_is_measured():
    shifts = beyond_translation(np.where(np.arange(90) < 30, -1.5, 1.0))
    found = find_shifts(
        measured(noisy(moved_scan(shifts, phantom(96)), 0.1), center=47.5, align=False)
    )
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
    assert find_shifts(measured(noisy(exact_scan(seed=seed)[0], 0.02), align=False)) is None


def test_many_defects_at_once_cost_little():
    body = phantom(96)
    exact = moved_scan(np.zeros(90), body)
    scale = 2 / exact.max()
    truth = scale * body.image(lo.Grid((96, 96)))
    faulty = noisy(scale * moved_scan(beyond_translation(noisy(np.zeros(90), 0.7, 2)), body))
    faulty += 0.4 + np.linspace(0, 0.2, 90)[:, None] + noisy(np.zeros((90, 1)), 0.02, 3)
    faulty[:, 30] += 0.08
    faulty[:, 60:62] = 0
    faulty[50] = noisy(np.full(96, 7.0), 1)
    faulty[[7, 33, 70], [20, 50, 71]] -= 1
    least = percent(lo.reconstruct(noisy(scale * exact), half_turn(90), parameters=TV), truth)
    assert percent(lo.reconstruct(faulty, half_turn(90), parameters=TV), truth) < 1.5 * least
