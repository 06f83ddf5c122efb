"""The model of the noise and its estimator, against noise that is drawn here."""

import numpy as np
import pytest
from skimage import data

import l2l0ops as lo
from l2l0ops.tuning.noise import Noise, estimate_noise
from tests.benchmarks.conditions import correlated
from tests.recipes.pictures import flat, noisy


def neighbours(noise, axis=-1):
    return np.mean(noise * np.roll(noise, 1, axis)) / noise.var()


def sinogram(views, columns=128):
    """Of a disc with a dense rod off its centre. The peak is about 3."""
    u = np.linspace(-1, 1, columns)
    rod = u - 0.4 * np.cos(np.linspace(0, np.pi, views))[:, np.newaxis]
    return 2.5 * np.sqrt(np.maximum(0.64 - u**2, 0)) + 6 * np.sqrt(np.maximum(0.02 - rod**2, 0))


@pytest.mark.parametrize("shape", [(4000,), (96, 96), (20, 24, 24), (2, 60, 60), (1, 1, 3000)])
@pytest.mark.parametrize("deviation", [1e-3, 20])
def test_edges_do_not_count_as_noise(shape, deviation):
    noise = estimate_noise(noisy(flat(*shape), deviation))
    assert noise.level == pytest.approx(deviation, rel=0.06)
    assert not noise.growths
    assert noise.spectrum is None


@pytest.mark.parametrize("name", ["camera", "coins", "brick"])
def test_nor_does_texture(name):
    noise = estimate_noise(noisy(getattr(data, name)()[:256, :256].astype(float), 8))
    assert noise.level == pytest.approx(8, rel=0.06)
    assert noise.spectrum is None


def test_texture_with_no_flat_part_is_not_correlated_noise():
    noise = estimate_noise(noisy(data.gravel()[:128, :128].astype(float), 8))
    assert noise.level == pytest.approx(8, rel=0.15)
    assert noise.spectrum is None


def test_even_white_noise_raises_no_false_alarm():
    for seed in range(25):
        noise = estimate_noise(noisy(np.stack([flat(40, 40)] * 2), seed=seed), channels=True)
        assert not any([noise.growths, noise.spectrum, noise.scales, noise.is_hidden])


def test_grain_on_white_noise_is_left_to_the_signal(rng):
    noise = estimate_noise(noisy(6 * correlated(rng, (96, 96), 1.0), 1, seed=1))
    assert noise.level == pytest.approx(1, rel=0.15)
    assert noise.grain == pytest.approx(6, rel=0.15)


def test_padding_saturation_and_holes_are_passed_over():
    image = np.minimum(noisy(flat(96, 96)), 200)
    image[:, :30], image[50] = 0, np.nan
    assert estimate_noise(image).level == pytest.approx(10, rel=0.06)


def test_half_the_samples_may_be_missing(rng):
    known = rng.random((96, 96)) < 0.5
    assert estimate_noise(noisy(flat(96, 96)), known).level == pytest.approx(10, rel=0.08)


@pytest.mark.parametrize("exact", [flat(64, 64), flat(20, 24, 24), np.ones(1), np.full(9, np.nan)])
def test_exact_data_have_none(exact):
    assert estimate_noise(exact).level == 0


def test_weights_are_inverse_variances():
    weights = np.geomspace(1e-4, 1e4, 96)[:, np.newaxis] * np.ones((96, 96))
    image = noisy(np.zeros(weights.shape), 3 / np.sqrt(weights))
    assert estimate_noise(image, weights).level == pytest.approx(3, rel=0.06)


def test_gain_and_offset_are_measured(rng):
    noise = estimate_noise(1000 + 3.0 * rng.poisson(5 * (flat(160, 160) - 45)))
    photons = np.array([25, 325, 525])
    variance = noise.level**2 * noise.growths[0](1000 + 3.0 * photons)
    assert variance == pytest.approx(9 * photons, rel=0.25)


