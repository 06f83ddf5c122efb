"""Draws have the exact inverse of the curvature as their covariance."""

import array_api_strict as strict
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import l2l0ops as lo
from l2l0ops._arrays import to_host
from l2l0ops.solvers.loose_edges import LooseEdges
from tests.states import state_at

LS = lo.LeastSquares()
RNG = np.random.default_rng(0)
A, Y, X = RNG.standard_normal((6, 4)), RNG.standard_normal(6), RNG.standard_normal(4)
D = np.diff(np.eye(4), axis=0)
WEIGHTS = np.array([0, 1, 10, 0.1, 3, 100])
FULL = np.eye(6) + 0.9 * np.ones((6, 6))
COUNT = 600


def assert_has_precision(changes, precision):
    """Whitened draws have the covariance I, to four standard errors."""
    white = changes @ np.linalg.cholesky(precision)
    assert_allclose(
        white.T @ white / len(white), np.eye(len(precision)), atol=4 * (2 / COUNT) ** 0.5
    )


@pytest.mark.parametrize(
    ("F", "precision"),
    [
        (lo.Term(A, LS, y=Y, weight=WEIGHTS), A.T * WEIGHTS @ A),
        (lo.Term(A, lo.LeastSquares(FULL), y=Y), A.T @ FULL @ A),
        (
            lo.Term(A[:2], LS, y=Y[:2]) + lo.Term(lo.Differences(4), lo.Huber(0.1), weight=30),
            A[:2].T @ A[:2] + D.T * (30 * np.minimum(1, 0.1 / abs(D @ X))) @ D,
        ),
        (
            lo.Term(
                lo.Nonlinear(lambda x: np.exp(A @ x), lambda x: np.exp(A @ x)[:, None] * A, dims=4),
                LS,
            ),
            A.T * np.exp(2 * A @ X) @ A,
        ),
        (
            lo.Term(A, lo.Blocks([LS, LS], weights=[1, 50], sizes=[2, 4])),
            A.T * np.repeat([1, 50], [2, 4]) @ A,
        ),
    ],
    ids=["weights", "full weights", "edges", "nonlinear", "blocks"],
)
def test_the_covariance_is_the_inverse_of_the_curvature(F, precision):
    assert_has_precision(lo.sample(F, X, COUNT) - X, precision)


def test_named_and_complex_unknowns():
    F = lo.Term({"u": A[:, :2] + 1j * A[:, 2:], "v": np.ones((6, 1))}, LS, y=Y)
    x = lo.MMSubspace(F).solve().x
    found = lo.sample(F, x, COUNT)
    u, v = found["u"] - x["u"], found["v"] - x["v"]
    real = np.block(
        [[A[:, :2], -A[:, 2:], np.ones((6, 1))], [A[:, 2:], A[:, :2], np.zeros((6, 1))]]
    )
    assert_has_precision(np.c_[u.real, u.imag, v], real.T @ real)


def test_an_image_that_is_held_weakly_gets_its_whole_spread():
    shape = (6, 16)
    blur, G = lo.Blur(shape, np.ones((5, 5)) / 25), lo.Differences(shape)
    seen = np.where(np.arange(16) < 8, 1e4, 0) * np.ones(shape)
    F = lo.Term(blur, LS, weight=seen) + lo.Term(G, LS)
    precision = blur.todense().T * seen.ravel() @ blur.todense() + G.todense().T @ G.todense()
    found = lo.sample(F, np.zeros(shape), 100)
    assert found.shape == (100, *shape)
    exact = np.linalg.inv(precision)
    ratios = np.mean(found**2, axis=0) / exact.diagonal().reshape(shape)
    assert_allclose([ratios[:, :8].mean(), ratios[:, 8:].mean()], 1, atol=0.15)
    unseen = (seen == 0).ravel()
    spread = np.std(found.reshape(100, -1) @ unseen)
    assert spread == pytest.approx(np.sqrt(unseen @ exact @ unseen), rel=0.25)


def test_the_seed_fixes_the_draws_on_any_device():
    F = lo.Term(A, LS, y=Y)
    assert_array_equal(lo.sample(F, X, 2), lo.sample(F, X, 3)[:2])
    assert not np.allclose(lo.sample(F, X, 2), lo.sample(F, X, 2, seed=1))
    y = strict.asarray(Y, device=strict.Device("device1"))
    found = lo.sample(lo.Term(A, LS, y=y), X, 2)
    assert found.device == y.device
    assert_allclose(to_host(found), lo.sample(F, X, 2), atol=1e-6)


def test_an_infinite_error_is_refused():
    with pytest.raises(ValueError, match="error is infinite"):
        lo.sample(lo.Term(A * [1, 1, 0, 1], LS), X, 1)
    with pytest.raises(ValueError, match=r"count.*0"):
        lo.sample(lo.Term(A, LS), X, 0)


@pytest.mark.parametrize("dtype", [float, complex])
def test_loose_edges_give_the_hessian_with_its_root(dtype, rng):
    D = lo.Differences((4, 5), dtype=dtype)
    penalty = lo.Term(D, lo.Hyperbolic(1.0), weight=1e3, group_axis=0)
    x, v = (rng.standard_normal(40).view(dtype)[:20] for _ in range(2))
    edges = LooseEdges(penalty._parts[0], x)
    hessian_v = (penalty.gradient(x + 1e-6 * v) - penalty.gradient(x - 1e-6 * v)) / 2e-6
    np.testing.assert_allclose(state_at(penalty, x).bend(v) - edges.excess(v), hessian_v, atol=0.5)
    squared = D.rmatvec(edges.root(edges.root(D.matvec(v))))
    np.testing.assert_allclose(squared, hessian_v, atol=0.5)
