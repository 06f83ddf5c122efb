"""Random PyLops expressions, each with the dense matrix that NumPy makes of the same recipe."""

import numpy as np
import pylops
import scipy.linalg

import l2l0ops as lo


def dense(Op):
    return np.column_stack([Op.matvec(column) for column in np.eye(Op.shape[1])])


def leaf(rng, dims, opaque):
    """An operator from images of ``dims`` to images of ``dims``."""
    axis = int(rng.integers(len(dims)))
    kind = rng.choice(["forward", "backward", "centered"])
    size = int(np.prod(dims))
    makers = [
        lambda: pylops.Identity(dims),
        lambda: pylops.Diagonal(rng.uniform(0.5, 1.5, dims)),
        lambda: pylops.Diagonal(rng.uniform(0.5, 1.5, dims[axis]), dims, axis),
        lambda: pylops.FirstDerivative(dims, axis, sampling=rng.uniform(1, 2), kind=kind),
        lambda: pylops.FirstDerivative(dims, axis, kind=kind),
        lambda: pylops.SecondDerivative(dims, axis, sampling=1.5, kind=kind),
        lambda: pylops.Laplacian(dims, sampling=(2, 2), weights=(1, 0.5)),
        lambda: pylops.Zero(dims),
    ]
    if opaque:
        pad = pylops.Pad(dims, [(1, 2)] * len(dims))
        taken = pylops.Restriction(dims, rng.integers(dims[axis], size=3), axis=axis)
        matrix = pylops.MatrixMult(rng.standard_normal((size, size)) / size)
        makers += [
            lambda: lo.Blur(dims, rng.random((2,) * len(dims)) / 2),
            lambda: pad.H @ pylops.FirstDerivative(pad.dimsd, axis) @ pad,
            lambda: taken.H @ taken,
            lambda: pylops.LinearOperator(matrix, dims=dims, dimsd=dims),
            lambda: pylops.FirstDerivative(dims, axis, edge=True),
        ]
    Op = makers[rng.integers(len(makers))]()
    return Op, dense(Op)


def square(rng, dims, depth, opaque):
    """The same, composed of others."""
    if depth == 0:
        return leaf(rng, dims, opaque)
    (A, a), (B, b), (C, c) = (square(rng, dims, int(rng.integers(depth)), opaque) for _ in "ABC")
    factor = float(rng.choice([-1.0, 0.3, 2.0]))
    choices = [
        lambda: (factor * A, factor * a),
        lambda: (A + B, a + b),
        lambda: (A - B, a - b),
        lambda: (A @ B, a @ b),
        lambda: (A.H, a.T),
        lambda: (A.T @ B, a.T @ b),
        lambda: (A**2, a @ a),
        lambda: (pylops.HStack([A, B]) @ pylops.VStack([C, A]), a @ c + b @ a),
    ]
    return choices[rng.integers(len(choices))]()


def stacked(rng, dims, depth, opaque):
    """An operator whose result is two images."""
    (A, a), (B, b), (C, c) = (
        square(rng, dims, int(rng.integers(depth + 1)), opaque) for _ in "ABC"
    )
    stack, matrix = pylops.VStack([A, B]), np.vstack([a, b])
    weights = rng.uniform(0.5, 1.5, len(matrix))
    identity = pylops.Identity(dims)
    choices = [
        lambda: (stack, matrix),
        lambda: (0.5 * stack, 0.5 * matrix),
        lambda: (stack @ C, matrix @ c),
        lambda: (pylops.Diagonal(weights) @ stack, weights[:, None] * matrix),
        lambda: (stack + pylops.VStack([C, identity]), matrix + np.vstack([c, np.eye(len(c))])),
        lambda: (pylops.BlockDiag([C, A]) @ stack, scipy.linalg.block_diag(c, a) @ matrix),
        lambda: (pylops.Block([[A], [C]]), np.vstack([a, c])),
    ]
    return choices[rng.integers(len(choices))]()
