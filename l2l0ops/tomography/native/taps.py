"""What the nearby rays give to a vector of pixels, in an adjoint.

Each pixel reads ``taps`` consecutive rays, centred on the one through it. ``base + place`` is that
fractional ray less ``taps / 2 − 1``, so its whole part is the first tap. Ray ``j`` has the weight
max(1 + bend · j − distance · gaps, 0), with the distance counted in rays.

``samples`` holds ``count`` rays, with a window of zeros on either side.
"""

from typing import Any

from l2l0ops._compile.jit import helper
from l2l0ops._compile.lookup import WINDOW, pick, pick_after
from l2l0ops._compile.simd import floor, fma, full_like, maximum, to_indices
from l2l0ops.tomography.native.layout import Array

# Beside a source the rays are arbitrarily dense, but single precision must hold a tap's index.
_MOST_TAPS = 1 << 23


@helper
def taps_needed(density: float) -> int:
    """How many rays can touch a pixel, if there are at most ``density`` of them to a pixel."""
    return int(min(max(2 * density + (1 - 1e-12), 2), _MOST_TAPS))


@helper
def few_taps(
    samples: Array, base: int, place: Any, taps: int, gaps: Any, height: Any, bend: float
) -> Any:
    """The sum over two or three taps. ``height`` is 1 + bend · j for the first."""
    offsets, distance = to_indices(place), (place - floor(place)) * gaps
    first, second = pick(samples, base, offsets), pick_after(samples, base, offsets, 1)
    if taps == 2:
        total = maximum(height - distance, 0) * first
        return fma(maximum(height + (bend - gaps) + distance, 0), second, total)
    distance, middle = fma(gaps, -0.5, distance), height + bend
    total = maximum(height - gaps - distance, 0) * first
    total = fma(maximum(middle - abs(distance), 0), second, total)
    third = pick_after(samples, base, offsets, 2)
    return fma(maximum(middle + (bend - gaps) + distance, 0), third, total)


@helper
def many_taps(
    samples: Array, count: int, base: int, place: Any, taps: int, gaps: Any, bend: float
) -> Any:
    """The sum over any number of taps."""
    offsets, total = to_indices(place), full_like(samples, 0)
    tap, end = max(0, -WINDOW - base), min(taps, count - base)
    distance = floor(place) - place + (tap + 1 - taps / 2)
    ray = floor(place) + (base + tap)
    while tap < end:
        weight = maximum(fma(ray, bend, 1) - abs(distance * gaps), 0)
        total = fma(weight, pick(samples, base + tap, offsets), total)
        distance, ray, tap = distance + 1, ray + 1, tap + 1
    return total
