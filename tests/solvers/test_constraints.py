"""Constraints, against SciPy's trust-constr and against exact solutions."""

import array_api_strict as strict
import numpy as np
import pylops
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import l2l0ops as lo
from l2l0ops._arrays import to_host

LS = lo.LeastSquares()
RNG = np.random.default_rng(0)
A, C = RNG.standard_normal((14, 10)), RNG.standard_normal((5, 10))
Y = 3 * RNG.standard_normal(14)
F = lo.Term(A, LS, y=Y) + lo.Term(lo.Differences(10), lo.Hyperbolic(0.3), weight=0.2)
ONES, STEPS = np.ones((1, 10)), np.diff(np.eye(10), axis=0)
CASES = {
    "equalities": [(C, np.arange(5.0) / 9, np.arange(5.0) / 9)],
    "inequalities": [(C, -0.3, 0.2)],
    "mixed rows": [(C, [0, -np.inf, 0.5, -1, -np.inf], [0, 0.1, 0.5, np.inf, np.inf])],
    "rising, with a sum": [(STEPS, 0, np.inf), (ONES, 1, 1)],
    "idle": [(C, -100, 100)],
}


def by_scipy(constraints, bounds=None):
    return scipy.optimize.minimize(
        F.value,
        np.zeros(10),
        jac=F.gradient,
        method="trust-constr",
        constraints=[scipy.optimize.LinearConstraint(*each) for each in constraints],
        bounds=bounds and scipy.optimize.Bounds(*bounds),
        options={"gtol": 1e-11, "xtol": 1e-13, "initial_barrier_parameter": 1e-6},
    ).x


def constrained(name, objective=F, **options):
    constraints = [lo.Constraint(*each) for each in CASES[name]]
    return lo.MMSubspace(objective, constraints=constraints, **options)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("bounds", [None, (-0.4, 0.6)])
def test_the_result_is_scipys(name, bounds):
    expected = by_scipy(CASES[name], bounds)
    for options in ({}, {"preconditioner": "auto"}, {"fused": False, "direction": lo.LBFGS()}):
        result = constrained(name, bounds=bounds, **options).solve()
        assert result.converged
        assert_allclose(result.x, expected, atol=2e-4)
        assert result.cost[-1] == pytest.approx(F.value(result.x))
        sides = [(M @ result.x, lower, upper) for M, lower, upper in CASES[name]]
        violation = max(abs(z - np.clip(z, lower, upper)).max() for z, lower, upper in sides)
        assert result.violation == pytest.approx(violation, abs=1e-12)
        assert violation < 1e-5


