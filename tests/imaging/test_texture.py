"""The nonlocal prior."""

import numpy as np
import pytest
from skimage import data

import l2l0ops as lo
from l2l0ops.imaging.collaborative import collaborative_filter
from l2l0ops.tuning.noise.spectrum import Spectrum, filtered
from tests.recipes.pictures import noisy, rms


def test_regular_texture_survives():
    truth = data.brick()[:192:2, :192:2].astype(float)
    image = noisy(truth, 15)
    clean, details = lo.denoise(image, full_output=True)
    local = lo.denoise(image, parameters={"texture_weight": 0, "experts_weight": 0})
    assert rms(clean, truth) < 10 ** (-1 / 20) * rms(local, truth)
    assert np.array_equal(lo.denoise(image, parameters=details.parameters), clean)


@pytest.mark.parametrize("shape", [(1, 500), (3, 33, 41), (1, 5, 60), (2, 9, 14, 15), (1, 1, 300)])
def test_the_frame_is_tight_and_finds_a_wave(shape):
    truth = 500 + 20 * np.sin(np.indices(shape)[1:].sum(axis=0) * 2 * np.pi / 7)
    image = noisy(truth)
    assert rms(collaborative_filter(image, 1e-4, None), image) < 0.01
    assert rms(collaborative_filter(image, 100.0, None), truth) < 5


def test_the_variance_of_coloured_noise_in_small_blocks(rng):
    spectrum = Spectrum(np.array([[8.0, 3, 0.5, 0.05]]))
    noise = filtered(rng.normal(size=200_000), spectrum.gains((200_000,), 0.5))
    cosines = np.sqrt(2 / 8) * np.cos(np.pi * np.outer(np.arange(8) + 0.5, np.arange(1, 8)) / 8)
    expected = np.var(noise.reshape(-1, 8) @ cosines, axis=0)
    assert spectrum.in_blocks([8], 1)[0, 1:] == pytest.approx(expected, rel=0.05)
