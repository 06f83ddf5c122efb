"""Jacobi's preconditioner, the inverse of A(x)'s diagonal."""

from collections.abc import Mapping

import numpy as np

from l2l0ops._arrays import Array, flat, to_host
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.operators.joint import Unknown
from l2l0ops.solvers.diagonal import (
    EVEN,
    LEAST_SHARE,
    diagonal,
    image_shape,
    operators_on,
    row_magnitudes,
    stencil_parts,
)
from l2l0ops.solvers.preconditioners.base import Preconditioner, is_time_to_rescale


class Jacobi(Preconditioner):
    """Scales each element of one unknown by the data's sensitivity and the penalties' stiffness.

    The first is found once. The second costs no product, and follows x as in reweighted least
    squares. While their sum is even, nothing is scaled.
    """

    def __init__(self, state: ObjectiveState, unknown: Unknown) -> None:
        self._device = state.backend.device
        self._real = np.finfo(state.dtype).dtype
        self._unknown = unknown
        operators = operators_on(unknown, state.parts, state.unknowns)
        self._dims = image_shape(unknown, [each.describe() for each in operators.values()])
        self._stencils = stencil_parts(state, unknown)
        self._others = [part for part in operators if part not in self._stencils]
        self._of_others: Array | None = None
        self._inverse: Array | None = None
        self._largest = 1.0

    @property
    def unit(self) -> float | None:
        """The factor on :meth:`apply` that gives it the inverse's true size, if it scales."""
        return None if self._inverse is None else 1 / self._largest

    def apply(self, vector: Array) -> Array:
        return vector if self._inverse is None else self._inverse * vector

    def explanation(self) -> str:
        if self._inverse is None:
            return "a scale for each element, whenever the terms see them unevenly"
        return "a scale for each element, from the operators' column norms and the penalties"

    def update(self, state: ObjectiveState, iteration: int, held: float) -> None:
        if self._of_others is not None and not (self._stencils and is_time_to_rescale(iteration)):
            return
        if self._of_others is None:
            self._of_others = self._device.put(diagonal(state, self._unknown, self._others))
        xp = self._device.xp
        total = self._of_others
        if self._stencils:
            boards = (
                row_magnitudes(state, self._unknown, self._dims, self._stencils, square)
                for square in (1, 2)
            )
            total = total + flat(xp.maximum(*boards))
        self._largest = largest = float(xp.max(total))
        self._inverse = None
        if 0 < largest < np.inf:
            # What nothing sees has no gradient either, so its scale is of no account.
            shares = xp.where(total > 0, total / largest, xp.ones_like(total))
            if EVEN * float(xp.min(shares)) < 1:
                self._inverse = self._device.put(1 / (shares + LEAST_SHARE), self._real)

    def arrays(self) -> dict[str, Array]:
        known = {"jacobi.others": self._of_others, "jacobi.inverse": self._inverse}
        arrays = {name: to_host(array) for name, array in known.items() if array is not None}
        return arrays | {"jacobi.largest": np.array(self._largest)}

    def resume(self, arrays: Mapping[str, Array]) -> None:
        self._largest = float(arrays.get("jacobi.largest", 1.0))
        self._of_others, self._inverse = (
            self._device.put(arrays[name]) if name in arrays else None
            for name in ("jacobi.others", "jacobi.inverse")
        )
