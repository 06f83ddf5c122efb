"""The trained field of experts, on its own and as a row of the recipes' tables."""

import numpy as np
import pylops
import pytest
from scipy import ndimage

import l2l0ops as lo
from tests.benchmarks.quality_pictures import REPORTING, gaussian_psf, psnr, spoiled
from tests.benchmarks.quality_rivals import total_variation
from training import experts as training


def photograph(size=64):
    """No part of the training."""
    return REPORTING["coffee"][1](size)


def restored(y, noise, **options):
    fit = lo.Term(pylops.Identity(y.shape), lo.LeastSquares(), y=y, weight=noise**-2)
    F = fit + lo.field_of_experts(y.shape, noise, **options)
    return lo.MMSubspace(F).solve(y, niter=40, tol=0)


@pytest.mark.parametrize("noise", [5, 40])
def test_it_beats_tuned_total_variation_with_no_tuning_and_the_cost_never_rises(noise):
    truth = photograph()
    y = spoiled("coffee", truth, noise)
    result = restored(y, noise)
    assert psnr(result.x, truth) > total_variation(y, truth, noise) + 0.2
    assert np.diff(result.cost).max() <= 1e-12 * result.cost[0]


def test_neither_a_unit_nor_an_offset_changes_the_image():
    y = spoiled("coffee", photograph(32), 20)
    moved = restored(1e-6 * (y + 1e4), 20e-6).x
    np.testing.assert_allclose(1e6 * moved - 1e4, restored(y, 20).x, atol=1e-3)


def test_a_volume_is_smoothed_alike_along_all_three_axes():
    y = np.random.default_rng(0).normal(size=(14, 14, 14))
    x = restored(y, 2).x
    roughness = [np.diff(x, axis=axis).std() for axis in range(3)]
    assert max(roughness) < 1.3 * min(roughness) < 0.1


def test_channels_gain_from_sharing_their_edges():
    truth = np.stack([photograph(48)] * 3)
    y = spoiled("channels", truth, 25)
    apart = np.array([restored(channel, 25).x for channel in y])
    assert psnr(restored(y, 25, axes=(1, 2)).x, truth) > psnr(apart, truth)


def test_signals_and_complex_images_are_denoised():
    rng = np.random.default_rng(0)
    wave = np.exp(1j * np.add.outer(np.arange(40), np.arange(40)) / 6)
    y = wave + 0.2 * (rng.normal(size=wave.shape) + 1j * rng.normal(size=wave.shape))
    assert np.std(restored(y, 0.2 * 2**0.5).x - wave) < 0.4 * np.std(y - wave)
    signal = np.sin(np.arange(400) / 20)
    assert np.std(restored(rng.normal(signal, 0.2), 0.2).x - signal) < 0.1


def test_the_trainings_derivative_is_that_of_its_loss(monkeypatch):
    monkeypatch.setattr(training, "_DAMPING", 0)
    rng = np.random.default_rng(0)
    truth = photograph(16)[np.newaxis] / 20
    y = rng.normal(truth)
    theta = np.append(rng.normal(0, 0.3, training.COUNT * 25), np.log(0.02))
    step = 1e-4 * rng.normal(size=theta.size)
    losses = [
        training.loss_gradient(*training.decoded(theta + k * step), truth, y) for k in (-1, 0, 1)
    ]
    slope = training.pulled_back(theta, *losses[1][1:]) @ step
    assert slope == pytest.approx((losses[2][0] - losses[0][0]) / 2, rel=1e-2)


def test_deblur_takes_them_for_a_photograph_and_repeats_itself_from_the_parameters():
    truth, psf = photograph(), gaussian_psf(1)
    y = spoiled("coffee", truth, 3, psf)
    x, details = lo.deblur(y, psf, full_output=True)
    assert details.parameters.experts_weight
    assert "field of experts" in details.methods
    without = lo.deblur(y, psf, parameters={"experts_weight": 0})
    assert psnr(x, truth) > psnr(without, truth) + 0.3
    again, repeat = lo.deblur(y, psf, parameters=details.parameters, full_output=True)
    assert not repeat.trials
    np.testing.assert_array_equal(again, x)


def test_flat_regions_keep_l2_l0():
    y = spoiled("mosaic", REPORTING["mosaic"][1](64), 10)
    np.testing.assert_array_equal(lo.denoise(y), lo.denoise(y, parameters={"experts_weight": 0}))


def test_whoever_rules_out_l2_l0_gets_a_convex_penalty():
    y = spoiled("coffee", photograph(32), 20)
    details = lo.denoise(y, parameters={"nonconvex_weight": 0}, full_output=True)[1]
    assert not any(trial.parameters.experts_weight for trial in details.trials)


def small_problems():
    """Each recipe, the truth, and the error that it must stay below."""
    truth = photograph(32) * (np.hypot(*np.indices((32, 32)) - 15.5) < 14)
    y, psf = spoiled("coffee", truth, 15), gaussian_psf(0.7)
    blurred = spoiled("coffee", truth, 5, psf)
    angles = np.arange(24) * np.pi / 24
    R = lo.Projector(lo.Grid((32, 32)), lo.ParallelBeam(angles, columns=32))
    sinogram = spoiled("scan", R @ truth, 10)
    return truth, {
        "denoise": lambda **k: lo.denoise(y, **k),
        "deblur": lambda **k: lo.deblur(blurred, psf, **k),
        "segment": lambda **k: lo.segment(y, **k),
        "reconstruct": lambda **k: lo.reconstruct(sinogram, angles, **k),
        "invert": lambda **k: lo.invert(R, sinogram, **k),
    }


def smoothing(x, sigma):
    """The Wiener filter of a prior on gradients, so a true proximal step."""
    return ndimage.gaussian_filter(x, min(sigma / 30, 2))


@pytest.mark.parametrize("recipe", ["denoise", "deblur", "segment", "reconstruct", "invert"])
@pytest.mark.parametrize(
    ("prior", "weight"), [("experts", "experts_weight"), (smoothing, "denoiser_weight")]
)
def test_every_recipe_can_be_held_to_a_learned_prior(recipe, prior, weight):
    truth, recipes = small_problems()
    x, details = recipes[recipe](priors=[prior], full_output=True)
    chosen = details.parameters
    assert getattr(chosen, weight)
    assert chosen.convex_weight == chosen.hessian_weight == chosen.nonconvex_weight == 0
    assert np.std(x - truth) < 15


@pytest.mark.parametrize("recipe", ["denoise", "reconstruct", "invert"])
@pytest.mark.parametrize("parameters", [{"effort": 0.25}, {"experts_weight": 0.8}])
def test_they_serve_without_a_search_or_with_a_given_weight(recipe, parameters):
    truth, recipes = small_problems()
    x, details = recipes[recipe](priors="experts", parameters=parameters, full_output=True)
    assert (
        details.parameters.experts_weight
        == parameters.get("experts_weight", details.parameters.experts_weight)
        > 0
    )
    assert np.std(x - truth) < 15
