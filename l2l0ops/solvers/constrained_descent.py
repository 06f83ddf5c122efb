"""A run under constraints: rounds of the usual descent, between which the multipliers change."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.solvers.convergence import Convergence
from l2l0ops.solvers.descent import Descent
from l2l0ops.solvers.iteration import Iteration
from l2l0ops.solvers.multipliers import STIFFNESS, Change, Multipliers
from l2l0ops.solvers.result import StopReason
from l2l0ops.solvers.stopping import Progress

# A round ends when its gradient has fallen by this factor, about as much as the multipliers gain.
_ROUND = 1 / (1 + STIFFNESS)
# The stiffness grows unless a round halves the violation, as in Birgin and Martínez (2014).
_LEAST_FALL = 0.5
# Constraints count as unmeetable if no point within this many times the size of x meets them. That
# is only asked once they are so stiff that x has surely left its start.
_OUT_OF_REACH = 1e3
_STIFF = 1e3
# A sum is good to a few roundings of its summands.
_ROUNDINGS = 8


@dataclass
class _Round:
    """The cost and the gradient's norm at its start, and `Change.energy` just before that."""

    first_cost: float = 0.0
    first_norm: float = 0.0
    earlier_energy: float = math.inf


class ConstrainedDescent(Descent):
    """``costs`` includes the constraints' terms, and falls within each round. ``history`` has F."""

    def __init__(self, iteration: Iteration, convergence: Convergence) -> None:
        super().__init__(iteration, convergence)
        self.history = []
        self._multipliers = Multipliers(self.state)
        self._round = _Round()
        self._growth: float | None = None

    @property
    def violation(self) -> float:
        return self._multipliers.violation

    def start(self, x0: Array | None) -> None:
        state = self.state
        if x0 is not None:
            state.move_to(x0)
        if self.iteration.projection is not None:
            self.iteration.projection.confine()
        self._require_finite("the cost", state.linearise(state.x))
        self._multipliers.weigh()
        state.move_to(state.backend.zeros(state.size, state.dtype))
        self.history[:] = [math.nan]
        super().start(x0)

    def move_to(self, x: Array | None) -> None:
        self._round = _Round()
        super().move_to(x)
        self._round = _Round(self.costs[-1], self.norms[-1])
        self.history[-1] = self.costs[-1] - self._multipliers.cost

    def iterate(self) -> None:
        if self._growth is not None:
            self._begin_round(self._growth)
        super().iterate()
        if len(self.history) < len(self.costs):
            self.history.append(self.costs[-1] - self._multipliers.cost)

    def arrays(self) -> dict[str, Array]:
        own = {"history": np.array(self.history), "round": np.array(astuple(self._round))}
        return super().arrays() | self._multipliers.arrays() | own

    def resume(self, arrays: Mapping[str, Array]) -> None:
        self.history[:] = arrays["history"].tolist()
        self._round = _Round(*arrays["round"].tolist())
        self._multipliers.resume(arrays)
        super().resume(arrays)

    def _judge(self) -> None:
        """The descent's reasons to stop end only a round, unless the multipliers have settled."""
        super()._judge()
        self._growth = None
        reason, self.reason = self.reason, None
        has_stalled = self.progress.has_stalled
        is_over = has_stalled or self.norms[-1] <= _ROUND * self._round.first_norm
        if reason is None and not is_over:
            return
        change = self._multipliers.change()
        if reason is not None and (self._is_settled(change) or (has_stalled and self.cause)):
            self.reason = reason
        elif is_over:
            self._judge_round(change, has_stalled)

    def _judge_round(self, change: Change, has_stalled: bool) -> None:
        is_stuck = self._is_stuck(change)
        stiffness = self._multipliers.stiffness
        may_grow = stiffness * STIFFNESS < self.state.epsilon**-0.5  # Half the digits remain.
        if is_stuck and stiffness >= _STIFF and self._is_out_of_reach():
            self.reason = StopReason.INFEASIBLE
        elif is_stuck and has_stalled and not may_grow:
            self.reason = StopReason.STALLED
        else:
            self._growth = STIFFNESS if is_stuck and may_grow else 1.0

    def _is_settled(self, change: Change) -> bool:
        # Beside the gradient's yardstick, atol is a relative tolerance too.
        of_atol = self.convergence.least_norm / (self.progress.reference or math.inf)
        tol = max(self.convergence.tol, of_atol, _ROUNDINGS * self.state.epsilon)
        return change.relative <= tol

    def _seems_converged(self, norm: float) -> bool:
        return super()._seems_converged(norm) and self._is_settled(self._multipliers.change())

    def _is_stuck(self, change: Change) -> bool:
        """Whether the constraints, and not the descent, are what holds the run back."""
        earlier = self._round.earlier_energy
        # The change of the shifts accounts for a fall of less than this. The rest is the descent's.
        is_ours = self._round.first_cost - self.costs[-1] <= self._multipliers.stiffness * earlier
        is_slow = change.energy > _LEAST_FALL**2 * earlier
        return is_ours and is_slow and not self._is_settled(change)

    def _is_out_of_reach(self) -> bool:
        projection = self.iteration.projection
        on_free_elements = projection.restricted if projection else lambda vector: vector
        return self._multipliers.distance_to_feasible(on_free_elements) > _OUT_OF_REACH

    def _begin_round(self, growth: float) -> None:
        energy = self._multipliers.change().energy
        self._multipliers.update(growth)
        self.iteration.restart()
        self._drift.reset()
        self.costs[-1] = self.state.measure()
        norm = self._checked_norm(self.costs[-1])
        self._round = _Round(self.costs[-1], norm, energy)
        self.progress = Progress(self.progress.reference)
        if growth != 1:
            self.iteration.adapt(0)
