"""The part of an image on which parameters are chosen: where the object is, and typical of it.

Each function takes a (plane, *spatial) image with NaN for masked samples, and gives one slice for
each spatial axis.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Window = tuple[slice, ...]

# By the number of axes.
_BLOCK = {1: 64, 2: 16, 3: 8}
# A block that varies this many times as much as the quiet ones holds more than noise.
_BUSY = 3
# With more busy blocks than this share, the object fills the field.
_FULL_FIELD = 0.3
_SMALLEST_PART = 2**12


def _object_part(image: NDArray[np.floating], size: int) -> Window:
    """The box round the busiest ``size`` pixels, or the whole if there is no empty field."""
    shape = image.shape[1:]
    whole = tuple(slice(0, length) for length in shape)
    if math.prod(shape) <= 4 * _SMALLEST_PART:
        return whole
    block = [min(_BLOCK[len(shape)], length) for length in shape]
    variation = _variation_by_block(image, block)
    known = np.isfinite(variation)
    if not known.any():
        return whole
    is_busy = variation > _BUSY * np.quantile(variation[known], 0.25)
    if not 0 < is_busy.sum() < _FULL_FIELD * known.sum():
        is_busy = known
    if is_busy.mean() >= _FULL_FIELD:
        return whole
    spans = [max(side // step, 1) for side, step in zip(_sides(shape, size), block, strict=True)]
    crowding = ndimage.uniform_filter(is_busy.astype(float), spans, mode="constant")
    middle = np.unravel_index(np.argmax(crowding), crowding.shape)
    blocks = np.argwhere(is_busy)
    offsets = blocks - middle + np.floor_divide(spans, 2)
    blocks = blocks[((offsets >= 0) & (offsets < spans)).all(axis=1)]
    starts = blocks.min(axis=0) * block
    stops = (blocks.max(axis=0) + 1) * block
    least = _sides(shape, _SMALLEST_PART)
    return tuple(map(_widened, starts.tolist(), stops.tolist(), least, shape))


def _typical_part(image: NDArray[np.floating], size: int) -> Window:
    """Of a few windows spread over the image, the one whose variation is most typical."""
    shape = image.shape[1:]
    spans = [
        [slice(at, at + side) for at in np.linspace(0, length - side, 4, dtype=int).tolist()]
        for length, side in zip(shape, _sides(shape, size), strict=True)
    ]
    windows = list(itertools.product(*spans))
    counts = np.array([np.count_nonzero(np.isfinite(image[:, *window])) for window in windows])
    windows = list(itertools.compress(windows, counts >= counts.max() / 2))
    variation = [np.nansum(np.diff(image[:, *window]).astype(float) ** 2) for window in windows]
    return windows[int(np.argmin(np.abs(variation - np.mean(variation))))]


def searched_part(image: NDArray[np.floating], size: int) -> Window:
    """A typical part of the object, of at most about ``size`` pixels."""
    outer = _object_part(image, size)
    inner = _typical_part(image[:, *outer], size)
    return tuple(
        slice(box.start + part.start, box.start + part.stop)
        for box, part in zip(outer, inner, strict=True)
    )


def _sides(shape: tuple[int, ...], size: int) -> list[int]:
    """A window of about ``size`` pixels that is as near a cube as the shape allows."""
    sides = list(shape)
    room = float(size)
    for rank, axis in enumerate(np.argsort(shape, kind="stable")):
        sides[axis] = min(shape[axis], round(room ** (1 / (len(shape) - rank))))
        room /= sides[axis]
    return sides


def _widened(start: int, stop: int, least: int, length: int) -> slice:
    width = min(max(stop - start, least), length)
    first = min(max((start + stop - width) // 2, 0), length - width)
    return slice(first, first + width)


def _variation_by_block(image: NDArray[np.floating], block: list[int]) -> NDArray[np.float64]:
    """The variance within each block once the finest noise is averaged out. NaN if it is masked."""
    counts = [length // side for length, side in zip(image.shape[1:], block, strict=True)]
    covered = tuple(slice(count * side) for count, side in zip(counts, block, strict=True))
    split = list(itertools.chain.from_iterable(zip(counts, block, strict=True)))
    within = tuple(range(1, len(split), 2))
    total = np.zeros(counts)
    for plane in image:
        known = np.isfinite(plane)
        present = ndimage.uniform_filter(known.astype(plane.dtype), 2)
        smooth = ndimage.uniform_filter(np.where(known, plane, 0), 2) / np.maximum(present, 0.1)
        blocks = np.ma.array(smooth[covered].reshape(split), mask=~known[covered].reshape(split))
        variance = blocks.var(axis=within, dtype=float).filled(np.nan)
        total += np.where(blocks.count(axis=within) > math.prod(block) / 2, variance, np.nan)
    return total
