"""The operations, beyond arithmetic, that formulas are written in.

They take the arrays of any library, and whatever else answers to NumPy's functions. A backend may
register its own exponential and logarithm.
"""

from functools import singledispatch
from typing import Any, TypeAlias

import numpy as np

from l2l0ops._arrays import is_foreign, namespace_of

Numbers: TypeAlias = Any
"""A number, an array, or a backend's stand-in for one. They share operators, but no base class."""


def sqrt(x: Numbers) -> Numbers:
    return namespace_of(x).sqrt(x)


def minimum(a: Numbers, b: Numbers) -> Numbers:
    return _call("minimum", a, b)


def maximum(a: Numbers, b: Numbers) -> Numbers:
    return _call("maximum", a, b)


def clip(x: Numbers, lower: Numbers, upper: Numbers) -> Numbers:
    """A NaN in ``x`` stays."""
    return minimum(upper, maximum(lower, x))


def where(condition: Numbers, a: Numbers, b: Numbers) -> Numbers:
    """``a`` where the condition holds, and ``b`` elsewhere. One of them may be a number."""
    return namespace_of(condition).where(condition, *_alike(a, b))


@singledispatch
def one_minus_decay(x: Numbers) -> tuple[Numbers, Numbers]:
    """1 − exp(−x) for x > −80, as a numerator and a denominator, so that callers divide once."""
    return -namespace_of(x).expm1(-x), 1.0


@singledispatch
def log_one_plus(x: Numbers) -> Numbers:
    """ln(1 + x) for x > −1."""
    return namespace_of(x).log1p(x)


def _call(name: str, a: Numbers, b: Numbers) -> Numbers:
    a, b = _alike(a, b)
    return getattr(namespace_of(a), name)(a, b)


def _alike(a: Numbers, b: Numbers) -> tuple[Numbers, Numbers]:
    """Not every library takes a plain number beside an array."""
    if is_foreign(a) and np.isscalar(b):
        return a, namespace_of(a).full_like(a, b)
    if is_foreign(b) and np.isscalar(a):
        return namespace_of(b).full_like(b, a), b
    return a, b
