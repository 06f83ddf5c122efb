"""Outliers: zingers, which spoil a sample, and bad pixels, which spoil it in every view.

Both are spikes, one or two columns wide, that stand out from the noise and from the profile's own
steps around them. A thin part of the object makes such a spike too, but cannot make it alone: it
moves on through the neighbouring views, or runs through the neighbouring rows, or leaves the sum
of its view unchanged. And if it stands still, it lies on the axis or shows on both sides of it.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from l2l0ops._threads import fft_workers
from l2l0ops._validation import positive
from l2l0ops.tomography.threads import in_threads
from l2l0ops.tuning.noise import Noise

from ._stack import Array, as_stack, attribute, deviation, like, median, relief
from .filling import filled
from .noise import FINEST, ScanNoise
from .scan import Attrs, Finding, Removed, Scan, Settings, counted
from .turn import Turn

# In deviations. Chance exceeds it in one of 10⁹ samples, and the solver shrugs off what is less.
_THRESHOLD = 6.0
_ISOLATION = 4.0  # A spike is this many times the profile's other steps around it.
_ECHO = 1 / 3  # A spike that shows elsewhere with this share of its height is the object's.
_HARMLESS = 0.05  # Of the line integrals. An image's pixels fit an edge no better.
_LEAST_COLUMNS = 8
_ENOUGH_VIEWS = 32


def mask_outliers(sinogram: ArrayLike, *, threshold: float = _THRESHOLD) -> Any:
    """Set zingers, and dead or hot pixels, to NaN.

    A fault is a spike one or two columns wide on an otherwise smooth profile, so an edge is
    never one. A spike that moves on through the neighbouring views, or runs through the
    neighbouring rows, or leaves its view's sum unchanged, is a thin part of the object and
    stays. A spike that sits in one pixel through most views is a bad pixel, unless it lies on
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
    center = attribute(sinogram, "center")
    turn = _half_turn(stack, (stack.shape[2] - 1) / 2 if center is None else center)
    by_row = stack.swapaxes(0, 1)
    noise = ScanNoise.in_rows(by_row, turn.order)
    by_row[zingers(by_row, turn, noise, threshold)] = np.nan
    for index, row in enumerate(by_row):
        row[:, _bad_pixels(row, turn, index, noise, threshold)] = np.nan
    return like(sinogram, stack)


@dataclass(frozen=True, eq=False)
class Zingers(Finding):
    """The (channel, row, view, column) of each."""

    places: Array

    method = "Zingers were masked."

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        if not settings.outliers:
            return None
        turn = Turn.of(scan.proj_geom, scan.values.shape[1])
        found = [zingers(rows, turn, ScanNoise.of(scan)) for rows in scan.values]
        channels = np.repeat(np.arange(len(found)), [len(each[0]) for each in found])
        places = np.vstack([channels, np.hstack(found)])
        return cls(places) if len(channels) else None

    @classmethod
    def find_in_block(cls, block: Scan, settings: Settings, sample: Self | None) -> Self | None:
        return cls.find(block, settings)

    def apply(self, scan: Scan) -> Scan:
        scan.values[tuple(self.places)] = np.nan
        return scan

    def sentence(self, attrs: Attrs) -> str:
        return f"zingers were masked, in {counted(self.places.shape[1], 'sample')}"

    def removed(self) -> Removed:
        return Removed("zingers", "sample", self.places[2:].T)


