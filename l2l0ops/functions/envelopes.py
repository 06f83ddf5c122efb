"""Smooth stand-ins for functions with kinks."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from l2l0ops._arrays import Array, Device, flat, is_complex, namespace_of
from l2l0ops._validation import positive
from l2l0ops.functions.base import Curvature, Function, as_double, fitted


@dataclass(frozen=True)
class SmoothMax(Function):
    """ρ ln Σ exp(z/ρ), which tends to the largest element of z as ρ → 0.

    Parameters
    ----------
    rho
        ρ, in the units of z.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> round(float(lo.SmoothMax(0.1).value([1.0, 3.0, 2.0])), 3)
    3.0
    """

    rho: float
    separable = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "rho", positive("rho", self.rho))

    def value(self, t: ArrayLike) -> Array:
        return self.evaluate(as_double(t))[0]

    def derivative(self, t: ArrayLike) -> Array:
        return self.evaluate(as_double(t))[1]

    def curvature(self, t: ArrayLike) -> Curvature:
        return self.lipschitz

    @property
    def lipschitz(self) -> float:
        # Böhning's bound on the Hessian diag(p) − ppᵀ, and half of the usual 1/ρ.
        return 0.5 / self.rho

    def evaluate(self, t: Array) -> tuple[Array, Array, Curvature]:
        if is_complex(t):
            raise TypeError("SmoothMax needs real values, but Op x - y is complex")
        xp = namespace_of(t)
        largest = xp.max(t)  # With this taken out, nothing overflows.
        shares = xp.exp((t - largest) / self.rho)
        total = xp.sum(shares)
        return largest + self.rho * xp.log(total), shares / total, self.lipschitz


class Proximable(Protocol):
    """A convex function with its proximal map, as PyProximal's are."""

    def __call__(self, x: Array, /) -> float | bool: ...

    def prox(self, x: Array, tau: float, /) -> Array: ...


@dataclass(frozen=True)
class InfConvolution(Function):
    """min over p of f(p) + ρ‖z − p‖²/2: the Moreau envelope of a convex function f.

    Parameters
    ----------
    function
        f, as an object with ``function(p)`` and ``function.prox(z, tau)`` on flat arrays,
        such as PyProximal's. A boolean value marks the indicator of a set.
    rho
        The Lipschitz constant of the gradient. The envelope tends to f as ρ grows.

    Examples
    --------
    The envelope of the l1 norm is Huber's function:

    >>> import numpy as np
    >>> import pyproximal
    >>> import l2l0ops as lo
    >>> float(lo.InfConvolution(pyproximal.L1()).value(np.array([0.5, 3.0])))
    2.625
    """

    function: Proximable
    rho: float = 1.0
    separable = False

    def __post_init__(self) -> None:
        if not (callable(self.function) and callable(getattr(self.function, "prox", None))):
            raise TypeError(
                f"function must be callable and have a method prox(z, tau), got {self.function!r}"
            )
        object.__setattr__(self, "rho", positive("rho", self.rho))

    def value(self, t: ArrayLike) -> Array:
        return self.evaluate(as_double(t))[0]

    def derivative(self, t: ArrayLike) -> Array:
        return self.evaluate(as_double(t))[1]

    def curvature(self, t: ArrayLike) -> Curvature:
        return self.rho

    def evaluate(self, t: Array) -> tuple[Array, Array, Curvature]:
        device = Device.of(t)
        nearest = device.put(
            self.function.prox(device.xp.asarray(flat(t), copy=True), 1 / self.rho)
        )
        gap = t - fitted("the result of prox", nearest, t.shape)
        inner = self.function(nearest)
        if isinstance(inner, bool | np.bool_):  # An indicator is zero at its own projection.
            inner = 0.0
        return inner + 0.5 * self.rho * device.xp.sum(abs(gap) ** 2), self.rho * gap, self.rho

    @property
    def lipschitz(self) -> float:
        return self.rho
