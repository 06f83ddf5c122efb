"""`tune` against the truth, against a sweep of weights, and in other units."""

from dataclasses import replace
from functools import partial

import numpy as np
import pylops
import pytest
from matplotlib.figure import Figure

import l2l0ops as lo
from tests.benchmarks import own_problems
from tests.benchmarks.quality_own_problems import Counted


def terms_of(case, function, weight=1.0):
    fit = lo.Term(case.Op, lo.LeastSquares(), y=case.y)
    return fit, lo.Term(case.sparse, function, weight=weight, group_axis=case.group_axis)


@pytest.fixture(scope="module")
def case():
    return own_problems.inpainting(0, side=48)


@pytest.mark.parametrize("function", [lo.Hyperbolic(1.0), lo.Huber(1.0), lo.LeastSquares()])
def test_the_weight_is_near_the_best_of_a_sweep(case, function):
    tuned = lo.tune(*terms_of(case, function))
    fit, penalty = tuned.objective.terms
    assert type(penalty.function) is type(function)
    assert tuned.criterion == "held-out samples"
    sweep = (fit + replace(penalty, weight=penalty.weight * 3.0**k) for k in range(-3, 4))
    best = max(case.quality(lo.MMSubspace(F).solve(tuned.x, niter=150).x) for F in sweep)
    assert case.quality(tuned.x) > best - 0.5


