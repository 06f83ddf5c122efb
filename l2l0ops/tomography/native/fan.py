"""The inner loops for a fan, whose rays cross a line of pixels at uneven intervals.

They mirror those of `even`, with the detector seen in perspective. Ray ``j`` of a sheaf crosses
line ``i`` at

    start + slope · i + j · gap / (1 + bend · j),  with gap = start_step + slope_step · i.
"""

from typing import Any

from l2l0ops._compile.jit import helper
from l2l0ops._compile.simd import (
    LANES,
    first_lanes,
    floor,
    fma,
    lane_numbers,
    load,
    minimum,
    store,
)
from l2l0ops.tomography.native.even import even_rays, march
from l2l0ops.tomography.native.layout import Array
from l2l0ops.tomography.native.taps import few_taps, many_taps, taps_needed
from l2l0ops.tomography.native.window import lines_met, pixels_met, usable_lanes


@helper
def project_fan(lines: Array, width: int, top: int, bottom: int, sheaf: Any, sums: Array) -> None:
    """Add lines ``top`` to ``bottom``, held in one of `line_buffers`, to the ``sums`` of rays."""
    start, slope, start_step, slope_step = even_rays(sheaf)
    bend, count = sheaf.bend, sheaf.rays
    ahead = max(top, sheaf.top), min(bottom, sheaf.bottom)
    if ahead[0] >= ahead[1]:
        return
    widest = start_step + max(slope_step * top, slope_step * bottom)
    lanes = usable_lanes(widest / min(1, 1 + bend * (count - 1)) ** 2)
    first = 0
    while first < count:
        last, shrink = min(first + lanes, count) - 1, 1 / (1 + bend * first)
        near, far = first * shrink, last / (1 + bend * last)
        low = start + near * start_step, slope + near * slope_step
        high = start + far * start_step, slope + far * slope_step
        begin, end = lines_met(low, high, width, ahead[0], ahead[1])
        if begin < end:
            numbers = minimum(lane_numbers(lines), last - first)
            gaps = numbers * shrink**2 / fma(numbers, bend * shrink, 1)
            spread = gaps * (start_step + slope_step * begin), gaps * slope_step
            total = march(lines, top, begin, end, low, spread)
            store(sums, first, fma(total, first_lanes(lines, lanes), load(sums, first)))
        first += lanes


@helper
def collect_fan(
    lines: Array, width: int, top: int, bottom: int, sheaf: Any, samples: Array, plan: Array
) -> None:
    """The transpose of `project_fan`.

    ``samples`` are already divided by 1 + bend · j, and have a window of zeros on either side.
    ``plan`` is room for three lines.
    """
    start, slope, start_step, slope_step = even_rays(sheaf)
    bend, count = sheaf.bend, sheaf.rays
    extent = (count - 1) / (1 + bend * (count - 1))
    for i in range(max(top, sheaf.top), min(bottom, sheaf.bottom)):
        lowest, gap = start + slope * i, start_step + slope_step * i
        begin, end = pixels_met(lowest, lowest + extent * gap, width)
        if begin < end:
            line = lines[i - top + 1, begin:width]
            _collect_line(line, end - begin, begin - lowest, gap, bend, samples, count, plan)


@helper
def _collect_line(
    line: Array,
    pixels: int,
    shift: float,
    gap: float,
    bend: float,
    samples: Array,
    count: int,
    plan: Array,
) -> None:
    """Add to the first ``pixels`` of a line, which starts at a distance ``shift`` past ray 0.

    The ray at distance t is u = t / depth, with depth = gap − bend · t. Ray j crosses the line
    (j − u) · depth / (1 + bend · j) further on.
    """
    farthest = shift + min(pixels + LANES, len(line))
    density = gap / (gap - max(bend * (shift - 1), bend * farthest)) ** 2
    lanes, taps = usable_lanes(density), taps_needed(density)
    vectors = int((pixels - 0.5) / lanes) + 1
    _plan_vectors(shift, gap, bend, lanes, vectors, taps, plan)
    bases, fractions, depths = plan[0], plan[1], plan[2]
    used, numbers = first_lanes(line, lanes), minimum(lane_numbers(line), lanes - 1)
    n, before = 0, load(line, 0)
    while n < vectors:
        depth = fma(numbers, -bend, depths[n])
        place = numbers * gap / (depth * depths[n]) + fractions[n]
        if taps <= 3:
            height = fma(floor(place) + bases[n], bend, 1)
            total = few_taps(samples, int(bases[n]), place, taps, depth, height, bend)
        else:
            total = many_taps(samples, count, int(bases[n]), place, taps, depth, bend)
        total, before = fma(total, used, before), load(line, (n + 1) * lanes)
        store(line, n * lanes, total)
        n += 1


@helper
def _plan_vectors(
    shift: float, gap: float, bend: float, lanes: int, vectors: int, taps: int, plan: Array
) -> None:
    """For the first lane of each vector, its first tap, place and depth, in double precision."""
    n = 0
    while n < vectors:
        distance = fma(lane_numbers(shift) + n, lanes, shift)
        depth = fma(distance, -bend, gap)
        ray = distance / depth - (taps / 2 - 1)
        store(plan[0], n, floor(ray))
        store(plan[1], n, ray - floor(ray))
        store(plan[2], n, depth)
        n += LANES
