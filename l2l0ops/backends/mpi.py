"""One solve across MPI ranks. Each works on its own part, and only sums cross between them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from l2l0ops._arrays import Array, DType
from l2l0ops._ranks import Shares, summed
from l2l0ops.backends.arrays import recurrence_bytes
from l2l0ops.objective.backend import Backend, Evaluator, Formula, Fusion, Model, Slope
from l2l0ops.objective.part import Part
from l2l0ops.operators.distributed import DistributedMap
from l2l0ops.operators.joint import Unknown


class MPIBackend:
    """Leaves the work on a rank's own values to the backend ``local``."""

    def __init__(self, local: Backend, shares: Shares) -> None:
        self._local = local
        self._shares = shares
        self.device = local.device
        self.zeros = local.zeros
        self.slots = local.slots
        self.copy = local.copy
        self.combine = local.combine

    def __str__(self) -> str:
        held = "whole on each of" if self._shares.counts is None else "shared out among"
        return f"{self._local}, {held} {self._shares.comm.size} MPI ranks"

    def dot(self, a: Array, b: Array) -> float:
        return self._over_x([self._local.dot(a, b)])[0]

    def pointwise(
        self, formula: Formula, operands: Sequence[Array | float], outs: Sequence[Array] = ()
    ) -> tuple[Sequence[Array], Sequence[float]]:
        vectors, sums = self._local.pointwise(formula, operands, outs)
        return vectors, self._over_x(sums)

    def length(self, vector: Array) -> int:
        return self._shares.size

    def total(self, shares: NDArray[np.float64]) -> NDArray[np.float64]:
        return summed(self._shares.comm, shares)

    def evaluator(self, part: Part, dtype: DType) -> Evaluator:
        evaluator = self._local.evaluator(part, dtype)
        if isinstance(part.operator, DistributedMap):
            return evaluator
        return _Repeated(evaluator, 1 / self._shares.comm.size)

    def fuse(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType
    ) -> Fusion | None:
        return None

    def why_not_fused(self, part: Part) -> str:
        return "the solve is distributed"

    def bytes_needed(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType, slots: int
    ) -> int:
        return sum(recurrence_bytes(part, dtype, slots) for part in parts)

    def _over_x(self, sums: Sequence[float]) -> Sequence[float]:
        is_whole = self._shares.counts is None
        return sums if is_whole or not sums else self.total(np.array(sums)).tolist()


class _Repeated:
    """A serial term. Every rank evaluates all of it, so each counts for a ``share`` of the sums."""

    def __init__(self, evaluator: Evaluator, share: float) -> None:
        self._evaluator = evaluator
        self._share = share
        self.bend = evaluator.bend
        self.mean_curvatures = evaluator.mean_curvatures

    def gradient(self, point: Array, out: Array) -> Slope:
        slope = self._evaluator.gradient(point, out)
        return slope._replace(cost=self._share * slope.cost)

    def model(
        self, point: Array, columns: Sequence[Array], moved: bool, gradient: Array | None = None
    ) -> Model:
        return self._share * self._evaluator.model(point, columns, moved, gradient)
