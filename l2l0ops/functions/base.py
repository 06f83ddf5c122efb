"""What the solver needs to know about a function."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._arrays import Array, Device, dtype_of, is_foreign, namespace_of, reshaped, size_of
from l2l0ops._origin import origin_of, remembering
from l2l0ops._ranks import communicator_of, together
from l2l0ops._validation import float_array, refuse_where
from l2l0ops.functions.elementary import maximum

Curvature = float | NDArray[Any] | Callable[[NDArray[Any]], NDArray[Any]]
"""A multiple of the identity, a diagonal, or the product with a symmetric matrix."""


class Function(ABC):
    """A differentiable function φ with a quadratic majorant at every point.

    The curvature c(t) must satisfy, for every s,

        φ(s) ≤ φ(t) + φ′(t)(s − t) + c(t)(s − t)²/2.

    The smaller c is, the longer the solver's steps. :func:`check_gradient` and
    :func:`check_majorant` test a subclass.

    Attributes
    ----------
    separable
        True if the function acts on each element alone. Otherwise it sees all of
        ``Op x - y`` at once, and ``value`` returns one number.
    differentiable
        False for a function that can be evaluated but not minimised by the solver.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> class Softplus(lo.Function):
    ...     def value(self, t):
    ...         return np.logaddexp(0, t)
    ...     def derivative(self, t):
    ...         return 0.5 + 0.5 * np.tanh(t / 2)
    ...     def curvature(self, t):
    ...         return 0.25
    >>> lo.check_gradient(Softplus())
    >>> lo.check_majorant(Softplus())
    """

    separable: ClassVar[bool] = True
    differentiable: ClassVar[bool] = True

    @abstractmethod
    def value(self, t: ArrayLike) -> Any:
        """φ(t), for each element of ``t``."""

    @abstractmethod
    def derivative(self, t: ArrayLike) -> Any:
        """φ′(t), with the shape of ``t``."""

    @abstractmethod
    def curvature(self, t: ArrayLike) -> Curvature:
        """The curvature of a majorant that touches φ at ``t``."""

    def evaluate(self, t: NDArray[Any]) -> tuple[Any, Any, Curvature]:
        """The value, derivative and curvature. Override it when they share work."""
        return self.value(t), self.derivative(t), self.curvature(t)

    @property
    def lipschitz(self) -> float | None:
        """A Lipschitz constant of φ′, or None if none is known."""
        return None

    def check_argument(self, shape: tuple[int, ...], *, is_norm: bool) -> None:  # noqa: B027
        """Raise if the function cannot take an argument of this shape.

        ``is_norm`` says that t will be a modulus or the norm of a group. The majorant then
        also needs φ′(t) ≤ c(t)·t.
        """


class Potential(Function):
    """An even, increasing function for which ψ(√·) is concave.

    Its tightest majorant has the curvature ψ′(t)/t, so a subclass gives only ``value`` and
    ``derivative``.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> class Fair(lo.Potential):
    ...     def value(self, t):
    ...         return np.abs(t) - np.log1p(np.abs(t))
    ...     def derivative(self, t):
    ...         return t / (1 + np.abs(t))
    >>> Fair().curvature(np.array([0.0, 1.0]))
    array([1. , 0.5])
    """

    def curvature(self, t: ArrayLike) -> Curvature:
        size = abs(as_double(t))
        # Far below any scale in use, yet its square does not underflow.
        size = maximum(size, 1e-120 if dtype_of(size).itemsize == 8 else 1e-18)
        return self.derivative(size) / size


def as_double(t: ArrayLike) -> NDArray[Any]:
    """``t`` in double precision, real or complex, or as near to it as its device allows."""
    if is_foreign(t):
        array = cast(Array, t)
        return Device.of(array).put(array, np.promote_types(dtype_of(array), np.float64))
    t = np.asarray(t)
    return t.astype(np.promote_types(t.dtype, np.float64), copy=False)


def local_dot(a: Array, b: Array) -> float:
    """Re⟨a, b⟩, summed in double precision where the device has it."""
    a = as_double(a)
    b = as_double(b)
    if isinstance(a, np.ndarray):
        return float(np.einsum("i,i", a.conj(), b).real)  # Unlike `vdot`, it wakes no threads.
    xp = Device.of(a).xp
    if "c" in (dtype_of(a).kind, dtype_of(b).kind):
        return complex(xp.sum(xp.conj(a + 0j) * b)).real
    return float(xp.sum(a * b))


def frozen(array: NDArray[Any], given: object = None) -> NDArray[Any]:
    """A read-only copy, so that later edits by the caller cannot change a problem.

    It remembers the labels and the device of what it was ``given`` as.
    """
    owner = _owner(array)
    is_safe = owner.flags.owndata and not (array.flags.writeable or owner.flags.writeable)
    if not (is_safe and (owner is array or array.flags.c_contiguous)):
        array = sealed(array.copy())
    return remembering(array, origin_of(given))


def sealed(array: NDArray[Any]) -> NDArray[Any]:
    """An array of our own, made read-only, so that `frozen` need not copy it."""
    array.flags.writeable = _owner(array).flags.writeable = False
    return array


def _owner(array: NDArray[Any]) -> NDArray[Any]:
    return array.base if isinstance(array.base, np.ndarray) else array


def measurements(name: str, given: ArrayLike) -> Array:
    """A function's own copy of data that cannot be negative."""
    with together(communicator_of(given)):
        values = float_array(name, given)
        refuse_where(name, values, values < 0, "must not be negative")
    return frozen(values, given)


def arrays_of(function: Function) -> dict[str, Array]:
    """A function's parameters that have a value for each element."""
    attributes = getattr(function, "__dict__", {}).items()
    return {name: each for name, each in attributes if isinstance(each, np.ndarray) and each.ndim}


def with_arrays(function: Function, transform: Callable[[str, Array], Array]) -> Function:
    """``function``, or a copy in which ``transform(name, array)`` has replaced its arrays."""
    arrays = arrays_of(function)
    changed = {name: transform(name, array) for name, array in arrays.items()}
    if all(changed[name] is array for name, array in arrays.items()):
        return function
    function = copy.copy(function)
    vars(function).update(changed)
    return function


def fitted(name: str, array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """``array`` as ``shape``, where one of them may be flat. Other reshapes hide mistakes."""
    shape = tuple(shape)
    if array.shape == shape:
        return array
    if size_of(array) == np.prod(shape) and (array.ndim == 1 or len(shape) <= 1):
        return reshaped(array, shape)
    hint = "; is it transposed?" if array.shape == shape[::-1] else ""
    raise ValueError(f"{name} must have shape {shape}, got {array.shape}{hint}")


def broadcast(name: str, array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """Like :func:`fitted`, but a number or an axis of length one is repeated."""
    if array.ndim == 0 or (
        array.ndim == len(shape)
        and all(have in (1, want) for have, want in zip(array.shape, shape, strict=True))
    ):
        return namespace_of(array).broadcast_to(array, shape)
    return fitted(name, array, shape)
