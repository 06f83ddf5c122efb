"""The data term for photons that are counted behind an object."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from l2l0ops._arrays import Array
from l2l0ops._origin import aligned, origin_of
from l2l0ops._validation import refuse_where
from l2l0ops.functions import formulas
from l2l0ops.functions.base import Curvature, Function, as_double, broadcast, frozen, measurements


@dataclass(frozen=True, eq=False, init=False)
class Transmission(Function):
    """m − n + n ln(n/m) with m = flat·exp(−t): the negative log-likelihood of counts n.

    t is a line integral of the attenuation. Unlike least squares on −ln(n/flat), this has no bias
    at low counts, and takes counts of zero. Where m would be 3000 times the larger of n and the
    flat, which no object gives, the function goes on as a parabola.

    Parameters
    ----------
    counts
        n, for each element, with the dark level taken off.
    flat
        The mean counts with no object: a number, or an array that broadcasts to the counts.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> F = lo.Term(np.eye(2), lo.Transmission([50, 25], flat=100))
    >>> np.exp(lo.MMSubspace(F).solve().x).round(4)
    array([2., 4.])
    """

    counts: Array
    flat: Array
    _best: Array = field(init=False)
    _steepest: float = field(init=False)

    def __init__(self, counts: ArrayLike, flat: ArrayLike) -> None:
        own = measurements("counts", counts)
        level = measurements("flat", aligned("flat", flat, origin_of(counts).labels))
        if origin_of(level).shares not in ((), origin_of(own).shares):
            raise ValueError("flat must be shared out among the ranks as the counts are")
        refuse_where("flat", level, level == 0, "must be positive")
        if own.ndim and (level.ndim > own.ndim or not _broadcasts(level.shape, own.shape)):
            raise ValueError(f"flat must broadcast to the counts' {own.shape}, got {level.shape}")
        best = np.log(level / np.where(own > 0, own, 1.0)).astype(own.dtype)
        vars(self).update(counts=own, flat=level, _best=frozen(np.asarray(best), own))
        brightest = max(float(own.max()), float(level.max()), 1.0)
        object.__setattr__(self, "_steepest", math.exp(formulas.BRIGHTEST) * brightest)

    def __repr__(self) -> str:
        return f"Transmission(counts of shape {self.counts.shape})"

    def value(self, t: ArrayLike) -> Array:
        return self.evaluate(as_double(t))[0]

    def derivative(self, t: ArrayLike) -> Array:
        return self.evaluate(as_double(t))[1]

    def curvature(self, t: ArrayLike) -> Curvature:
        return self.evaluate(as_double(t))[2]

    def evaluate(self, t: Array) -> tuple[Array, Array, Curvature]:
        counts, best = (
            as_double(broadcast("counts", a, t.shape)) for a in (self.counts, self._best)
        )
        value, slope, _ = formulas.transmission(t, counts, best)
        # Only the parabola at the end lies above everywhere. The solver does not need it.
        return value, slope, self.lipschitz

    @property
    def lipschitz(self) -> float:
        return self._steepest

    def check_argument(self, shape: tuple[int, ...], *, is_norm: bool) -> None:
        if is_norm:
            raise ValueError("Transmission takes real, ungrouped values, not a norm or modulus")
        broadcast("counts", self._best, shape)


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return all(have in (1, want) for have, want in zip(shape[::-1], to[::-1], strict=False))
