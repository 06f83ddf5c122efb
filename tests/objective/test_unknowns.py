"""Several unknowns, against the same problem written with one matrix."""

import numpy as np
import pylops
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import l2l0ops as lo


def two_unknowns(rng, scale=1.0):
    A, B, y = rng.standard_normal((30, 8)), rng.standard_normal((30, 5)), rng.standard_normal(30)
    F = lo.Term({"u": A, "v": scale * B}, lo.LeastSquares(), y=y)
    return F + lo.Term({"v": scale * np.eye(5)}, lo.LeastSquares(), weight=4.0), A, B, y


def stacked(A, B, y):
    return np.block([[A, B], [np.zeros((5, 8)), 2 * np.eye(5)]]), np.append(y, np.zeros(5))


@pytest.mark.parametrize("fused", [True, False])
def test_the_solution_is_that_of_the_joined_matrix(fused, rng):
    F, *blocks = two_unknowns(rng)
    x = lo.MMSubspace(F, fused=fused).solve(tol=1e-10).x
    assert F.dims == {"u": (8,), "v": (5,)}
    assert_allclose(np.append(x["u"], x["v"]), np.linalg.lstsq(*stacked(*blocks))[0], atol=1e-8)
    assert_allclose(F.gradient(x)["v"], 0, atol=1e-7)
    lo.check_gradient(F)


def test_bounds_hold_for_the_unknowns_that_have_them(rng):
    F, *blocks = two_unknowns(rng)
    x = lo.MMSubspace(F, bounds={"v": (0, 0.1)}).solve({"u": np.ones(8)}, tol=1e-10).x
    limits = np.repeat([[-np.inf, 0], [np.inf, 0.1]], [8, 5], axis=1)
    expected = scipy.optimize.lsq_linear(*stacked(*blocks), limits, method="bvls").x
    assert_allclose(np.append(x["u"], x["v"]), expected, atol=1e-7)


def test_a_complex_unknown_may_join_a_real_one(rng):
    A = rng.standard_normal((20, 4)) + 1j * rng.standard_normal((20, 4))
    B = pylops.MatrixMult(rng.standard_normal((20, 3)) + 1j * rng.random((20, 3)), dtype=complex)
    u, v = rng.standard_normal(4) + 1j, rng.standard_normal(3)
    operators = {"u": A, "v": B.toreal(forw=False, adj=True)}
    F = lo.Term(operators, lo.LeastSquares(), y=A @ u + B @ v)
    x = lo.MMSubspace(F, bounds={"v": (-9, 9)}).solve(tol=1e-10).x
    assert (x["u"].dtype, x["v"].dtype) == (complex, float)
    assert_allclose(x["u"], u, atol=1e-7)
    assert_allclose(x["v"], v, atol=1e-7)
    with pytest.raises(TypeError, match=r"bounds\['u'\] need a real unknown"):
        lo.MMSubspace(F, bounds={"u": (0, 1)})


def test_steps_checkpoints_and_datasets_keep_the_names(rng, tmp_path):
    solver = lo.MMSubspace(two_unknowns(rng)[0])
    x = solver.step(solver.setup())
    x["v"][:] = 0
    assert solver.objective.value(solver.step(x)) < solver.objective.value(x)
    assert solver.cost[-2] == pytest.approx(solver.objective.value(x))
    solver.solve(niter=3, checkpoint=tmp_path / "run.npz")
    resumed = solver.solve(niter=6, checkpoint=tmp_path / "run.npz")
    assert_array_equal(resumed.x["u"], solver.solve(niter=6).x["u"])
    assert resumed.to_xarray({"u": ["cell"]}).sizes == {"cell": 8, "v_dim_0": 5, "iteration": 7}


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda F: F + lo.Term(np.eye(8), lo.Huber(1)), "some terms name their unknowns"),
        (lambda F: F + lo.Term({"u": np.eye(7)}, lo.Huber(1)), "on 'u' must act on the same dims"),
        (lambda F: lo.Term({"u": np.eye(2), "v": np.eye(3)}, lo.Huber(1)), "same dimsd"),
        (lambda F: lo.Term({}, lo.Huber(1)), "names of unknowns"),
        (lambda F: lo.MMSubspace(F, bounds={"w": (0, 1)}), r"\['w'\], but the unknowns are"),
        (lambda F: lo.MMSubspace(F, bounds=(0, 1)), "must name their unknowns"),
        (lambda F: lo.MMSubspace(F).solve({"U": np.ones(8)}), r"x0 has \['U'\]"),
        (lambda F: lo.MMSubspace(F).solve({"u": np.ones(7)}), r"x0\['u'\] must have shape"),
        (lambda F: lo.MMSubspace(F).solve(np.ones(8)), "x0 must be a dictionary"),
        (lambda F: F.value({"u": np.ones(8)}), r"no value for \['v'\]"),
        (lambda F: lo.Term(np.eye(2), lo.Huber(1)).value({"u": [1, 2]}), "name no unknowns"),
    ],
)
def test_mismatched_unknowns_are_named(job, message, rng):
    with pytest.raises((TypeError, ValueError), match=message):
        job(two_unknowns(rng)[0])
