"""Which lines and pixels a vector of rays meets, and where its window of values lies."""

from typing import Any

import numpy as np

from l2l0ops._compile.jit import helper
from l2l0ops._compile.lookup import REACH
from l2l0ops._compile.simd import LANES
from l2l0ops.tomography.native.layout import Array

# The window's position is tracked in fixed point, which keeps it off the busy vector units.
FRACTION_BITS = 42
ONE = 1 << FRACTION_BITS
LONGEST_AXIS = 1 << (62 - FRACTION_BITS)


@helper
def fixed_point(value: float) -> Any:
    """``value`` in units of ``1 / ONE``."""
    return np.int64(np.float64(value) * ONE)


@helper
def fraction(position: int, like: Array) -> float:
    """The part after the point of a `fixed_point` number, with the dtype of ``like``."""
    return like.dtype.type(position & (ONE - 1)) * like.dtype.type(1 / ONE)


@helper
def lane_bits(like: Array) -> int:
    """The bits after the point of a place in a window, in an integer as wide as ``like``."""
    return 26 if like.dtype.type(1 + 1e-10) == 1 else FRACTION_BITS


@helper
def usable_lanes(spacing: float) -> int:
    """How many lanes can read places ``spacing`` apart, the first being anywhere in [0, 1]."""
    room = REACH - 1.001  # The last digit allows for rounding.
    return int(min(LANES, 1 + room / max(spacing, 1 / LANES)))


@helper
def pixels_met(lowest: float, highest: float, width: int) -> tuple[int, int]:
    """The pixels of a line that rays crossing between two places touch."""
    if lowest >= width or highest <= -1:
        return 0, 0
    return int(max(lowest, 0)), int(min(highest + 2, width))


@helper
def lines_met(
    low: tuple[float, float], high: tuple[float, float], width: int, begin: int, end: int
) -> tuple[int, int]:
    """Narrow a range of lines to those where rays between two (start, slope) touch the grid."""
    begin, end = _lines_below(low[0], low[1], width, begin, end)
    return _lines_below(-high[0], -high[1], 1, begin, end)


@helper
def _lines_below(start: float, slope: float, limit: int, begin: int, end: int) -> tuple[int, int]:
    at_begin, at_end = start + slope * begin < limit, start + slope * end < limit
    if at_begin == at_end:
        return begin, end if at_begin else begin
    crossing = min(max(int((limit - start) / slope), begin), end - 1)
    return (begin, crossing + 1) if at_begin else (crossing, end)
