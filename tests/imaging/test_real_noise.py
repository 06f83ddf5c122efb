"""Noise that is correlated, that grows with the brightness, or that differs between channels."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import l2l0ops as lo
from l2l0ops.imaging.jpeg import jpeg_noise
from tests.benchmarks.conditions import correlated, gaussian, jpeg
from tests.recipes.pictures import flat, noisy, rms

TRUTH = flat(80, 80)


def test_correlated_noise_is_removed_and_the_run_can_be_repeated(rng):
    image = TRUTH + 15 * correlated(rng, TRUTH.shape, 0.8)
    clean, details = lo.denoise(image, full_output=True)
    assert rms(clean, TRUTH) < 4
    assert np.array_equal(lo.denoise(image, parameters=details.parameters), clean)


def test_correlated_noise_is_not_sharpened(rng):
    psf = gaussian(1.5, 1.5)
    image = ndimage.convolve(TRUTH, psf) + 5 * correlated(rng, TRUTH.shape, 0.7)
    assert rms(lo.deblur(image, psf), TRUTH) < 0.7 * rms(image, TRUTH)


def test_noise_that_all_channels_share(rng):
    truth = np.stack([TRUTH[:48], TRUTH[:48] / 2, 250 - TRUTH[:48]])
    image = noisy(truth, 1) + rng.normal(0, 12, truth.shape[1:])
    assert rms(lo.denoise(image, channel_axis=0), truth) < 2


def test_counts_with_a_gain_are_reported_and_allowed_for(rng):
    image = 6.0 * rng.poisson(TRUTH)
    with pytest.warns(lo.MisfitWarning, match=r"variance is [56](\.\d)? times that of photon"):
        assert rms(lo.denoise(image, poisson=True), 6 * TRUTH) < 0.25 * rms(image, 6 * TRUTH)


def test_each_channel_has_its_own_unit():
    truth = np.stack([flat(40, 40), flat(40, 40).T])
    units = np.reshape([1e3, 1e-2], (2, 1, 1))
    assert rms(lo.denoise(units * noisy(truth), channel_axis=0) / units, truth) < 2


def test_noise_under_texture_is_reported_and_does_no_harm():
    truth = ndimage.zoom(data.grass()[:128, :128].astype(float), 0.6, order=1)
    with pytest.warns(lo.MisfitWarning, match="Texture is everywhere"):
        assert rms(lo.denoise(noisy(truth, 3)), truth) < 3.3


@pytest.mark.parametrize("deviation", [0, 10])
def test_the_error_of_a_cropped_jpeg_is_found_and_reduced(deviation):
    truth = data.astronaut()[:200:2, 120:320:2, 1].astype(float)
    image = jpeg(noisy(truth, deviation))[3:, 5:]
    error = rms(image, truth[3:, 5:])
    clean, details = lo.denoise(image, full_output=True)
    assert details.parameters.noise == pytest.approx(error, rel=0.3)
    assert rms(clean, truth[3:, 5:]) < (0.8 if deviation else 1) * error


@pytest.mark.parametrize("image", [TRUTH, noisy(TRUTH).round(), data.camera()[:128, :128] * 1.0])
def test_other_pictures_are_not_jpegs(image):
    assert jpeg_noise(image[np.newaxis]) is None
