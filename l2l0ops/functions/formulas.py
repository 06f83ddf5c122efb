"""The stock potentials, written once for arrays and for compiled kernels.

Each takes t² and δ, and returns ψ(t) and ψ′(t)/t. None has a branch, so that loops over them
vectorise, and none subtracts nearly equal numbers, so that ψ stays accurate for t ≪ δ.
"""

from l2l0ops.functions.elementary import (
    Numbers,
    log_one_plus,
    maximum,
    minimum,
    one_minus_decay,
    sqrt,
)


def quadratic(square: Numbers, delta: Numbers) -> tuple[Numbers, Numbers]:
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
