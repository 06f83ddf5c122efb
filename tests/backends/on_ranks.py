"""What each MPI rank runs for ``test_mpi``."""

import contextlib
import sys
import tracemalloc

import numpy as np
import pylops
import pylops_mpi
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import l2l0ops as lo

COMM = MPI.COMM_WORLD


def own_rows(count):
    return np.array_split(np.arange(count), COMM.size)[COMM.rank]


def shared_out(values):
    return pylops_mpi.DistributedArray.to_dist(np.ravel(values))


def deblurring(shape, rng):
    """The same problem for one process, and for all. Each rank blurs its own rows."""
    y, weight = rng.random((2, *shape))
    psf = np.array([0.2, 0.5, 0.3])
    blurs = [
        lo.Blur((rows, shape[1]), psf, axes=[1]) for rows in (shape[0], len(own_rows(shape[0])))
    ]
    penalty = {"function": lo.GemanMcClure(0.3), "weight": 0.02, "group_axis": 0}
    serial = lo.Term(blurs[0], lo.Huber(0.2), y=y, weight=weight)
    serial += lo.Term(pylops.Gradient(shape, kind="forward"), **penalty)
    blur = pylops_mpi.MPIBlockDiag(blurs[1:])
    shared = lo.Term(blur, lo.Huber(0.2), y=shared_out(y), weight=weight)
    return serial, shared + lo.Term(pylops_mpi.MPIGradient(shape, kind="forward"), **penalty)


def compare(serial, shared, x0=None, options=(), shared_options=()):
    expected = lo.MMSubspace(serial, **dict(options)).solve(x0, niter=8)
    solver = lo.MMSubspace(shared, **dict(options) | dict(shared_options))
    found = solver.solve(x0 if x0 is None else shared_out(x0), niter=8)
    assert_allclose(found.cost, expected.cost, rtol=1e-10)
    assert_allclose(found.gradient_norm, expected.gradient_norm, rtol=1e-7)
    assert_allclose(found.x.asarray(), expected.x.ravel(), atol=1e-9)
    assert shared.value(found.x) == pytest.approx(found.cost[-1])
    assert_allclose(
        shared.gradient(found.x).asarray(), serial.gradient(expected.x).ravel(), atol=1e-8
    )


def agree():
    rng = np.random.default_rng(0)
    serial, shared = deblurring((13, 10), rng)
    lower = 0.4 * rng.random(130)
    compare(serial, shared)
    compare(serial, shared, rng.random(130), {"direction": lo.LBFGS(), "inner": 2})
    compare(serial, shared, None, {"direction": lo.HalfQuadratic(), "fused": False})
    compare(serial, shared, None, {"bounds": (lower, 0.7)}, {"bounds": (shared_out(lower), 0.7)})
    scales = rng.uniform(1, 2, (13, 10))
    own = pylops_mpi.MPIBlockDiag([pylops.Diagonal(scales[own_rows(13)])])
    compare(
        serial, shared, None, {"preconditioner": pylops.Diagonal(scales)}, {"preconditioner": own}
    )

    # Each rank has some of the measurements and the whole of x, with a serial penalty.
    A, counts = rng.random((31, 12)), rng.poisson(5, 31).astype(float)
    stack = pylops_mpi.MPIVStack([pylops.MatrixMult(A[own_rows(31)])])
    penalty = lo.Term(lo.Differences((3, 4)), lo.Hyperbolic(0.1), group_axis=0)
    shared = lo.Term(stack, lo.Poisson(shared_out(counts))) + penalty
    compare(lo.Term(A, lo.Poisson(counts)) + penalty, shared, None, {"bounds": (0, None)})

    with pytest.raises(ValueError, match="group_axis can only be 0"):
        lo.Term(stack, lo.Huber(1), group_axis=0)
    with pytest.raises(ValueError, match=r"y must hold \[31\] values over all ranks"):
        lo.Term(stack, lo.Huber(1), y=shared_out(np.ones(30)))

    solver = lo.MMSubspace(deblurring((300, 200), rng)[1])
    solver.solve(niter=2)
    tracemalloc.start()
    solver.solve(niter=2)
    peak = COMM.allreduce(tracemalloc.get_traced_memory()[1], MPI.MAX)
    if COMM.rank == 0:
        print(peak)


def fail():
    calls = []

    def forward(x):
        calls.append(None)
        if COMM.rank == 1 and len(calls) > 4:
            raise OSError("the disk is gone")
        return np.arange(1, 10) * x

    Op = pylops_mpi.MPIBlockDiag([pylops.FunctionOperator(forward, forward, 9)])
    with contextlib.suppress(OSError):  # Even so, the other ranks must not be left waiting.
        lo.MMSubspace(lo.Term(Op, lo.LeastSquares(), y=1.0)).solve()


if __name__ == "__main__":
    {"agree": agree, "fail": fail}[sys.argv[1]]()
