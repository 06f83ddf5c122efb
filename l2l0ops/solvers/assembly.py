"""Puts a run together: its backend, state, bounds, preconditioner and iteration."""

from dataclasses import dataclass
from functools import cached_property

from l2l0ops._arrays import Device, DType
from l2l0ops.backends.choice import choose_backend
from l2l0ops.objective.backend import Backend
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.objective.term import Objective
from l2l0ops.operators.adapters import Operator
from l2l0ops.solvers.bounds.limits import AllLimits, Bounds, bounds_of_unknowns
from l2l0ops.solvers.bounds.projection import VECTORS_KEPT, Projection
from l2l0ops.solvers.constrained_descent import ConstrainedDescent
from l2l0ops.solvers.convergence import Convergence
from l2l0ops.solvers.descent import Descent
from l2l0ops.solvers.directions import DirectionRule
from l2l0ops.solvers.gradient_norm import GradientNorm
from l2l0ops.solvers.iteration import Iteration, slots_needed
from l2l0ops.solvers.preconditioners.blocks import BlockScales
from l2l0ops.solvers.preconditioners.choice import is_preconditioned, make_preconditioner
from l2l0ops.solvers.step import MMStep

_TRIFLING_VALUES = 2**19


@dataclass(frozen=True)
class Assembly:
    """A solver's settings, with the type of x that its start asks for."""

    objective: Objective
    dtype: DType
    limits: AllLimits | None
    rule: DirectionRule
    inner: int
    relaxation: float
    preconditioner: Operator | str | None
    fused: bool
    device: Device

    @cached_property
    def bounds(self) -> Bounds | None:
        return bounds_of_unknowns(self.limits, self.objective, self.dtype)

    @cached_property
    def backend(self) -> Backend:
        return choose_backend(self.device, self.fused, self.objective._unknowns.shares)

    def descent(self, tol: float, atol: float) -> Descent:
        objective = self.objective
        unknowns = objective._unknowns.each
        state = ObjectiveState(objective._parts, unknowns, self.dtype, self._slots, self.backend)
        step = MMStep(state, self.inner, self.relaxation)
        projection = None if self.bounds is None else Projection(self.bounds, state, step)
        scales = BlockScales() if len(unknowns) > 1 else None
        preconditioner = make_preconditioner(self.preconditioner, state, scales)
        iteration = Iteration(state, self.rule, step, preconditioner, projection)
        convergence = Convergence(state, GradientNorm(state, projection, scales), tol, atol)
        return (ConstrainedDescent if state.constraints else Descent)(iteration, convergence)

    @property
    def is_trifling(self) -> bool:
        """Whether checking the memory would take as long as several iterations."""
        values = sum(sum(part.operator.shape) for part in self.objective._parts)
        return values * self._slots < _TRIFLING_VALUES

    def bytes_needed(self) -> int:
        """The peak memory of a run, beyond what the terms already hold."""
        # Beside x and the slots: one product or copy, and the preconditioner's three arrays.
        vectors = self._slots + 2 + 3 * self._is_preconditioned
        vectors += VECTORS_KEPT * (self.bounds is not None)
        unknowns = self.objective._unknowns
        parts = self.backend.bytes_needed(
            self.objective._parts, unknowns.each, self.dtype, self._slots
        )
        return vectors * unknowns.size * self.dtype.itemsize + parts

    def settings(self) -> str:
        """What besides the objective shapes the path of a run, in words that stay the same."""
        rule, choice = self.rule, self.preconditioner
        numbers = [value for value in vars(rule).values() if isinstance(value, int | float | str)]
        preconditioner = choice if choice is None or isinstance(choice, str) else "operator"
        numbers += [self.inner, self.relaxation]
        return f"{type(rule).__name__} {numbers} {self.fused} {preconditioner}"

    @cached_property
    def _is_preconditioned(self) -> bool:
        return is_preconditioned(
            self.preconditioner, self.objective._parts, self.objective._unknowns.each
        )

    @property
    def _slots(self) -> int:
        # A slot that is added later costs a copy of all the others.
        return slots_needed(self.rule) + (self._is_preconditioned or self.bounds is not None)
