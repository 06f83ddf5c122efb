"""Rings fade, and concentric parts of the object do not."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

import l2l0ops as lo
from l2l0ops.tomography import Grid, ParallelBeam, Projector
from l2l0ops.tomography.phantom import Phantom
from l2l0ops.tomography.preprocessing import remove_rings
from tests.recipes.faulty_scans import exact_scan, half_turn, measured, noisy, phantom
from tests.tomography.preprocessing.scans import clean_scan


def rings_left(stripes, turns=1, body=None):
    """The size of the rings in an FBP, before and after cleaning."""
    size = np.shape(stripes)[-1] if np.ndim(stripes) else 160
    angles = turns * half_turn(120 * turns)
    beam = lo.ParallelBeam(angles, columns=size)
    exact = (body or phantom(size, 1)).sinogram(beam)
    faultless = noisy(2 * exact / exact.max())
    scan = measured(faultless + stripes, angles, (size - 1) / 2)
    field = np.hypot(*np.indices((size, size)) - (size - 1) / 2) < size / 2 - 4
    changes = (stripes + 0 * exact, np.nan_to_num(scan.values[0, 0] - faultless))
    return [
        lo.fbp(each, lo.Grid((size, size)), beam, filter="hann")[field].std() for each in changes
    ]


@pytest.mark.parametrize("turns", [1, 2])
def test_wide_rings_fade(turns):
    stripes = ndimage.gaussian_filter1d(noisy(np.zeros(400), 0.06, seed=3), 2.5)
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


@pytest.mark.parametrize("seed", range(8))
def test_thin_walls_and_wires_are_not_bands(seed):
    rng = np.random.default_rng(seed)
    angles = rng.choice([0.5, 1, 2]) * half_turn(rng.choice([45, 90, 200]))
    wall = rng.uniform(15, 50) - np.array([0, rng.uniform(0.3, 3)])
    radii = np.reshape([*wall, *rng.uniform(0.3, 2, 3)], (5, 1, 1))
    places = np.vstack([[rng.normal(0, 1, 2)] * 2, rng.normal(0, 10, (3, 2))])
    body = Phantom(np.array([1, -1, 3, 3, 3]), places, np.eye(2) / radii)
    sinogram = noisy(body.sinogram(lo.ParallelBeam(angles, columns=128)), 0.03)
    assert not measured(sinogram, angles, 63.5, align=False, outliers=False).corrections


@pytest.mark.parametrize("turns", [1, 2])
def test_concentric_layers_are_not_rings(turns):
    radii = np.reshape([65, 50, 30, 15], (4, 1, 1))
    layers = Phantom(np.array([1, -0.3, 0.2, 0.05]), np.zeros((4, 2)), np.eye(2) / radii)
    assert rings_left(0.0, turns, layers)[1] < 2e-5  # The faintest layer is 8e-4.


@pytest.mark.parametrize("views", [12, 30, 180])
def test_an_exact_phantom_has_no_rings_to_remove(views):
    phantom = resize(shepp_logan_phantom(), (256, 256)).astype("float32")
    sinogram = Projector(Grid(phantom.shape), ParallelBeam(half_turn(views), columns=300)) @ phantom
    np.testing.assert_array_equal(remove_rings(sinogram), sinogram)


@pytest.mark.parametrize("columns", [40, 56, 80, 100, 128, 256])
def test_the_wall_of_a_centred_cylinder_stays(rng, columns):
    for radius in np.linspace(0.35, 0.42, 8) * columns:
        offsets = np.arange(columns) - columns / 2 - 0.8
        chords = np.sqrt(np.maximum(1 - (offsets / radius) ** 2, 0))
        noisy = rng.normal(chords, 0.01, (20, columns))
        assert np.abs(remove_rings(noisy) - noisy).max() < 0.015


@pytest.mark.parametrize("views", [30, 180])
def test_stripes_shrink(rng, views):
    clean = clean_scan(views, 300, 150) + rng.normal(0, 0.01, (views, 300))
    stripes = rng.normal(0, 0.01, 300)
    stripes[[20, 170]] = 0.4, -0.3
    left = (remove_rings(clean + stripes) - clean)[0]
    assert np.abs(left).max() < 0.04
    # Rings are seen through the ramp filter, so steps between columns are what matters.
    assert np.diff(left).std() < 0.45 * np.sqrt(2) * 0.01


def test_stripes_from_few_views_of_the_tooth_hold_in_the_others(tooth):
    used, others = tooth[::6, 0].values, tooth[3::6, 0].values
    stripes, air = (used - remove_rings(used))[0, :100], others[:, :100].mean(axis=0)
    assert np.diff(air - stripes).std() < 0.5 * np.diff(air).std()


def test_faint_layers_outlast_the_stripes_among_them():
    radii = np.reshape([65, 50, 30, 15], (4, 1, 1))
    layers = Phantom(np.array([1, -0.3, 0.2, 0.1]), np.zeros((4, 2)), np.eye(2) / radii)
    before, after = rings_left(noisy(np.zeros(160), 0.02, seed=5), 1, layers)
    assert after < 0.75 * before


def test_half_of_a_pipe_is_no_stripe():
    """Its wall stays in one column for all of the half turn."""
    y, x = (np.indices((256, 256)) - 127.5) / 4
    trough = (np.abs(np.hypot(y, x) - 20) < 1) * (y > 0)
    beam = lo.ParallelBeam(half_turn(90), columns=256, cell_width=0.25)
    fine = lo.Projector(lo.Grid((256, 256), spacing=0.25), beam) @ trough.astype("f4")
    assert not measured(noisy(fine.reshape(90, 64, 4).mean(axis=2), 0.05), center=31.5).corrections
