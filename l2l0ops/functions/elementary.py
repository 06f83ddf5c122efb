"""exp and log for arrays and for compiled loops.

NumPy arrays get NumPy's functions. Loops get branch-free approximations, because a call into
the C library would make them run one element at a time.
"""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from l2l0ops._compile.loops import Lanes

_LN2 = math.log(2)
# Enough terms for the rounding error of each type, by its size in bytes.
_PADE_DEGREE, _ATANH_TERMS = {4: 3, 8: 5}, {4: 5, 8: 10}


def one_minus_decay(x: Any) -> tuple[Any, Any]:
    """1 − exp(−x) for x ≥ 0, as a numerator and a denominator, so that callers divide once."""
    if not isinstance(x, Lanes):
        return -np.expm1(-x), 1.0
    x = np.minimum(40.0, cast(Any, x))  # exp(-40) is already lost beside 1.
    octaves = (x * (-1 / _LN2)).rounded()
    rest, power = x + octaves * _LN2, octaves.power_of_two()
    # Padé's exp(-rest) = (even - odd) / (even + odd) takes half the products of Taylor's series.
    n, square = _PADE_DEGREE[x.dtype.itemsize], rest.times(rest)
    terms = [math.comb(n, k) / math.perm(2 * n, k) for k in range(n + 1)]
    twice_odd = rest.times(_polynomial([2 * term for term in terms[1::2]], square))
    bottom = _polynomial(terms[::2], square) + 0.5 * twice_odd
    return (1.0 - power).times(bottom) + power.times(twice_odd), bottom


def log_one_plus(x: Any) -> Any:
    """ln(1 + x) for x ≥ 0."""
    if not isinstance(x, Lanes):
        return np.log1p(x)
    # 1 + x = 2^octaves * (1 + rest), with 1 + rest between 1/√2 and √2.
    octaves = ((1.0 + x) * math.sqrt(0.5)).exponent() + 1.0
    inverse_power = (2.0 - octaves).power_of_two() / 4.0  # The largest x make it subnormal.
    rest = x * inverse_power + (inverse_power - 1.0)
    ratio = rest / (2.0 + rest)
    series = [2 / (2 * n + 1) for n in range(_ATANH_TERMS[x.dtype.itemsize])]
    return octaves * _LN2 + ratio * _polynomial(series, ratio * ratio)


def _polynomial(coefficients: Sequence[Any], x: Lanes) -> Any:
    """Σ coefficients[n]·xⁿ by Estrin's scheme, whose steps do not wait for each other."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [low + high * x for low, high in zip(*[iter(coefficients)] * 2, strict=False)]
    return _polynomial([*pairs, *coefficients[2 * len(pairs) :]], x * x)
