"""The message of a truncated quadratic: a lower envelope of parabolas, capped."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._compile.jit import helper

Vector = NDArray[np.float64]

# Up to this reach, trying every shift in SIMD lanes beats the linear-time, branching envelope.
_WIDEST_DIRECT_REACH = 24


@helper
def _ordered(bits: Any) -> Any:
    """Map a float's bits to an integer that sorts as the float does, and back again."""
    return bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)


@helper
def smallest(values: Vector) -> float:
    """The minimum, taken on integers because LLVM will not vectorise it on floats."""
    least = 0x7FFFFFFFFFFFFFFF
    for k in range(values.size):
        least = min(least, _ordered(np.float64(values[k]).view(np.int64)))
    return np.int64(_ordered(least)).view(np.float64)


@helper
def distance_transform(
    costs: Vector, curvature: float, cap: float, reach: int, out: Vector, scratch: Vector
) -> float:
    """Set out[j] = min over k of costs[k] + min(curvature (j − k)², cap), less its minimum.

    Returns that minimum. ``scratch`` has two rows as long as ``costs``, which is overwritten.
    """
    least = smallest(costs)
    # Only labels within `cap` of the best can beat a jump from the best.
    first, last = costs.size, 0
    for k in range(costs.size):
        costs[k] -= least
        out[k] = cap
        first = min(first, k if costs[k] <= cap else costs.size)
        last = max(last, k if costs[k] <= cap else 0)
    if reach > _WIDEST_DIRECT_REACH:
        _lower_envelope(costs, first, last, curvature, out, scratch[0], scratch[1])
        return least
    for shift in range(-reach, reach + 1):
        start, stop = max(first, -shift), min(last + 1, costs.size - shift)
        source, target = costs[start:stop], out[start + shift : stop + shift]
        penalty = curvature * shift * shift
        for k in range(stop - start):
            candidate = source[k] + penalty
            target[k] = candidate if candidate < target[k] else target[k]
    return least


@helper
def _lower_envelope(
    costs: Vector,
    first: int,
    last: int,
    curvature: float,
    out: Vector,
    centers: Vector,
    starts: Vector,
) -> None:
    """Lower ``out`` to the parabolas centred on ``first`` .. ``last``, in linear time."""
    top = 0
    centers[0], starts[0] = first, -np.inf
    for k in range(first + 1, last + 1):
        while True:
            other = centers[top]
            crossing = ((costs[k] - costs[int(other)]) / (curvature * (k - other)) + k + other) / 2
            if top == 0 or crossing > starts[top]:
                break
            top -= 1
        top += 1
        centers[top], starts[top] = k, crossing
    for j in range(out.size - 1, -1, -1):
        while starts[top] > j:
            top -= 1
        center = centers[top]
        out[j] = min(out[j], costs[int(center)] + curvature * (j - center) ** 2)
