"""Preconditions operators of unknown structure: by their diagonal, or by a filter if that pays."""

from collections.abc import Callable, Mapping
from itertools import islice
from typing import cast

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.operators.evaluation import padded
from l2l0ops.operators.joint import Unknown
from l2l0ops.operators.reuse import record_of
from l2l0ops.solvers.conjugate_gradients import conjugate_gradients
from l2l0ops.solvers.diagonal import EVEN, operators_on
from l2l0ops.solvers.preconditioners.base import Preconditioner
from l2l0ops.solvers.preconditioners.cosine import CosinePreconditioner
from l2l0ops.solvers.preconditioners.jacobi import Jacobi

# By now the gradient holds only what is slow to converge. A run that ends sooner pays nothing.
TRIAL_AT = 8
# The filter is kept if it gains more in its steps than the diagonal does in its own.
_FILTER_STEPS = 4
_DIAGONAL_STEPS = 6

# Checkpoints hold these numbers.
_UNTRIED, _FILTER, _DIAGONAL = 0, 2, 3


class Probing(Preconditioner):
    """Tries a filter against the diagonal, in a few conjugate gradient steps in one unknown.

    An operator that is being reused is probed at once, since that serves many solves, and the first
    verdict on the filter stands for them all.
    """

    def __init__(self, state: ObjectiveState, unknown: Unknown) -> None:
        self._state = state
        self._unknown = unknown
        self._outcome = _UNTRIED
        self._chosen: CosinePreconditioner | Jacobi | None = None
        operators = operators_on(unknown, state.parts, state.unknowns).values()
        self._record = next(filter(None, (record_of(each.Op) for each in operators)), None)

    @property
    def unit(self) -> float | None:
        return None if self._chosen is None else self._chosen.unit

    def apply(self, vector: Array) -> Array:
        return vector if self._chosen is None else self._chosen.apply(vector)

    def explanation(self) -> str:
        if self._chosen is None:
            return f"none yet: an operator cannot be read, so it is probed at iteration {TRIAL_AT}"
        verdict = ", which paid in a trial" if self._outcome == _FILTER else ""
        return f"{self._chosen.explanation()}{verdict}"

    def update(self, state: ObjectiveState, iteration: int, held: float) -> None:
        if self._chosen is None and self._record is not None:
            self._outcome = cast(int, self._record.findings.get("verdict", _UNTRIED))
        elif self._chosen is None and iteration < TRIAL_AT:
            return
        self._chosen = self._chosen or self._made(self._outcome)
        self._chosen.update(state, iteration, held)
        if self._outcome == _UNTRIED and iteration >= TRIAL_AT:
            self._try_filter(iteration, held)

    def arrays(self) -> dict[str, Array]:
        learnt = {} if self._chosen is None else self._chosen.arrays()
        return learnt | {"trial": np.array(self._outcome)}

    def resume(self, arrays: Mapping[str, Array]) -> None:
        self._outcome = int(arrays.get("trial", _UNTRIED))
        if self._outcome != _UNTRIED or "jacobi.largest" in arrays:
            self._chosen = self._made(self._outcome)
            self._chosen.resume(arrays)

    def _made(self, outcome: int) -> CosinePreconditioner | Jacobi:
        if outcome == _FILTER:
            return CosinePreconditioner(self._state, self._unknown, measures_all=True)
        return Jacobi(self._state, self._unknown)

    def _try_filter(self, iteration: int, held: float) -> None:
        candidate = CosinePreconditioner(self._state, self._unknown, measures_all=True)
        candidate.update(self._state, iteration, held)
        pays = candidate.contrast >= EVEN and (
            self._gain(candidate.apply, _FILTER_STEPS) > self._gain(self.apply, _DIAGONAL_STEPS)
        )
        self._outcome = _FILTER if pays else _DIAGONAL
        if pays:
            self._chosen = candidate
        if self._record is not None:
            self._record.findings["verdict"] = self._outcome

    def _gain(self, precondition: Callable[[Array], Array], steps: int) -> float:
        """How far a few conjugate gradient steps in this unknown would lower the majorant."""
        state, unknown = self._state, self._unknown

        def in_unknown(vector: Array) -> Array:
            scaled = unknown.stretch(precondition(unknown.values(vector)))
            stretch = state.backend.device.put(scaled, state.dtype)
            return padded(stretch, [unknown.span], (state.size,))

        moves = conjugate_gradients(state.backend, state.bend, state.gradient, in_unknown)
        return sum(move.gain for move in islice(moves, steps))


class Scaling(Probing):
    """The diagonal alone. A nonlinear model always gets it: its parameters seldom share a unit."""

    def _try_filter(self, iteration: int, held: float) -> None:
        self._outcome = _DIAGONAL
