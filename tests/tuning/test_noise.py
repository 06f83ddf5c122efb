import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from l2l0ops.imaging.outliers import spikes, strays
from l2l0ops.tuning.noise import line_noise, noise_deviation, step_noise
from tests.recipes.pictures import flat, noisy


@pytest.mark.parametrize("shape", [(4000,), (96, 96), (20, 24, 24), (2, 60, 60)])
@pytest.mark.parametrize("deviation", [1e-3, 20])
def test_edges_do_not_count_as_noise(shape, deviation):
    image = noisy(flat(*shape), deviation)[np.newaxis]
    assert noise_deviation(image) == pytest.approx(deviation, rel=0.06)


@pytest.mark.parametrize("name", ["camera", "coins", "brick"])
def test_nor_does_texture(name):
    image = noisy(getattr(data, name)()[np.newaxis, :256, :256].astype(float), 8)
    assert noise_deviation(image) == pytest.approx(8, rel=0.06)


def test_texture_with_no_flat_part_is_told_by_its_fading(rng):
    texture = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 0.9)
    image = noisy(40 * texture / texture.std(), 3, seed=1)[np.newaxis]
    assert noise_deviation(image) == pytest.approx(3, rel=0.15)


def test_padding_saturation_and_holes_are_passed_over():
    image = np.minimum(noisy(flat(96, 96)), 200)
    image[:, :30], image[50] = 0, np.nan
    assert noise_deviation(image[np.newaxis]) == pytest.approx(10, rel=0.06)


def test_clumps_of_salt_and_pepper_are_found_though_noise_goes_beyond_them(rng):
    image, hit = noisy(flat(96, 96), 5)[np.newaxis], rng.random((1, 96, 96)) < 0.15
    image[hit] = rng.choice([0, 255], hit.sum())
    image[0, 0, 0], image[0, -1, -1] = -3, 258
    assert strays(image, 5, 160)[hit].mean() > 0.995


def test_an_exact_image_has_none():
    assert noise_deviation(flat(64, 64)[np.newaxis]) == 0


def test_uneven_noise_gives_its_root_mean_square():
    by_brightness = flat(128, 128) / 10
    image = noisy(flat(128, 128), by_brightness)[np.newaxis]
    assert noise_deviation(image) == pytest.approx(np.sqrt(np.mean(by_brightness**2)), rel=0.15)
    channels = noisy(np.stack([flat(64, 64)] * 2), np.reshape([1, 7], (2, 1, 1)))
    assert noise_deviation(channels) == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize("estimate", [noise_deviation, step_noise, line_noise])
def test_weights_are_inverse_variances(estimate):
    weights = np.geomspace(0.01, 100, 96)[:, np.newaxis] * np.ones((1, 96, 96))
    image = noisy(np.zeros(weights.shape), 3 / np.sqrt(weights))
    assert estimate(image, weights) == pytest.approx(3, rel=0.06)


@pytest.mark.parametrize("shape", [(3000,), (64, 64), (16, 16, 16)])
def test_outliers_are_found_and_edges_are_not(shape, rng):
    image, hit = noisy(flat(*shape), 5)[np.newaxis], rng.random((1, *shape)) < 0.01
    assert not spikes(image, 5, 160).any()
    image[hit] += rng.uniform(300, 600, hit.sum())
    certain, likely = spikes(image, 5, 160), strays(image, 5, 160)
    assert not certain[~hit].any()
    assert certain[hit].mean() > 0.5
    assert likely[hit].mean() > 0.95
    assert likely[~hit].mean() < 0.005
