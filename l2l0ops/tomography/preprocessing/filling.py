"""Filling the holes that masked samples leave, for methods that cannot leave them out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from l2l0ops.tomography.threads import blocks

from ._stack import Array, as_stack, like

_SAMPLES_AT_ONCE = 2**15  # Their working copies stay in the cache.


def fill_missing(sinogram: ArrayLike) -> Any:
    """Replace NaN and infinite samples by linear interpolation.

    Holes are bridged along the detector's row. A row that is dead throughout a view is taken
    from the rows around it, and a dead view from the views around it.

    Parameters
    ----------
    sinogram : array_like or xarray.DataArray
        (angle, column) or (angle, row, column), with at least one finite sample.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        A finite copy, equal to ``sinogram`` wherever that is finite.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> lo.preprocessing.fill_missing(np.array([[1.0, np.nan, 3.0]]))
    array([[1., 2., 3.]])
    """
    stack = as_stack("sinogram", sinogram)
    if np.isnan(stack).all():
        raise ValueError(f"sinogram has no finite sample among its {stack.size}")
    return like(sinogram, filled(stack))


def filled(stack: Array) -> Array:
    """A copy of ``stack`` with its NaN interpolated along the last axis that has samples."""
    stack = stack.copy()
    for axis in reversed(range(stack.ndim)):
        lines = np.moveaxis(stack, axis, -1)
        missing = np.isnan(lines)
        if not missing.any():
            break
        for index in np.argwhere(missing.any(axis=-1) & ~missing.all(axis=-1)):
            line, holes = lines[tuple(index)], missing[tuple(index)]
            line[holes] = np.interp(np.flatnonzero(holes), np.flatnonzero(~holes), line[~holes])
    return stack


def in_groups(row: Array, order: Array, count: int) -> Array:
    """The means of ``count`` runs of a (view, column) ``row`` in this order, without its NaN."""
    if count >= len(row):
        return np.asarray(row[order])
    edges = np.arange(count + 1) * len(order) // count
    lengths = np.diff(edges)
    means = row[order[edges[:-1]]]
    for step in range(1, lengths.max()):
        longer = np.flatnonzero(lengths > step)
        means[longer] += row[order[edges[longer] + step]]
    means /= lengths[:, None].astype(means.dtype)
    for index in np.flatnonzero(np.isnan(means).any(axis=1)):
        means[index] = filled(row[order[edges[index] : edges[index + 1]]]).mean(axis=0)
    return np.asarray(means)


def shifted_lines(stack: Array, shifts: Array) -> Array:
    """``stack[:, k]`` read at ``shifts[k]`` further along the last axis, with its ends repeated."""
    result = np.empty_like(stack)
    shifts = np.asarray(shifts)
    for some in blocks(len(shifts), max(_SAMPLES_AT_ONCE // stack[:, 0].size, 1)):
        result[:, some] = _shifted(stack[:, some], shifts[some])
    return result


def _shifted(stack: Array, shifts: Array) -> Array:
    _, count, length = stack.shape
    is_missing = np.isnan(stack)
    whole = stack.copy()
    for index in np.flatnonzero(~np.isfinite(stack).all(axis=(0, 2))):
        whole[:, index] = np.nan_to_num(filled(stack[:, index]))
    spline = ndimage.spline_filter1d(whole, 3, mode="reflect")
    spline = np.pad(spline, ((0, 0), (0, 0), (2, 2)), mode="symmetric")
    position = np.clip(np.arange(length) + shifts[:, None], 0, length - 1)
    line = np.arange(count)[:, None]
    below = np.floor(position).astype(int)
    past = position - below
    taps = (
        (1 - past) ** 3,
        4 - 6 * past**2 + 3 * past**3,
        4 - 6 * (1 - past) ** 2 + 3 * (1 - past) ** 3,
        past**3,
    )
    moved = sum(tap / 6 * spline[:, line, below + k + 1] for k, tap in enumerate(taps))
    doubt = is_missing[:, line, below] * (1 - past)
    doubt += is_missing[:, line, np.minimum(below + 1, length - 1)] * past
    return np.where(doubt > 0.25, np.nan, moved)
