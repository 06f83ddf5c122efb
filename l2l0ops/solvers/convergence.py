"""Decides whether a run has converged, by the gradient's norm and then by its accuracy."""

import math
from collections.abc import Mapping

from l2l0ops._arrays import Array
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.solvers.accuracy import Accuracy
from l2l0ops.solvers.gradient_norm import GradientNorm
from l2l0ops.solvers.preconditioners.base import is_time_to_adapt
from l2l0ops.solvers.result import StopReason
from l2l0ops.solvers.stopping import Progress


class Convergence:
    """The rules of ``tol`` and ``atol``.

    ``tol`` is relative to the gradient at zero, so that a better start never tightens it. A
    nonlinear operator may be undefined at zero, or flat, or far too steep. It gets ‖A(x)·x‖, by
    which its linearisation's gradient changes from zero to x.

    Attributes
    ----------
    least_norm
        The norm below which ``atol`` is met.
    """

    def __init__(self, state: ObjectiveState, norm: GradientNorm, tol: float, atol: float) -> None:
        self.norm = norm
        self.accuracy = Accuracy(state)
        self.tol = tol
        self.least_norm = atol * math.sqrt(state.backend.length(state.x))
        self._state = state
        self._renewed_at = -1

    @property
    def needs_norm_at_zero(self) -> bool:
        return self.tol > 0 and self._state.is_linear

    def verdict(self, norm: float, progress: Progress, count: int) -> StopReason | None:
        """Why the run has converged, if it has, with this norm after ``count`` iterations."""
        if norm < self.least_norm:
            return StopReason.ATOL
        if self.tol and not self._state.is_linear:
            self._renew_reference(norm, progress, count)
        if not norm <= self.tol * progress.reference:
            return None
        references = self.norm.in_own_units(progress.reference)
        is_accurate = not norm or self.accuracy.confirms(self.norm.gradient, self.tol, references)
        return StopReason.TOL if is_accurate else None

    def arrays(self) -> dict[str, Array]:
        return self.norm.arrays() | self.accuracy.arrays()

    def resume(self, arrays: Mapping[str, Array]) -> None:
        self.norm.resume(arrays)
        self.accuracy.resume(arrays)

    def _renew_reference(self, norm: float, progress: Progress, count: int) -> None:
        would_pass = norm <= self.tol * progress.reference and not self.accuracy.has_objected
        is_due = would_pass or is_time_to_adapt(count) or not progress.reference
        if is_due and count != self._renewed_at:
            self._renewed_at = count
            change = self.norm.of(self._state.bend(self._state.x))
            progress.reference = change if 0 < change < math.inf else progress.reference or norm
