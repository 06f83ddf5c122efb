"""Soft constraints: half the squared distance to a convex set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._validation import float_array, refuse_where
from l2l0ops.functions.base import Curvature, Function, as_double, broadcast, fitted, frozen


class _Distance(Function):
    # φ′(t)/t is zero inside the set, and would not majorise a step that leaves it.
    def curvature(self, t: ArrayLike) -> Curvature:
        return 1.0

    @property
    def lipschitz(self) -> float:
        return 1.0


@dataclass(frozen=True, eq=False)
class Box(_Distance):
    """Half the squared distance from t to the interval [lower, upper].

    Each bound is a number or an array. None or an infinite value leaves that side open.
    """

    lower: Any = None
    upper: Any = None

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

    def value(self, t: ArrayLike) -> Any:
        return 0.5 * self.derivative(t) ** 2

    def derivative(self, t: ArrayLike) -> Any:
        t = as_double(t)
        return t - np.clip(t, *self._bounds(t.shape))

    def check_argument(self, shape: tuple[int, ...], *, is_norm: bool) -> None:
        upper = self._bounds(shape)[1]
        if is_norm:
            refuse_where("upper", upper, upper < 0, "must not be negative for a norm or modulus")

    def _bounds(self, shape: tuple[int, ...]) -> tuple[NDArray[Any], NDArray[Any]]:
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        return broadcast("lower", lower, shape), broadcast("upper", upper, shape)


@dataclass(frozen=True)
class SquaredDistance(_Distance):
    """‖z − project(z)‖²/2, half the squared distance to a closed convex set.

    Parameters
    ----------
    project
        Takes an array of shape ``Op.dimsd`` and returns the nearest point of the set.
    """

    project: Callable[[NDArray[Any]], ArrayLike]
    separable = False

    def __post_init__(self) -> None:
        if not callable(self.project):
            raise TypeError(f"project must be callable, got {self.project!r}")

    def value(self, t: ArrayLike) -> Any:
        return self.evaluate(as_double(t))[0]

    def derivative(self, t: ArrayLike) -> Any:
        t = as_double(t)
        nearest = np.asarray(self.project(t.copy()))  # Many projections work in place.
        return t - fitted("the result of project", nearest, t.shape)

    def evaluate(self, t: NDArray[Any]) -> tuple[Any, Any, Curvature]:
        excess = self.derivative(t)
        return 0.5 * np.sum(np.abs(excess) ** 2), excess, 1.0
