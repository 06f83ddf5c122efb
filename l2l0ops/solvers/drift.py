"""Decides when the products that are kept by recurrence must be worked out afresh."""

import operator

import numpy as np

from l2l0ops.solvers.step import Step

_LONGEST_INTERVAL = 100


class Drift:
    """Follows the rounding error in Op d for each kept step d.

    A step is a combination of earlier ones, and so is its error. When they nearly cancel,
    the error grows beside the step, and the solver would soon follow the error instead.

    Attributes
    ----------
    covariance
        Of the errors in the slots that hold steps, in the majorant's norm.
    """

    def __init__(self, slots: int, epsilon: float) -> None:
        self.covariance = np.zeros((slots, slots))
        self._epsilon = epsilon

    def is_due(self, count: int, step: Step, slot: int) -> bool:
        """Account for a step that has just been put in ``slot``, and say whether to refresh."""
        # Plain floats, since NumPy takes longer to start than to finish with so few numbers.
        covariance = self.covariance.tolist()
        slots, sizes, _, rows = step
        by_slot = dict(zip(slots, sizes, strict=True))
        shares = [by_slot.get(each, 0.0) for each in range(len(covariance))]
        inherited = [_dot(row, shares) for row in covariance]
        fresh = sum(size * size * rows[k][k] for k, size in enumerate(sizes))
        variance = inherited[slot] = _dot(shares, inherited) + self._epsilon**2 * fresh
        self.covariance[slot] = self.covariance[:, slot] = inherited
        # A relative error e in Op d can raise the cost by about e² of itself.
        is_inexact = variance > self._epsilon * _dot(sizes, [_dot(row, sizes) for row in rows])
        return is_inexact or count % _LONGEST_INTERVAL == 0

    def reset(self) -> None:
        self.covariance[:] = 0


def _dot(first: list[float], second: list[float]) -> float:
    return sum(map(operator.mul, first, second))
