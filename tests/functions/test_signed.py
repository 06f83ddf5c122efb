"""The functions whose steps use a local curvature, and `Amplitude`."""

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import l2l0ops as lo
from tests.states import unfused

SIZE = 37


def functions(rng):
    counts = rng.poisson(rng.choice([0.3, 4, 5000], SIZE))
    return [
        lo.Box(rng.uniform(-1, 0, SIZE), 0.5),
        lo.Poisson(counts * rng.choice([1, 0.5], SIZE)),
        lo.Transmission(counts, rng.uniform(1000, 9000, SIZE)),
        lo.Amplitude(rng.random(SIZE)),
        lo.Welsch(rng.uniform(0.5, 2, SIZE)),
    ]


@pytest.mark.parametrize("index", range(5))
@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-12), ("float32", 2e-5)])
def test_the_kernels_equal_the_arrays(index, dtype, rtol, rng):
    function = functions(rng)[index]
    term = lo.Term(pylops.Identity(SIZE, dtype=dtype), function, weight=rng.random(SIZE))
    assert not unfused(term)
    for spread in (0.1, 3, 30):
        t = (spread * rng.standard_normal(SIZE)).astype(dtype)
        lo.check_gradient(function, t)
        lo.check_majorant(function, t)
        fused, plain = (lo.MMSubspace(term, fused=f).solve(t, niter=1) for f in (True, False))
        assert fused.cost[0] == pytest.approx(term.value(t), rel=rtol)
        assert fused.gradient_norm[0] == pytest.approx(np.linalg.norm(term.gradient(t)), rel=rtol)
        assert_allclose(fused.x, plain.x, atol=100 * rtol * np.abs(plain.x).max())


def test_transmission_is_the_likelihood_of_the_counts(rng):
    counts, t = rng.poisson(3, 50), rng.uniform(-2, 9, 50)
    likelihoods = scipy.stats.poisson.logpmf(counts, [counts, 40 * np.exp(-t)])
    assert_allclose(lo.Transmission(counts, 40).value(t), -np.diff(likelihoods, axis=0)[0])


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("level", [3, 1e5])
@pytest.mark.parametrize("kind", ["emission", "transmission"])
def test_counts_are_fitted_quickly_and_the_cost_never_rises(kind, level, fused, rng):
    A, x = rng.random((200, 10)) ** 4, rng.uniform(0.2, 1, 10)
    if kind == "emission":
        F = lo.Term(level * A, lo.Poisson(rng.poisson(level * A @ x)))
    else:
        F = lo.Term(A, lo.Transmission(rng.poisson(level * np.exp(-A @ x)), level))
    result = lo.MMSubspace(F, fused=fused, bounds=(0, None)).solve(tol=1e-8)
    expected = scipy.optimize.minimize(F.value, x, jac=F.gradient, bounds=[(0, 9)] * 10, tol=1e-14)
    assert result.converged
    assert result.niter < 60
    assert (np.diff(result.cost) <= 1e-12 * result.cost[1:]).all()
    assert_allclose(result.x, expected.x, atol=1e-5)


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize(
    "rule", [lo.MemoryGradient(), lo.LBFGS(), lo.HalfQuadratic(tol=1e-6)], ids=repr
)
def test_a_stiff_box_never_raises_the_cost(rule, fused, rng):
    A, y = rng.standard_normal((40, 20)), rng.standard_normal(40)
    F = lo.Term(A, lo.LeastSquares(), y=y) + lo.Term(pylops.Identity(20), lo.Box(0), weight=1e6)
    result = lo.MMSubspace(F, direction=rule, fused=fused).solve(niter=3000)
    assert result.converged
    assert (np.diff(result.cost) <= 1e-12).all()
    assert_allclose(result.x, scipy.optimize.nnls(A, y)[0], atol=1e-4)


def test_a_box_that_is_never_met_changes_nothing(rng):
    F = lo.Term(rng.standard_normal((40, 20)), lo.LeastSquares(), y=rng.standard_normal(40))
    boxed = F + lo.Term(pylops.Identity(20), lo.Box(-1e3, 1e3), weight=1e6)
    assert_allclose(*(lo.MMSubspace(each).solve(niter=8).cost for each in (F, boxed)))


def test_a_box_on_complex_values_says_what_it_does():
    with pytest.warns(UserWarning, match="complex, so Box limits its modulus"):
        lo.Term(pylops.Identity(1, dtype=complex), lo.Box(0, 1)).value([-5 + 0j])
    assert lo.Term(pylops.Identity(1, dtype=complex), lo.Box(upper=1)).value([3 + 4j]) == 8


@pytest.mark.parametrize("is_complex", [False, True])
def test_phase_retrieval_leaves_zero_and_finds_the_signal(is_complex, rng):
    A, x = rng.standard_normal((160, 8)), rng.standard_normal(8)
    if is_complex:
        A, x = A + 1j * rng.standard_normal(A.shape), x + 1j * rng.standard_normal(8)
    found = lo.MMSubspace(lo.Term(A, lo.Amplitude(np.abs(A @ x)))).solve(tol=1e-10).x
    phase = np.vdot(found, x) / np.vdot(found, found)
    assert_allclose(phase * found, x, atol=1e-6)


def test_an_array_of_deltas_equals_a_term_for_each(rng):
    x, is_wide = rng.standard_normal((6, 7)), rng.random((6, 7)) < 0.5
    D = lo.Differences(x.shape)
    joint = lo.Term(D, lo.GemanMcClure(np.where(is_wide, 2.0, 0.5)), group_axis=0)
    apart = lo.Term(D, lo.GemanMcClure(2.0), weight=is_wide, group_axis=0)
    apart += lo.Term(D, lo.GemanMcClure(0.5), weight=~is_wide, group_axis=0)
    assert_allclose(*(lo.continuation(F, x, niter=3).cost for F in (joint, apart)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lo.Transmission([1, -1], 5), "counts must not be negative"),
        (lambda: lo.Transmission([1, 1], [5, 0]), "flat must be positive"),
        (lambda: lo.Transmission([1, 1], [5, 5, 5]), "flat must broadcast"),
        (lambda: lo.Amplitude([np.nan]), "measured must be finite"),
        (lambda: lo.Huber([1.0, 0.0]), "delta must be positive"),
        (lambda: lo.Term(np.eye(3), lo.Huber([1.0, 2.0])), r"delta must have shape \(3,\)"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
