"""A part with any operator during a run, at one forward and one adjoint product an iteration."""

from collections.abc import Sequence

import numpy as np

from l2l0ops._arrays import Array, DType
from l2l0ops.objective.backend import Backend, Model
from l2l0ops.objective.part import Part


class PartState:
    """Follows Op x − y and Op D by recurrence.

    Attributes
    ----------
    residual
        Op x − y.
    products
        Op d for each direction d, in the same slots as the directions.
    """

    _slope: Array

    def __init__(self, part: Part, dtype: DType, slots: int, backend: Backend) -> None:
        self.part = part
        self._backend = backend
        self._dtype = part.operator.product_dtype(dtype)
        self.residual = backend.zeros(part.operator.shape[0], self._dtype)
        self.products = backend.slots(slots, part.operator.shape[0], self._dtype)
        self._loss = backend.evaluator(part, self._dtype)
        self._y = None if part.y is None else backend.device.put(part.y)

    def restart(self, x: Array | None) -> None:
        """Work out the residual afresh at x, or at zero for None."""
        if x is None:
            product = self._backend.device.zeros(self.residual.shape, self._dtype)
        else:
            product = self.part.operator.forward(x)
        self.residual = self._backend.copy(product, self.residual)
        if self._y is not None:
            self.residual -= self._in_own_type(self._y)

    def follow(self, slot: int, direction: Array) -> None:
        self.products[slot] = self.part.operator.forward(direction)

    def follow_iterate(self, slot: int) -> None:
        """Take x itself as a direction. Its product is known."""
        has_data = self._y is not None
        self.products[slot] = self.residual + self._y if has_data else self.residual

    def measure(self) -> float:
        """The cost. Its slope takes the place of the old gradient's product."""
        cost, self._slope, _ = self._loss.gradient(self.residual, self.products[0])
        return cost

    def gradient(self) -> Array:
        """The gradient at the last :meth:`measure`. It may share memory, so never write to it."""
        return self.part.operator.adjoint(self._slope)

    def bend(self, vector: Array) -> Array:
        product = self._backend.zeros(self.part.operator.shape[0], self._dtype)
        product = self._backend.copy(self.part.operator.forward(vector), product)
        return self.part.operator.adjoint(self._loss.bend(self.residual, product))

    def model(self, active: Sequence[int], sizes: Sequence[float] | None) -> Model:
        """The slope comes from Op D, so a step descends even if the adjoint is inexact."""
        columns = [self.products[slot] for slot in active]
        if sizes is None:
            return self._loss.model(self.residual, columns, False)
        point = self._backend.combine([1.0, *sizes], [self.residual, *columns])
        return self._loss.model(point, columns, True)

    def mean_curvature(self) -> float:
        return float(self._loss.mean_curvatures(self.residual)[0])

    def advance(self, active: Sequence[int], sizes: Sequence[float], slot: int) -> None:
        self.residual = self.products.take_step(self.residual, active, sizes, slot)

    def _in_own_type(self, values: Array) -> Array:
        # NumPy converts as it goes, which spares a copy. The array API refuses to.
        is_numpy = isinstance(values, np.ndarray)
        return values if is_numpy else self._backend.device.put(values, self._dtype)
