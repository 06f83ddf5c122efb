"""The stock functions, written once for arrays and for compiled kernels.

A potential takes t² and δ, and returns ψ(t) and ψ′(t)/t. The others are *signed*: they take t and
their parameters, and return the value, the derivative and a curvature. None has a branch, so that
loops over them vectorise, and none subtracts nearly equal numbers, so that ψ stays accurate for
t ≪ δ.
"""

from l2l0ops.functions.elementary import (
    Numbers,
    clip,
    log_one_plus,
    maximum,
    minimum,
    one_minus_decay,
    sqrt,
    where,
)

# The transmitted mean is exact up to the exponential of this, times the flat or the counts.
BRIGHTEST = 8.0

_Signed = tuple[Numbers, Numbers, Numbers]


def quadratic(square: Numbers) -> tuple[Numbers, Numbers]:
    return 0.5 * square, 1.0


def hyperbolic(square: Numbers, delta: Numbers) -> tuple[Numbers, Numbers]:
    scale = 1.0 / (delta * delta)
    root = sqrt(1.0 + scale * square)
    return scale * square / (root + 1.0), scale / root


def huber(square: Numbers, delta: Numbers) -> tuple[Numbers, Numbers]:
    size = sqrt(square)
    inner = minimum(size, delta)
    return inner * (size - 0.5 * inner), delta / maximum(size, delta)


def cauchy(square: Numbers, delta: Numbers) -> tuple[Numbers, Numbers]:
    scale = 1.0 / (delta * delta)
    return log_one_plus(scale * square), 2.0 * scale / (1.0 + scale * square)


def geman_mcclure(square: Numbers, delta: Numbers) -> tuple[Numbers, Numbers]:
    scale = 0.5 / (delta * delta)
    inverse = 1.0 / (1.0 + scale * square)
    return scale * square * inverse, 2.0 * scale * inverse * inverse


def welsch(square: Numbers, delta: Numbers) -> tuple[Numbers, Numbers]:
    scale = 0.5 / (delta * delta)
    top, bottom = one_minus_decay(scale * square)
    value = top / bottom
    return value, 2.0 * scale * (1.0 - value)


def tanh(square: Numbers, delta: Numbers) -> tuple[Numbers, Numbers]:
    scale = 1.0 / (delta * delta)
    top, bottom = one_minus_decay(scale * square)
    value = top / (2.0 * bottom - top)
    return value, scale * (1.0 - value * value)


def tukey(square: Numbers, delta: Numbers) -> tuple[Numbers, Numbers]:
    scale = 1.0 / (6.0 * delta * delta)
    used = minimum(scale * square, 1.0)
    return used * (3.0 + used * (used - 3.0)), 6.0 * scale * (1.0 - used) * (1.0 - used)


def box(t: Numbers, lower: Numbers, upper: Numbers) -> _Signed:
    excess = t - clip(t, lower, upper)
    return 0.5 * excess * excess, excess, where((excess > 0.0) | (excess < 0.0), 1.0, 0.0 * t)


def amplitude(t: Numbers, measured: Numbers) -> _Signed:
    # At zero either sign would do. Taking one keeps a start at zero from being a solution.
    excess = where(t < 0.0, t + measured, t - measured)
    return 0.5 * excess * excess, excess, 1.0


def poisson(t: Numbers, counts: Numbers, floor: Numbers) -> _Signed:
    knee = floor * maximum(counts, 1.0)
    above = maximum(t, knee)
    ratio = counts / above
    logarithm = log_one_plus((above - counts) / where(counts > 0.0, counts, 1.0))
    value = (t - counts) - counts * logarithm - ratio * (t - above)
    # The larger of the second derivative and its mean over the counts. The latter steps from any t
    # to n, where Newton's method would overshoot. It fades along the tangent below the knee.
    fading = maximum(2.0 * (knee - t) / knee, 1.0)
    curvature = maximum(ratio, minimum(counts, 1.0)) / (above * fading)

    empty = maximum(1.0 - counts, 0.0)  # The share of the term t that is rounded into |t|.
    outer = maximum(maximum(t, -t), knee)
    value = value + empty * (0.5 * (outer + t * t / outer) - t)
    return value, (1.0 - ratio) + empty * (t / outer - 1.0), curvature + empty / outer


def transmission(t: Numbers, counts: Numbers, best: Numbers) -> _Signed:
    """``best`` is the t at which the mean equals the counts, or 1 where there are none."""
    reference = where(counts > 0.0, counts, 1.0)
    excess = t - best
    above = maximum(-BRIGHTEST - maximum(best, 0.0), excess)
    top, bottom = one_minus_decay(above)
    loss = reference * (top / bottom)
    mean = reference - loss
    beyond = excess - above
    slope = (counts - reference) + loss
    value = (reference - counts) + (counts * above - loss) + beyond * (slope + 0.5 * mean * beyond)
    # Where the mean is far below the counts, Newton's method would overshoot.
    return value, slope + mean * beyond, maximum(mean, counts)
