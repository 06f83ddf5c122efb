"""The stages of a recipe on `Scattered` vectors, with a checkpoint.

These are the solver's own state, step and bounds. Its other safeguards test a user's operators and
functions on whole vectors, and a recipe's need none.
"""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from l2l0ops._arrays import Array
from l2l0ops.backends.dask import BlockTerms, DaskBackend
from l2l0ops.backends.scattered import Scattered
from l2l0ops.objective.part import Part
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.slabs.checkpoint import BlockCheckpoint
from l2l0ops.solvers.bounds.limits import Bounds
from l2l0ops.solvers.bounds.projection import Projection
from l2l0ops.solvers.directions import MemoryGradient
from l2l0ops.solvers.drift import Drift
from l2l0ops.solvers.gradient_norm import GradientNorm
from l2l0ops.solvers.iteration import Iteration, slots_needed
from l2l0ops.solvers.preconditioners.slices import SliceFilter, stiffness
from l2l0ops.solvers.step import MMStep
from l2l0ops.solvers.stopping import Progress
from l2l0ops.tuning.schedule import Stage
from l2l0ops.tuning.stage_solver import has_settled

_RULE = MemoryGradient(1)
_logger = logging.getLogger("l2l0ops")


class SplitObjective(NamedTuple):
    """A stage's objective, for slabs.

    Attributes
    ----------
    fit
        The data term, with the operator and the data of all slabs.
    middle
        Every term, on a few slices from the middle.
    """

    fit: Part
    middle: Sequence[Part]
    data: BlockTerms
    penalties: BlockTerms
    bounds: Bounds | None
    is_preconditioned: bool
    relaxation: float


def solve_in_stages(
    plan: Sequence[Stage],
    objective_of: Callable[[Stage], SplitObjective],
    start: Callable[[], Scattered],
    checkpoint: BlockCheckpoint,
) -> Scattered:
    """From the checkpoint, or else from the ``start``."""
    saved = checkpoint.load()
    if saved:
        _logger.info("Going on from the checkpoint after iteration %d", len(saved["costs"]))
    saved = saved or {"x": start()}
    for index in range(int(saved.get("stage", 0)), len(plan)):
        objective = objective_of(plan[index])
        run = _Run(objective, saved)
        del saved  # A vector is kept for as long as anything refers to it.
        while run.iterate(plan[index]):
            _logger.info("Stage %d of %d: iteration %d", index + 1, len(plan), len(run.costs))
            if checkpoint.is_due:
                checkpoint.save(run.arrays() | {"stage": np.array(index)})
                # What a dying worker loses is now computed from these files, not from the start.
                run = _Run(objective, checkpoint.load())
        saved = {"x": run.state.x}
        del run
    return cast(Scattered, saved["x"])


class _Run:
    """One stage, from ``saved``: its own `arrays`, or only an x.

    Attributes
    ----------
    costs
        Before each iteration so far.
    """

    def __init__(self, objective: SplitObjective, saved: Mapping[str, Any]) -> None:
        backend = DaskBackend(saved["x"].pool, objective.data, objective.penalties)
        parts, slots = [objective.fit, *objective.middle[1:]], slots_needed(_RULE)
        self.state = state = ObjectiveState(parts, (), np.dtype(np.float32), slots, backend)
        step = MMStep(state, inner=1, relaxation=objective.relaxation)
        projection = objective.bounds and Projection(objective.bounds, state, step)
        preconditioner = _SlabFilter(objective) if objective.is_preconditioned else None
        self._iteration = Iteration(state, _RULE, step, preconditioner, projection)
        self._helpers = [each for each in (projection, preconditioner) if each is not None]
        self._norm = GradientNorm(state, projection, None)
        self._drift = Drift(slots, state.epsilon)
        self._progress = Progress()
        self.costs: list[float] = []
        if "costs" in saved:
            state.resume(saved)
            for helper in self._helpers:
                helper.resume(saved)
            self._drift.covariance = saved["drift"]
            self.costs = saved["costs"].tolist()
            return
        state.move_to(saved["x"])
        if projection is not None:
            projection.confine()
        state.restart()

    def iterate(self, stage: Stage) -> bool:
        """Take a step, or say that the stage is over."""
        state, iteration, count = self.state, self._iteration, len(self.costs)
        if count >= stage.niter:
            return False
        cost = state.measure()
        if has_settled([*self.costs, cost], stage.least_gain_for(state.size)):
            return False
        norm = self._norm()
        if not math.isfinite(cost + norm):
            raise ValueError(f"the cost or its gradient is not finite after {count} iterations")
        self._progress.record(cost, norm, state.epsilon)
        if norm <= stage.atol * math.sqrt(state.size) or self._progress.has_stalled:
            return False

        step = iteration.plan(count)
        iteration.take(step, count)
        self.costs.append(cost)
        if self._drift.is_due(count + 1, step, slot := iteration.step_slot(count)):
            state.restart()
            state.follow(slot)
            self._drift.reset()
        return True

    def arrays(self) -> dict[str, Any]:
        arrays = self.state.arrays() | {"costs": np.array(self.costs)}
        for helper in self._helpers:
            arrays |= helper.arrays()
        return arrays | {"drift": self._drift.covariance}


class _SlabFilter(SliceFilter):
    def __init__(self, objective: SplitObjective) -> None:
        super().__init__(objective.middle)
        self._penalties = objective.penalties

    def _stiffness(self, state: Any) -> Any:
        if not state.fused_parts:
            return state.x.map(np.zeros_like)
        return self._penalties.vector(_stiffness, state.x)

    def _on_slices(self, function: Callable[..., Array], *vectors: Any) -> Any:
        return vectors[0].map(function, *vectors[1:])


def _stiffness(state: ObjectiveState) -> tuple[NDArray[np.float64], Array]:
    state.measure()
    return np.zeros(0), stiffness(state)
