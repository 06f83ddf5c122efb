import math
from types import SimpleNamespace

import pytest

import l2l0ops as lo
from l2l0ops.imaging.candidates import DeblurringSearch, DenoisingSearch
from l2l0ops.tuning.parameters import given_in
from l2l0ops.tuning.search import Scales
from tests.recipes.pictures import flat, noisy, rms

TRUTH = flat(32, 32)


def searched(kind, score):
    """The choice and the trials, with a formula in place of the solver and the criterion."""

    class Formula(kind):
        def _score(self, parameters, *, is_start=False):
            return self.trials.setdefault(parameters, score(parameters))

    class Nothing:
        starts = ()
        models = (SimpleNamespace(y=TRUTH, axes=(0, 1)),)

    given = lo.Parameters(noise=1, outlier_delta=math.inf, convex_delta=0.03)
    search = Formula(Nothing, given, Scales(1, 20, 0.55), lambda: None)
    return search.run(), search.trials


@pytest.mark.parametrize("kind", [DenoisingSearch, DeblurringSearch])
@pytest.mark.parametrize("best", [1e-3, 0.02, 0.7])
def test_the_answer_is_convex_when_that_is_better(kind, best):
    def score(p):
        return 1 + math.log(p.convex_weight / best) ** 2 + 9 * bool(p.nonconvex_weight)

    chosen, trials = searched(kind, score)
    assert chosen.nonconvex_weight == 0
    assert abs(math.log2(chosen.convex_weight / best)) <= 0.26
    assert trials[chosen] == min(trials.values())


@pytest.mark.parametrize("kind", [DenoisingSearch, DeblurringSearch])
def test_a_score_with_no_minimum_ends(kind):
    chosen, trials = searched(kind, lambda p: 1 / (1 + p.nonconvex_weight))
    assert chosen.nonconvex_weight == max(p.nonconvex_weight for p in trials)
    assert len(trials) < 20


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
    image, details = lo.denoise(noisy(TRUTH), parameters=given, full_output=True)
    assert given.items() <= given_in(details.parameters).items()
    assert details.trials
    assert rms(image, TRUTH) < 8.5


def test_the_choice_is_near_the_truly_best_trial():
    truth = flat(64, 64)
    image, details = lo.denoise(noisy(truth, 20), full_output=True)
    errors = [rms(lo.denoise(noisy(truth, 20), parameters=p), truth) for p, _ in details.trials]
    assert rms(image, truth) ** 2 < min(errors) ** 2 + 0.02 * 20**2 < max(errors) ** 2
