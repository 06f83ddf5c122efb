"""The data term for measurements that have lost their phase or sign."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from l2l0ops._arrays import Array
from l2l0ops.functions.base import Curvature, Function, as_double, broadcast, measurements
from l2l0ops.functions.elementary import where


@dataclass(frozen=True, eq=False, init=False)
class Amplitude(Function):
    """(abs(t) − measured)²/2, for phase retrieval. It is not convex, so the start matters.

    Parameters
    ----------
    measured
        The modulus of each element, or the norm of each group. For intensities, give their roots.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.Amplitude([5.0, 1.0]).value([3 + 4j, -3])
    array([0., 2.])
    """

    measured: Array

    def __init__(self, measured: ArrayLike) -> None:
        object.__setattr__(self, "measured", measurements("measured", measured))

    def __repr__(self) -> str:
        return f"Amplitude(measured of shape {self.measured.shape})"

    def value(self, t: ArrayLike) -> Array:
        t = as_double(t)
        return 0.5 * (abs(t) - self._measured(t)) ** 2

    def derivative(self, t: ArrayLike) -> Array:
        t = as_double(t)
        size = abs(t)
        phase = where(size > 0, t / where(size > 0, size, 1.0), 1.0)
        return t - self._measured(t) * phase

    def curvature(self, t: ArrayLike) -> Curvature:
        return 1.0  # What is left beside t²/2 is concave.

    def check_argument(self, shape: tuple[int, ...], *, is_norm: bool) -> None:
        broadcast("measured", self.measured, shape)

    def _measured(self, t: Array) -> Array:
        return as_double(broadcast("measured", self.measured, t.shape))
