"""Checks on arguments. Every error names the argument and quotes the bad value."""

import importlib
import math
import numbers
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from l2l0ops._arrays import Array, to_host


def real_number(name: str, value: object, *, allow_infinite: bool = False) -> float:
    """Return ``value`` as a float, refusing NaN, booleans, text and arrays."""
    if getattr(value, "ndim", None) == 0:
        value = to_host(cast(Array, value)).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if math.isnan(value) or (math.isinf(value) and not allow_infinite):
        raise ValueError(f"{name} must be finite, got {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return ``value`` as a finite float above zero."""
    number = real_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return number


def non_negative(name: str, value: object) -> float:
    """Return ``value`` as a finite float of at least zero."""
    number = real_number(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return number


def integer(name: str, value: object, *, minimum: int | None = None) -> int:
    """Return ``value`` as an int of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if minimum is not None and int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def array_shape(name: str, value: object) -> tuple[int, ...]:
    """Return a length, or a sequence of lengths, as a tuple of positive ints."""
    lengths = (
        tuple(value) if isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0 else (value,)
    )
    if not lengths:
        raise ValueError(f"{name} must have at least one axis, got {value!r}")
    return tuple(integer(f"each length in {name}", length, minimum=1) for length in lengths)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def float_array(
    name: str, value: object, *, allow_complex: bool = False, allow_non_finite: bool = False
) -> NDArray[Any]:
    """Return ``value`` as a C-ordered floating-point array in native byte order.

    Single precision stays single, and everything else becomes double. Masked samples
    count as NaN. The result may share memory with ``value``, so never write to it.
    """
    try:
        array = to_host(cast(Array, value))
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        found = repr(value) if array.ndim == 0 else f"dtype {array.dtype}"
        raise TypeError(f"{name} must hold {'' if allow_complex else 'real '}numbers, got {found}")
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    if array.dtype.kind == "c":
        dtype = "complex64" if array.itemsize == 8 else "complex128"
    else:
        dtype = "float32" if array.dtype.kind == "f" and array.itemsize <= 4 else "float64"
    array = np.asarray(array, dtype=dtype, order="C")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    if not allow_non_finite:
        refuse_where(name, array, ~np.isfinite(array), "must be finite")
    return array


def refuse_where(name: str, array: NDArray[Any], bad: NDArray[np.bool_], rule: str) -> None:
    """Raise if any element is ``bad``, quoting the first and counting them all."""
    if not bad.any():
        return
    if array.ndim == 0:
        raise ValueError(f"{name} {rule}, got {array}")
    first = tuple(int(index) for index in np.unravel_index(np.argmax(bad), array.shape))
    raise ValueError(
        f"{name} {rule}, got {array[first]} at index {first} "
        f"({np.count_nonzero(bad)} of {array.size} values)"
    )


def import_extra(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which could not be imported ({error}). "
            f'In the l2l0ops checkout, run: pip install ".[{extra}]"'
        ) from error
