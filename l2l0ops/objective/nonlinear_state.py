"""A part with a nonlinear operator during a run. Its model is that of the linearisation."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from l2l0ops._arrays import Array, DType
from l2l0ops.objective.backend import Backend, Model
from l2l0ops.objective.part import Part
from l2l0ops.objective.part_state import PartState
from l2l0ops.operators.chain_rule import DescribedMap, Linearisation
from l2l0ops.operators.nonlinear_map import NonlinearMap


class NonlinearState(PartState):
    """Follows the operator's linear first factors by recurrence, and evaluates the rest afresh.

    So ``residual`` and ``products`` are those of these factors. The run has its own copy of the
    part, whose ``operator`` is the Jacobian at the last gradient.
    """

    _linearisation: Linearisation

    def __init__(
        self, part: Part, function: NonlinearMap, dtype: DType, slots: int, backend: Backend
    ) -> None:
        super().__init__(replace(part, function=function), dtype, slots, backend, function.inner)
        self._function = function
        self._misfit = backend.zeros(function.shape[0], self._dtype)
        self._slope = backend.zeros(function.shape[0], self._dtype)
        self._known_jacobian: DescribedMap | None = None

    def restart(self, x: Array | None) -> None:
        self._restart_product(x)

    def follow_iterate(self, slot: int) -> None:
        self.products[slot] = self.residual

    def measure(self) -> float:
        """The cost, which is infinite outside the function's domain."""
        self.cost = math.inf
        try:
            linearisation = self._function.outer.at(self.residual)
        except (ArithmeticError, ValueError):
            return self.cost
        if np.isfinite(linearisation.value).all():
            self._linearisation, self._known_jacobian = linearisation, None
            with np.errstate(over="ignore", invalid="ignore"):
                self._misfit = self._less_data(
                    self._backend.copy(linearisation.value, self._misfit)
                )
                self.cost, self._slope, _ = self._loss.gradient(self._misfit, self._slope)
        return self.cost

    def gradient(self) -> Array:
        vars(self.part).update(operator=self._function.with_inner(self._jacobian))
        return self._function.inner.adjoint(self._jacobian.adjoint(self._slope))

    def bend(self, vector: Array) -> Array:
        inner = self._function.inner
        bent = self._loss.bend(self._misfit, self._pushed(inner.forward(vector)))
        return inner.adjoint(self._jacobian.adjoint(bent))

    def model(self, active: Sequence[int], sizes: Sequence[float] | None) -> Model:
        return self._model_over([self._pushed(self.products[slot]) for slot in active], sizes)

    @property
    def misfit(self) -> Array:
        return self._misfit

    @property
    def _jacobian(self) -> DescribedMap:
        if self._known_jacobian is None:
            self._known_jacobian = self._linearisation.jacobian()
        return self._known_jacobian

    def _follow_data(self, change: Array) -> None:
        """The data are taken off afresh at each :meth:`measure`."""

    def _pushed(self, change: Array) -> Array:
        out = self._backend.zeros(self._function.shape[0], self._dtype)
        return self._backend.copy(self._jacobian.forward(change), out)
