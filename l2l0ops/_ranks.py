"""Vectors that are shared out among MPI ranks. Nothing here loads MPI unless the user has."""

import contextlib
import sys
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Communicator: TypeAlias = Any  # mpi4py and pylops-mpi are optional, so cannot be named.
Distributed: TypeAlias = Any
_Vector: TypeAlias = NDArray[Any]

# How long a rank that has failed waits to see whether all the others have too.
_PATIENCE_SECONDS = 5.0
# For each communicator, a copy that is used for nothing else.
_alarms: dict[int, Communicator] = {}


def is_distributed(value: object) -> bool:
    """Whether ``value`` is one of pylops-mpi's arrays or operators."""
    if "pylops_mpi" not in sys.modules:
        return False
    return any(base.__module__.startswith("pylops_mpi.") for base in type(value).__mro__)


def leaves(array: Distributed) -> list[Distributed]:
    """The plain distributed arrays in one that may be a stack."""
    members = getattr(array, "distarrays", None)
    return [array] if members is None else [leaf for each in members for leaf in leaves(each)]


def local_values(array: Distributed) -> _Vector:
    """This rank's values of every leaf, end to end."""
    return np.concatenate([np.ravel(_by_rows(leaf).local_array) for leaf in leaves(array)])


@dataclass(frozen=True)
class Shares:
    """How a flat vector is held: ``counts`` values on each rank in turn, or else whole on all."""

    comm: Communicator
    size: int
    counts: tuple[int, ...] | None = None

    @classmethod
    def of(cls, leaf: Distributed) -> "Shares":
        leaf = _by_rows(leaf)
        if leaf.mask is not None or leaf.engine != "numpy":
            raise ValueError("distributed arrays must have engine='numpy' and no mask")
        size = int(prod(leaf.global_shape))
        if leaf.partition.name != "SCATTER":
            return cls(leaf.base_comm, size)
        return cls(leaf.base_comm, size, tuple(leaf.base_comm.allgather(leaf.local_array.size)))

    @classmethod
    def by_rows(cls, comm: Communicator, dims: tuple[int, ...]) -> "Shares":
        """pylops-mpi's own way to share out an array."""
        rows, rest = divmod(dims[0], comm.size)
        counts = tuple((rows + (rank < rest)) * prod(dims[1:]) for rank in range(comm.size))
        return cls(comm, int(prod(dims)), tuple(map(int, counts)))

    @property
    def span(self) -> slice:
        """This rank's part of the vector."""
        return self._span_of(self.comm.rank)

    @property
    def count(self) -> int:
        return self.span.stop - self.span.start

    def moved(self, local: _Vector, target: "Shares") -> _Vector:
        """This rank's part of the same vector, when it is held as ``target``."""
        if self.counts == target.counts:
            return local
        if self.counts is None:
            return local[target.span]
        ranks = range(self.comm.size)
        sent = [_overlap(self.span, target._span_of(rank)) for rank in ranks]
        received = [_overlap(target.span, self._span_of(rank)) for rank in ranks]
        out = np.empty(target.count, local.dtype)
        source = [np.ascontiguousarray(local), tuple(zip(*sent, strict=True))]
        self.comm.Alltoallv(source, [out, tuple(zip(*received, strict=True))])
        return out

    def array(self, local: _Vector) -> Distributed:
        """The distributed array of which ``local`` is this rank's part. It has its own copy."""
        library = sys.modules["pylops_mpi"]
        is_whole = self.counts is None
        array = library.DistributedArray(
            self.size,
            base_comm=self.comm,
            partition=library.Partition.BROADCAST if is_whole else library.Partition.SCATTER,
            local_shapes=self.counts and [(count,) for count in self.counts],
            dtype=local.dtype,
        )
        array.local_array[:] = local
        return array

    def _span_of(self, rank: int) -> slice:
        if self.counts is None:
            return slice(0, self.size)
        return slice(*list(accumulate(self.counts, initial=0))[rank : rank + 2])


def summed(comm: Communicator, values: NDArray[np.float64]) -> NDArray[np.float64]:
    total = np.empty(values.shape)
    comm.Allreduce(np.ascontiguousarray(values, float), total)
    return total


@contextlib.contextmanager
def together(comm: Communicator | None) -> Iterator[None]:
    """Work that all ranks do at once. If only some of them fail, it ends the whole job.

    The others would wait for them for ever. An error on all ranks is raised as usual.
    """
    if comm is None:
        yield
        return
    if (key := comm.py2f()) not in _alarms:
        _alarms[key] = comm.Dup()
    try:
        yield
    except BaseException:
        if not _all_arrive(_alarms[key]):
            traceback.print_exc()
            print(f"Rank {comm.rank} failed, so the job ends.", file=sys.stderr, flush=True)
            comm.Abort(1)
        raise


def communicator_of(*values: object) -> Communicator | None:
    """That of the first of ``values`` which is distributed."""
    return next((value.base_comm for value in values if is_distributed(value)), None)  # type: ignore[attr-defined]


def _all_arrive(comm: Communicator) -> bool:
    barrier = comm.Ibarrier()
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _by_rows(leaf: Distributed) -> Distributed:
    """Only an array that is cut along its first axis is in the order of its flat vector."""
    is_cut_across = leaf.partition.name == "SCATTER" and leaf.axis != 0
    return leaf.redistribute(axis=0) if is_cut_across else leaf


def _overlap(own: slice, other: slice) -> tuple[int, int]:
    """The number of values that two spans share, and where they start within ``own``."""
    start = max(own.start, other.start)
    count = min(own.stop, other.stop) - start
    return (count, start - own.start) if count > 0 else (0, 0)
