"""The MM step over x + α·(trial − x) + β·x, where both points are feasible.

That is a mixture of the two, times 1 + β, as long as 0 ≤ α ≤ 1 + β. Sizes are [α], or [α, β].
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from l2l0ops.objective.backend import Model
from l2l0ops.solvers.step import MMStep, minimiser

# How much of itself x may gain or lose in one step, where some bound is not zero.
MOST_RESCALING = 0.05
# The trial point is preferred if it gains this share of what the lowest point does.
_NEARLY = 0.95


class Mixture(NamedTuple):
    """of_x·x + (factor − of_x)·trial. By default, the trial point."""

    of_x: float = 0.0
    factor: float = 1.0

    @classmethod
    def at(cls, sizes: list[float]) -> "Mixture":
        rescaling = sum(sizes[1:])
        return cls(rescaling - (sizes[0] - 1), 1.0 + rescaling)


@dataclass(frozen=True)
class Segment:
    """The feasible sizes. In a cone, x may be rescaled by any positive factor."""

    mm_step: MMStep
    is_cone: bool

    def move(self, model: Model, sizes: list[float]) -> list[float]:
        """The majorant's lowest feasible point, or the trial point if that is nearly as low."""
        usual = self.mm_step.free_move(model, sizes)
        if not math.isfinite(sum(usual)):
            return usual
        matrix = model[:-1]
        slope = model[-1] - matrix @ sizes  # The same quadratic, seen from u = 0.

        def gain(u: list[float]) -> float:
            return -float((slope + 0.5 * matrix @ u) @ u) if self._allows(u) else -math.inf

        # Only these put the clipped elements exactly on their bounds.
        landings = [[1.0, 0.0][: len(sizes)]]
        if len(sizes) == 2 and matrix.sum() > 0:
            factor = float((matrix[1].sum() - slope.sum()) / matrix.sum())
            landings.append([factor, factor - 1])
        landing = max(landings, key=gain)

        others = [sizes, minimiser(np.vstack([matrix, slope]), self.mm_step.state.epsilon)]
        if matrix[0, 0] > 0:
            others.append([float(-slope[0] / matrix[0, 0]), 0.0][: len(sizes)])
        best = usual if self._allows(usual) else max(others, key=gain)
        return landing if gain(landing) >= _NEARLY * gain(best) else best

    def _allows(self, sizes: list[float]) -> bool:
        mixture = Mixture.at(sizes)
        has_room = self.is_cone or abs(mixture.factor - 1) <= MOST_RESCALING
        return has_room and sizes[0] >= 0 and mixture.of_x >= 0
