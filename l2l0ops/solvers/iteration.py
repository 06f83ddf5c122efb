"""The Majorize-Minimize subspace iteration. Its safeguards are in ``descent``.

    choose the directions    D = [d₁ … d_M]
    u = 0
    repeat J times           B = Dᵀ A(x + D u) D
                             u = u − B⁺ Dᵀ ∇F(x + D u)
    move                     x = x + D u

A(x) is the curvature of a quadratic that lies above F and touches it at x, so F never rises.
"""

from collections.abc import Callable

import numpy as np

from l2l0ops._arrays import Array, Remote, flat, is_complex, is_foreign, size_of
from l2l0ops.objective.state import GRADIENT_SLOT, ObjectiveState
from l2l0ops.solvers.bounds.projection import Projection
from l2l0ops.solvers.directions import DirectionRule, Iterate
from l2l0ops.solvers.preconditioners.base import Preconditioner
from l2l0ops.solvers.step import MMStep, Step, Subspace


def slots_needed(rule: DirectionRule) -> int:
    """The gradient, and the earlier steps. One is always kept, so that it can be undone."""
    return 1 + max(rule.kept_steps, 1)


class Iteration:
    """Takes steps. After the gradient, the state's slots hold a ring of steps, then proposals.

    Attributes
    ----------
    notes
        What the direction rule keeps from one iteration to the next.
    """

    def __init__(
        self,
        state: ObjectiveState,
        rule: DirectionRule,
        mm_step: MMStep,
        preconditioner: Preconditioner | None,
        projection: Projection | None,
    ) -> None:
        self.state = state
        self.rule = rule
        self.mm_step = mm_step
        self.preconditioner = preconditioner
        self.projection = projection
        self.notes: dict[str, Array] = {}
        self._ring = slots_needed(rule) - 1

    def plan(self, count: int) -> Step:
        """Choose D and u, after ``count`` iterations."""
        subspace = Subspace(self._propose(count), self.kept_slots(count))
        if self.projection is None:
            return self.mm_step.over(subspace)
        return self.projection.plan(subspace)

    def take(self, step: Step, count: int) -> None:
        """x = x + D u."""
        if self.projection is None:
            self.state.advance(step.slots, step.sizes, self.step_slot(count))
        else:
            self.projection.take(step, self.step_slot(count))

    def restart(self) -> None:
        """Forget the earlier steps. They are not conjugate for an objective that has changed."""
        state = self.state
        self.notes.clear()
        for slot in range(1, 1 + self._ring):
            state.clear(slot)
        if self.projection is not None:
            self.projection.forget()

    def adapt(self, count: int) -> None:
        """Let the preconditioner adapt to the iterate, as it would after ``count`` iterations."""
        if self.preconditioner is not None:
            held = 0.0 if self.projection is None else self.projection.held_share
            self.preconditioner.update(self.state, count, held)

    def step_slot(self, count: int) -> int:
        return 1 + count % self._ring

    def kept_slots(self, count: int) -> list[int]:
        """The slots of the earlier steps that join D, oldest first."""
        first = max(count - self.rule.kept_steps, 0)
        return [1 + earlier % self._ring for earlier in range(first, count)]

    def _propose(self, count: int) -> list[int]:
        """Put the rule's directions in slots."""
        state = self.state
        iterate = self._iterate(count)
        slots: list[int] = []
        vacant = self._ring + 1
        for direction in self.rule.propose(iterate):
            if direction is iterate.gradient and self.projection is None:
                slots.append(GRADIENT_SLOT)
                continue
            state.reserve(vacant + 1)
            state.columns[vacant] = self._vector("each proposed direction", direction)
            if self.projection is not None and direction is not iterate.gradient:
                self.projection.restrict(vacant)
            slots.append(vacant)
            vacant += 1
        if not slots:
            raise ValueError(f"direction {self.rule!r} proposed no directions")
        return slots

    def _iterate(self, count: int) -> Iterate:
        """What the rule sees. Under bounds, that is the problem in the free elements alone."""
        state = self.state
        self.adapt(count)
        gradient = state.gradient if self.projection is None else self.projection.gradient
        return Iterate(
            _read_only(state.x),
            _read_only(gradient),
            _read_only(state.columns[self.step_slot(count - 1)]) if count else None,
            _unchanged if self.preconditioner is None else self._precondition,
            self._bend,
            self.notes,
            state.backend,
        )

    def _precondition(self, vector: Array) -> Array:
        assert self.preconditioner is not None
        return self._on_free_elements(self.preconditioner.apply, vector)

    def _bend(self, vector: Array) -> Array:
        return self._on_free_elements(self.state.bend, vector)

    def _on_free_elements(self, product: Callable[[Array], Array], vector: Array) -> Array:
        vector = self._vector("the vector", vector)
        if self.projection is None:
            return product(vector)
        return self.projection.restricted(product(self.projection.restricted(vector)))

    def _vector(self, name: str, values: Array) -> Array:
        if isinstance(values, Remote):
            return values
        state = self.state
        is_as_kept = type(values) is type(state.x) is np.ndarray and values.flags.c_contiguous
        if is_as_kept and (values.dtype, values.shape) == (state.dtype, state.x.shape):
            return values
        vector = values if is_foreign(values) else np.asarray(values)
        if size_of(vector) != state.size or (is_complex(vector) and state.dtype.kind != "c"):
            raise ValueError(
                f"{name} must hold {state.size} values of {state.dtype}, got shape {vector.shape} "
                f"and dtype {vector.dtype}"
            )
        vector = flat(state.backend.device.put(vector, state.dtype))
        return vector if is_foreign(vector) else np.ascontiguousarray(vector)


def _unchanged(vector: Array) -> Array:
    return vector


def _read_only(vector: Array) -> Array:
    if not isinstance(vector, np.ndarray):
        return vector
    view = vector.view()
    view.flags.writeable = False
    return view
