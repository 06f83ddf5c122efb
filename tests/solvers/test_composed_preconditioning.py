"""What "auto" does for compositions, for operators that it cannot read, and for named unknowns."""

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import l2l0ops as lo
from tests.states import unfused

SHAPE = (48, 40)
LINE = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
BLUR = lo.Blur(SHAPE, np.outer(LINE, LINE) / LINE.sum() ** 2)
IDENTITY = pylops.Identity(SHAPE)
IMAGE = np.pad(np.ones((20, 22)), ((9, 19), (12, 6))) + np.linspace(0, 1, SHAPE[1])
HOLE = 1 - np.pad(np.ones((10, 12)), ((20, 18), (5, 23)))
EDGES = lo.Term(lo.Differences(SHAPE), lo.Hyperbolic(0.02), weight=2e-5, group_axis=0)
SMOOTH = lo.Term(lo.Differences(SHAPE), lo.LeastSquares(), weight=1e-3)


def opaque(Op):
    hidden = pylops.FunctionOperator(Op.matvec, Op.rmatvec, *Op.shape)
    return pylops.LinearOperator(hidden, dims=Op.dims, dimsd=Op.dimsd)


def fit(Op, **options):
    y = Op.matvec(IMAGE.ravel()) + np.random.default_rng(0).normal(0, 0.005, Op.shape[0])
    return lo.Term(Op, lo.LeastSquares(), y=y, **options)


def iterations(F, preconditioner="auto"):
    result = lo.MMSubspace(F, preconditioner=preconditioner).solve()
    assert result.converged
    return result.niter


@pytest.mark.parametrize(
    "term",
    [
        fit(2 * BLUR),
        fit(BLUR @ IDENTITY),
        fit(pylops.VStack([BLUR, 0.02 * IDENTITY])),
        fit(pylops.Pad((36, 28), ((6, 6), (6, 6))).H @ BLUR),
        fit(pylops.Diagonal(HOLE) @ BLUR),
        fit(BLUR, weight=HOLE),
        fit(pylops.Restriction(SHAPE, np.arange(0, 48, 2), axis=0) @ BLUR),
        fit(opaque(BLUR)),
    ],
    ids=["scaled", "chained", "stacked", "cropped", "masked", "weighted", "decimated", "opaque"],
)
def test_a_composed_blur_is_preconditioned_like_the_bare_one(term):
    assert iterations(term + EDGES) <= 1.5 * iterations(fit(BLUR) + EDGES)
    assert 2.5 * iterations(term + SMOOTH) <= iterations(term + SMOOTH, None)


def test_columns_of_unlike_sizes_are_found_by_probing(rng, tmp_path):
    A = rng.standard_normal((200, 50)) * np.geomspace(1, 300, 50)
    F = lo.Term(A, lo.LeastSquares(), y=rng.standard_normal(200))
    assert 4 * iterations(F) <= iterations(F, None)
    solver = lo.MMSubspace(F, preconditioner="auto")
    assert "is probed at iteration" in solver.explain()
    solver.solve(niter=12, checkpoint=tmp_path / "run.npz")
    assert "column norms" in solver.explain()
    assert_array_equal(solver.solve(checkpoint=tmp_path / "run.npz").x, solver.solve().x)


@pytest.mark.parametrize("join", [pylops.BlockDiag, pylops.HStack])
def test_blocks_that_differ_are_not_taken_for_one_convolution(join, rng):
    Op = join([IDENTITY, BLUR])
    F = lo.Term(Op, lo.LeastSquares(), y=Op @ rng.random(Op.dims))
    F += lo.Term(pylops.Identity(Op.dims), lo.LeastSquares(), weight=1e-3)
    assert "cannot be read" in lo.MMSubspace(F, preconditioner="auto").explain()


def test_a_user_is_told_what_was_fused_and_why_not():
    labelled = lo.Term(IDENTITY, lo.Huber(1), groups=np.arange(IMAGE.size) // 3)
    lines = lo.MMSubspace(fit(2 * BLUR) + EDGES + labelled, preconditioner="auto").explain()
    assert "not fused, as Blur is not a finite difference" in lines
    assert "on Differences: fused" in lines
    assert "not fused, as its groups are given by labels" in lines
    assert "Preconditioner: a cosine filter over (48, 40)" in lines
    plain = lo.MMSubspace(EDGES, preconditioner="auto", fused=False).explain()
    assert "as fused=False" in plain
    assert "Preconditioner: none, as every operator" in plain


def generalised_variation(Op, unit):
    gradient = pylops.Gradient(SHAPE, kind="forward")
    both = pylops.Identity(gradient.dimsd)
    second = pylops.BlockDiag([gradient, gradient])
    potential = lo.Hyperbolic(0.02)
    return (
        lo.Term({"u": Op}, lo.LeastSquares(), y=fit(Op).y)
        + lo.Term({"u": gradient, "v": -unit * both}, potential, weight=1e-4, group_axis=0)
        + lo.Term({"v": unit * second}, potential, weight=2e-4, group_axis=(0, 1))
    )


@pytest.mark.parametrize(("Op", "preconditioner"), [(IDENTITY, None), (BLUR, "auto")])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_an_unknown_do_not_matter(unit, Op, preconditioner):
    usual, other = (
        lo.MMSubspace(generalised_variation(Op, each), preconditioner=preconditioner).solve()
        for each in (1.0, unit)
    )
    assert other.converged
    assert abs(other.niter - usual.niter) <= 0.05 * usual.niter
    assert_allclose(unit * other.x["v"], usual.x["v"], atol=1e-4)


def test_terms_across_unknowns_are_fused(rng):
    F = generalised_variation(IDENTITY, 2.0)
    F += lo.Term({"level": np.ones((3, 1))}, lo.LeastSquares(), y=[1.0, 2.0, 6.0])
    F += lo.Term({"line": lo.Differences(9)}, lo.Huber(1), y=rng.random(9))
    assert len(unfused(F)) == 1
    fused, plain = (lo.MMSubspace(F, fused=f).solve(niter=8) for f in (True, False))
    assert_allclose(fused.cost, plain.cost, rtol=1e-9)
