"""An operator of pylops-mpi, as a map from this rank's part of x to its part of the result."""

import copy
import sys
from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops._ranks import Distributed, Shares, is_distributed, leaves, local_values
from l2l0ops.operators.adapters import Operator
from l2l0ops.operators.linear_map import LinearMap


class DistributedMap(LinearMap):
    """All ranks must make it, and call it, together.

    Attributes
    ----------
    shares
        How x is held.
    outputs
        How each array of the result is held. A stack has several. They are shared out even if the
        operator leaves them whole, and alike if they are of one size, so that they can be grouped.
    """

    def __init__(self, products: "_OnRanks", name: str = "Op") -> None:
        super().__init__(products, name=name)
        self.Op = products.Op
        self.shares = products.shares
        self.outputs = products.outputs
        self._ranks = products

    @classmethod
    def of(cls, Op: Distributed) -> "DistributedMap":
        return cls(_OnRanks(Op))

    def held_as(self, shares: Shares) -> "DistributedMap":
        """The same operator, for an x that is held in another way."""
        return (
            self
            if shares == self.shares
            else DistributedMap(self._ranks.held_as(shares, self.outputs))
        )

    def part(self, Op: Operator, *, name: str = "Op") -> LinearMap:
        """A square operator on x."""
        if not is_distributed(Op):
            if self.shares.counts is not None:
                raise TypeError(f"{name} must be an operator of pylops-mpi, as x is distributed")
            return LinearMap(Op, name=name)
        if (shape := tuple(getattr(Op, "shape", ()))) != (self.shares.size,) * 2:
            raise ValueError(f"{name} must have shape {(self.shares.size,) * 2}, got {shape}")
        return DistributedMap(_OnRanks(Op).held_as(self.shares, [self.shares]), name)

    def whole(self) -> LinearMap:
        comm = self.shares.comm
        outputs = [Shares(comm, each.size) for each in self.outputs]
        return DistributedMap(self._ranks.held_as(Shares(comm, self.shares.size), outputs))


class _OnRanks:
    """The products. A trial of each shows how the operator itself wants its arrays held."""

    def __init__(self, Op: Distributed) -> None:
        self.Op = Op
        self.dtype = np.dtype(Op.dtype)
        result = self._trial()
        self._stacking = _stacking(result)
        self._own_outputs = [Shares.of(leaf) for leaf in leaves(result)]
        back = Op.rmatvec(result)
        if len(leaves(back)) > 1:
            raise TypeError("Op must act on one DistributedArray, not on a stack of them")
        self._own_shares = self.shares = Shares.of(back)
        self.outputs = [
            each if each.counts else Shares.by_rows(each.comm, (each.size,))
            for each in self._own_outputs
        ]
        if len({each.size for each in self.outputs}) == 1:
            self.outputs = [self.outputs[0]] * len(self.outputs)

    @property
    def shape(self) -> tuple[int, int]:
        return sum(each.count for each in self.outputs), self.shares.count

    @property
    def dimsd(self) -> tuple[int, ...]:
        is_stack = len(self.outputs) > 1 and len({each.counts for each in self.outputs}) == 1
        is_even = len({each.size for each in self.outputs}) == 1
        return (
            (len(self.outputs), self.outputs[0].count) if is_stack and is_even else self.shape[:1]
        )

    def held_as(self, shares: Shares, outputs: list[Shares]) -> "_OnRanks":
        other = copy.copy(self)
        other.shares = shares
        other.outputs = outputs
        return other

    def matvec(self, x: Array) -> Array:
        result = self.Op.matvec(self._own_shares.array(self.shares.moved(x, self._own_shares)))
        return reheld(local_values(result), self._own_outputs, self.outputs)

    def rmatvec(self, z: Array) -> Array:
        own = self._own_outputs
        pieces = _pieces(reheld(z, self.outputs, own), own)
        arrays = (shares.array(piece) for shares, piece in zip(own, pieces, strict=True))
        back = self.Op.rmatvec(_stacked(self._stacking, arrays))
        return self._own_shares.moved(local_values(back), self.shares)

    def __repr__(self) -> str:
        return repr(self.Op)

    def _trial(self) -> Distributed:
        comm = self.Op.base_comm
        shares = _stated_shares(self.Op) or Shares.by_rows(comm, tuple(self.Op.dims))
        try:
            return self.Op.matvec(shares.array(np.zeros(shares.count, self.dtype)))
        except ValueError:  # Every rank finds that it wants the whole of x.
            return self.Op.matvec(
                Shares(comm, shares.size).array(np.zeros(shares.size, self.dtype))
            )


def reheld(local: Array, sources: Sequence[Shares], targets: Sequence[Shares]) -> Array:
    """This rank's parts of several vectors, end to end, when they are held in other ways."""
    if list(sources) == list(targets):
        return local
    triples = zip(_pieces(local, sources), sources, targets, strict=True)
    return np.concatenate([source.moved(piece, target) for piece, source, target in triples])


def _pieces(local: Array, layouts: Sequence[Shares]) -> list[Array]:
    return np.split(local, list(accumulate(each.count for each in layouts))[:-1])


def _stated_shares(Op: Distributed) -> Shares | None:
    """A block diagonal may be so uneven that pylops-mpi could not bring an even x into line."""
    while hasattr(Op, "args") and not hasattr(Op, "A"):
        Op = next(each for each in reversed(Op.args) if is_distributed(each))
    if not hasattr(Op, "local_shapes_m"):
        return None
    return Shares(Op.base_comm, int(Op.shape[1]), tuple(int(n) for (n,) in Op.local_shapes_m))


def _stacking(array: Distributed) -> list | None:
    """The nesting of a stack, with None for each plain array."""
    members = getattr(array, "distarrays", None)
    return None if members is None else [_stacking(member) for member in members]


def _stacked(stacking: list | None, arrays: Iterator[Distributed]) -> Distributed:
    if stacking is None:
        return next(arrays)
    members = [_stacked(each, arrays) for each in stacking]
    return sys.modules["pylops_mpi"].StackedDistributedArray(members, members[0].base_comm)
