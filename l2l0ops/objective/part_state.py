"""A part with any operator during a run, at one forward and one adjoint product an iteration."""

from collections.abc import Sequence

import numpy as np

from l2l0ops._arrays import Array, DType, dtype_of
from l2l0ops.objective.backend import Backend, Model
from l2l0ops.objective.loss import Loss
from l2l0ops.objective.part import Part
from l2l0ops.operators.linear_map import LinearMap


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
    cost: float

    def __init__(
        self,
        part: Part,
        dtype: DType,
        slots: int,
        backend: Backend,
        followed: LinearMap | None = None,
    ) -> None:
        """``followed`` is the operator whose products are kept, if that is not the part's own."""
        self.part = part
        self._backend = backend
        self._dtype = part.operator.product_dtype(dtype)
        self._followed = followed = followed or part.operator
        self.residual = backend.zeros(followed.shape[0], followed.product_dtype(dtype))
        self.products = backend.slots(slots, followed.shape[0], followed.product_dtype(dtype))
        self._loss = backend.evaluator(part, self._dtype)
        self._y = None if part.y is None else backend.device.put(part.y)

    @property
    def misfit(self) -> Array:
        """What the loss saw at the last :meth:`measure`."""
        return self.residual

    def revise(self, loss: Loss, y: Array) -> None:
        """Change a part that belongs to this run alone."""
        is_new = loss is not self.part.loss
        change = y if self.part.y is None else y - self.part.y
        vars(self.part).update(loss=loss, y=y)
        if is_new:
            self._loss = self._backend.evaluator(self.part, self._dtype)
        self._y = self._backend.device.put(y)
        self._follow_data(change)

    def restart(self, x: Array | None) -> None:
        """Work out the residual afresh at x, or at zero for None."""
        self._restart_product(x)
        self.residual = self._less_data(self.residual)

    def follow(self, slot: int, direction: Array) -> None:
        self.products[slot] = self._followed.forward(direction)

    def follow_iterate(self, slot: int) -> None:
        """Take x itself as a direction. Its product is known."""
        has_data = self._y is not None
        self.products[slot] = self.residual + self._y if has_data else self.residual

    def measure(self) -> float:
        """The cost. Its slope takes the place of the old gradient's product."""
        self.cost, self._slope, _ = self._loss.gradient(self.residual, self.products[0])
        return self.cost

    def gradient(self) -> Array:
        """The gradient at the last :meth:`measure`. It may share memory, so never write to it."""
        return self.part.operator.adjoint(self._slope)

    def bend(self, vector: Array) -> Array:
        product = self._backend.zeros(self.part.operator.shape[0], self._dtype)
        product = self._backend.copy(self.part.operator.forward(vector), product)
        return self.part.operator.adjoint(self._loss.bend(self.residual, product))

    def model(self, active: Sequence[int], sizes: Sequence[float] | None) -> Model:
        """The slope comes from Op D, so a step descends even if the adjoint is inexact."""
        return self._model_over([self.products[slot] for slot in active], sizes)

    def mean_curvature(self) -> float:
        return float(self._loss.mean_curvatures(self.misfit)[0])

    def advance(self, active: Sequence[int], sizes: Sequence[float], slot: int) -> None:
        self.residual = self.products.take_step(self.residual, active, sizes, slot)

    def _follow_data(self, change: Array) -> None:
        self.residual -= self._backend.device.put(change, self._dtype)

    def _model_over(self, columns: list[Array], sizes: Sequence[float] | None) -> Model:
        if sizes is None:
            return self._loss.model(self.misfit, columns, False)
        point = self._backend.combine([1.0, *sizes], [self.misfit, *columns])
        return self._loss.model(point, columns, True)

    def _restart_product(self, x: Array | None) -> None:
        if x is None:
            product = self._backend.device.zeros(self.residual.shape, dtype_of(self.residual))
        else:
            product = self._followed.forward(x)
        self.residual = self._backend.copy(product, self.residual)

    def _less_data(self, values: Array) -> Array:
        if self._y is not None:
            # NumPy converts as it goes, which spares a copy. The array API refuses to.
            is_numpy = isinstance(values, np.ndarray)
            values -= self._y if is_numpy else self._backend.device.put(self._y, self._dtype)
        return values
