"""The stock potentials. Each is quadratic for t ≪ δ and grows more slowly beyond δ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from l2l0ops._arrays import Array
from l2l0ops._ranks import is_distributed
from l2l0ops._validation import float_array, non_negative, positive, refuse_where
from l2l0ops.functions import formulas
from l2l0ops.functions.base import Curvature, Function, Potential, as_double, broadcast, frozen
from l2l0ops.functions.elementary import Numbers


def _checked_deltas(given: ArrayLike) -> float | Array:
    if not (
        isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0 or is_distributed(given)
    ):
        return _checked_delta(given)
    deltas = float_array("delta", given)
    is_bad = (as_double(deltas) < 1e-100) | (as_double(deltas) > 1e100)
    refuse_where("delta", deltas, is_bad, "must be positive, between 1e-100 and 1e100")
    return frozen(deltas, given)


def _checked_delta(value: object) -> float:
    delta = positive("delta", value)
    if not 1e-100 <= delta <= 1e100:  # Its square must leave room in double precision.
        raise ValueError(f"delta must lie between 1e-100 and 1e100, got {value}")
    return delta


@dataclass(frozen=True)
class StockPotential(Potential):
    """A potential given by one of the formulas that the kernels also know."""

    delta: float | Array
    formula: ClassVar[Callable[[Numbers, Numbers], tuple[Numbers, Numbers]]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", _checked_deltas(self.delta))

    def __repr__(self) -> str:
        shown = repr(self.delta) if isinstance(self.delta, float) else f"<shape {self.delta.shape}>"
        return f"{type(self).__name__}(delta={shown})"

    def value(self, t: ArrayLike) -> Array:
        return self._value_and_ratio(t)[0]

    def derivative(self, t: ArrayLike) -> Array:
        return self._value_and_ratio(t)[1] * as_double(t)

    @property
    def lipschitz(self) -> float:
        return float(np.max(self.curvature(np.zeros(np.shape(self.delta)))))  # type: ignore[arg-type]

    def _value_and_ratio(self, t: ArrayLike) -> tuple[Array, Array]:
        t = as_double(t)
        delta = self.delta
        if not isinstance(delta, float):
            delta = as_double(broadcast("delta", delta, t.shape))
        return type(self).formula(abs(t) ** 2, delta)

    def check_argument(self, shape: tuple[int, ...], *, is_norm: bool) -> None:
        if not isinstance(self.delta, float):
            broadcast("delta", self.delta, shape)

    def evaluate(self, t: Array) -> tuple[Array, Array, Curvature]:
        if type(self) not in STOCK_POTENTIALS:  # A subclass may have changed any of the three.
            return super().evaluate(t)
        value, ratio = self._value_and_ratio(t)
        return value, ratio * t, ratio


class Hyperbolic(StockPotential):
    """√(1 + t²/δ²) − 1: convex, and a smooth stand-in for abs(t)/δ.

    Parameters
    ----------
    delta
        δ, in the units of t: a number, or an array with one for each summand.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.Hyperbolic(1.0).value([0, 1, 10]).round(3)
    array([0.   , 0.414, 9.05 ])
    """

    formula = formulas.hyperbolic


class Huber(StockPotential):
    """t²/2 up to δ, then δ(abs(t) − δ/2): convex.

    Parameters
    ----------
    delta
        δ, in the units of t: a number, or an array with one for each summand.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.Huber(1.0).value([0, 1, 10]).round(3)
    array([0. , 0.5, 9.5])
    """

    formula = formulas.huber


class Cauchy(StockPotential):
    """ln(1 + t²/δ²): nonconvex and unbounded.

    Parameters
    ----------
    delta
        δ, in the units of t: a number, or an array with one for each summand.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.Cauchy(1.0).value([0, 1, 10]).round(3)
    array([0.   , 0.693, 4.615])
    """

    formula = formulas.cauchy


class GemanMcClure(StockPotential):
    """t² / (2δ² + t²): an l2-l0 potential, which rises to 1.

    Parameters
    ----------
    delta
        δ, in the units of t: a number, or an array with one for each summand.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.GemanMcClure(1.0).value([0, 1, 10]).round(3)
    array([0.   , 0.333, 0.98 ])
    """

    formula = formulas.geman_mcclure


class Welsch(StockPotential):
    """1 − exp(−t²/(2δ²)): an l2-l0 potential, which rises to 1.

    Parameters
    ----------
    delta
        δ, in the units of t: a number, or an array with one for each summand.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.Welsch(1.0).value([0, 1, 10]).round(3)
    array([0.   , 0.393, 1.   ])
    """

    formula = formulas.welsch


class Tanh(StockPotential):
    """tanh(t²/(2δ²)): an l2-l0 potential, which rises to 1.

    Parameters
    ----------
    delta
        δ, in the units of t: a number, or an array with one for each summand.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.Tanh(1.0).value([0, 1, 10]).round(3)
    array([0.   , 0.462, 1.   ])
    """

    formula = formulas.tanh


class Tukey(StockPotential):
    """1 − (1 − t²/(6δ²))³ up to √6 δ, then 1: an l2-l0 potential.

    Parameters
    ----------
    delta
        δ, in the units of t: a number, or an array with one for each summand.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.Tukey(1.0).value([0, 1, 10]).round(3)
    array([0.   , 0.421, 1.   ])
    """

    formula = formulas.tukey


STOCK_POTENTIALS = (Hyperbolic, Huber, Cauchy, GemanMcClure, Welsch, Tanh, Tukey)


class _ForEvaluation(Function):
    differentiable = False

    def derivative(self, t: ArrayLike) -> Array:
        raise not_differentiable(self)

    def curvature(self, t: ArrayLike) -> Curvature:
        raise not_differentiable(self)


def not_differentiable(function: Function) -> ValueError:
    return ValueError(
        f"function {function!r} is not differentiable, so it can only be evaluated. "
        "Minimise a smooth stand-in such as GemanMcClure, Welsch, Tanh or Tukey"
    )


@dataclass(frozen=True)
class TruncatedQuadratic(_ForEvaluation):
    """min(t²/(2δ²), 1). It has a kink, so it serves for evaluation only.

    Parameters
    ----------
    delta
        δ, in the units of t.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.TruncatedQuadratic(1.0).value([0, 1, 10])
    array([0. , 0.5, 1. ])
    """

    delta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", _checked_delta(self.delta))

    def value(self, t: ArrayLike) -> Array:
        return np.minimum(abs(as_double(t)) ** 2 / (2 * self.delta**2), 1.0)


@dataclass(frozen=True)
class L0(_ForEvaluation):
    """1 where abs(t) exceeds ``threshold``, else 0: the limit of l2-l0 potentials as δ → 0.

    With groups it counts the nonzero groups, which gives the block l0 cost F₀. It serves for
    evaluation only.

    Parameters
    ----------
    threshold
        The largest size that counts as zero.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.L0(0.1).value([0.05, -3.0])
    array([0., 1.])
    """

    threshold: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", non_negative("threshold", self.threshold))

    def value(self, t: ArrayLike) -> Array:
        return (np.abs(as_double(t)) > self.threshold).astype(float)
