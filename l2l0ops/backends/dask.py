"""One solve across Dask's workers. Each works on its own blocks with the compiled backend.

The solver runs in the caller's process, and sees only sums. A sum of local terms splits exactly:
if each slab takes a halo as deep as the terms reach, the whole is the sum over those slabs less
the sum over their overlaps, whatever the terms do at a border.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from l2l0ops._arrays import HOST, Array, DType
from l2l0ops.backends.compiled.backend import CompiledBackend
from l2l0ops.backends.halos import common, cut, joined, pieces
from l2l0ops.backends.scattered import Block, Pool, Scattered, later
from l2l0ops.objective.backend import Evaluator, Formula, Fusion, Model, Slope
from l2l0ops.objective.part import Part
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.objective.term import Objective
from l2l0ops.operators.joint import Unknown

#: Gives the terms on a block of some shape, from the same block of each of some fields.
TermsOn = Callable[..., Objective]
#: Takes the state at a block of the point, and that block of some vectors.
Work = Callable[..., tuple[NDArray[np.float64], Array | None]]

# The solver's annotations call every vector an array.
Vector = Any


class DaskBackend:
    """For one part with an operator, whose loss is ``data``, and penalties that are all local."""

    device = HOST

    def __init__(self, pool: Pool, data: "BlockTerms", penalties: "BlockTerms") -> None:
        self._pool = pool
        self._data = data
        self._penalties = penalties

    def zeros(self, size: int, dtype: DType) -> Vector:
        """Only a place for a result, since no memory can be offered from here."""
        return Scattered(self._pool, (), size)

    def slots(self, count: int, size: int, dtype: DType) -> "_ScatteredSlots":
        return _ScatteredSlots([self.zeros(size, dtype) for _ in range(count)])

    def copy(self, values: Vector, out: Vector) -> Vector:
        return values.like(values.blocks)

    def dot(self, a: Vector, b: Vector) -> float:
        return float(sum(self._pool.values(a.each(_dot, b))))

    def combine(
        self, factors: Sequence[float], vectors: Sequence[Vector], out: Vector = None
    ) -> Vector:
        return vectors[0].map(partial(_combined, factors), *vectors[1:])

    def pointwise(
        self, formula: Formula, operands: Sequence[Vector], outs: Sequence[Vector] = ()
    ) -> tuple[Sequence[Vector], Sequence[float]]:
        first, *others = operands
        results = first.each(partial(_pointwise, formula, len(outs)), *others)
        vectors = [first.like(_items(results, 1 + k)) for k in range(len(outs))]
        return vectors, np.sum(self._pool.values(_items(results, 0)), axis=0).tolist()

    def length(self, vector: Vector) -> int:
        return int(vector.shape[0])

    def total(self, shares: NDArray[np.float64]) -> NDArray[np.float64]:
        return shares

    def evaluator(self, part: Part, dtype: DType) -> Evaluator:
        return self._data

    def fuse(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType
    ) -> Fusion | None:
        return Fusion(list(parts[1:]), self._penalties) if parts[1:] else None

    def why_not_fused(self, part: Part) -> str:
        return "it couples the slabs"

    def bytes_needed(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType, slots: int
    ) -> int:
        return 0


@dataclass(frozen=True, eq=False)
class BlockTerms:
    """An `Evaluator` of terms that each block evaluates for itself.

    Attributes
    ----------
    fields
        Vectors that the terms depend on, such as weights.
    slabs, halo
        The slices that each block holds, and how many more the terms reach. With no halo the
        blocks may be any.
    """

    terms_on: TermsOn
    fields: Sequence[Scattered] = ()
    slabs: Sequence[range] = ()
    halo: int = 0

    def gradient(self, point: Vector, out: Vector) -> Slope:
        results = self._each(_gradient, point)
        out.blocks = _items(results, 1)
        return Slope(float(sum(point.pool.values(_items(results, 0)))), out)

    def bend(self, point: Vector, vector: Vector) -> Vector:
        return self.vector(_bent, point, vector)

    def model(
        self, point: Vector, columns: Sequence[Vector], moved: bool, gradient: Vector = None
    ) -> Model:
        return self._sum(point, self._each(_model, point, *columns))

    def mean_curvatures(self, point: Vector) -> Sequence[float]:
        sums = self._sum(point, self._each(_curvatures, point))
        return cast(list[float], (sums / point.shape[0]).tolist())

    def vector(self, work: Work, point: Scattered, *vectors: Scattered) -> Scattered:
        """What ``work`` gives for each block, as if it had the whole."""
        return point.like(_items(self._each(work, point, *vectors), 1))

    def _sum(self, point: Scattered, results: list[Block]) -> NDArray[np.float64]:
        """Of work that gives no vector."""
        return np.asarray(np.sum([sums for sums, _ in point.pool.values(results)], axis=0))

    def _each(self, work: Work, point: Scattered, *vectors: Scattered) -> list[Block]:
        inputs = [*self.fields, *vectors]
        on_block = partial(_on_block, work, self.terms_on, len(self.fields))
        if not self.halo:
            return point.each(on_block, *inputs)
        whole = range(self.slabs[-1].stop)
        results = []
        for core, block in zip(self.slabs, point.blocks, strict=True):
            extent = common(range(core.start - self.halo, core.stop + self.halo), whole)
            overlap = common(range(core.stop - self.halo, extent.stop), whole)
            if core.stop == whole.stop:
                overlap = range(0)
            parts = [
                p for each in (point, *inputs) for p in pieces(each.blocks, self.slabs, extent)
            ]
            task = partial(_on_slab, on_block, 1 + len(inputs), core, extent, overlap)
            results.append(later(task, *parts, at=block.place))
        return results


class _ScatteredSlots:
    def __init__(self, vectors: list[Scattered]) -> None:
        self._vectors = vectors

    def __len__(self) -> int:
        return len(self._vectors)

    def __getitem__(self, slot: int) -> Vector:
        return self._vectors[slot]

    def __setitem__(self, slot: int, values: Vector) -> None:
        self._vectors[slot] = values.like(values.blocks)

    def reserve(self, count: int) -> None:
        self._vectors += [self._vectors[0].like(()) for _ in range(len(self), count)]

    def take_step(
        self, point: Vector, active: Sequence[int], sizes: Sequence[float], slot: int
    ) -> Vector:
        first, *others = (self._vectors[each] for each in active)
        self._vectors[slot] = first.map(partial(_combined, sizes), *others)
        return point + self._vectors[slot]

    def on_host(self) -> Vector:
        """Their handles, which is all that the host has."""
        return list(self._vectors)


def _items(results: Sequence[Block], index: int) -> list[Block]:
    return [later(operator.getitem, each, index) for each in results]


def _dot(a: Array, b: Array) -> float:
    return CompiledBackend().dot(a.ravel(), b.ravel())


def _combined(factors: Sequence[float], *blocks: Array) -> Array:
    total = CompiledBackend().combine(factors, [each.ravel() for each in blocks])
    return total.reshape(blocks[0].shape)


def _pointwise(
    formula: Formula, count: int, first: Array, *others: Array | float
) -> tuple[object, ...]:
    outs = [np.empty_like(first) for _ in range(count)]
    operands = [each if isinstance(each, float) else each.ravel() for each in (first, *others)]
    _, sums = CompiledBackend().pointwise(formula, operands, [each.ravel() for each in outs])
    return sums, *outs


def _on_slab(
    on_block: Work, count: int, core: range, extent: range, overlap: range, *parts: Array
) -> tuple[NDArray[np.float64], Array | None]:
    """``parts`` are the pieces of ``count`` vectors, one vector after the other."""
    each = len(parts) // count
    blocks = [joined(*parts[first : first + each]) for first in range(0, len(parts), each)]
    sums, vector = on_block(*blocks)
    if overlap and sums.size:
        sums = sums - on_block(*(cut(block, extent, overlap) for block in blocks))[0]
    return sums, None if vector is None else cut(vector, extent, core)


def _on_block(
    work: Work, terms_on: TermsOn, fields: int, point: Array, *blocks: Array
) -> tuple[NDArray[np.float64], Array | None]:
    objective = terms_on(point.shape, *blocks[:fields])
    vectors = [each.ravel() for each in blocks[fields:]]
    unknowns, slots = objective._unknowns.each, max(len(vectors), 1)
    state = ObjectiveState(objective._parts, unknowns, point.dtype, slots, CompiledBackend())
    state.move_to(point)
    state.restart()
    sums, vector = work(state, *vectors)
    return sums, None if vector is None else vector.reshape(point.shape)


def _gradient(state: ObjectiveState) -> tuple[NDArray[np.float64], Array]:
    cost = state.measure()
    state.differentiate()
    return np.array(cost), state.gradient


def _bent(state: ObjectiveState, vector: Array) -> tuple[NDArray[np.float64], Array]:
    state.measure()
    return np.zeros(0), state.bend(vector)


def _model(state: ObjectiveState, *columns: Array) -> tuple[Model, None]:
    for slot, column in enumerate(columns):
        state.columns[slot] = column
        state.follow(slot)
    # This state has had no gradient, so it must take the point for a new one.
    return state.model(range(len(columns)), [0.0] * len(columns)), None


def _curvatures(state: ObjectiveState) -> tuple[NDArray[np.float64], None]:
    state.measure()
    means = state.mean_curvatures()
    return state.size * np.array([means[part] for part in state.parts]), None
