"""One run of the iteration, with its safeguards and its history."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import astuple

import numpy as np

from l2l0ops._arrays import Array, is_foreign, to_host
from l2l0ops._misfit import users_stacklevel
from l2l0ops.solvers import diagnosis
from l2l0ops.solvers.convergence import Convergence
from l2l0ops.solvers.drift import Drift
from l2l0ops.solvers.iteration import Iteration, slots_needed
from l2l0ops.solvers.result import StopReason
from l2l0ops.solvers.retreat import may_overshoot, retreat
from l2l0ops.solvers.step import Step
from l2l0ops.solvers.stopping import Progress

# A refresh moves the cost by the operator's own rounding, whatever its declared type.
_REFRESH_JUMP = 1e-5
# A step that must be cut to less than this has cost more evaluations than a test of its Jacobian.
_SUSPECT_SHARE = 1e-3


class Descent:
    """Runs an :class:`Iteration`, and checks that each step did what it promised.

    Attributes
    ----------
    costs, norms
        F and ‖∇F‖ at the start and after each iteration. Under bounds, ∇F is projected.
    history
        The costs that the user is told.
    reason, cause
        Why the run cannot or need not go on, if so, and the fault behind that, if any.
    """

    def __init__(self, iteration: Iteration, convergence: Convergence) -> None:
        self.iteration = iteration
        self.state = state = iteration.state
        self.costs: list[float] = []
        self.history = self.costs
        self.norms: list[float] = []
        self.progress = Progress()
        self.reason: StopReason | None = None
        self.cause: str | None = None
        self.convergence = convergence
        self._drift = Drift(slots_needed(iteration.rule), state.epsilon)
        self._may_overshoot = may_overshoot(state)

    @property
    def count(self) -> int:
        return len(self.costs) - 1

    @property
    def violation(self) -> float:
        """The furthest that x lies beyond a constraint."""
        return 0.0

    def start(self, x0: Array | None) -> None:
        self.costs[:] = [math.nan]
        self.norms = [math.nan]
        if x0 is not None and self.convergence.needs_norm_at_zero:
            self.progress.reference = self._norm_at_zero()
        self.move_to(x0)
        is_needed = x0 is None or self.convergence.tol or self.state.constraints
        if is_needed and not 0 < self.progress.reference < math.inf:
            self.progress.reference = self.norms[0]
            self._judge()

    def move_to(self, x: Array | None) -> None:
        """Go on from a point of the user's choosing, or the nearest within the bounds.

        None stands for zero, where a new run is.
        """
        if x is not None:
            self.state.move_to(x)
        if (projection := self.iteration.projection) is not None:
            projection.confine()
            projection.forget()
        is_zero = x is None and projection is None
        self.costs[-1], self.norms[-1] = self._evaluate_afresh(is_zero=is_zero)
        self.progress = Progress(self.progress.reference)
        self._judge()

    def iterate(self) -> None:
        state = self.state
        count = self.count
        step = self.iteration.plan(count)
        length = sum(map(abs, step.sizes))
        self._require_finite("the step", length)
        if count == 0 and state.has_recurrences:
            self._check_adjoints(step)
        self.iteration.take(step, count)

        slot = self.iteration.step_slot(count)
        cost = state.measure()
        share = 1.0
        if self._may_overshoot:
            cost, share = self._retreat(step, slot, cost)
        is_fresh = state.has_recurrences and self._drift.is_due(count + 1, step, slot)
        if is_fresh:
            self._refresh()
            cost = state.measure()
        rounding = _REFRESH_JUMP if is_fresh else state.epsilon
        norm = self._checked_norm(cost)
        if state.has_recurrences and not is_fresh and self._seems_converged(norm):
            cost, norm = self._evaluate_afresh()  # Never trust a recurrence with this.
            rounding = _REFRESH_JUMP
        if self._has_risen(cost, rounding):
            self._undo(slot)
            return

        self.costs.append(cost)
        self.norms.append(norm)
        self.progress.record(cost, norm, state.epsilon)
        if not (length and share) or (share < _SUSPECT_SHARE and self._is_misled()):
            self.progress.give_up()
        self._judge()
        if self.reason is StopReason.STALLED and state.has_recurrences:
            cause = diagnosis.wrong_jacobian(state) or diagnosis.wrong_adjoint(state)
            self._report(cause, "The solver stalled")
        elif self.reason is not None:
            self._report(diagnosis.wrong_jacobian(state), "The gradient is unreliable")

    def arrays(self) -> dict[str, Array]:
        """Everything that the next iteration depends on, for a checkpoint."""
        arrays = self.state.arrays()
        for key, note in self.iteration.notes.items():
            arrays[f"{'vectors' if is_foreign(note) else 'notes'}.{key}"] = to_host(note)
        for helper in (self.iteration.preconditioner, self.iteration.projection, self.convergence):
            if helper is not None:
                arrays |= helper.arrays()
        arrays["drift"] = self._drift.covariance
        history = {"costs": self.costs, "norms": self.norms, "progress": astuple(self.progress)}
        return arrays | {name: np.array(values, float) for name, values in history.items()}

    def resume(self, arrays: Mapping[str, Array]) -> None:
        self.costs[:] = arrays["costs"].tolist()
        self.norms = arrays["norms"].tolist()
        self.progress = Progress(*arrays["progress"].tolist())
        if self.convergence.needs_norm_at_zero and not self.progress.reference:  # It had no tol.
            self.progress.reference = self._norm_at_zero() or self.norms[0]
        self._drift.covariance = arrays["drift"]
        for name, array in arrays.items():
            kind, _, key = name.partition(".")
            if kind == "notes":
                self.iteration.notes[key] = array
            elif kind == "vectors":
                self.iteration.notes[key] = self.state.backend.device.put(array)
        for helper in (self.iteration.preconditioner, self.iteration.projection, self.convergence):
            if helper is not None:
                helper.resume(arrays)
        is_whole = self.state.resume(arrays)
        if not (is_whole and math.isclose(self.state.measure(), self.costs[-1], rel_tol=1e-4)):
            self._refresh()
        self._checked_norm(self.state.measure())
        self._judge()

    def _norm_at_zero(self) -> float:
        """The yardstick of ``tol``, with which a better start never tightens the rule."""
        projection = self.iteration.projection
        if projection is not None:
            projection.confine()
        self.state.restart(is_zero=projection is None)
        self.state.measure()
        return self.convergence.norm()

    def _judge(self) -> None:
        self.reason = self.convergence.verdict(self.norms[-1], self.progress, self.count)
        if self.reason is None and self.progress.has_stalled:
            self.reason = StopReason.STALLED

    def _seems_converged(self, norm: float) -> bool:
        """Whether an iteration that ends with this norm would be the last."""
        return self.convergence.verdict(norm, self.progress, self.count + 1) is not None

    def _refresh(self, *, is_zero: bool = False) -> None:
        """Work out afresh whatever is kept by recurrence."""
        self.state.restart(is_zero=is_zero)
        self._drift.reset()
        for slot in range(1, 1 + self.iteration.rule.kept_steps if self.count else 1):
            self.state.follow(slot)

    def _evaluate_afresh(self, *, is_zero: bool = False) -> tuple[float, float]:
        self._refresh(is_zero=is_zero)
        cost = self.state.measure()
        return cost, self._checked_norm(cost)

    def _checked_norm(self, cost: float) -> float:
        self._require_finite("the cost", cost)
        norm = self.convergence.norm()
        self._require_finite("the gradient", norm)
        return norm

    def _require_finite(self, name: str, number: float) -> None:
        if not math.isfinite(number):
            source = diagnosis.source_of_non_finite(self.state)
            raise ValueError(f"{name} is not finite after {self.count} iterations: {source}")

    def _retreat(self, step: Step, slot: int, cost: float) -> tuple[float, float]:
        before = self.costs[-1]
        gain = max(-step.slope - 0.5 * step.curvature, 0.0)
        may_be_noise = cost > before and max(cost - before, gain) < _REFRESH_JUMP * abs(before)
        if may_be_noise and not (self.state.is_linear or self.progress.noise):
            self.progress.noise = diagnosis.cost_noise(self.state)
        ceiling = before + self._allowance(before, self.state.epsilon)
        cost, share = retreat(self.state, slot, cost, ceiling, gain)
        if share < 1 and self.iteration.projection is not None:
            self.iteration.projection.confine()
        return cost, share

    def _allowance(self, cost: float, rounding: float) -> float:
        """A rise in cost that may be rounding."""
        return max(self.progress.noise, 16 * rounding * abs(cost))

    def _has_risen(self, cost: float, rounding: float) -> bool:
        rise = cost - self.costs[-1]
        if rise <= self._allowance(cost, rounding):
            return False
        self.progress.noise = diagnosis.cost_noise(self.state)
        return rise > self.progress.noise

    def _undo(self, slot: int) -> None:
        state = self.state
        step = state.columns[slot]
        state.move_to(state.x - step)
        if self.iteration.projection is not None:
            self.iteration.projection.confine()
        step = np.array(to_host(step))
        self._evaluate_afresh()
        cause = diagnosis.wrong_jacobian(state) or diagnosis.cause_of_rise(state, step)
        self.reason = StopReason.COST_ROSE
        self._report(cause, f"The cost rose at iteration {self.count + 1}, so the solver stopped")

    def _is_misled(self) -> bool:
        self._report(cause := diagnosis.wrong_jacobian(self.state), "The solver stalled")
        return cause is not None

    def _check_adjoints(self, step: Step) -> None:
        """The slope along a direction is known twice: through Op, and through its adjoint."""
        state = self.state
        expected = state.backend.dot(state.gradient, state.columns[step.slots[0]])
        if abs(step.slopes[0] - expected) > 1e-3 * abs(expected):
            self._report(diagnosis.wrong_adjoint(state), "The gradient is unreliable")

    def _report(self, cause: str | None, what: str) -> None:
        if cause is not None and cause != self.cause:
            message = f"{what}. Likely cause: {cause}."
            warnings.warn(message, RuntimeWarning, stacklevel=users_stacklevel())
            self.cause = cause
