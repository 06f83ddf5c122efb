"""Soft constraints: half the squared distance to a convex set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from l2l0ops._arrays import Array, Device, namespace_of, to_host
from l2l0ops._validation import float_array, refuse_where
from l2l0ops.functions.base import Curvature, Function, as_double, broadcast, fitted, frozen
from l2l0ops.functions.elementary import clip


class _Distance(Function):
    # φ′(t)/t is zero inside the set, and would not majorise a step that leaves it.
    def curvature(self, t: ArrayLike) -> Curvature:
        return 1.0

    @property
    def lipschitz(self) -> float:
        return 1.0


@dataclass(frozen=True, eq=False, init=False)
class Box(_Distance):
    """Half the squared distance from t to the interval [lower, upper].

    This is a soft constraint, on any ``Op x - y``. It slows only the elements that it acts on. For
    exact bounds on x itself, give ``bounds`` to the solver.

    Parameters
    ----------
    lower, upper
        Each is a number or an array. None or an infinite value leaves that side open.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.Box(0, 1).value([-2.0, 0.5, 2.0])
    array([2. , 0. , 0.5])
    """

    lower: float | Array
    upper: float | Array

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        vars(self).update(lower=lower, upper=upper)
        self.__post_init__()

    def __post_init__(self) -> None:
        for name, open_side in (("lower", -np.inf), ("upper", np.inf)):
            given = getattr(self, name)
            bound = float_array(name, open_side if given is None else given, allow_non_finite=True)
            bad = np.isnan(bound) | (bound == -open_side)
            refuse_where(name, bound, bad, f"must be finite or {open_side}")
            object.__setattr__(self, name, frozen(bound, given) if bound.ndim else float(bound))
        lower, upper = np.broadcast_arrays(self.lower, self.upper)
        named_upper = f"upper ({self.upper})" if np.ndim(self.upper) == 0 else "upper"
        refuse_where("lower", lower, lower > upper, f"must not exceed {named_upper}")

    def value(self, t: ArrayLike) -> Array:
        return 0.5 * self.derivative(t) ** 2

    def derivative(self, t: ArrayLike) -> Array:
        t = as_double(t)
        return t - clip(t, *self._bounds(t.shape))

    def check_argument(self, shape: tuple[int, ...], *, is_norm: bool) -> None:
        upper = to_host(self._bounds(shape)[1])
        if is_norm:
            refuse_where("upper", upper, upper < 0, "must not be negative for a norm or modulus")

    def _has_idle_lower_bound(self) -> bool:
        """Whether a lower bound was given that no modulus could fall below."""
        lower = to_host(cast(Array, self.lower))
        return bool(np.isfinite(lower).any() and (lower <= 0).all())

    def _bounds(self, shape: tuple[int, ...]) -> list[Array]:
        sides = {"lower": self.lower, "upper": self.upper}
        return [
            cast(Array, side) if isinstance(side, float) else broadcast(name, side, shape)
            for name, side in sides.items()
        ]


@dataclass(frozen=True)
class SquaredDistance(_Distance):
    """‖z − project(z)‖²/2, half the squared distance to a closed convex set.

    Parameters
    ----------
    project
        Takes an array of shape ``Op.dimsd`` and returns the nearest point of the set.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> zero_mean = lo.SquaredDistance(lambda z: z - z.mean())
    >>> float(zero_mean.value(np.array([1.0, 3.0])))
    4.0
    """

    project: Callable[[Array], ArrayLike]
    separable = False

    def __post_init__(self) -> None:
        if not callable(self.project):
            raise TypeError(f"project must be callable, got {self.project!r}")

    def value(self, t: ArrayLike) -> Array:
        return self.evaluate(as_double(t))[0]

    def derivative(self, t: ArrayLike) -> Array:
        t = as_double(t)
        device = Device.of(t)
        copy = device.xp.asarray(t, copy=True)  # Many projections work in place.
        nearest = device.put(cast(Array, self.project(copy)))
        return t - fitted("the result of project", nearest, t.shape)

    def evaluate(self, t: Array) -> tuple[Array, Array, Curvature]:
        excess = self.derivative(t)
        return 0.5 * namespace_of(excess).sum(abs(excess) ** 2), excess, 1.0
