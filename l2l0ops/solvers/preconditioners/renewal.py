"""Preconditions a nonlinear objective, whose Jacobians change as x does."""

from collections.abc import Callable, Mapping

import numpy as np

from l2l0ops._arrays import Array, to_host
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.solvers.preconditioners.base import Preconditioner, is_time_to_adapt


class Renewed(Preconditioner):
    """What ``make`` gives for the linearisation, made anew at iterations 0, 1, 2, 4 and so on."""

    def __init__(self, state: ObjectiveState, make: Callable[[], Preconditioner | None]) -> None:
        self._state = state
        self._make = make
        self._current: Preconditioner | None = None
        self._made_at: Array | None = None

    def apply(self, vector: Array) -> Array:
        return vector if self._current is None else self._current.apply(vector)

    def explanation(self) -> str:
        found = "none so far" if self._current is None else self._current.explanation()
        return f"chosen anew as the Jacobian changes: {found}"

    def update(self, state: ObjectiveState, iteration: int, held: float) -> None:
        if self._made_at is None or is_time_to_adapt(iteration):
            self._renew()
        if self._current is not None:
            self._current.update(state, iteration, held)

    def arrays(self) -> dict[str, Array]:
        learnt = {} if self._current is None else self._current.arrays()
        return learnt if self._made_at is None else learnt | {"linearised_at": self._made_at}

    def resume(self, arrays: Mapping[str, Array]) -> None:
        """This moves the state, which must itself be resumed afterwards."""
        if "linearised_at" in arrays:
            self._state.linearise(arrays["linearised_at"])
            self._renew()
        if self._current is not None:
            self._current.resume(arrays)

    def _renew(self) -> None:
        self._made_at = np.array(to_host(self._state.x))
        self._current = self._make()