@dataclass(frozen=True, eq=False)
class BadPixels(Finding):
    """For each (channel, row, column), whether it is one. No offset would correct these."""

    is_bad: Array

    method = "Defective detector pixels were masked."

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        if not settings.outliers:
            return None
        turn = Turn.of(scan.proj_geom, scan.values.shape[1])
        noise = ScanNoise.of(scan)
        is_bad = [
            [_bad_pixels(row, turn, index, noise) for index, row in enumerate(rows)]
            for rows in scan.values
        ]
        return cls(np.array(is_bad)) if np.any(is_bad) else None

    @classmethod
    def find_in_block(cls, block: Scan, settings: Settings, sample: Self | None) -> Self | None:
        return cls.find(block, settings)

    def apply(self, scan: Scan) -> Scan:
        scan.values.swapaxes(2, 3)[self.is_bad] = np.nan
        return scan

    def sentence(self, attrs: Attrs) -> str:
        return f"masked {counted(self.is_bad.sum(), 'bad pixel')}"

    def removed(self) -> Removed:
        columns = np.flatnonzero(self.is_bad.any(axis=(0, 1)))
        return Removed("bad pixels", "sample", np.column_stack([columns * np.nan, columns]))


def without_zingers(stack: Array) -> Array:
    """(angle, row, column) views that are in order, with their zingers set to NaN in place."""
    by_row = stack.swapaxes(0, 1)
    turn = _half_turn(stack, 0.0)
    by_row[zingers(by_row, turn, ScanNoise.in_rows(by_row, turn.order))] = np.nan
    return stack


def still_spikes(stack: Array) -> Array:
    """The (row, column) pixels of (angle, row, column) views that are a spike in most of them.

    It is for when the axis is not known, so none is spared: a dead one could pass for the centre.
    """
    noise = ScanNoise(Noise(FINEST * float(np.ptp(np.nan_to_num(stack[0])))), 0.0)
    return np.array([_still_spikes(row, noise, 1.0)[0] for row in stack.swapaxes(0, 1)])


def _half_turn(stack: Array, center: float) -> Turn:
    """For (angle, row, column) views whose angles are not known."""
    views, rows, _ = stack.shape
    return Turn(np.arange(views), np.arange(views) * np.pi / views, np.full(rows, center))


