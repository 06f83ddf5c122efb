"""The inner loops for a parallel beam, which only add up shifted lines of pixels.

Measure t along the lines, in pixels. A ray is at t = m + φ, and the pixels of a line are at
t = m + q, for whole m and phases φ and q in [0, 1). Interpolating in a line's values g gives

    g[m] + (φ − q) (g[m] − g[m − 1]) + max(φ − q, 0) (g[m − 1] − 2 g[m] + g[m + 1]).

So a ray needs only the sums Σ g and Σ q g: over all the lines for the first two terms, and over
those with q < φ for the last. Lines and rays are therefore taken in order of phase. Each line is
added to the two sums, and each ray reads them when its turn comes. No pixel is looked up.

In both directions ``lines`` and ``rays`` are indices in order of phase, ``grid`` holds line ``i``
in row ``i + 1`` with zeros around it, and ``sums`` is room for the two sums.
"""

from typing import Any

import numpy as np

from l2l0ops._compile.jit import helper
from l2l0ops._compile.simd import LANES, fma, full_like, load, store
from l2l0ops.tomography.native.layout import Array, clear
from l2l0ops.tomography.native.window import FRACTION_BITS, ONE, fraction

#: The sums have this much room at either end, where the rays that miss a band are sent.
MARGIN = LANES

# Unsigned indices spare the test for negative ones.
_1, _2 = np.uint64(1), np.uint64(2)


@helper
def project_band(
    grid: Array, width: int, lines: Array, rays: Array, path: Any, sums: Array, cells: Array
) -> None:
    """Add some ``lines`` to the ``cells`` of a view.

    ``path`` is (start, slope, first, gap) in fixed point: line ``i`` begins at start + slope · i,
    and ray ``j`` is at first + gap · j.
    """
    start, slope, first, gap = path
    plain, weighted = sums[0], sums[1]
    clear(sums)
    n = 0
    for line in lines:
        at = start + slope * line
        while n < len(rays) and _phase(first + gap * rays[n]) <= _phase(at):
            m, phase = _place(first + gap * rays[n], plain)
            cells[rays[n]] += phase * _kink(plain, m) - _kink(weighted, m)
            n += 1
        _add_line(grid, width, line, at, plain, weighted)
    for ray in rays[n:]:
        m, phase = _place(first + gap * ray, plain)
        cells[ray] += phase * _kink(plain, m) - _kink(weighted, m)
    for j in range(len(rays)):
        m, phase = _place(first + gap * j, plain)
        cells[j] += plain[m + _1] + phase * _rise(plain, m) - _rise(weighted, m)


@helper
def collect_band(
    grid: Array, width: int, lines: Array, rays: Array, path: Any, sums: Array, cells: Array
) -> None:
    """The transpose of `project_band`: the same steps, backwards."""
    start, slope, first, gap = path
    plain, weighted = sums[0], sums[1]
    clear(sums)
    for j in range(len(rays)):
        m, phase = _place(first + gap * j, plain)
        plain[m + _1] += cells[j]
        _add_rise(plain, m, phase * cells[j])
        _add_rise(weighted, m, -cells[j])
    n = len(rays) - 1
    for line in lines[::-1]:
        at = start + slope * line
        while n >= 0 and _phase(first + gap * rays[n]) > _phase(at):
            m, phase = _place(first + gap * rays[n], plain)
            value = cells[rays[n]]
            _add_kink(plain, m, phase * value)
            _add_kink(weighted, m, -value)
            n -= 1
        _add_to_line(grid, width, line, at, plain, weighted)


@helper
def _add_line(grid: Array, width: int, line: int, at: int, plain: Array, weighted: Array) -> None:
    """The line is read askew, so that the sums, which are also written, stay aligned."""
    shift, phase = at >> FRACTION_BITS, full_like(grid, fraction(at, grid))
    m, source = shift & -LANES, (line + 1) * grid.shape[1] - (shift & (LANES - 1))
    x = 0
    while x < width + LANES - 1:
        values = load(grid, source + x)
        store(plain, m + x, load(plain, m + x) + values)
        store(weighted, m + x, fma(values, phase, load(weighted, m + x)))
        x += LANES


@helper
def _add_to_line(
    grid: Array, width: int, line: int, at: int, plain: Array, weighted: Array
) -> None:
    m, phase = at >> FRACTION_BITS, full_like(grid, fraction(at, grid))
    target = (line + 1) * grid.shape[1]
    x = 0
    while x < width:
        values = fma(load(weighted, m + x), phase, load(plain, m + x))
        store(grid, target + x, load(grid, target + x) + values)
        x += LANES


@helper
def _phase(position: int) -> int:
    return position & (ONE - 1)


@helper
def _place(position: int, sums: Array) -> tuple[Any, float]:
    """A ray's m − 1, kept within the sums, and its φ."""
    m = min(max((position >> FRACTION_BITS) - 1, 0), len(sums) - 3)
    return np.uint64(m), fraction(position, sums)


@helper
def _rise(sums: Array, m: Any) -> float:
    return sums[m + _1] - sums[m]


@helper
def _kink(sums: Array, m: Any) -> float:
    return _rise(sums, m + _1) - _rise(sums, m)


@helper
def _add_rise(sums: Array, m: Any, value: float) -> None:
    sums[m] -= value
    sums[m + _1] += value


@helper
def _add_kink(sums: Array, m: Any, value: float) -> None:
    sums[m] += value
    sums[m + _1] -= value + value
    sums[m + _2] += value
