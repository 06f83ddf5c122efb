"""The compiled backend."""

from collections.abc import Sequence

import numpy as np

from l2l0ops._arrays import Array, DType, to_host
from l2l0ops.backends.arrays import ArrayBackend, recurrence_bytes
from l2l0ops.backends.compiled import vectors
from l2l0ops.backends.compiled.banks import FusedBank, WithBanks, is_fusable_bank
from l2l0ops.backends.compiled.fusion import Batch, batches, pointwise_batch
from l2l0ops.backends.compiled.spans import SweepsOnSpans
from l2l0ops.backends.compiled.sweep import Sweep, sweep_bytes
from l2l0ops.objective.backend import Evaluator, Formula, Fusion, Slots
from l2l0ops.objective.part import Part
from l2l0ops.operators.joint import Unknown


class CompiledBackend(ArrayBackend):
    """Works on NumPy vectors in place, in one pass for each operation. It serves one objective."""

    _batches: list[Batch] | None = None
    _refusals: dict[Part, str]

    def __str__(self) -> str:
        return "in NumPy, with compiled loops"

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
        batch = pointwise_batch(part) if dtype.kind == "f" else None
        return super().evaluator(part, dtype) if batch is None else Sweep(batch, dtype)

    def fuse(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType
    ) -> Fusion | None:
        found = self._fusable(parts, unknowns, dtype)
        fused = [part for batch in found for part in batch.entries]
        sweeps = [(batch.span, Sweep(batch, dtype)) for batch in found]
        size = unknowns[-1].span.stop
        evaluator: Evaluator | None = None
        if found:
            is_whole = found[0].span == slice(0, size)
            evaluator = sweeps[0][1] if is_whole else SweepsOnSpans(sweeps, size)
        if banks := list(filter(is_fusable_bank, parts)):
            evaluator = WithBanks(evaluator, [FusedBank(part, dtype) for part in banks])
        return None if evaluator is None else Fusion(fused + banks, evaluator)

    def why_not_fused(self, part: Part) -> str:
        return self._refusals[part]

    def bytes_needed(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType, slots: int
    ) -> int:
        total = sum(sweep_bytes(batch, dtype) for batch in self._fusable(parts, unknowns, dtype))
        for part in self._refusals:
            total += recurrence_bytes(part, dtype, slots)
            if batch := pointwise_batch(part):
                total += sweep_bytes(batch, dtype)
        return total

    def _fusable(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType
    ) -> list[Batch]:
        if self._batches is None:
            others = [part for part in parts if not is_fusable_bank(part)]
            self._batches, self._refusals = batches(others, unknowns, dtype)
        return self._batches
