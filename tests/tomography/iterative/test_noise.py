"""The model of the noise in a scan: its growth with attenuation, and its correlation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.tomography.phantom import Phantom
from tests.recipes.faulty_scans import half_turn, percent

GRID = lo.Grid((64, 64))
ANGLES = half_turn(90)


def discs(*rows):
    """The line integrals and the image of (value, y, x, radius), with three rays to a column."""
    values, y, x, radii = np.transpose(rows)
    body = Phantom(values, np.stack([y, x], axis=1), np.eye(2) / radii[:, None, None])
    rays = body.sinogram(lo.ParallelBeam(ANGLES, columns=192, cell_width=1 / 3))
    return rays.reshape(90, 64, 3).mean(axis=2), body.image(GRID)


@pytest.fixture(scope="module")
def metal():
    exact, truth = discs((0.02, 0, 0, 27), (0.8, 9, -11, 3), (0.8, -10, 12, 3))
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-exact))
    sinogram = -np.log(np.maximum(counts, 1) / 2e4)
    return sinogram, truth, *lo.reconstruct(sinogram, ANGLES, center=31.5, full_output=True)


def test_metal_streaks_less_than_in_fbp_and_the_tissue_keeps_its_mean(metal):
    sinogram, truth, image, _ = metal
    is_soft = ndimage.binary_erosion(np.isclose(truth, 0.02), iterations=3)
    plain = lo.fbp(sinogram, GRID, lo.ParallelBeam(ANGLES, columns=64), filter="hann")
    assert percent(image[is_soft], truth[is_soft]) < 0.5 * percent(plain[is_soft], truth[is_soft])
    assert image[is_soft].mean() == pytest.approx(0.02, rel=0.02)


def test_the_growth_is_among_the_parameters_and_needs_no_unit(metal):
    sinogram, _, image, details = metal
    low, at_low, high, at_high = details.parameters.noise_growth
    assert np.log(at_high / at_low) / (high - low) == pytest.approx(1, rel=0.25)  # Beer's law.
    again = lo.reconstruct(sinogram, ANGLES, center=31.5, parameters=details.parameters)
    assert_allclose(again, image, atol=1e-6)
    assert percent(lo.reconstruct(1e3 * sinogram, ANGLES, center=31.5) / 1e3, image) < 0.5


@pytest.mark.parametrize("effort", [0.25, 1], ids=["first guess", "search"])
def test_noise_that_neighbouring_columns_share_leaves_no_grain(effort, rng):
    exact, truth = discs((0.005, 0, 0, 27), (0.02, 9, -8, 5))
    noise = ndimage.gaussian_filter1d(rng.normal(size=exact.shape), 1)
    sinogram = exact + 0.015 * noise / noise.std()
    image = lo.reconstruct(sinogram, ANGLES, center=31.5, parameters={"effort": effort})
    is_even = ndimage.binary_erosion(np.isclose(truth, 0.005), iterations=3)
    assert percent(image[is_even], truth[is_even]) < 4


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_factor_on_the_weights_changes_nothing(metal, factor):
    sinogram, _, image, _ = metal
    weights = np.full(sinogram.shape, factor)
    assert percent(lo.reconstruct(sinogram, ANGLES, center=31.5, weights=weights), image) < 0.5
