"""The norm of the gradient that the stopping rules see."""

import math
from collections.abc import Mapping

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.solvers.bounds.projection import Projection
from l2l0ops.solvers.preconditioners.blocks import BlockScales


class GradientNorm:
    """‖∇F‖. Under bounds it is projected, and with several unknowns it is in the first one's units.

    Otherwise an unknown in large units would seem to have converged from the start.
    """

    def __init__(
        self, state: ObjectiveState, projection: Projection | None, scales: BlockScales | None
    ) -> None:
        self._state = state
        self._projection = projection
        self._scales = scales
        self._weights: Array | None = None

    def __call__(self) -> float:
        """Complete the gradient at the state's last ``measure``, and return its norm."""
        state, projection = self._state, self._projection
        norm = state.differentiate()
        if not math.isfinite(norm):
            return norm
        gradient, arriving = state.gradient, 0.0
        if projection is not None:
            free, arriving = projection.examine()
            gradient = projection.gradient
            norm = (free + arriving) ** 0.5
        if self._scales is None:
            return norm
        if self._weights is None:
            steps = self._scales.at(state)
            self._weights = steps / steps[0]
        return (self.of(gradient) ** 2 + arriving * float(np.min(self._weights))) ** 0.5

    def of(self, vector: Array) -> float:
        """The same norm of any vector in the gradient's units."""
        blocks = [vector[unknown.span] for unknown in self._state.unknowns]
        squares = [self._state.backend.dot(block, block) for block in blocks]
        return float(sum(squares) if self._weights is None else self._weights @ squares) ** 0.5

    @property
    def gradient(self) -> Array:
        """The vector whose norm was last taken."""
        return self._state.gradient if self._projection is None else self._projection.gradient

    def in_own_units(self, norm: float) -> list[float]:
        """For each unknown, the norm of its own gradient that would count for ``norm``."""
        return [norm] if self._weights is None else (norm / np.sqrt(self._weights)).tolist()

    def arrays(self) -> dict[str, Array]:
        return {} if self._weights is None else {"norm_weights": self._weights}

    def resume(self, arrays: Mapping[str, Array]) -> None:
        self._weights = arrays.get("norm_weights")
