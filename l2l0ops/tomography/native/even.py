"""The inner loops for rays that cross each line of pixels at even intervals.

That holds along the axis of an upright 3D geometry. ``rays`` is the tuple (start,
slope, start_step, slope_step): ray ``j`` crosses line ``i`` at

    start + slope · i + j · gap,  with gap = start_step + slope_step · i > 0.

The forward loop holds a vector of rays and reads a window of pixels. Its transpose holds a vector
of pixels and reads a window of rays, so neither scatters. Lanes hold positions relative to the
window, which keeps single precision accurate on any size of grid.
"""

from typing import Any

from l2l0ops._compile.jit import helper
from l2l0ops._compile.lookup import pick, pick_after
from l2l0ops._compile.simd import (
    first_lanes,
    floor,
    fma,
    full_like,
    lane_numbers,
    load,
    store,
    to_floats,
    to_indices,
    to_integers,
)
from l2l0ops.tomography.native.layout import Array
from l2l0ops.tomography.native.taps import few_taps, many_taps, taps_needed
from l2l0ops.tomography.native.window import (
    FRACTION_BITS,
    ONE,
    fixed_point,
    lane_bits,
    lines_met,
    pixels_met,
    usable_lanes,
)

EvenRays = tuple[float, float, float, float]


@helper
def even_rays(record: Any) -> EvenRays:
    """The ``even`` field of a record, in a form that stays in registers."""
    return record.even[0], record.even[1], record.even[2], record.even[3]


@helper
def project_even(
    lines: Array, width: int, top: int, bottom: int, rays: EvenRays, sums: Array, count: int
) -> None:
    """Add lines ``top`` to ``bottom``, held in one of `line_buffers`, to the ``sums`` of rays."""
    start, slope, start_step, slope_step = rays
    lanes = usable_lanes(start_step + max(slope_step * top, slope_step * bottom))
    used, numbers = first_lanes(lines, lanes), lane_numbers(lines)
    first = 0
    while first < count:
        low = start + first * start_step, slope + first * slope_step
        high = low[0] + (lanes - 1) * start_step, low[1] + (lanes - 1) * slope_step
        begin, end = lines_met(low, high, width, top, bottom)
        if begin < end:
            spread = numbers * (start_step + slope_step * begin), numbers * slope_step
            total = march(lines, top, begin, end, low, spread)
            store(sums, first, fma(total, used, load(sums, first)))
        first += lanes


@helper
def march(
    lines: Array, top: int, begin: int, end: int, first: tuple[float, float], spread: Any
) -> Any:
    """The sums of a vector of rays over lines ``begin`` to ``end``.

    ``first`` is the first ray's (start, slope). ``spread`` is how far each ray is from the first
    on line ``begin``, and how much further on each line after it. Places in the window are kept
    as integers, which are quicker to split than floats.
    """
    bits = lane_bits(lines)
    one = 1 << bits
    edge, edge_step = round((first[0] + first[1] * begin) * one), round(first[1] * one)
    apart, apart_step = to_integers(spread[0] * one), to_integers(floor(fma(spread[1], one, 0.5)))
    left_sum = correction = full_like(lines, 0)
    phase = to_integers(left_sum) + edge
    for row in range(begin - top + 1, end - top + 1):
        index, place = row * lines.shape[1] + (edge >> bits), (phase & (one - 1)) + apart
        offsets = to_indices(place >> bits)
        left, right = pick(lines, index, offsets), pick_after(lines, index, offsets, 1)
        left_sum += left
        correction = fma(to_floats(place & (one - 1)), right - left, correction)
        edge, phase, apart = edge + edge_step, phase + edge_step, apart + apart_step
    return fma(correction, 1 / one, left_sum)


@helper
def collect_even(
    lines: Array, width: int, top: int, bottom: int, rays: EvenRays, samples: Array, count: int
) -> None:
    """The transpose of `project_even`. ``samples`` has a window of zeros on either side."""
    start, slope, start_step, slope_step = rays
    densest = 1 / (start_step + min(slope_step * top, slope_step * (bottom - 1)))
    lanes, taps = usable_lanes(densest), taps_needed(densest)
    used = first_lanes(lines, lanes)
    for i in range(top, bottom):
        line, lowest, gap = lines[i - top + 1], start + slope * i, start_step + slope_step * i
        x, end = pixels_met(lowest, lowest + (count - 1) * gap, width)
        density, gaps, before = 1 / gap, full_like(line, gap), load(line, x)
        edge = fixed_point((x - lowest) * density - (taps / 2 - 1))
        edge_step, spread = fixed_point(lanes * density), lane_numbers(line) * density
        while x < end:
            place = fma(full_like(line, edge & (ONE - 1)), 1 / ONE, spread)
            if taps <= 3:
                total = few_taps(samples, edge >> FRACTION_BITS, place, taps, gaps, 1.0, 0.0)
            else:
                total = many_taps(samples, count, edge >> FRACTION_BITS, place, taps, gaps, 0.0)
            # Vectors overlap if some lanes are idle, and a later load would wait for this store.
            total, before = fma(total, used, before), load(line, x + lanes)
            store(line, x, total)
            edge += edge_step
            x += lanes