def test_x_minimises_the_objective(case):
    tuned = lo.tune(*terms_of(case, lo.Hyperbolic(1.0)))
    exact = lo.MMSubspace(tuned.objective).solve(niter=5000, tol=1e-10).x
    assert np.linalg.norm(tuned.x - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_guesses_do_not_matter(case, factor):
    near = lo.tune(*terms_of(case, lo.GemanMcClure(0.05), 0.01))
    far = lo.tune(*terms_of(case, lo.GemanMcClure(0.05 * factor), 0.01 / factor))
    np.testing.assert_array_equal(far.x, near.x)


@pytest.mark.parametrize(("of_operator", "of_data"), [(1e-6, 1e6), (1e6, 1e-6)])
@pytest.mark.parametrize("make", [own_problems.steps, partial(own_problems.inpainting, side=48)])
def test_units_do_not_matter(make, of_operator, of_data):
    plain = make(0)
    scaled = replace(plain, Op=of_operator * plain.Op, y=of_data * plain.y)
    expected, x = (lo.tune(*terms_of(each, lo.GemanMcClure(1.0))).x for each in (plain, scaled))
    np.testing.assert_allclose(x * of_operator / of_data, expected, atol=1e-3)


@pytest.mark.parametrize("potential", [lo.GemanMcClure, lo.Tukey])
def test_l2_l0_is_kept_where_it_helps(potential):
    sparse = own_problems.compressed_sensing(0, shape=(200, 400))
    tuned = lo.tune(*terms_of(sparse, potential(1.0)))
    convex = lo.tune(*terms_of(sparse, lo.Hyperbolic(1.0)))
    assert type(tuned.objective.terms[1].function) is potential
    assert sparse.quality(tuned.x) > sparse.quality(convex.x) + 1


def test_l2_l0_is_dropped_where_it_does_not(case):
    tuned = lo.tune(*terms_of(case, lo.GemanMcClure(1.0)))
    assert any(type(trial.functions[0]) is lo.GemanMcClure for trial in tuned.trials)
    assert type(tuned.objective.terms[1].function) is lo.Hyperbolic


def test_a_transform_that_can_be_undone_is_judged_by_steins_estimate():
    spikes = own_problems.compressed_sensing(0).truth
    rng = np.random.default_rng(1)
    Op = pylops.signalprocessing.FFT(spikes.size)
    y = Op @ spikes + 0.1 * (rng.normal(size=spikes.size) + 1j * rng.normal(size=spikes.size))
    values = pylops.Identity(spikes.size, dtype=complex)
    tuned = lo.tune(lo.Term(Op, lo.LeastSquares(), y=y), lo.Term(values, lo.GemanMcClure(1.0)))
    assert tuned.criterion == "Stein's estimate"
    plain = Op.H @ y
    best = min(np.std(plain * (abs(plain) > cut) - spikes) for cut in np.linspace(0, 0.6, 61))
    assert 20 * np.log10(np.std(tuned.x - spikes) / best) < 2


def test_counts_and_two_penalties():
    truth = 30 * own_problems.photograph(0, 48) + 2
    counts = np.random.default_rng(0).poisson(truth)
    fit = lo.Term(pylops.Identity(truth.shape), lo.Poisson(counts))
    shapes = (lo.Differences(truth.shape), lo.Hessian(truth.shape))
    tuned = lo.tune(fit, [lo.Term(Op, lo.Hyperbolic(1.0), group_axis=0) for Op in shapes])
    assert np.std(tuned.x - truth) < 0.7 * np.std(counts - truth)


def test_total_generalised_variation_keeps_slopes_in_any_units():
    rows, columns = np.indices((32, 32)) / 32
    truth = np.where(np.hypot(rows - 0.5, columns - 0.5) < 0.3, 1 - columns, columns)
    y = np.random.default_rng(0).normal(truth, 0.05)
    G = lo.Differences(truth.shape)
    fit = lo.Term({"u": pylops.Identity(truth.shape)}, lo.LeastSquares(), y=y)
    second = lo.Term({"v": lo.Differences(G.dimsd, axes=(1, 2))}, lo.Huber(1.0), group_axis=(0, 1))
    first = lo.Term({"u": G, "v": -1e4 * pylops.Identity(G.dimsd)}, lo.Huber(1.0), group_axis=0)
    plain = lo.tune(fit, lo.Term({"u": G}, lo.Huber(1.0), group_axis=0)).x["u"]
    assert np.std(lo.tune(fit, first + second).x["u"] - truth) < 0.95 * np.std(plain - truth)
    with pytest.raises(ValueError, match="no term ties the unknown 'v' to the data"):
        lo.tune(fit, second)


def test_noise_from_the_commonest_seed_does_not_mislead_steins_estimate():
    truth = np.kron(np.random.default_rng(1).random((4, 4)), np.ones((12, 12)))
    y = np.random.default_rng(0).normal(truth, 0.05)
    fit = lo.Term(pylops.Identity(truth.shape), lo.LeastSquares(), y=y)
    tuned = lo.tune(fit, lo.Term(lo.Differences(truth.shape), lo.Hyperbolic(1.0)))
    for trial in tuned.trials:
        if trial.weights[0] / trial.functions[0].delta < 0.04:  # Light, but not yet the noisy data.
            light = lo.Term(
                lo.Differences(truth.shape), trial.functions[0], weight=trial.weights[0]
            )
            error = np.mean((lo.MMSubspace(fit + light).solve(y, niter=100).x - truth) ** 2)
            assert 0.05**2 + trial.score == pytest.approx(0.05**2 + error, rel=0.15)
    assert tuned.criterion == "Stein's estimate"


def test_blocks_become_terms(case):
    values = pylops.Identity(case.Op.dims)
    y = np.concatenate([case.y, np.zeros(values.shape[0])])
    stacked = lo.Term(
        pylops.VStack([case.Op, values]), lo.Blocks([lo.LeastSquares(), lo.Box(0, 1)]), y=y
    )
    fit, penalty = terms_of(case, lo.Hyperbolic(1.0))
    tuned = lo.tune(stacked, penalty)
    assert lo.Objective(tuned.objective.terms[:2]).value(2 * tuned.x) == pytest.approx(
        stacked.value(2 * tuned.x)
    )
    assert case.quality(tuned.x) > case.quality(lo.tune(fit, penalty).x) - 0.3


def test_the_plot_shows_every_trial(case):
    tuned = lo.tune(*terms_of(case, lo.GemanMcClure(1.0)))
    search = tuned.plot(Figure()).axes[1]
    assert sum(len(line.get_xdata()) for line in search.lines) == len(tuned.trials) + 1


def noise_terms(count):
    fit = lo.Term(pylops.Identity(count), lo.LeastSquares(), y=np.sin(np.arange(count) ** 2))
    return fit, lo.Term(lo.Differences(count), lo.Hyperbolic(1.0))


def test_few_data_are_refused_or_warned_of():
    with pytest.raises(ValueError, match="too few to tune on: 5 samples"):
        lo.tune(*noise_terms(5))
    with pytest.warns(UserWarning, match="40 samples are too few"):
        lo.tune(*noise_terms(40))


def test_data_that_cannot_decide_are_warned_of():
    Op = pylops.Restriction(400, np.arange(0, 400, 2))
    fit = lo.Term(Op, lo.LeastSquares(), y=np.sin(np.arange(200)))
    with pytest.warns(UserWarning, match="say nothing about the weights"):
        lo.tune(fit, lo.Term(pylops.Identity(400), lo.Hyperbolic(1.0)))


def test_bad_terms_are_named():
    fit, penalty = noise_terms(200)
    with pytest.raises(TypeError, match="penalties must be a Term"):
        lo.tune(fit, [])
    with pytest.raises(ValueError, match="same dims"):
        lo.tune(fit, noise_terms(201)[1])
    with pytest.raises(ValueError, match="not differentiable"):
        lo.tune(fit, replace(penalty, function=lo.L0()))
    with pytest.raises(ValueError, match="sum over samples"):
        lo.tune(replace(fit, function=lo.LeastSquares(np.eye(200))), penalty)


class Saturating(lo.Potential):
    """An l2-l0 potential with no δ of its own."""

    def value(self, t):
        return t**2 / (5 + t**2)

    def derivative(self, t):
        return 10 * t / (5 + t**2) ** 2


def test_a_users_own_nonconvex_potential_is_tuned_like_a_stock_one():
    truth = np.kron(np.random.default_rng(2).integers(0, 4, (3, 3)), np.ones((8, 8)))
    y = np.random.default_rng(3).normal(truth, 0.2)
    fit = lo.Term(pylops.Identity(truth.shape), lo.LeastSquares(), y=y)
    G = lo.Differences(truth.shape)
    own, stock = (lo.tune(fit, lo.Term(G, each)) for each in (Saturating(), lo.GemanMcClure(1.0)))
    assert isinstance(own.objective.terms[1].function, Saturating)
    assert np.std(own.x - stock.x) < 0.2 * np.std(stock.x - truth)


def test_a_stiff_constraint_in_the_fit_holds_and_does_not_set_the_scale(case):
    fit, penalty = terms_of(case, lo.Hyperbolic(1.0))
    sums = pylops.Sum(case.truth.shape, axis=0)
    truth = case.truth - case.truth.mean(axis=0)
    fit = replace(fit, y=case.y - case.Op @ (case.truth - truth))
    free = lo.tune(fit, penalty)
    held = lo.tune(fit + lo.Term(sums, lo.LeastSquares(), weight=1e6), penalty)
    assert np.abs(held.x.sum(axis=0)).max() < 1e-4
    assert np.std(held.x - truth) < 1.05 * np.std(free.x - truth)


def test_a_matrix_serves_as_a_penaltys_operator_and_products_are_counted(case):
    counter = Counted(case)
    fit, penalty = terms_of(counter.case, lo.Hyperbolic(1.0))
    tuned = lo.tune(fit, lo.Term(case.sparse.tosparse(), penalty.function))
    assert tuned.products == pytest.approx(counter.spent(), abs=4)
    same = lo.tune(fit, replace(penalty, group_axis=None))
    assert case.quality(tuned.x) == pytest.approx(case.quality(same.x), abs=0.2)


def test_a_large_image_is_scored_by_its_true_error():
    """From 256 kB on, NumPy writes over an operand that nothing else refers to."""
    truth = np.kron(np.random.default_rng(1).random((5, 5)), np.ones((40, 40)))
    y = np.random.default_rng(0).normal(truth, 0.1)
    fit = lo.Term(pylops.Identity(truth.shape), lo.LeastSquares(), y=y)
    tuned = lo.tune(fit, lo.Term(lo.Differences(truth.shape), lo.Hyperbolic(1.0)))
    error = np.mean((tuned.x - truth) ** 2)
    assert error < 0.05 * 0.1**2
    assert tuned.chosen.score == pytest.approx(error, abs=0.05 * 0.1**2)
