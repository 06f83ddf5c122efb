"""A potential of a bank's responses, evaluated row by row while they are in the cache.

The taps hold 1/δ, so the potential always has δ = 1. With c = weight·ψ′(t)/t at the point, the
majorant's matrix is A = Σ Fₖᵀ cₖ Fₖ, and the gradient is A times the point itself.
"""

from collections.abc import Callable

import numpy as np
from numba import prange

from l2l0ops._compile.jit import Kernel, helper
from l2l0ops._compile.simd import LANES, fma, full_like, lane, load, store
from l2l0ops._compile.tracing import traced
from l2l0ops.backends.compiled import elementary  # noqa: F401 (exp and log for `Lanes`)
from l2l0ops.functions.elementary import Numbers
from l2l0ops.functions.formulas import cauchy, geman_mcclure, huber, hyperbolic, tanh, tukey, welsch
from l2l0ops.operators.bank_rows import Floats, Rows, add_adjoint, band_count, in_band, respond

Formula = Callable[[Numbers, Numbers], tuple[Numbers, Numbers]]


def potentials() -> tuple[Formula, ...]:
    """Those that the kernels know, by number. The cache of compiled code finds them here."""
    return cauchy, hyperbolic, huber, geman_mcclure, welsch, tanh, tukey


@traced(cases=len(potentials()))
def _potential(number: int, square: Numbers) -> tuple[Numbers, Numbers]:
    """ψ(t) and ψ′(t)/t."""
    return potentials()[number](square, 1.0)


@helper
def _total(vector: Numbers) -> float:
    total = 0.0
    for index in range(LANES):
        total += lane(vector, index)
    return total


@helper
def _curvatures(
    responses: Floats, rows: Rows, number: int, weights: Floats, row: int, out: Floats
) -> tuple[float, float]:
    """Store c for one row's (channel, filter, place) ``responses``. Return the sums of ψ and c.

    ``weights`` is (filter, row, column), with length 1 where they are all alike, and ends in zeros.
    """
    cost = stiffness = 0.0
    for k in range(rows.adjoint_taps.shape[1]):
        own = weights[min(k, len(weights) - 1), min(row, weights.shape[1] - 1)]
        costs = curvatures = full_like(out, 0)
        for p in range(0, len(own), LANES):
            at = k * rows.pitch + rows.margin + p
            square = full_like(out, 0)
            for channel in range(len(responses)):
                response = load(responses[channel], at)
                square = fma(response, response, square)
            value, ratio = _potential(number, square)
            weight = load(own, p)
            costs = fma(weight, value, costs)
            curvatures += weight * ratio
            store(out, at, weight * ratio)
        cost += _total(costs)
        stiffness += _total(curvatures)
    return cost, stiffness


@Kernel
def bend(
    point: Floats,
    vector: Floats,
    is_point: bool,
    rows: Rows,
    number: int,
    weights: Floats,
    parity: int,
    out: Floats,
    totals: Floats,
) -> None:
    """Add A·vector to ``out``, for the even or the odd bands. Add their sums to ``totals``."""
    channels = rows.starts.shape[1]
    for half in prange((band_count(rows) + 1 - parity) // 2):
        band = 2 * half + parity
        copies = np.zeros((2, len(rows.adjoint_taps), rows.pitch), weights.dtype)
        responses = np.zeros((channels, len(rows.taps), rows.pitch), weights.dtype)
        curvatures = np.zeros((len(rows.taps), rows.pitch), weights.dtype)
        for row in in_band(rows, band):
            for channel in range(channels):
                respond(point, rows, rows.starts[row, channel], copies[0], responses[channel])
            cost, stiffness = _curvatures(responses, rows, number, weights, row, curvatures)
            totals[band, 0] += cost
            totals[band, 1] += stiffness
            for channel in range(channels):
                starts, own = rows.starts[row, channel], responses[channel]
                if not is_point:
                    respond(vector, rows, starts, copies[0], own)
                for at in range(0, own.size, LANES):
                    store(own, at, load(own, at) * load(curvatures, at))
                add_adjoint(own, rows, starts, copies[1], out)


@Kernel
def gram(
    vectors: tuple[Floats, ...], rows: Rows, number: int, weights: Floats, totals: Floats
) -> None:
    """Add each band's vᵢᵀA vⱼ to the lower triangle of its ``totals``. The point comes first."""
    channels = rows.starts.shape[1]
    count = totals.shape[1]
    for band in prange(band_count(rows)):
        copies = np.zeros((len(rows.adjoint_taps), rows.pitch), weights.dtype)
        responses = np.zeros((count, channels, len(rows.taps), rows.pitch), weights.dtype)
        curvatures = np.zeros((len(rows.taps), rows.pitch), weights.dtype)
        for row in in_band(rows, band):
            _respond_all(vectors, rows, row, copies, responses)
            _curvatures(responses[0], rows, number, weights, row, curvatures)
            for i in range(1, count):
                for j in range(i + 1):
                    totals[band, i, j] += _weighted_dot(curvatures, responses[i], responses[j])


@helper
def _respond_all(
    vectors: tuple[Floats, ...], rows: Rows, row: int, copies: Floats, responses: Floats
) -> None:
    for i in range(len(responses)):
        for channel in range(responses.shape[1]):
            respond(vectors[i], rows, rows.starts[row, channel], copies, responses[i, channel])


@helper
def _weighted_dot(weights: Floats, a: Floats, b: Floats) -> float:
    total = full_like(weights, 0)
    for channel in range(len(a)):
        for at in range(0, weights.size, LANES):
            total = fma(load(weights, at) * load(a[channel], at), load(b[channel], at), total)
    return _total(total)
