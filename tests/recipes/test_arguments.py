"""What a user fixes, rules out or strengthens, in every recipe."""

import numpy as np
import pytest
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.recipes.arguments import USED_BY
from l2l0ops.tuning.parameters import given_in
from l2l0ops.tuning.priors import priors_in

RNG = np.random.default_rng(0)
ROWS, COLUMNS = np.indices((32, 32))
TRUTH = 100.0 * (np.hypot(ROWS - 15, COLUMNS - 14) < 9)
TRUTH += 60 * (abs(COLUMNS - 21) + abs(ROWS - 17) < 6)
NOISY = RNG.normal(TRUTH, 10)
PSF = np.ones((3, 3)) / 9
BLURRED = RNG.normal(ndimage.convolve(TRUTH, PSF), 4)
BEAM = lo.ParallelBeam(np.arange(20) * np.pi / 20, columns=32)
R = lo.Projector(lo.Grid(TRUTH.shape), BEAM)
SINOGRAM = RNG.normal(R @ TRUTH, 30)
RECIPES = {
    "denoise": lambda **options: lo.denoise(NOISY, **options),
    "deblur": lambda **options: lo.deblur(BLURRED, PSF, **options),
    "segment": lambda **options: lo.segment(NOISY, **options),
    "reconstruct": lambda **options: lo.reconstruct(SINOGRAM, geometry=BEAM, **options),
    "invert": lambda **options: lo.invert(R, SINOGRAM, **options),
}
SEARCHING = [name for name in RECIPES if name != "segment"]


def rms(x):
    return np.sqrt(np.mean((x - TRUTH) ** 2))


def variation(x):
    return np.abs(lo.Differences(x.shape) @ x).sum()


@pytest.mark.parametrize(
    "given",
    [
        {"noise": 12.0},
        {"nonconvex_weight": 0.0},
        {"nonconvex_weight": 2.5},
        {"nonconvex_delta": 3.0, "isotropic": True},
        {"convex_weight": 0.0, "hessian_weight": 0.001},
        {"convex_weight": 0.02, "nonconvex_weight": 0.0},
        {"convex_weight": 0.0, "nonconvex_weight": 0.0},
        {"start_weight": 0.04, "convex_delta": 0.5, "outlier_delta": 40.0},
    ],
    ids=str,
)
def test_what_the_user_sets_is_left_alone_and_the_rest_is_chosen(given):
    image, details = lo.denoise(NOISY, parameters=given, full_output=True)
    assert given.items() <= given_in(details.parameters).items()
    assert details.trials
    assert rms(image) < 8.5


def test_the_choice_is_near_the_truly_best_trial():
    truth = np.kron(TRUTH, np.ones((2, 2)))
    noisy = np.random.default_rng(1).normal(truth, 20)
    image, details = lo.denoise(noisy, full_output=True)
    errors = [np.mean((lo.denoise(noisy, parameters=p) - truth) ** 2) for p, _ in details.trials]
    assert np.mean((image - truth) ** 2) < min(errors) + 0.02 * 20**2 < max(errors)


@pytest.mark.parametrize("recipe", SEARCHING)
@pytest.mark.parametrize("prior", ["tv", "hessian", "l2l0"])
def test_only_the_named_prior_is_used(recipe, prior):
    image, details = RECIPES[recipe](priors=[prior], full_output=True)
    assert {each.family for each in priors_in(details.parameters)} == {prior}
    assert rms(image) < rms(details.start)


def test_sparsity_alone_is_soft_thresholding():
    spikes = 10.0 * (np.arange(600) % 29 == 0)
    y = np.random.default_rng(1).normal(spikes)
    given = {"noise": 1, "outlier_delta": np.inf, "support_weight": 0}
    x, details = lo.denoise(y, priors=["sparsity"], parameters=given, full_output=True)
    cut = details.parameters.sparsity_weight / (5 * details.parameters.convex_delta)
    assert 1 < cut < 2.5
    np.testing.assert_allclose(x[spikes > 0], y[spikes > 0] - cut, atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": []}, "at least one"),
        ({"priors": ["wavelets"]}, "got 'wavelets'"),
        ({"priors": ["tv"], "parameters": {"hessian_weight": 1}}, "must include 'hessian'"),
        ({"parameters": {"strength": 0}}, "strength must be positive"),
    ],
)
def test_bad_choices_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lo.denoise(NOISY, **options)


@pytest.mark.parametrize("recipe", SEARCHING)
def test_strength_multiplies_the_chosen_penalties(recipe):
    usual, details = RECIPES[recipe](priors=["tv"], full_output=True)
    smoother, other = RECIPES[recipe](priors=["tv"], parameters={"strength": 3}, full_output=True)
    assert other.parameters.convex_weight == pytest.approx(details.parameters.convex_weight)
    weights = [each.objective.terms[-1].weight for each in (details, other)]
    assert weights[1] == pytest.approx(3 * weights[0])
    assert variation(smoother) < variation(usual)
    again = RECIPES[recipe](parameters=other.parameters)
    assert np.linalg.norm(again - smoother) < 0.01 * np.linalg.norm(smoother)


@pytest.mark.parametrize("name", USED_BY)
def test_a_parameter_that_a_recipe_would_ignore_is_refused(name):
    value = True if name in ("relative_to_x0", "by_sensitivity") else 1.0
    for recipe in RECIPES.keys() - set(USED_BY[name]):
        with pytest.raises(ValueError, match=f"{recipe} does not use .*{name}.*{USED_BY[name][0]}"):
            RECIPES[recipe](parameters={name: value})