def test_the_spectrum_is_that_of_the_filter(rng):
    drawn = 12 * correlated(rng, (160, 160), (0.9, 0.5))
    noise = estimate_noise(flat(160, 160) + drawn)
    again = noise.sample(rng, (200, 200))
    assert again.std() == pytest.approx(12, rel=0.1)
    for axis in 0, 1:
        assert neighbours(again, axis) == pytest.approx(neighbours(drawn, axis), abs=0.08)
    assert noise.deviation_of([1, 0, -1]) == pytest.approx(
        np.std(drawn[:, 2:] - drawn[:, :-2]), rel=0.1
    )


@pytest.mark.parametrize("views", [25, 180])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_sinograms_noise_is_whitened(views, unit, rng):
    exact = sinogram(views, 256)
    drawn = 0.01 * np.exp(exact / 2) * correlated(rng, exact.shape, (0, 0.7))
    measured = unit * (exact + drawn)
    noise = estimate_noise(measured, ndim=1, views=True, exponential=True)
    white = noise.whiten(unit * drawn, noise.weights(measured))
    assert abs(neighbours(white)) < 0.15
    assert white[exact == 0].std() == pytest.approx(1, abs=0.2)
    assert white[exact > 1.8].std() == pytest.approx(1, abs=0.25)


def test_stripes_and_texture_are_not_the_noise_of_close_views(rng):
    stack = sinogram(90)[:, np.newaxis] + 0.1 * rng.normal(size=(3, 128))
    noise = estimate_noise(noisy(stack, 0.01, seed=1), ndim=1, views=True, exponential=True)
    assert noise.level == pytest.approx(0.01, rel=0.06)


def test_texture_in_few_views_is_not_noise_that_the_air_lacks(rng):
    inside = abs(np.arange(128) - 64) < 56
    views = noisy(inside * (2 + 0.2 * correlated(rng, (24, 128), (0, 1))), 0.01, seed=1)
    noise = estimate_noise(views, ndim=1, views=True, exponential=True)
    assert noise.spectrum is None
    assert noise.level < 0.03


@pytest.mark.parametrize("shape", [(40_000,), (300, 200), (40, 40, 40)])
def test_large_data_are_measured_in_tiles(shape, monkeypatch):
    monkeypatch.setattr("l2l0ops.tuning.noise.views._MOST_SAMPLES", 2**15)
    image = noisy(np.zeros((2, *shape)), np.reshape([1, 5], (2,) + (1,) * len(shape)))
    noise = estimate_noise(image, 4.0, channels=True)
    assert noise.level * np.array(noise.scales) == pytest.approx([2, 10], rel=0.08)


def test_channels_have_their_own_scale_and_may_share_their_noise(rng):
    truth = np.stack([flat(64, 64)] * 2)
    noise = estimate_noise(noisy(truth, np.reshape([1, 7], (2, 1, 1))), channels=True)
    assert noise.level * np.array(noise.scales) == pytest.approx([1, 7], rel=0.08)
    shared = noisy(truth, 3) + rng.normal(0, 12, (64, 64))
    white = estimate_noise(shared, channels=True).whiten(shared - truth)
    assert abs(np.mean(white[0] * white[1])) < 0.2


def test_parameters_hold_the_whole_model(rng):
    exact = sinogram(120)
    measured = exact + 0.01 * np.exp(exact / 2) * correlated(rng, exact.shape, (0, 0.7))
    noise = estimate_noise(measured, ndim=1, views=True, exponential=True)
    again = Noise.from_parameters(noise.parameters(), 1, exponential=True)
    assert noise.growths
    assert np.array_equal(
        again.whiten(measured, again.weights(measured)),
        noise.whiten(measured, noise.weights(measured)),
    )


@pytest.mark.parametrize("name", ["noise_scales", "noise_growth", "noise_spectrum"])
def test_parameters_of_other_data_are_refused(name):
    with pytest.raises(ValueError, match=f"{name} must hold"):
        Noise.from_parameters(lo.Parameters(**{name: (1, 2, 3)}), ndim=2)
