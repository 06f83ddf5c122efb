"""The data term for photon counts."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import xlogy

from l2l0ops._validation import float_array, positive, refuse_where
from l2l0ops.functions.base import Curvature, Function, as_double, broadcast, frozen


@dataclass(frozen=True, eq=False)
class Poisson(Function):
    """t − n + n ln(n/t): the negative log-likelihood of counts n whose mean is t.

    No parabola lies above the pole at t = 0, so the formula holds for
    t ≥ ``floor``·max(n, 1) only. Below that it goes on as its tangent where n > 0, and as a
    Huber function with its minimum at zero where n = 0. Counts between 0 and 1 mix the two.

    Parameters
    ----------
    counts
        n, for each element. For a background b, give the term ``y=-b``.
    floor
        A lower floor is exact over a wider range, and makes the steps shorter in proportion.
    """

    counts: Any
    _: KW_ONLY
    floor: float = 0.1

    def __post_init__(self) -> None:
        counts = frozen(float_array("counts", self.counts), self.counts)
        refuse_where("counts", counts, counts < 0, "must not be negative")
        object.__setattr__(self, "counts", counts)
        if positive("floor", self.floor) >= 1:
            raise ValueError(f"floor must be below 1, got {self.floor}")

    def __repr__(self) -> str:
        return f"Poisson(counts of shape {self.counts.shape}, floor={self.floor})"

    def value(self, t: ArrayLike) -> Any:
        return self.evaluate(as_double(t))[0]

    def derivative(self, t: ArrayLike) -> Any:
        return self.evaluate(as_double(t))[1]

    def curvature(self, t: ArrayLike) -> Curvature:
        return self.evaluate(as_double(t))[2]

    def evaluate(self, t: NDArray[Any]) -> tuple[Any, Any, Curvature]:
        counts = as_double(broadcast("counts", self.counts, t.shape))
        empty = np.maximum(1 - counts, 0)  # The share of the term t that is rounded into |t|.
        knee = self.floor * np.maximum(counts, 1)
        above = np.maximum(t, knee)
        value = t - counts + xlogy(counts, counts / above) - counts * (t - above) / knee
        slope = 1 - counts / above

        # Above the knee, the best parabola touches the tangent again; ln r ≤ (r − 1)/√r
        # bounds its curvature without a 0/0. Below, the slope can rise by n/knee at most.
        root = np.sqrt(above / knee)
        flattening = np.maximum(2 * (knee - t) / knee, 1)
        curvature = counts / knee**2 * (1 + root) / (2 * root**3 * flattening)

        outer = np.maximum(np.abs(t), knee)
        value += empty * (0.5 * (outer + t * t / outer) - t)
        return value, slope + empty * (t / outer - 1), curvature + empty / outer

    def check_argument(self, shape: tuple[int, ...], *, is_norm: bool) -> None:
        if is_norm:
            raise ValueError("Poisson takes real, ungrouped values, not a norm or modulus")
        broadcast("counts", self.counts, shape)
