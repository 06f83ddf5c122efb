"""Fused terms whose operator is a `FilterBank`, and their sum with the other fused terms."""

import math
from collections.abc import Sequence

import numpy as np

from l2l0ops._arrays import Array, DType
from l2l0ops._compile.simd import LANES
from l2l0ops.backends.compiled import bank_kernels
from l2l0ops.objective.backend import Evaluator, Model, Slope
from l2l0ops.objective.grouping import AxisGroups
from l2l0ops.objective.loss import Loss
from l2l0ops.objective.part import Part
from l2l0ops.operators import nodes
from l2l0ops.operators.bank_rows import Floats, Rows, band_count, rows_of

# Single precision is trusted with taps and weights between this and its inverse,
_LEAST_FACTOR = 1e-15
# and with sums of squares whose mean is well clear of underflow.
_LEAST_MEAN = 1e-30
# The kernel is compiled for each length of its tuple of vectors, so that is padded.
_VECTORS = 4


def is_fusable_bank(part: Part) -> bool:
    """Whether the part is a stock potential of a bank's responses, or of their norm by channel."""
    node, loss = part.operator.describe(), part.loss
    if not (isinstance(node, nodes.Bank) and isinstance(loss, Loss)):
        return False
    if part.y is not None or part.is_constraint or loss.mu is not None or loss.stock is None:
        return False
    if loss.stock.formula not in bank_kernels.potentials() or np.ndim(loss.stock.parameters[0]):
        return False
    if not isinstance(loss.groups, AxisGroups):
        return loss.groups is None
    inner = range(1, len(node.dims))
    return all(axis in inner and node.filters.shape[axis] == 1 for axis in loss.groups.axes)


class FusedBank:
    """One such part, as a function of a flat x that is real or complex."""

    def __init__(self, part: Part, dtype: DType) -> None:
        node, loss = part.operator.describe(), part.loss
        assert isinstance(node, nodes.Bank)
        assert isinstance(loss, Loss)
        assert loss.stock is not None
        formula, delta = loss.stock.formula, float(loss.stock.parameters[0])
        self._number = bank_kernels.potentials().index(formula)
        self._real = np.finfo(dtype).dtype
        channel_axes = loss.groups.axes if isinstance(loss.groups, AxisGroups) else ()
        shape = loss.groups.shape if isinstance(loss.groups, AxisGroups) else loss.dimsd
        self._summands = math.prod(shape)
        self._sharpness = delta**-2

        taps = node.filters / delta
        step = 2 if dtype.kind == "c" else 1
        self._rows = rows_of(node.dims, taps, tuple(axis - 1 for axis in channel_axes), step)
        # Only Huber's potential grows with its δ.
        height = float(formula(np.array(delta**2), delta)[0] / formula(np.ones(()), 1.0)[0])
        weights = height * _by_rows(loss.weight, shape)
        factors = np.abs(taps).max(), weights.max()
        suits_single = all(_LEAST_FACTOR < factor < 1 / _LEAST_FACTOR for factor in factors)
        self._weights = weights.astype(self._real if suits_single else float)

    def add_bent(self, point: Array, vector: Array, out: Array) -> tuple[float, float]:
        """Add A·vector to ``out``. Return the cost, and the mean curvature."""
        rows = self._rows_in(self._weights.dtype)
        totals = np.zeros((band_count(rows), 2))
        arguments = *map(self._as_real, (point, vector)), vector is point, rows, self._number
        for parity in (0, 1):
            bank_kernels.bend(
                *arguments, self._weights, parity, self._as_real(out), totals, work=rows.work
            )
        cost, stiffness = totals.sum(axis=0).tolist()
        return cost, stiffness * self._sharpness / self._summands

    def model(self, point: Array, columns: Sequence[Array]) -> Model:
        """A direction may have any length, so a pass that leaves its range is done in double."""
        vectors = [self._as_real(each) for each in (point, *columns)]
        gram = self._gram(vectors, self._weights)
        is_clear = min(gram.diagonal()[1:]) > _LEAST_MEAN * self._summands
        if not (is_clear and np.isfinite(gram).all()):
            gram = self._gram(vectors, self._weights.astype(float))
        gram += np.tril(gram, -1).T
        return np.roll(gram[:, 1:], -1, axis=0)

    def _gram(self, vectors: list[Floats], weights: Floats) -> Model:
        rows = self._rows_in(weights.dtype)
        totals = np.zeros((band_count(rows), len(vectors), len(vectors)))
        padded = (*vectors, *vectors[:1] * (-len(vectors) % _VECTORS))
        bank_kernels.gram(padded, rows, self._number, weights, totals, work=rows.work)
        return np.asarray(totals.sum(axis=0))

    def _rows_in(self, dtype: DType) -> Rows:
        rows = self._rows
        return rows._replace(
            taps=rows.taps.astype(dtype), adjoint_taps=rows.adjoint_taps.astype(dtype)
        )

    def _as_real(self, vector: Array) -> Floats:
        return np.require(vector, requirements=("C", "W")).view(self._real)


class WithBanks:
    """The sum of the ``others``, if there are any, and some banks."""

    def __init__(self, others: Evaluator | None, banks: Sequence[FusedBank]) -> None:
        self._others = others
        self._banks = banks
        self._curvatures: Sequence[float] = ()

    def gradient(self, point: Array, out: Array) -> Slope:
        cost = 0.0
        if self._others is None:
            out[:] = 0
        else:
            cost = self._others.gradient(point, out).cost
        costs, self._curvatures = zip(
            *(bank.add_bent(point, point, out) for bank in self._banks), strict=True
        )
        return Slope(cost + sum(costs), out)

    def bend(self, point: Array, vector: Array) -> Array:
        out = np.zeros_like(point) if self._others is None else self._others.bend(point, vector)
        for bank in self._banks:
            bank.add_bent(point, vector, out)
        return out

    def model(
        self, point: Array, columns: Sequence[Array], moved: bool, gradient: Array | None = None
    ) -> Model:
        models = [bank.model(point, columns) for bank in self._banks]
        if self._others is not None:
            models.append(self._others.model(point, columns, moved))
        return sum(models[1:], models[0])

    def mean_curvatures(self, point: Array) -> Sequence[float]:
        others = () if self._others is None else self._others.mean_curvatures(point)
        return [*others, *self._curvatures]


def _by_rows(weight: float | Array, shape: tuple[int, ...]) -> Floats:
    """(filter, row, column), with one filter or one row if all are alike, and whole vectors."""
    weights = np.broadcast_to(weight, shape)
    count = shape[0] if weights.strides[0] else 1
    if not any(weights.strides[1:-1]):
        weights = weights[(slice(None),) + (0,) * (len(shape) - 2)]
    weights = weights[:count].reshape(count, -1, shape[-1])
    return np.pad(weights, [(0, 0), (0, 0), (0, -shape[-1] % LANES)])
