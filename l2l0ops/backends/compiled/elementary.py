"""exp and log for compiled loops.

They are branch-free approximations, because a call into the C library would make a loop run one
element at a time.
"""

import math
from collections.abc import Sequence

from l2l0ops._compile.loops import Lanes
from l2l0ops.functions.elementary import log_one_plus, minimum, one_minus_decay

_LN2 = math.log(2)
# Enough terms for the rounding error of each type, by its size in bytes.
_PADE_DEGREE = {4: 3, 8: 5}
_ATANH_TERMS = {4: 5, 8: 10}


@one_minus_decay.register
def _one_minus_decay(x: Lanes) -> tuple[Lanes, Lanes]:
    x = minimum(40.0, x)  # exp(-40) is already lost beside 1.
    octaves = (x * (-1 / _LN2)).rounded()
    rest = x + octaves * _LN2
    power = octaves.power_of_two()
    twice_odd, bottom = _pade(rest)
    return (1.0 - power).times(bottom) + power.times(twice_odd), bottom


@log_one_plus.register
def _log_one_plus(x: Lanes) -> Lanes:
    # 1 + x = 2^octaves * (1 + rest), with 1 + rest between 1/√2 and √2.
    octaves = ((1.0 + x) * math.sqrt(0.5)).exponent() + 1.0
    inverse_power = (2.0 - octaves).power_of_two() / 4.0  # The largest x make it subnormal.
    rest = x * inverse_power + (inverse_power - 1.0)
    ratio = rest / (2.0 + rest)
    series = [2 / (2 * n + 1) for n in range(_ATANH_TERMS[x.dtype.itemsize])]
    return octaves * _LN2 + ratio * _polynomial(series, ratio * ratio)


def _pade(x: Lanes) -> tuple[Lanes, Lanes]:
    """1 − exp(−x) for a small x, as a numerator and a denominator.

    Padé's exp(−x) = (even − odd) / (even + odd) takes half the products of Taylor's series.
    """
    degree = _PADE_DEGREE[x.dtype.itemsize]
    square = x.times(x)
    terms = [math.comb(degree, k) / math.perm(2 * degree, k) for k in range(degree + 1)]
    twice_odd = x.times(_polynomial([2 * term for term in terms[1::2]], square))
    return twice_odd, _polynomial(terms[::2], square) + 0.5 * twice_odd


def _polynomial(coefficients: Sequence[Lanes | float], x: Lanes) -> Lanes:
    """Σ coefficients[n]·xⁿ by Estrin's scheme, whose steps do not wait for each other."""
    pairs = [low + high * x for low, high in zip(*[iter(coefficients)] * 2, strict=False)]
    if len(coefficients) == 2:
        return pairs[0]
    return _polynomial([*pairs, *coefficients[2 * len(pairs) :]], x * x)
