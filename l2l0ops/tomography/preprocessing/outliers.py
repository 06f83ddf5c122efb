"""Finding samples that the detector got wrong, and filling the holes that they leave."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from l2l0ops._threads import fft_workers
from l2l0ops._validation import positive
from l2l0ops.tomography.threads import blocks, in_threads

from ._stack import Array, as_stack, attribute, deviation, like, median, noise_level
from .filling import filled
from .plane import in_order
from .scan import Attrs, Finding, Scan, Settings, counted

# A fault jumps this many times further than the profile steps on either side of it.
_ISOLATION = 4.0
_THRESHOLD = 6.0
_SAMPLES_AT_ONCE = 2**15


def mask_outliers(sinogram: ArrayLike, *, threshold: float = _THRESHOLD) -> Any:
    """Set zingers, and dead or hot cells, to NaN.

    A fault is a spike one or two columns wide on an otherwise smooth profile, so an edge is
    never one. A spike that moves on through the neighbouring views, or runs through the
    neighbouring rows, or leaves its view's sum unchanged, is a thin part of the object and
    stays. A spike that sits in one cell through most views is a bad cell, unless it lies on
    the rotation axis (the attribute ``center``, or else the middle).

    Parameters
    ----------
    sinogram : array_like or xarray.DataArray
        Line integrals as (angle, column) or (angle, row, column), with the views in order.
    threshold : float
        The least height of a fault, in standard deviations of the noise around it.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        A copy with NaN at the faults and every other sample unchanged.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> sinogram = np.random.default_rng(0).normal(1, 0.01, (40, 30))
    >>> sinogram[7, 9] = 3
    >>> np.argwhere(np.isnan(lo.preprocessing.mask_outliers(sinogram))).tolist()
    [[7, 9]]
    """
    threshold = positive("threshold", threshold)
    stack = as_stack("sinogram", sinogram)
    suspects = off_axis(stack.shape[2], attribute(sinogram, "center"))
    stack[outliers(stack, threshold, suspects)] = np.nan
    return like(sinogram, stack)


def outliers(stack: Array, threshold: float = _THRESHOLD, suspects: Array | bool = True) -> Array:
    """The faults in an (angle, row, column) array. Only the columns in ``suspects`` can be bad."""
    faults = np.zeros(stack.shape, bool)
    rows = stack.shape[1]
    if stack.shape[2] < 8:
        return faults

    def mark(index: int) -> None:
        row = filled(stack[:, index])
        height = spikes(row)
        noise = max(noise_level(row), 1e-4 * float(np.ptp(row)))
        cells = np.abs(median(height)) > threshold * noise
        faults[:, index] = cells & suspects

        view, column = np.nonzero((np.abs(height) > threshold * noise) & ~cells)
        if len(view) == 0:
            return
        size, sign = np.abs(height[view, column]), np.sign(height[view, column])
        window = min(25, row.shape[1] - 2)
        around = np.clip(column - 13, 0, row.shape[1] - 2 - window)[:, None] + np.arange(window)
        local_noise = deviation(np.diff(row, 2)[view[:, None], around], axis=1) / 6**0.5
        if cells.any():
            row = filled(np.where(cells, np.nan, row))
        echo = _echo_in_views(row, view, column, sign)
        near = np.clip(column[:, None] + np.arange(-5, 6), 0, row.shape[1] - 1)
        others = [other for other in (index - 1, index + 1) if 0 <= other < rows]
        beside = [stack[view[:, None], other, near] for other in others]
        if beside:
            in_rows = [_relief(other, sign[:, None], 1)[:, 5] for other in beside]
            echo = np.fmax(echo, np.min(in_rows, axis=0))
        found = (size > threshold * local_noise) & (size > 3 * echo)
        view, column = view[found], column[found]
        faults[view, index, column] = ~_conserves_mass(row, view, height[view, column])

    in_threads(mark, range(rows), fft_workers(stack.size))
    return faults


def spikes(profiles: Array) -> Array:
    """The signed height of isolated spikes, one or two columns wide, and zero elsewhere."""
    lines = np.ascontiguousarray(profiles).reshape(-1, profiles.shape[-1])
    heights = np.zeros_like(lines)
    # A few lines at a time keep the many intermediates in the cache.
    for some in blocks(len(lines), max(_SAMPLES_AT_ONCE // lines.shape[1], 1)):
        _mark_spikes(lines[some], heights[some])
    return heights.reshape(profiles.shape)


def _mark_spikes(lines: Array, heights: Array) -> None:
    columns = lines.shape[-1]
    padded = np.full((len(lines), columns + 4), np.nan, lines.dtype)
    padded[:, 2:-2] = lines
    steps = np.abs(np.diff(padded))
    for width in (2, 1):
        starts = columns - width + 1
        left, first, last, right = (
            padded[:, offset : offset + starts] for offset in (1, 2, width + 1, width + 2)
        )
        up = np.minimum(first, last) - np.fmax(left, right)
        down = np.fmin(left, right) - np.maximum(first, last)
        flank = np.fmax(steps[:, :starts], steps[:, width + 2 : width + 2 + starts])
        line, column = np.nonzero(np.maximum(up, down) > _ISOLATION * flank)
        rise = up[line, column]
        for offset in range(width):
            heights[line, column + offset] = np.where(rise > 0, rise, -down[line, column])


def off_axis(columns: int, center: float | None) -> Array:
    """False for the cells where a wire on the rotation axis would look like a fault."""
    return np.abs(np.arange(columns) - ((columns - 1) / 2 if center is None else center)) > 1.25


def _conserves_mass(row: Array, view: Array, height: Array) -> Array:
    """For each spike, whether its view needs its spikes to sum to what the views around it do.

    A thin wall is a spike in the one view that sees it edge-on, but unlike a fault it adds nothing.
    """
    mass = row.sum(axis=1, dtype=np.float64)
    extra = np.bincount(view, height, len(mass))
    excess = mass - ndimage.median_filter(mass - extra, 5, mode="mirror")
    return (extra > 4 * (np.abs(excess) + deviation(np.diff(mass))))[view] & (height > 0)


def _relief(profiles: Array, sign: Any, reach: int) -> Array:
    """The height of the tallest narrow peak (or, by ``sign``, dip) within ``reach`` columns."""
    peaks = ndimage.white_tophat(np.nan_to_num(sign * profiles), size=(1, 5))
    return ndimage.maximum_filter1d(peaks, 2 * reach + 1)


def _echo_in_views(row: Array, view: Array, column: Array, sign: Array) -> Array:
    """How strongly each spike shows in the views around it, wherever it could have moved to."""
    views, columns = row.shape
    echo = np.zeros(len(view))
    for polarity in np.unique(sign):
        mine = sign == polarity
        around = []
        # Two views each way, because a wire can hide for a view beside a steep edge.
        for step in (1, 2):
            for other in (view[mine] - step, view[mine] + step):
                needed, place = np.unique(other % views, return_inverse=True)
                relief = _relief(row[needed], polarity, int(step * np.pi * columns / views) + 1)
                scanned = (other >= 0) & (other < views)
                around.append(np.where(scanned, relief[place, column[mine]], np.nan))
        # The lower median, so that other zingers nearby do not vouch for this one.
        ranked = np.sort(around, axis=0)
        middle = np.maximum(np.count_nonzero(~np.isnan(ranked), axis=0) - 1, 0) // 2
        echo[mine] = np.nan_to_num(ranked[middle, np.arange(len(middle))])
    return echo


@dataclass(frozen=True, eq=False)
class Outliers(Finding):
    """The flat indices of the samples at fault."""

    indices: Array

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        if not settings.outliers:
            return None
        order = in_order(scan.proj_geom)
        suspects = off_axis(scan.values.shape[3], scan.axis_column)
        is_fault = np.zeros(scan.values.shape, bool)
        for rows, faults in zip(scan.values, is_fault, strict=True):
            faults[:, order] = outliers(
                rows[:, order].swapaxes(0, 1), _THRESHOLD, suspects
            ).swapaxes(0, 1)
        indices = np.flatnonzero(is_fault & ~np.isnan(scan.values))
        return cls(indices) if len(indices) else None

    @classmethod
    def find_in_block(cls, block: Scan, settings: Settings, sample: Self | None) -> Self | None:
        return cls.find(block, settings)

    def apply(self, scan: Scan) -> Scan:
        scan.values.flat[self.indices] = np.nan
        return scan

    def sentence(self, attrs: Attrs) -> str:
        return f"zingers and bad cells were masked, in {counted(len(self.indices), 'sample')}"
