"""Problems whose terms see some elements far more weakly than others."""

from unittest.mock import Mock

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import l2l0ops as lo
from l2l0ops.operators.reuse import reusing

SHAPE = (16, 24)
LS = lo.LeastSquares()
TRUTH = np.kron(np.random.default_rng(0).uniform(1, 3, (2, 3)), np.ones((8, 8)))
GAIN = np.ones(SHAPE) * np.geomspace(1e-4, 1, SHAPE[1])
BLUR = lo.Blur(SHAPE, np.outer([1, 6, 1], [1, 6, 1]) / 64)
BLURRED = BLUR @ pylops.Diagonal(GAIN)


def opaque(Op):
    hidden = pylops.FunctionOperator(Op.matvec, Op.rmatvec, *Op.shape)
    return pylops.LinearOperator(hidden, dims=Op.dims, dimsd=Op.dimsd)


def exact_fit(Op, **options):
    return lo.Term(Op, LS, y=Op @ TRUTH, **options)


UNEVEN = {
    "gains": exact_fit(pylops.Diagonal(GAIN)),
    "weights": exact_fit(pylops.Identity(SHAPE), weight=GAIN**2),
    "blurred gains": exact_fit(BLURRED),
    "weighted blur": exact_fit(BLUR, weight=GAIN**2),
    "black box": exact_fit(opaque(BLURRED)),
}


@pytest.mark.parametrize("name", UNEVEN)
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_converged_means_near_the_minimiser_everywhere(name, bounds):
    quick = lo.MMSubspace(UNEVEN[name], preconditioner="auto", bounds=bounds).solve(niter=100)
    assert quick.converged
    assert_allclose(quick.x, TRUTH, atol=0.01)


@pytest.mark.parametrize("name", UNEVEN)
def test_a_small_gradient_is_not_enough(name):
    result = lo.MMSubspace(UNEVEN[name]).solve(niter=60, tol=1e-3)
    assert result.gradient_norm[-1] < 1e-3 * result.gradient_norm[0]
    assert abs(result.x - TRUTH).max() > 0.5
    assert not result.converged
    assert "so weakly" in result.message


def test_counts_that_span_decades_are_uneven_too():
    flat = 1e9 * GAIN**2
    F = lo.Term(pylops.Identity(SHAPE), lo.Transmission(flat * np.exp(-TRUTH), flat))
    result = lo.MMSubspace(F).solve(niter=60, tol=1e-3)
    assert result.gradient_norm[-1] < 1e-3 * result.gradient_norm[0]
    assert not result.converged


def test_what_nothing_sees_does_not_hold_up_convergence():
    mask = pylops.Diagonal(1.0 * (GAIN > 0.01))
    Op = opaque(BLUR @ mask)
    result = lo.MMSubspace(exact_fit(Op), preconditioner="auto").solve()
    assert result.converged
    assert_allclose(result.x, mask @ TRUTH, atol=1e-3)


@pytest.mark.parametrize("name", ["gains", "blurred gains", "black box"])
@pytest.mark.parametrize("preconditioner", [None, "auto"])
def test_a_checkpoint_goes_on_exactly(name, preconditioner, tmp_path):
    smooth = lo.Term(lo.Differences(SHAPE), lo.Huber(0.1), weight=1e-3 * GAIN[None] ** 2)
    solver = lo.MMSubspace(UNEVEN[name] + smooth, preconditioner=preconditioner)
    whole = solver.solve(niter=40, tol=1e-4)
    solver.solve(niter=whole.niter - 2, tol=1e-4, checkpoint=tmp_path / "run.npz")
    resumed = solver.solve(niter=40, tol=1e-4, checkpoint=tmp_path / "run.npz")
    assert_array_equal(resumed.x, whole.x)


def test_the_scales_follow_a_sparse_penalty(rng):
    A = rng.standard_normal((30, 200))
    spikes = np.where(np.arange(200) % 67 == 5, 1.0, 0.0)
    F = lo.Term(A, LS, y=A @ spikes) + lo.Term(
        pylops.Identity(200), lo.Hyperbolic(1e-4), weight=1e-5
    )
    plain, quick = (lo.MMSubspace(F, preconditioner=each).solve() for each in (None, "auto"))
    assert_allclose(quick.x, spikes, atol=0.01)
    assert 2 * quick.niter < plain.niter


def test_the_test_is_free_without_tol_and_on_even_problems():
    for Op, tol in ((opaque(BLURRED), 0), (BLUR, 1e-6)):
        F = exact_fit(Op)
        with reusing(Op) as record:
            result = lo.MMSubspace(F).solve(niter=30, tol=tol)
        assert record.products <= 2 * result.niter + 5


@pytest.mark.parametrize("Op", [opaque(BLURRED), opaque(BLUR), BLURRED])
def test_a_reused_operator_is_probed_once_and_its_products_are_counted(Op, monkeypatch):
    y = Op @ TRUTH

    def products():
        before = record.products
        F = lo.Term(Op, LS, y=y, weight=GAIN > 1e-3) + lo.Term(lo.Differences(SHAPE), LS)
        lo.MMSubspace(F, preconditioner="auto").solve(niter=10, tol=0)
        return record.products - before

    spies = {name: Mock(wraps=getattr(BLUR, name)) for name in ("_forward", "_backward")}
    for name, spy in spies.items():
        monkeypatch.setattr(BLUR, name, spy)
    with reusing(Op) as record:
        assert products() > products() == 2 * 10 + 1
    assert record.products == sum(spy.call_count for spy in spies.values())
    assert products() == 0


def test_a_run_that_began_without_tol_may_go_on_with_it(tmp_path):
    solver = lo.MMSubspace(exact_fit(BLUR))
    solver.solve(0.9 * TRUTH, niter=2, tol=0, checkpoint=tmp_path / "run.npz")
    resumed = solver.solve(0.9 * TRUTH, checkpoint=tmp_path / "run.npz")
    assert_array_equal(resumed.x, solver.solve(0.9 * TRUTH).x)
