"""Cells that read wrong for only a part of the scan, and so leave an arc of a ring."""

import numpy as np
from scipy import ndimage

from ._defects import filled, spikes
from ._stack import Array, deviation

_BLOCKS = 12
_LEAST_VIEWS = 3  # In a block.
_THRESHOLD = 6.0
_ABRUPT = 3.0
# Stripes of up to twice each of these many columns are looked for.
_WIDTHS = (1, 2, 4)


def remove_partial_stripes(row: Array, center: float, arc: float) -> int:
    """Correct an (angle, column) ``row`` in place, and return the number of columns changed.

    A stripe is a lone spike that stays in its cells for two twelfths of the scan, and comes or
    goes between one view and the next.
    """
    views, columns = row.shape
    if views < _BLOCKS * _LEAST_VIEWS or columns < 32 or np.isnan(row).all():
        return 0
    profiles = filled(row)
    blocks = np.stack([block.mean(axis=0) for block in np.array_split(profiles, _BLOCKS)])
    drift = np.abs(np.arange(columns) - center) * (1 - np.cos(arc / _BLOCKS))
    is_suspect = np.zeros(blocks.shape, bool)
    for width in _WIDTHS:
        for start in range(width):
            count = (columns - start) // width
            part = np.s_[:, start : start + count * width]
            binned = blocks[part].reshape(_BLOCKS, count, width).mean(axis=2)
            floor = max(float(deviation(np.diff(binned, 2))) / 6**0.5, 1e-3 * np.ptp(binned))
            heights = spikes(_levelled(binned))
            heights[np.abs(heights) < _THRESHOLD * floor] = 0
            lasts = heights[1:] * heights[:-1] > 0
            lasts = np.repeat(lasts, width, axis=1) & (drift > 0.3 * width)[part[1]]
            is_suspect[1:][part] |= lasts
            is_suspect[:-1][part] |= lasts
    suspects = np.asarray(is_suspect.any(axis=0))
    for (cells,) in ndimage.find_objects(ndimage.label(suspects)[0]):
        suspects[cells] = _switches(profiles, cells)
    if not suspects.any():
        return 0

    excess = (profiles - filled(np.where(suspects, np.nan, profiles)))[:, suspects]
    offsets = ndimage.median_filter(excess, (views // _BLOCKS // 2 * 4 + 1, 1), mode="reflect")
    near = ndimage.maximum_filter1d(is_suspect, 3, axis=0)[:, suspects]
    row[:, suspects] -= offsets * near[np.arange(views) * _BLOCKS // views]
    return int(suspects.sum())


def _levelled(profiles: Array) -> Array:
    """``profiles`` without their local slope, on which a spike would not stand out."""
    steps = np.diff(profiles, prepend=profiles[:, :1])
    return np.cumsum(steps - ndimage.median_filter(steps, (1, 7), mode="mirror"), axis=1)


def _switches(profiles: Array, cells: slice) -> bool:
    """Whether these cells change at once, alone and for good. A thin wall only moves on."""
    first = max(cells.start - 4, 0)
    changes = np.diff(profiles[:, first : cells.stop + 4], axis=0)
    is_own = np.zeros(changes.shape[1], bool)
    is_own[cells.start - first : cells.stop - first] = True
    beside = changes[:, ~is_own]
    if not beside.size:
        return False
    own = changes[:, is_own].mean(axis=1) - np.median(beside, axis=1)
    view = int(np.abs(own).argmax())
    around = np.delete(own, view)[max(view - 2, 0) : view + 2]
    others = max(np.ptp(beside[view]) / 2, np.abs(around).max(), np.quantile(np.abs(own), 0.9))
    return bool(abs(own[view]) > _ABRUPT * others)
