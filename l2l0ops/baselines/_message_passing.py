"""TRW-S and belief propagation, which differ only in the share of its belief a pixel sends."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from l2l0ops._compile.jit import Kernel, helper
from l2l0ops._memory import require_memory
from l2l0ops.baselines._distance_transform import Vector, distance_transform, smallest
from l2l0ops.baselines._energy import Energy, Labelling, pair_cost

# Sweeps there and back on each coarse grid, and the size below which BP needs no coarser one.
_COARSE_ITERATIONS = 4
_COARSEST_SIDE = 16


def trws(energy: Energy) -> Iterator[tuple[Labelling, float]]:
    """Yield a labelling and a lower bound after each forward and backward sweep."""
    messages = _zero_messages(energy)
    while True:
        yield _there_and_back(energy, messages, reweighted=True)


def bp(energy: Energy) -> Iterator[tuple[Labelling, None]]:
    """Yield a labelling after each forward and backward sweep of min-sum messages."""
    messages = _messages_from_coarser_grids(energy)
    while True:
        yield _there_and_back(energy, messages, reweighted=False)[0], None


def _zero_messages(energy: Energy) -> NDArray[np.float64]:
    """Messages on the edges to the left of each pixel, and on those above it.

    One an edge is enough, since a sweep replaces each by the one going the other way.
    Edges that cross the image's border stay zero.
    """
    rows, columns = energy.image.shape
    shape = (2, rows + 1, columns + 1, energy.labels)
    require_memory(
        8 * math.prod(shape),
        what=f"Message passing on {rows} x {columns} pixels spanning {energy.labels} labels",
        advice='method="qcsm" stores no messages',
    )
    return np.zeros(shape)


def _messages_from_coarser_grids(energy: Energy) -> NDArray[np.float64]:
    """A start for BP, which from zero drags early labels far along the sweep."""
    messages = _zero_messages(energy)
    rows, columns = energy.image.shape
    if min(rows, columns) < _COARSEST_SIDE:
        return messages
    # A 2 x 2 block has four data terms, and two pairs on each side. Divide both by four.
    padded = np.pad(energy.image, ((0, rows % 2), (0, columns % 2)), mode="edge")
    means = padded.reshape(-1, 2, padded.shape[1] // 2, 2).mean(axis=(1, 3))
    coarse = Energy(means, energy.labels, energy.curvature / 2, energy.cap / 2)
    across, down = coarse_messages = _messages_from_coarser_grids(coarse)
    for _ in range(_COARSE_ITERATIONS):
        _there_and_back(coarse, coarse_messages, reweighted=False)
    # Each pixel inherits what its block received from the right and from below.
    blocks = np.arange(columns) // 2
    for i in range(rows):
        messages[0, i, 1:columns] = 2 * across[i // 2, blocks[:-1] + 1]
        if i + 1 < rows:
            messages[1, i + 1, :columns] = 2 * down[i // 2 + 1, blocks]
    return messages


def _there_and_back(
    energy: Energy, messages: NDArray[np.float64], *, reweighted: bool
) -> tuple[Labelling, float]:
    x = np.empty(energy.image.shape, np.int64)
    _sweep(*energy, energy.reach, reweighted, 1, *messages, x)
    return x, _sweep(*energy, energy.reach, reweighted, -1, *messages, x)


@Kernel
def _sweep(
    image: NDArray[np.float64],
    labels: int,
    curvature: float,
    cap: float,
    reach: int,
    reweighted: bool,
    step: int,
    across: NDArray[np.float64],
    down: NDArray[np.float64],
    x: Labelling,
) -> float:
    """Send messages in raster order (``step`` 1), or in reverse while choosing ``x`` (-1).

    Returns the constants taken out of beliefs and messages, whose sum is TRW-S's bound.
    """
    rows, columns = image.shape
    levels = np.arange(labels).astype(np.float64)
    belief, costs, scratch = np.empty(labels), np.empty(labels), np.empty((2, labels))
    bound = 0.0
    for i in range(0 if step > 0 else rows - 1, rows if step > 0 else -1, step):
        for j in range(0 if step > 0 else columns - 1, columns if step > 0 else -1, step):
            left, right, above, below = across[i, j], across[i, j + 1], down[i, j], down[i + 1, j]
            value = image[i, j]
            if step < 0:
                # Neighbours that already have a label count by it, the others by their message.
                right_label, right_cap = (x[i, j + 1], cap) if j + 1 < columns else (0, 0.0)
                below_label, below_cap = (x[i + 1, j], cap) if i + 1 < rows else (0, 0.0)
                for k in range(labels):
                    costs[k] = (levels[k] - value) ** 2 / 2 + left[k] + above[k]
                    costs[k] += pair_cost(levels[k] - right_label, curvature, right_cap)
                    costs[k] += pair_cost(levels[k] - below_label, curvature, below_cap)
                x[i, j] = _first_smallest(costs)
            for k in range(labels):
                belief[k] = (levels[k] - value) ** 2 / 2 + left[k] + right[k] + above[k] + below[k]
            least = smallest(belief)
            bound += least
            # The number of monotonic chains through this pixel.
            chains = max((i > 0) + (j > 0), (i + 1 < rows) + (j + 1 < columns), 1)
            share = 1 / chains if reweighted else 1.0
            for message, has_neighbour in (
                (right if step > 0 else left, 0 <= j + step < columns),
                (below if step > 0 else above, 0 <= i + step < rows),
            ):
                if has_neighbour:
                    for k in range(labels):
                        costs[k] = share * (belief[k] - least) - message[k]
                    bound += distance_transform(costs, curvature, cap, reach, message, scratch)
    return bound


@helper
def _first_smallest(values: Vector) -> int:
    least = smallest(values)
    first = values.size
    for k in range(values.size):
        first = min(first, k if values[k] == least else values.size)
    return first
