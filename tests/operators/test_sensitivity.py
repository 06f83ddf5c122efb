"""The diagonal of Opᴴ W Op, against the dense matrix."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import l2l0ops as lo
from l2l0ops.operators.sensitivity import PROBES, sensitivity

DIMS = (12, 16)
RNG = np.random.default_rng(0)
GAIN = pylops.Diagonal(10 ** RNG.uniform(-4, 0, DIMS))
BLUR = lo.Blur(DIMS, RNG.random((3, 4)), boundary="zero")
HALF = pylops.Restriction(DIMS, [0, 2, 3, -1], axis=0)
FOURIER = pylops.signalprocessing.FFT2D(DIMS, dtype=complex)


def exact(Op, weights):
    Op = pylops.aslinearoperator(Op) if hasattr(Op, "matvec") else pylops.MatrixMult(Op)
    return np.array([weights @ abs(Op.matvec(unit)) ** 2 for unit in np.eye(Op.shape[1])])


def hidden(Op):
    opaque = pylops.FunctionOperator(Op.matvec, Op.rmatvec, *Op.shape, dtype=Op.dtype)
    return pylops.LinearOperator(opaque, dims=Op.dims, dimsd=Op.dimsd)


@pytest.mark.parametrize(
    "Op",
    [
        GAIN,
        HALF @ BLUR @ GAIN,
        pylops.VStack([3j * GAIN, lo.Differences(DIMS) @ GAIN], dtype=complex),
        pylops.HStack([BLUR, GAIN]),
        pylops.BlockDiag([HALF, BLUR.H]),
        RNG.standard_normal((5, 9)),
        scipy.sparse.random(9, 7, 0.3, random_state=0),
    ],
)
def test_what_can_be_read_is_exact(Op, rng):
    weights = rng.random(Op.shape[0])
    assert_allclose(sensitivity(Op, weights).ravel(), exact(Op, weights), rtol=1e-9)


@pytest.mark.parametrize(
    ("Op", "spread"),
    [
        (hidden(HALF @ GAIN), 30),
        (FOURIER @ GAIN, 1.2),
        (FOURIER.toreal(forw=False, adj=True), 1.2),
        (pylops.signalprocessing.FFT2D(DIMS, real=True), 1.2),
        (BLUR @ BLUR @ GAIN, 8),
        (hidden(BLUR @ GAIN), 30),
    ],
)
def test_the_rest_is_probed_over_eight_decades(Op, spread, rng):
    weights = rng.uniform(1, 2, Op.shape[0])
    found, expected = sensitivity(Op, weights).ravel(), exact(Op, weights)
    assert np.array_equal(found == 0, expected == 0)
    ratios = found[expected > 0] / expected[expected > 0]
    assert 1 / spread < ratios.min() <= ratios.max() < spread
    assert 0.8 < np.median(ratios) < 1.25


def test_probing_takes_few_products():
    Op = pylops.FunctionOperator(BLUR.matvec, BLUR.rmatvec, *BLUR.shape)
    sensitivity(Op)
    assert Op.matvec_count + Op.rmatvec_count <= PROBES + 1