def test_no_unit_matters():
    usual = constrained("inequalities").solve()
    rows = np.geomspace(1e-6, 1e6, 5)
    scaled = lo.Constraint(rows[:, None] * C, -0.3 * rows, 0.2 * rows)
    other = lo.MMSubspace(1e8 * F, constraints=scaled).solve()
    assert abs(other.niter - usual.niter) <= 0.1 * usual.niter
    assert_allclose(other.x, usual.x, atol=1e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_fractions_end_on_the_simplex(dtype, rng):
    y = rng.standard_normal((3, 8, 9)).astype(dtype)
    near = lo.Term(pylops.Identity(y.shape, dtype=dtype), LS, y=y)
    adds_up = lo.Constraint(pylops.Sum(y.shape, axis=0, dtype=dtype), 1, 1)
    result = lo.MMSubspace(near, bounds=(0, None), constraints=[adds_up]).solve()
    sums = np.cumsum(-np.sort(-y, axis=0), axis=0)
    level = ((sums - 1) / np.arange(1, 4)[:, None, None]).max(axis=0)
    assert result.converged
    assert result.x.dtype == dtype
    assert_allclose(result.x, np.maximum(y - level, 0), atol=1e-4)


@pytest.mark.parametrize("kind", [1, 1 + 2j])
def test_the_least_norm_solution_of_an_exact_fit(kind):
    matrix, data = C + (kind - 1) * C[::-1, ::-1], kind * Y[:5]
    exact = lo.Constraint(matrix, data, data)
    result = lo.MMSubspace(lo.Term(pylops.Identity(10), LS), constraints=[exact]).solve()
    assert result.converged
    assert_allclose(result.x, np.linalg.pinv(matrix) @ data, atol=1e-4)


def test_a_solution_of_zero():
    above = lo.Constraint(pylops.Identity(3), 0)
    result = lo.MMSubspace(lo.Term(np.eye(3), LS, y=-np.ones(3)), constraints=[above]).solve()
    assert result.converged
    assert_allclose(result.x, 0, atol=1e-5)


def test_a_constraint_may_tie_unknowns_of_unlike_units():
    near = lo.Term({"u": np.eye(2)}, LS, y=[1.0, 2.0])
    near += lo.Term({"v": 1e-5 * np.eye(2)}, LS, y=[3.0, 6.0])
    tie = lo.Constraint({"u": np.eye(2), "v": -1e-5 * np.eye(2)}, 0, 0)
    x = lo.MMSubspace(near, constraints=[tie]).solve().x
    assert_allclose([x["u"], 1e-5 * x["v"]], [[2, 4], [2, 4]], atol=1e-4)


def test_nonlinear_terms_and_constraints():
    decay = lo.Nonlinear(lambda x: np.exp(-x), lambda x: np.diag(-np.exp(-x)), dims=3)
    length = lo.Nonlinear(lambda x: x @ x, lambda x: 2 * x[None], dims=3)
    fit = lo.Term(decay, LS, y=[0.1, 0.5, 0.9])
    result = lo.MMSubspace(fit, constraints=[lo.Constraint(length, upper=1)]).solve()
    ball = scipy.optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    expected = scipy.optimize.minimize(fit.value, np.zeros(3), constraints=ball, tol=1e-12).x
    assert result.converged
    assert_allclose(result.x, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("constraints", "bounds", "violation"),
    [
        ([(ONES, 1, 1), (ONES, 2, 2)], None, 0.5),
        ([(ONES, 1, None), (ONES, None, 0.99)], None, 0.005),
        ([(ONES, 11, 11)], (0, 1), 1.0),
        ([(np.zeros((1, 10)), 1, 1)], None, 1.0),
    ],
)
def test_constraints_that_cannot_be_met_say_so(constraints, bounds, violation):
    constraints = [lo.Constraint(*each) for each in constraints]
    result = lo.MMSubspace(F, constraints=constraints, bounds=bounds).solve()
    assert (result.reason, result.converged) == ("infeasible", False)
    assert result.violation == pytest.approx(violation, rel=0.05)
    assert "cannot be met together" in result.message
    with pytest.raises(ValueError, match="cannot be met together"):
        lo.mmmg(A, Y, constraints=constraints, bounds=bounds)


def test_a_badly_conditioned_constraint_is_met(rng):
    y = np.linspace(0, 1, 60) ** 2 + rng.normal(0, 0.1, 60)
    rising = lo.Constraint(lo.Differences(60), 0)
    result = lo.MMSubspace(lo.Term(pylops.Identity(60), LS, y=y), constraints=rising).solve()
    assert result.converged
    assert_allclose(result.x, scipy.optimize.isotonic_regression(y).x, atol=1e-4)


@pytest.mark.parametrize("stop", [0, 9, 20])
@pytest.mark.parametrize("options", [{}, {"bounds": (-0.4, 0.6), "preconditioner": "auto"}])
def test_a_checkpoint_goes_on_exactly(stop, options, tmp_path):
    solver = constrained("rising, with a sum", **options)
    solver.solve(niter=stop, checkpoint=tmp_path / "run.npz")
    resumed, whole = solver.solve(checkpoint=tmp_path / "run.npz"), solver.solve()
    assert_array_equal(resumed.cost, whole.cost)
    with pytest.raises(ValueError, match="comes from other"):
        constrained("idle", **options).solve(checkpoint=tmp_path / "run.npz")


def test_the_papers_rule_waits_for_the_constraints_too():
    result = constrained("equalities").solve(tol=0, atol=1e-6)
    assert result.reason == "atol"
    assert result.violation < 1e-5


def test_a_run_that_is_cut_short_reports_its_violation():
    result = constrained("equalities").solve(niter=2)
    assert result.violation > 1e-3
    assert "violated by up to" in result.message
    assert "The constraint on ndarray: not fused" in constrained("equalities").explain()


def test_continuation_and_devices_take_constraints():
    y = strict.asarray([0.1, -0.1, 0.0, 5.1, 4.9], device=strict.Device("device1"))
    steps = lo.Term(pylops.Identity(5), LS, y=y) + lo.Term(lo.Differences(5), lo.GemanMcClure(0.05))
    x = lo.continuation(steps, y, constraints=[lo.Constraint(np.ones((1, 5)), 15, 15)]).x
    assert_allclose(to_host(x), [1, 1, 1, 6, 6], atol=0.01)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: lo.Constraint(C), "needs a lower side"),
        (lambda: lo.Constraint(C, 2, 1), "must not exceed"),
        (lambda: lo.Constraint(C, np.nan), "lower.*nan"),
        (lambda: lo.Constraint(C, np.zeros(4), 1), r"\(5,\)"),
        (lambda: lo.MMSubspace(F, constraints=[(C, 0, 1)]), r"Constraint\(Op, lower, upper\)"),
        (lambda: lo.MMSubspace(F, constraints=[lo.Constraint(C.T, 0)]), "same dims"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
