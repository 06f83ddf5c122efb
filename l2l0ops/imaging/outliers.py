"""Samples that lie far outside an image's noise: dead and hot pixels, salt and pepper.

Each function takes a finite (channel, ...) image, and the noise's deviation in each sample.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

# By the number of axes: how many neighbours must be like a sample for it to be part of a shape.
_COMPANIONS = {1: 1, 2: 2, 3: 4}
# Optics spread at least this share of a point's height to the pixels beside it.
_HALO = 0.08
# Texture reaches this many times the median deviation of the samples around.
_TEXTURE = 7


def spikes(image: NDArray[Any], noise: Any, contrast: float) -> NDArray[np.bool_]:
    """Samples that stand alone, far beyond all their neighbours.

    A line, an edge or a blurred point is no spike, since some neighbours follow it. Outliers
    that are near an edge or each other are missed, so this only shows whether there are any.
    """
    low, high = np.full_like(image, np.inf), np.full_like(image, -np.inf)
    for neighbour in _neighbours(image):
        np.fmin(low, neighbour, out=low)
        np.fmax(high, neighbour, out=high)
    beyond = np.maximum(image - high, low - image)
    return (high >= low) & (beyond > 1.5 * (high - low) + np.maximum(3 * noise, 0.05 * contrast))


def strays(image: NDArray[Any], noise: Any, contrast: float) -> NDArray[np.bool_]:
    """Samples that few of their neighbours are like, and that are not on a slope between them.

    This finds nearly all outliers, and some fine detail with them.
    """
    tolerance, found = np.maximum(3.5 * noise, 0.08 * contrast), np.zeros(image.shape, bool)
    for _ in range(3):  # An outlier that is found no longer vouches for the next.
        above, below, alike = np.zeros((3, *image.shape), np.int8)
        for neighbour in _neighbours(np.where(found, np.nan, image)):
            step = neighbour - image
            above += step > tolerance
            below += step < -tolerance
            alike += np.abs(step) <= tolerance
        is_aside = np.abs(above - below) > alike + np.minimum(above, below)
        found |= is_aside & (alike < _COMPANIONS[image.ndim - 1])
        # Dense salt and pepper forms clumps, but is known by its two values.
        values, counts = np.unique(image[found], return_counts=True)
        is_stuck = np.isin(image, values[counts > max(4, 0.2 * counts.sum())])
        found |= is_stuck & (np.maximum(above, below) > alike + 1)
    return found


def spots(
    image: NDArray[np.floating], noise: NDArray[np.floating] | float, suspects: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """The ``suspects`` that are texture or small real features, with the samples around the latter.

    Light that came through optics also raises the nearest samples above those further out.
    A hot pixel does not, and nor does a value that many suspects are stuck at.
    """
    ndim = image.ndim - 1
    found = np.zeros(image.shape, bool)
    values, counts = np.unique(image[suspects], return_counts=True)
    is_stuck = np.isin(image, values[counts > max(4, 0.2 * counts.sum())])
    plane, *place = np.nonzero(suspects & ~is_stuck)
    if not len(plane):
        return found
    padded = np.pad(image, [(0, 0)] + [(2, 2)] * ndim, "reflect")

    def around(steps: NDArray[np.intp]) -> NDArray[np.floating]:
        return np.array([padded[plane, *(place + step[:, np.newaxis] + 2)] for step in steps])

    steps = np.indices((5,) * ndim).reshape(ndim, -1).T - 2
    distance = np.sum(steps**2, axis=1)
    ring = around(steps[(distance >= 4) & (distance <= 8)])
    ground = np.median(ring, axis=0)
    height = image[plane, *place] - ground
    raised = np.sign(height) * (around(steps[distance == 1]) - ground)
    halo = np.quantile(raised, 0.5, axis=0, method="lower")  # A hot cluster raises only one side.
    unevenness = np.median(np.abs(ring - ground), axis=0)
    deviation = np.broadcast_to(noise, image.shape)[plane, *place]
    least = np.maximum(_HALO * np.abs(height), np.maximum(2 * unevenness, 1.5 * deviation))
    found[plane, *place] = halo > least
    found = ndimage.maximum_filter(found, (1,) + (3,) * ndim)
    found[plane, *place] |= np.abs(height) < _TEXTURE * unevenness
    return found


def _neighbours(image: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """The image moved to each place next to a sample, or two away in 1D. NaN lies outside."""
    reach, shape = 2 if image.ndim == 2 else 1, image.shape[1:]
    padded = np.pad(image, [(0, 0)] + [(reach, reach)] * len(shape), constant_values=np.nan)
    for corner in itertools.product(range(2 * reach + 1), repeat=len(shape)):
        if set(corner) != {reach}:
            yield padded[:, *(slice(at, at + n) for at, n in zip(corner, shape, strict=True))]
