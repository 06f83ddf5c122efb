"""The data term for photon counts."""

from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from l2l0ops._arrays import Array
from l2l0ops._validation import positive
from l2l0ops.functions import formulas
from l2l0ops.functions.base import Curvature, Function, as_double, broadcast, measurements
from l2l0ops.functions.elementary import maximum, sqrt


@dataclass(frozen=True, eq=False, init=False)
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
        A lower floor is exact over a wider range.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> F = lo.Term(np.ones((3, 1)), lo.Poisson([2, 7, 3]))
    >>> lo.MMSubspace(F).solve().x.round(4)
    array([4.])
    """

    counts: Array
    _: KW_ONLY
    floor: float = 0.1

    def __init__(self, counts: ArrayLike, *, floor: float = 0.1) -> None:
        vars(self).update(counts=counts, floor=floor)
        self.__post_init__()

    def __post_init__(self) -> None:
        object.__setattr__(self, "counts", measurements("counts", self.counts))
        if positive("floor", self.floor) >= 1:
            raise ValueError(f"floor must be below 1, got {self.floor}")

    def __repr__(self) -> str:
        return f"Poisson(counts of shape {self.counts.shape}, floor={self.floor})"

    def value(self, t: ArrayLike) -> Array:
        return self.evaluate(as_double(t))[0]

    def derivative(self, t: ArrayLike) -> Array:
        return self.evaluate(as_double(t))[1]

    def curvature(self, t: ArrayLike) -> Curvature:
        return self.evaluate(as_double(t))[2]

    def evaluate(self, t: Array) -> tuple[Array, Array, Curvature]:
        counts = as_double(broadcast("counts", self.counts, t.shape))
        value, slope, _ = formulas.poisson(t, counts, float(self.floor))
        # Above the knee, the best parabola touches the tangent again; ln r ≤ (r − 1)/√r
        # bounds its curvature without a 0/0. Below, the slope can rise by n/knee at most.
        knee = self.floor * maximum(counts, 1.0)
        root = sqrt(maximum(t, knee) / knee)
        flattening = maximum(2 * (knee - t) / knee, 1.0)
        curvature = counts / knee**2 * (1 + root) / (2 * root**3 * flattening)
        return value, slope, curvature + maximum(1 - counts, 0.0) / maximum(abs(t), knee)

    def check_argument(self, shape: tuple[int, ...], *, is_norm: bool) -> None:
        if is_norm:
            raise ValueError("Poisson takes real, ungrouped values, not a norm or modulus")
        broadcast("counts", self.counts, shape)
