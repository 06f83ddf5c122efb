"""The compiled backend."""

from collections.abc import Sequence

import numpy as np

from l2l0ops._arrays import Array, DType, to_host
from l2l0ops.backends.arrays import ArrayBackend, recurrence_bytes
from l2l0ops.backends.compiled import vectors
from l2l0ops.backends.compiled.plan import Entry, pointwise_entry, stock_entry
from l2l0ops.backends.compiled.sweep import Sweep, sweep_bytes
from l2l0ops.objective.backend import Evaluator, Formula, Fusion, Slots
from l2l0ops.objective.part import Part
from l2l0ops.operators.joint import Unknown
from l2l0ops.operators.stencil import stencils_of


class CompiledBackend(ArrayBackend):
    """Works on NumPy vectors in place, in one pass for each operation."""

    def zeros(self, size: int, dtype: DType) -> Array:
        return vectors.aligned_zeros(1, size, dtype)[0]

    def slots(self, count: int, size: int, dtype: DType) -> Slots:
        return vectors.AlignedSlots(count, size, dtype)

    def copy(self, values: Array, out: Array) -> Array:
        if values is not out:
            out[:] = to_host(values).ravel()
        return out

    def dot(self, a: Array, b: Array) -> float:
        return vectors.dot(a, b)

    def combine(
        self, factors: Sequence[float], terms: Sequence[Array], out: Array | None = None
    ) -> Array:
        return vectors.combine(factors, terms, np.empty_like(terms[0]) if out is None else out)

    def pointwise(
        self, formula: Formula, operands: Sequence[Array | float], outs: Sequence[Array] = ()
    ) -> tuple[Sequence[Array], Sequence[float]]:
        return outs, vectors.pointwise(formula, operands, outs)

    def evaluator(self, part: Part, dtype: DType) -> Evaluator:
        entry = pointwise_entry(part.loss) if dtype.kind == "f" else None
        if entry is None:
            return super().evaluator(part, dtype)
        return Sweep([entry], entry.loss.dimsd, dtype)

    def fuse(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType
    ) -> Fusion | None:
        entries = _entries(parts, unknowns, dtype)
        if not entries:
            return None
        return Fusion(list(entries), Sweep(list(entries.values()), unknowns[0].dims, dtype))

    def bytes_needed(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType, slots: int
    ) -> int:
        entries = _entries(parts, unknowns, dtype)
        total = sweep_bytes(list(entries.values()), unknowns[0].dims, dtype) if entries else 0
        for part in parts:
            if part not in entries:
                total += recurrence_bytes(part, dtype, slots)
                if entry := pointwise_entry(part.loss):
                    total += sweep_bytes([entry], entry.loss.dimsd, dtype)
        return total


def _entries(parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType) -> dict[Part, Entry]:
    entries = {}
    dims = unknowns[0].dims
    for part in parts:
        stencils = stencils_of(part.operator.Op, dims) if dtype.kind == "f" else None
        if stencils and (entry := stock_entry(stencils, part.loss, part.y, dims)):
            entries[part] = entry
    return entries
