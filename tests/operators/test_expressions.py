"""Any composition of operators means what its matrix does."""

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose

import l2l0ops as lo
from l2l0ops._compile.loops.machine import compiled
from tests.expressions import square, stacked
from tests.states import unfused

DIMS = (5, 19)
ROWS, COLUMNS = (pylops.FirstDerivative(DIMS, axis, kind="forward") for axis in (0, 1))
STACK = pylops.VStack([ROWS, COLUMNS])


@pytest.mark.parametrize("seed", range(24))
def test_random_expressions_equal_their_matrices(seed):
    rng = np.random.default_rng(seed)
    dims = [(4, 19), (5, 4), (3, 4, 5)][seed % 3]
    (A, a), (G, g) = (make(rng, dims, 2, opaque=seed % 2) for make in (square, stacked))
    y, x = rng.standard_normal((2, len(a)))
    F = lo.Term(pylops.Identity(dims), lo.LeastSquares(), y=y) + lo.Term(A, lo.LeastSquares(), y=y)
    F += lo.Term(G, lo.Hyperbolic(1.0), weight=0.5, group_axis=0)

    def cost_and_gradient(x):
        pairs = (g @ x).reshape(2, -1)
        root = np.sqrt(1 + np.sum(pairs**2, axis=0))
        cost = np.sum((x - y) ** 2 + (a @ x - y) ** 2 + root - 1) / 2
        return cost, x - y + a.T @ (a @ x - y) + 0.5 * g.T @ (pairs / root).ravel()

    cost, gradient = cost_and_gradient(x)
    assert F.value(x) == pytest.approx(cost)
    assert_allclose(F.gradient(x), gradient, atol=1e-10)
    for options in ({"fused": True}, {"fused": False}, {"preconditioner": "auto"}):
        result = lo.MMSubspace(F, **options).solve(x, tol=1e-9)
        assert result.cost[0] == pytest.approx(cost)
        assert result.gradient_norm[0] == pytest.approx(np.linalg.norm(gradient))
        # The cost is at least as curved as ‖x‖²/2, so this bounds the distance to its minimum.
        assert np.linalg.norm(cost_and_gradient(result.x.ravel())[1]) < 1e-6


@pytest.mark.parametrize(
    "Op",
    [
        STACK,
        0.1 * STACK,
        1.0 * pylops.Gradient(DIMS),
        STACK @ pylops.Identity(DIMS),
        pylops.Diagonal(np.ones(STACK.shape[0])) @ STACK,
        STACK @ pylops.Diagonal(np.ones(STACK.shape[1])),
        pylops.VStack([pylops.Laplacian(DIMS), ROWS.H @ COLUMNS]),
    ],
)
def test_composed_differences_are_fused_and_keep_their_groups(Op, rng):
    term = lo.Term(Op, lo.Hyperbolic(1.0), group_axis=0)
    x = rng.standard_normal(Op.shape[1])
    assert not unfused(term)
    assert term.value(x) == pytest.approx(
        np.sum(np.hypot(1, np.hypot(*Op.matvec(x).reshape(2, -1))) - 1)
    )


def test_another_scale_compiles_nothing(rng):
    def solve(scale):
        lo.MMSubspace(lo.Term(scale * STACK, lo.Huber(1))).solve(rng.random(DIMS), niter=3)

    solve(0.3)
    before = compiled.cache_info().misses
    solve(7.1)
    assert compiled.cache_info().misses == before


def test_a_flat_matrix_has_no_axis_to_group():
    with pytest.warns(UserWarning, match="one group of all its 190 values") as caught:
        lo.Term(STACK.tosparse(), lo.Hyperbolic(1.0), group_axis=0)
    assert caught[0].filename == __file__


FOURIER = pylops.signalprocessing.FFT(16, dtype=complex)
REAL_FOURIER = pylops.signalprocessing.FFT(16, real=True)


@pytest.mark.parametrize(
    ("Op", "kind"),
    [
        (REAL_FOURIER, "f"),
        (REAL_FOURIER.H, "c"),
        (2 * REAL_FOURIER.H, "c"),
        (REAL_FOURIER.H @ REAL_FOURIER, "f"),
        (FOURIER.toreal(forw=False, adj=True), "f"),
        (3 * FOURIER.toreal(forw=False, adj=True), "f"),
        (FOURIER.toreal(forw=True, adj=False), "c"),
        (pylops.Real(16) @ FOURIER, "c"),
        (pylops.Imag(16), "c"),
        (pylops.Conj(16) @ FOURIER, "c"),
    ],
)
@pytest.mark.parametrize("fused", [True, False])
def test_real_linear_operators_get_the_unknown_that_they_need(Op, kind, fused, rng):
    x = rng.standard_normal(Op.shape[1])
    y = Op.matvec(x + 1j * rng.standard_normal(x.size) if kind == "c" else x)
    found = lo.MMSubspace(lo.Term(Op, lo.LeastSquares(), y=y), fused=fused).solve(tol=1e-10).x
    assert found.dtype.kind == kind
    assert_allclose(Op.matvec(found), y, atol=1e-8)


def test_the_real_part_of_a_complex_unknown_is_its_real_part():
    y = np.array([1 + 2j, -3 - 1j])
    F = lo.Term(pylops.Identity(2, dtype=complex), lo.LeastSquares(), y=y)
    F += lo.Term(pylops.Real(2), lo.Box(0), weight=9)
    assert_allclose(lo.MMSubspace(F).solve().x, [1 + 2j, -0.3 - 1j], atol=1e-5)


def test_complex_data_cannot_be_fitted_with_real_results():
    with pytest.raises(TypeError, match="always real"):
        lo.MMSubspace(lo.Term(REAL_FOURIER.H, lo.LeastSquares(), y=np.full(16, 1j))).solve()
