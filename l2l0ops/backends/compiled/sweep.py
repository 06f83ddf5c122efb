"""The fused path: all stock terms in one pass over the image, with no differences stored."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations

import numpy as np

from l2l0ops._arrays import Array, DType
from l2l0ops._compile.loops import Cursor, Lanes, Runner
from l2l0ops.backends.compiled import kernels
from l2l0ops.backends.compiled.fusion import Batch, Entry
from l2l0ops.backends.compiled.plan import Plan
from l2l0ops.backends.compiled.vectors import aligned_zeros
from l2l0ops.objective.backend import Model, Slope

_SINGLE = np.dtype(np.float32)
_DOUBLE = np.dtype(np.float64)

# Single precision is trusted with factors between this and its inverse,
_LEAST_FACTOR = 1e-20
# with sums of squares whose mean is well clear of underflow,
_LEAST_MEAN = 1e-30
# and with rows that are short enough to add up.
_WIDEST_ROW = 16384

# Beyond this many bytes, reading ψ′(t)/t back from memory is no faster than working it out again.
_MOST_KEPT_BYTES = 2**24

# The code for a model grows as the square of its directions, so larger ones are built in blocks.
_BLOCK = 3


class Sweep:
    """A sum of stock losses of stencils, as a function of a flat, real array.

    A single-precision image gets single-precision arithmetic. If that overflows or underflows,
    the pass is repeated in double precision, so data may have any scale.

    :meth:`bend` and :meth:`model` expect the point of the last :meth:`gradient`, unless ``moved``.
    """

    def __init__(self, batch: Batch, dtype: DType) -> None:
        plan = Plan(batch)
        self._groups = plan.groups
        self._layers = batch.layers
        self._layout = plan.layout
        self._numbers = plan.numbers
        self._is_least_at_zero = all(map(_is_least_at_zero, batch.entries.values()))
        factors, curvatures = _factors(batch, plan)
        suits_single = plan.layout.width <= _WIDEST_ROW and all(
            _LEAST_FACTOR < factor < 1 / _LEAST_FACTOR for factor in factors + curvatures if factor
        )
        self._first_choice = self._precision = np.dtype(dtype) if suits_single else _DOUBLE
        self._least_sum = _LEAST_MEAN * plan.layout.size
        # A stiff term would hide that a direction's own square underflows.
        self._least_curvature = self._least_sum * max(1.0, *curvatures)

        # A field is copied only if it is not contiguous, or is wider than the arithmetic.
        self._arrays = [np.ascontiguousarray(f, self._type_of(f)) for f in plan.fields]
        self._kept: int | None = None
        if count := _kept_layers(plan, self._precision):
            self._kept = len(self._arrays)
            self._arrays.extend(aligned_zeros(count, plan.layout.size, self._precision))
        components = {residual.components for group in plan.groups for residual in group.residuals}
        self._work = plan.layout.size * len(components) * np.dtype(dtype).itemsize // 48
        self._runners = {kernels.gradient: Runner(), kernels.model: Runner()}

    def gradient(self, point: Array, out: Array) -> Slope:
        """Store the gradient in ``out``, and return the cost and ‖out‖²."""
        self._precision = self._first_choice
        cost, squared_norm = self._run(kernels.gradient, [point, out], self._precision)
        if self._precision == _SINGLE:
            is_clear = cost > self._least_sum or (self._is_least_at_zero and not point.any())
            if not (is_clear and math.isfinite(cost + squared_norm)):
                self._precision = _DOUBLE
                cost, squared_norm = self._run(kernels.gradient, [point, out], _DOUBLE)
        return Slope(cost, out, squared_norm)

    def bend(self, point: Array, vector: Array) -> Array:
        """The product of the majorant's matrix with ``vector``."""
        out = np.empty_like(point)
        self._run(kernels.bend, [point, vector, out], self._precision)
        return out

    def model(
        self,
        point: Array,
        columns: Sequence[Array],
        moved: bool,
        gradient: Array | None = None,
    ) -> Model:
        """The majorant over ``columns``: its matrix, with its slope as a last row.

        Giving this sweep's ``gradient`` at the point saves working out the slope afresh.
        """
        count = len(columns)
        if count > 2 * _BLOCK:
            model = np.empty((count + 1, count))
            for blocks in combinations(np.array_split(range(count), -(-count // _BLOCK)), 2):
                both = np.concatenate(blocks).tolist()
                part = self.model(point, [columns[k] for k in both], moved, gradient)
                model[np.ix_([*both, count], both)] = part
            return model

        arrays = [point, *columns]
        if gradient is not None:
            arrays.append(gradient)
        options = moved, count, gradient is not None
        sums = self._run(kernels.model, arrays, self._precision, *options)
        places, diagonal = _places_in_model(count)
        if self._precision == _SINGLE:
            is_clear = min([sums[index] for index in diagonal]) > self._least_curvature
            if not (is_clear and math.isfinite(sum(sums))):
                sums = self._run(kernels.model, arrays, _DOUBLE, *options)
        return np.array(sums)[places]

    def mean_curvatures(self, point: Array) -> Sequence[float]:
        """The majorant's curvature in each entry, averaged over its elements."""
        sums = self._run(kernels.curvatures, [point], _DOUBLE)
        return [each / self._layout.size for each in sums]

    def _type_of(self, field: Array) -> DType:
        return _SINGLE if _SINGLE in (self._precision, field.dtype) else _DOUBLE

    def _run(
        self,
        kernel: Callable[[Cursor, kernels.Structure], list[Lanes]],
        arrays: list[Array],
        precision: DType,
        moved: bool = False,
        directions: int = 0,
        has_gradient: bool = False,
    ) -> list[float]:
        kept = None if moved or self._precision != self._first_choice else self._kept
        structure = kernels.Structure(
            self._groups, self._layers, len(self._arrays), kept, directions, has_gradient
        )
        arguments = self._layout, self._arrays + arrays, self._numbers, precision, self._work
        # Other calls are given temporary arrays, which a runner would keep alive.
        run = self._runners[kernel] if kernel in self._runners and not moved else Runner()
        return run(kernel, structure, *arguments, wide=kernel is kernels.gradient)


def sweep_bytes(batch: Batch, dtype: DType) -> int:
    """The memory that a :class:`Sweep` holds, beyond what its entries already do."""
    plan = Plan(batch)
    copied = [each for each in plan.fields if each.dtype != dtype or not each.flags.c_contiguous]
    values = _kept_layers(plan, dtype) * plan.layout.size + sum(each.size for each in copied)
    return values * dtype.itemsize


def _kept_layers(plan: Plan, dtype: DType) -> int:
    count = sum(group.is_worth_keeping for group in plan.groups)
    return count if count * plan.layout.size * dtype.itemsize <= _MOST_KEPT_BYTES else 0


@cache
def _places_in_model(count: int) -> tuple[Array, list[int]]:
    """Which of the kernel's sums goes in each place of a model, and which are its diagonal."""
    places = np.empty((count + 1, count), int)
    rows, columns = np.tril_indices(count)
    places[rows, columns] = places[columns, rows] = range(len(rows))
    places[count] = range(len(rows), len(rows) + count)
    return places, places.diagonal().tolist()


def _is_least_at_zero(entry: Entry) -> bool:
    stock = entry.stock
    if entry.y is not None or (stock.is_signed and any(map(np.ndim, stock.parameters))):
        return False
    return not stock.is_signed or stock.formula(np.zeros(()), *stock.parameters)[1] == 0


def _extremes(values: float | Array) -> tuple[float, float]:
    return (
        (values, values)
        if isinstance(values, float)
        else (float(values.min()), float(values.max()))
    )


def _factors(batch: Batch, plan: Plan) -> tuple[list[float], list[float]]:
    """The sizes of the constants that the kernels multiply by, and of the largest curvatures."""
    scales = [*plan.scales, *(max(map(abs, _extremes(gain))) for gain in batch.gains)]
    factors = [scale * scale for scale in scales]
    curvatures = []
    for entry in batch.entries.values():
        weight = _extremes(entry.loss.weight)[1]
        deltas = () if entry.stock.is_signed else entry.stock.parameters
        sharpness = [end**-2 for delta in deltas for end in _extremes(delta)]
        curvatures += [weight * max(sharpness, default=1.0), entry.loss.mu or 0.0]
        factors += [weight, *sharpness]
    return factors, curvatures