def zingers(
    rows: Array, turn: Turn, noise: ScanNoise, threshold: float = _THRESHOLD
) -> tuple[Array, Array, Array]:
    """The indices of those in (row, view, column) line integrals."""

    def in_row(index: int) -> Array:
        lines = filled(rows[index, turn.order])
        heights = relief(lines)
        view, column = _spikes(lines, heights, noise, threshold)
        height = heights[view, column]
        if not len(view):
            return np.zeros((3, 0), int)
        # What stands still is its own echo, and is none of another's.
        still = median(heights[:: -(-len(lines) // _ENOUGH_VIEWS)])
        echo = _echo_in_views(heights - still, view, column, turn)
        echo = np.maximum(echo, np.sign(height) * still[column])
        others = [other for other in (index - 1, index + 1) if 0 <= other < len(rows)]
        if others:
            near = turn.order[view, None], _around(column, 3, lines.shape[1])
            beside = [relief(np.nan_to_num(rows[other][near]))[:, 2:5] for other in others]
            echo = np.maximum(echo, np.min(np.max(np.sign(height)[:, None] * beside, 2), 0))
        is_alone = echo < _ECHO * np.abs(height)
        view, column, height = view[is_alone], column[is_alone], height[is_alone]
        is_fault = ~_conserves_mass(lines, heights, view, height)
        return np.stack([np.full(len(view), index), turn.order[view], column])[:, is_fault]

    indices = range(len(rows) * (rows.shape[2] >= _LEAST_COLUMNS))
    found = np.hstack([np.zeros((3, 0), int), *in_threads(in_row, indices, fft_workers(rows.size))])
    row, view, column = found[:, ~np.isnan(rows[tuple(found)])]
    return row, view, column


def _bad_pixels(
    row: Array, turn: Turn, index: int, noise: ScanNoise, threshold: float = _THRESHOLD
) -> Array:
    """For each column of the row with this index, whether it is one."""
    is_spike, height = _still_spikes(row, noise, threshold)
    columns = np.arange(len(height))
    nearby = ndimage.maximum_filter1d(height, 3)
    image = np.interp(2 * turn.axis[index] - columns, columns, nearby, left=0, right=0)
    return np.asarray(is_spike & (image < _ECHO * height) & turn.is_off_axis(columns, index))


def _still_spikes(row: Array, noise: ScanNoise, threshold: float) -> tuple[Array, Array]:
    """For each column, whether it is a spike in most views, and its typical height."""
    lines = filled(row[:: -(-len(row) // _ENOUGH_VIEWS)])
    columns = lines.shape[1]
    if len(lines) < 3 or columns < _LEAST_COLUMNS:
        return np.zeros(columns, bool), np.zeros(columns)
    heights = relief(lines)
    spikes = np.bincount(_spikes(lines, heights, noise, threshold)[1], minlength=columns)
    return 2 * spikes > len(lines), np.abs(median(heights))


def _spikes(
    lines: Array, heights: Array, noise: ScanNoise, threshold: float
) -> tuple[Array, Array]:
    """The views and columns of the isolated spikes in ``lines``, whose relief is ``heights``."""
    least = threshold * noise.model.level
    view, column = np.nonzero(np.abs(heights) > max(least, _HARMLESS * noise.contrast))
    size = np.abs(heights[view, column])
    background = lines[view, column] - heights[view, column]
    middle = np.clip(column, 4, max(lines.shape[1] - 5, 4))
    window = lines[view[:, None], _around(middle, 4, lines.shape[1])]
    step = np.sort(np.abs(np.diff(window)), axis=1)[:, -3]  # The two steepest are its own.
    is_spike = size > np.max(
        [least * noise.at(background), _HARMLESS * background, _ISOLATION * step], 0
    )
    return view[is_spike], column[is_spike]


def _around(column: Array, distance: int, columns: int) -> Array:
    """The columns about each of these, with the detector's ends repeated."""
    return np.clip(column[:, None] + np.arange(-distance, distance + 1), 0, columns - 1)


def _echo_in_views(heights: Array, view: Array, column: Array, turn: Turn) -> Array:
    """How strongly each spike shows in the views around it, wherever it could have moved to."""
    views, columns = heights.shape
    sign = np.sign(heights[view, column])[:, None]
    echoes = np.full((4, len(view)), np.nan)
    # Two views each way, because a wire can hide for a view beside a steep edge.
    for echo, step in zip(echoes, (-2, -1, 1, 2), strict=True):
        is_taken = (view + step >= 0) & (view + step < views)
        travel = min(int(abs(step) * columns * turn.arc / views) + 1, columns)
        near = heights[view[is_taken, None] + step, _around(column[is_taken], travel, columns)]
        echo[is_taken] = np.max(sign[is_taken] * near, axis=1)
    # The lower median, so that other zingers nearby do not vouch for this one.
    middle = np.maximum(np.count_nonzero(~np.isnan(echoes), axis=0) - 1, 0) // 2
    return np.nan_to_num(np.sort(echoes, axis=0)[middle, np.arange(len(view))])


def _conserves_mass(lines: Array, heights: Array, view: Array, height: Array) -> Array:
    """For each spike, whether its view needs its spikes to sum to what the views around it do.

    A thin wall is a spike in the one view that sees it edge-on, but unlike a fault it adds nothing.
    """
    if not len(view):
        return np.zeros(0, bool)
    mass = lines.sum(axis=1, dtype=np.float64)
    extra = np.bincount(view, height, len(mass))
    excess = mass - ndimage.median_filter(mass - extra, 5, mode="mirror")
    # Spikes in most views roughen the sums if they are faults, and what is left if they are not.
    chance = 3 * min(deviation(np.diff(each)) for each in (mass, mass - heights.sum(axis=1)))
    # A zinger adds counts. A spike that takes them away is the object's unless the sum says not.
    is_needed = np.where(
        extra > 0, excess < np.maximum(extra / 2, chance), -extra > 2 * np.abs(excess) + chance
    )
    return np.asarray(is_needed[view] & (height * extra[view] > 0))
