"""Notices when a run has stalled."""

import math
from dataclasses import dataclass

# Iterations without a new lowest cost or gradient that count as a stall.
_PATIENCE = 50


@dataclass
class Progress:
    """What the stopping rules remember. Its fields are numbers, for checkpoints.

    Attributes
    ----------
    reference
        The gradient norm that ``tol`` is relative to.
    noise
        A rise in cost that is known to be rounding.
    idle
        Iterations since the cost or the gradient norm last reached a new low.
    """

    reference: float = 0.0
    noise: float = 0.0
    lowest_cost: float = math.inf
    lowest_norm: float = math.inf
    idle: float = 0

    def record(self, cost: float, norm: float, epsilon: float) -> None:
        # The gradient goes on falling long after the cost has run out of digits.
        self.idle += 1
        if cost < self.lowest_cost - epsilon * abs(cost):
            self.lowest_cost, self.idle = cost, 0
        if norm < 0.99 * self.lowest_norm:
            self.lowest_norm, self.idle = norm, 0

    def give_up(self) -> None:
        self.idle = _PATIENCE

    @property
    def has_stalled(self) -> bool:
        return self.idle >= _PATIENCE
