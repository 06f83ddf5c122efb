"""The plain backend: any library that follows the array API, NumPy included. Nothing compiles."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from l2l0ops._arrays import HOST, Array, Device, DType, dtype_of, flat, size_of, to_host
from l2l0ops.functions.base import as_double, local_dot
from l2l0ops.objective.backend import Evaluator, Formula, Fusion, Model, Slope, Slots
from l2l0ops.objective.loss import BlockLoss, Loss, Majorant
from l2l0ops.objective.part import Part
from l2l0ops.operators.joint import Unknown

# Factors within this range cannot overflow single precision before they meet a vector.
_SINGLE_RANGE = 1e30


class ArrayBackend:
    """Keeps every vector on one device. Only single numbers come back from it."""

    def __init__(self, device: Device = HOST) -> None:
        self.device = device

    def __str__(self) -> str:
        if self.device.is_host:
            return "in NumPy, with nothing compiled"
        return (
            f"in {self.device.xp.__name__.removeprefix('array_api_compat.')} on {self.device.place}"
        )

    def zeros(self, size: int, dtype: DType) -> Array:
        return self.device.zeros(size, dtype)

    def slots(self, count: int, size: int, dtype: DType) -> Slots:
        return _ListOfSlots(self, [self.zeros(size, dtype) for _ in range(count)])

    def copy(self, values: Array, out: Array) -> Array:
        if values is out:
            return out
        return self.device.xp.asarray(flat(self.device.put(values, dtype_of(out))), copy=True)

    def dot(self, a: Array, b: Array) -> float:
        return local_dot(a, b)

    def combine(
        self, factors: Sequence[float], vectors: Sequence[Array], out: Array | None = None
    ) -> Array:
        dtype = dtype_of(vectors[0])
        if not suits_single(factors):
            vectors = [as_double(vector) for vector in vectors]
        total = float(factors[0]) * vectors[0]
        for factor, vector in zip(factors[1:], vectors[1:], strict=True):
            total += float(factor) * vector
        return self.device.put(total, dtype)

    def pointwise(
        self, formula: Formula, operands: Sequence[Array | float], outs: Sequence[Array] = ()
    ) -> tuple[Sequence[Array], Sequence[float]]:
        vectors, pairs = formula(
            *(each if isinstance(each, float) else as_double(each) for each in operands)
        )
        results = [self.device.put(v, dtype_of(out)) for v, out in zip(vectors, outs, strict=True)]
        return results, [self.dot(*pair) for pair in pairs]

    def length(self, vector: Array) -> int:
        return size_of(vector)

    def total(self, shares: NDArray[np.float64]) -> NDArray[np.float64]:
        return shares

    def evaluator(self, part: Part, dtype: DType) -> Evaluator:
        return ArrayLoss(part.loss.on(self.device), self.device, dtype)

    def fuse(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType
    ) -> Fusion | None:
        return None

    def why_not_fused(self, part: Part) -> str:
        return "fused=False" if self.device.is_host else "only NumPy's arrays are fused"

    def bytes_needed(
        self, parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType, slots: int
    ) -> int:
        return sum(recurrence_bytes(part, dtype, slots) for part in parts)


def recurrence_bytes(part: Part, dtype: DType, slots: int) -> int:
    """The memory of a part's residual, its slots and one product."""
    return part.operator.shape[0] * (slots + 2) * part.operator.product_dtype(dtype).itemsize


def suits_single(factors: Sequence[float]) -> bool:
    return all(1 / _SINGLE_RANGE < abs(factor) < _SINGLE_RANGE for factor in factors if factor)


class ArrayLoss:
    """Evaluates any loss by its array formulas."""

    _majorant: Majorant

    def __init__(self, loss: Loss | BlockLoss, device: Device, dtype: DType) -> None:
        self._loss = loss
        self._device = device
        self._dtype = dtype

    def gradient(self, point: Array, out: Array) -> Slope:
        self._majorant = self._loss.majorant(point)
        return Slope(self._majorant.value, self._device.put(self._majorant.slope, self._dtype))

    def bend(self, point: Array, vector: Array) -> Array:
        return self._device.put(self._majorant.bend(vector), self._dtype)

    def model(
        self, point: Array, columns: Sequence[Array], moved: bool, gradient: Array | None = None
    ) -> Model:
        majorant = self._loss.majorant(point) if moved else self._majorant
        model = np.empty((len(columns) + 1, len(columns)))
        for j, column in enumerate(columns):
            bent = majorant.bend(column)
            model[-1, j] = local_dot(majorant.slope, column)
            for k in range(j + 1):
                model[j, k] = model[k, j] = local_dot(bent, columns[k])
        return model

    def mean_curvatures(self, point: Array) -> Sequence[float]:
        # Random signs estimate the mean of a matrix's diagonal, exactly if it has nothing else.
        signs = self._device.put(np.random.default_rng(0).choice([-1.0, 1.0], size_of(point)))
        return [local_dot(signs, self._majorant.bend(signs)) / max(size_of(point), 1)]


class _ListOfSlots:
    def __init__(self, backend: ArrayBackend, vectors: list[Array]) -> None:
        self._backend = backend
        self._vectors = vectors

    def __len__(self) -> int:
        return len(self._vectors)

    def __getitem__(self, slot: int) -> Array:
        return self._vectors[slot]

    def __setitem__(self, slot: int, values: Array) -> None:
        self._vectors[slot] = self._backend.copy(values, self._vectors[slot])

    def reserve(self, count: int) -> None:
        first = self._vectors[0]
        while len(self._vectors) < count:
            self._vectors.append(self._backend.zeros(size_of(first), dtype_of(first)))

    def take_step(
        self, point: Array, active: Sequence[int], sizes: Sequence[float], slot: int
    ) -> Array:
        self._vectors[slot] = self._backend.combine(sizes, [self._vectors[k] for k in active])
        return point + self._vectors[slot]

    def on_host(self) -> Array:
        return np.stack([to_host(vector) for vector in self._vectors])
