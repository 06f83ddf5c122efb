"""Keeps the MM step within bounds.

An element is *held* if the gradient presses it against a bound, and *free* otherwise. The
directions move free elements only. Their step is clipped to the bounds, which gives a feasible
*trial* point. The MM step is then taken along the segment to that point, all of which is
feasible, so the cost still never rises.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from l2l0ops._arrays import Array, to_host
from l2l0ops.objective.state import GRADIENT_SLOT, ObjectiveState
from l2l0ops.solvers.bounds import formulas
from l2l0ops.solvers.bounds.limits import Bounds
from l2l0ops.solvers.bounds.segment import Mixture, Segment
from l2l0ops.solvers.step import MMStep, Step, Subspace, minimiser

VECTORS_KEPT = 3

# Clipping must leave this share of a step's downward slope, or the step is shortened.
_LEAST_SLOPE = 0.1
_SHORTENING = 0.25
_MOST_SHORTENINGS = 30
# A guess that is too long is shortened at no cost, but one that is too short cannot be extended.
_OVERSHOOT = 1.3


@dataclass
class _Memory:
    """What earlier steps have shown. Its fields are numbers, for checkpoints.

    Attributes
    ----------
    stiffness
        The largest curvature along any step, for its squared length.
    size
        The factor that the last proposed direction should have had.
    was_clipped
        Whether the last step met a bound.
    curvature
        The majorant's, along the last step that did.
    """

    stiffness: float = 0.0
    size: float = 0.0
    was_clipped: float = False
    curvature: float = 0.0


class _Trial(NamedTuple):
    """The change from x to the trial point, and the share of the step that it came from."""

    share: float
    squared_length: float
    is_clipped: bool


class Projection:
    """The bounds during a run.

    Attributes
    ----------
    gradient
        The gradient, with zero for the held elements, from :meth:`examine` until :meth:`plan`.
        That puts the trial point in its place.
    """

    def __init__(self, bounds: Bounds, state: ObjectiveState, mm_step: MMStep) -> None:
        self.bounds = bounds
        self._state = state
        self._backend = backend = state.backend
        self._mm_step = mm_step
        self._sides = [s if isinstance(s, float) else backend.device.put(s) for s in bounds]
        is_cone = not backend.total(np.array([float(not bounds.is_cone)]))[0]
        self._segment = Segment(mm_step, is_cone)
        self._end = Mixture()
        self._memory = _Memory()
        self._length = backend.length(state.x)
        self.held_share = 0.0
        self.gradient = backend.zeros(state.size, state.dtype)
        self._free = backend.zeros(state.size, state.dtype)
        self._earlier_gradient = backend.zeros(state.size, state.dtype)

    def examine(self) -> Sequence[float]:
        """Find the held elements. Returns the projected gradient's square off them and on them."""
        stiffness = self._memory.stiffness
        reach = 1 / stiffness if stiffness else 0.0
        operands = [self._state.x, self._state.gradient, *self._sides, reach, stiffness]
        outs = [self._free, self.gradient]
        (self._free, self.gradient), (*squares, free) = self._backend.pointwise(
            formulas.free_elements, operands, outs
        )
        self.held_share = 1 - free / self._length
        return squares

    def restricted(self, vector: Array) -> Array:
        """``vector`` with zero for the held elements."""
        return vector if vector is self.gradient else self._free * vector

    def restrict(self, slot: int) -> bool:
        """Zero the held elements of a direction, and say whether that changed it."""
        column = self._state.columns[slot]
        (kept,), (removed,) = self._backend.pointwise(
            formulas.masked, [column, self._free], [column]
        )
        self._state.columns[slot] = kept
        return removed > 0

    def plan(self, subspace: Subspace) -> Step:
        """A step that ends within the bounds."""
        memory = self._memory
        guess = self._guess(subspace)
        self._earlier_gradient = self._backend.copy(self._state.gradient, self._earlier_gradient)
        if guess is not None:
            trial = self._try(*guess)
        else:
            step = self._measure(subspace)
            memory.size = abs(step.sizes[0])
            trial = self._try(step.slots, step.sizes)
            if not trial.is_clipped:  # Then this is the iteration without bounds.
                self._learn(trial, step.curvature)
                self._end = Mixture()
                return step
        step = self._towards_trial(subspace.proposed[0])
        self._learn(trial, step.matrix[0][0])
        self._correct_size(step, trial)
        memory.curvature = step.curvature
        self._end = Mixture.at(step.sizes)
        return step

    def take(self, step: Step, slot: int) -> None:
        """Advance, and put x exactly where the step ends: rounding could cross a bound."""
        state = self._state
        operands = [state.x, self.gradient, *self._end, *self._sides]
        (end,), _ = self._backend.pointwise(formulas.mixture, operands, [self.gradient])
        state.advance(step.slots, step.sizes, slot)
        state.move_to(end)

    def confine(self) -> None:
        """Move x to the nearest point within the bounds."""
        x = self._state.x
        (inside,), _ = self._backend.pointwise(formulas.clipped, [x, *self._sides], [x])
        self._state.move_to(inside)

    def forget(self) -> None:
        """The last step no longer leads to the iterate."""
        self._memory.was_clipped = False

    def arrays(self) -> dict[str, Array]:
        memory = np.array(astuple(self._memory), float)
        return {"bounds.memory": memory, "bounds.gradient": to_host(self._earlier_gradient)}

    def resume(self, arrays: Mapping[str, Array]) -> None:
        self._memory = _Memory(*arrays["bounds.memory"].tolist())
        saved = arrays["bounds.gradient"]
        self._earlier_gradient = self._backend.copy(saved, self._earlier_gradient)

    def _measure(self, subspace: Subspace) -> Step:
        for slot in subspace.kept:
            if self.restrict(slot):
                self._state.follow(slot)
        return self._mm_step.over(subspace)

    def _guess(self, subspace: Subspace) -> tuple[list[int], list[float]] | None:
        """Slots and sizes at no product, if the step is likely to be clipped and measured anyway.

        The change in the gradient gives the curvature along the last step. The proposal gets the
        size that the last one should have had.
        """
        state, size = self._state, self._memory.size
        is_worthwhile = self._memory.was_clipped and state.has_recurrences
        if not (is_worthwhile and size and len(subspace.proposed) == 1):
            return None
        proposal = state.columns[subspace.proposed[0]]
        if not subspace.kept:
            slope = self._backend.dot(self.gradient, proposal)
            return subspace.proposed, [-math.copysign(size, slope)]
        last = subspace.kept[-1]
        operands = [proposal, state.columns[last], state.gradient, self._earlier_gradient]
        _, sums = self._backend.pointwise(formulas.secant, [*operands, self._free])
        slope, last_slope, coupling, curvature = sums
        if not (curvature > 0 and slope):
            return None
        new = -size * (slope - coupling * last_slope / curvature) / abs(slope)
        # The trial is judged by the majorant. If it went further along the last step than that
        # allows, the proposal would take the blame, and shrink at every iteration.
        onward = -last_slope / max(curvature, self._memory.curvature)
        return [*subspace.proposed, last], [new, onward - coupling * new / curvature]

    def _try(self, slots: list[int], sizes: list[float]) -> _Trial:
        """Put the trial point in place of :attr:`gradient`, which has served."""
        state = self._state
        columns = [state.columns[slot] for slot in slots]
        share = 1.0
        for _ in range(_MOST_SHORTENINGS):
            step = self._backend.combine([share * size for size in sizes], columns, self.gradient)
            operands = [state.x, step, state.gradient, self._free, *self._sides]
            (self.gradient,), sums = self._backend.pointwise(formulas.trial_point, operands, [step])
            slope, promised, squared_length, clipped = sums
            if not slope > _LEAST_SLOPE * min(promised, 0):
                break
            share *= _SHORTENING
        return _Trial(share, squared_length, is_clipped=clipped > 0 or share < 1)

    def _towards_trial(self, slot: int) -> Step:
        """The MM step along the change to the trial point, and along x itself.

        Clipping at zero adds to the image's sum, which a blur or a projector sees far more strongly
        than anything else. Rescaling x takes that back, and its product is known.
        """
        state = self._state
        change = self._backend.combine([1.0, -1.0], [self.gradient, state.x], state.columns[slot])
        state.columns[slot] = change
        state.follow(slot)
        is_first = not self._memory.stiffness  # The gradient is then still needed, for a check.
        if state.has_recurrences and not is_first and self._has_room():
            state.follow_iterate(GRADIENT_SLOT)
            return self._mm_step.minimise([slot, GRADIENT_SLOT], self._segment.move)
        return self._mm_step.minimise([slot], self._segment.move)

    def _has_room(self) -> bool:
        if self._segment.is_cone:
            return True
        operands = [self._state.x, self.gradient, *self._sides]
        return not any(self._backend.pointwise(formulas.excess_if_rescaled, operands)[1])

    def _learn(self, trial: _Trial, curvature: float) -> None:
        memory = self._memory
        memory.was_clipped = trial.is_clipped
        if trial.squared_length > 0:
            memory.stiffness = max(memory.stiffness, curvature / trial.squared_length)

    def _correct_size(self, step: Step, trial: _Trial) -> None:
        """Go half of the way, in ratio, to the size that would have been right this time."""
        ideal = minimiser(np.array([*step.matrix, step.slopes]), self._state.epsilon)[0]
        if ideal > 0:
            self._memory.size *= min(max(_OVERSHOOT * ideal * trial.share, 0.1), 10) ** 0.5
