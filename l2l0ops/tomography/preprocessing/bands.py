"""Bands: runs of pixels with sharp sides that read too high or too low, for some or all views.

They are what a detector's modules and a speck on its window leave, and unlike stripes they may be
wide, and may come and go. A band shows as two opposite jumps that stay in their columns. A run of
views with a jump is found by Page's cumulative sum (Biometrika 41, 1954), at the rate
`FALSE_ALARM`. An object can hold an edge still too, so each pair of jumps must also differ from
all that an object can do.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from l2l0ops._threads import fft_workers
from l2l0ops.tomography.threads import in_threads
from l2l0ops.tuning.noise import FALSE_ALARM

from ._stack import Array, deviation, median, relief
from .center import Center
from .filling import filled
from .noise import ScanNoise
from .scan import Attrs, Finding, Removed, Scan, Settings, counted
from .turn import Turn

_SEARCHED_VIEWS = 128
# A jump counts if it is this many deviations, which the object helps it to be in so many views.
_JUMP, _CHANCE = 2.5, 0.2
_WIDEST = 1 / 6  # Of the detector.


class Band(NamedTuple):
    views: Array
    columns: slice
    height: float

    def subtract_from(self, row: Array) -> None:
        row[self.views, self.columns] -= self.height


@dataclass(frozen=True, eq=False)
class Bands(Finding):
    """The bands of each (channel, row) that has any, and the shape of a row."""

    by_row: dict[tuple[int, ...], list[Band]]
    shape: tuple[int, ...]

    method = "Wide stripes were found by a cumulative sum test [Page 1954] and subtracted."

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        if not settings.rings or Center.is_doubtful(scan):
            return None
        turn = Turn.of(scan.proj_geom, scan.values.shape[1])
        noise = ScanNoise.of(scan)
        places = list(np.ndindex(scan.values.shape[:2]))
        found = in_threads(
            lambda place: bands_in(scan.values[place], turn, place[1], noise, len(places)),
            places,
            fft_workers(scan.values[0, 0].size),
        )
        by_row = {place: bands for place, bands in zip(places, found, strict=True) if bands}
        return cls(by_row, scan.values.shape[2:]) if by_row else None

    @classmethod
    def find_in_block(cls, block: Scan, settings: Settings, sample: Self | None) -> Self | None:
        return cls.find(block, settings)

    def apply(self, scan: Scan) -> Scan:
        for place, bands in self.by_row.items():
            for band in bands:
                band.subtract_from(scan.values[place])
        return scan

    def sentence(self, attrs: Attrs) -> str:
        heights = [abs(band.height) for bands in self.by_row.values() for band in bands]
        bands = counted(len(heights), "band")
        return (
            f"rings were removed, from {bands} of pixels that were off by up to {max(heights):.2g}"
        )

    def removed(self) -> Removed:
        offsets = np.zeros(self.shape[1])
        for band in max(self.by_row.values(), key=len):
            offsets[band.columns] += band.height
        return Removed("bands", "column", offsets)


def bands_in(row: Array, turn: Turn, index: int, noise: ScanNoise, rows: int) -> list[Band]:
    """Those of the (view, column) ``row`` with this index, which is one of so many ``rows``."""
    views, columns = row.shape
    if columns < 1 / _WIDEST or np.isnan(row).all():
        return []
    jumps = _jumps(row[turn.order[:: -(-views // _SEARCHED_VIEWS)]])
    # Faint stripes in all columns make jumps too, and are not for this step.
    usual = math.hypot(noise.model.deviation_of([1, -1]), deviation(np.diff(median(jumps))))
    needed = np.log(2 * rows * jumps.size / FALSE_ALARM) / np.log((1 - _CHANCE) / _CHANCE)
    runs = {sign: _longest_runs(sign * jumps > _JUMP * usual) for sign in (1, -1)}
    signs = np.where(runs[1] >= runs[-1], 1, -1)
    places = np.flatnonzero(np.maximum(runs[1], runs[-1]) >= needed)

    bands = []
    first, last = (each.ravel() for each in np.meshgrid(places, places))
    is_pair = (first < last) & (last - first <= _WIDEST * columns) & (signs[first] != signs[last])
    is_free = np.ones(columns, bool)
    for rise, fall in sorted(zip(first[is_pair], last[is_pair], strict=True), key=np.ptp):
        if is_free[rise] and is_free[fall]:
            band = _band_between(row, rise, fall, int(signs[rise]), turn, index, _JUMP * usual)
            if band is not None:
                bands.append(band)
                is_free[[rise, fall]] = False
    return bands


def _jumps(lines: Array) -> Array:
    """The step after each column, less the median of the five steps about it."""
    return relief(np.diff(filled(lines)))


def _longest_runs(is_hit: Array) -> Array:
    """For each column, the most by which hits outnumber misses in any run of views."""
    score = np.cumsum(2 * is_hit.astype(np.int16) - 1, axis=0, dtype=np.int16)
    return np.asarray(np.max(score - np.minimum.accumulate(score).clip(None, 0), axis=0))


def _band_between(
    row: Array, rise: int, fall: int, sign: int, turn: Turn, index: int, least: float
) -> Band | None:
    """The band whose jumps follow these two columns, if no part of the object could be it."""

    def steps(column: float) -> Array:
        """In every view, the step after this column and the five on either side."""
        around = np.clip(round(column) + np.arange(-5, 7), 0, row.shape[1] - 1)
        return sign * np.diff(filled(row[:, around][turn.order]))

    left, right = steps(rise), steps(fall)
    jumps = relief(np.array([left, right]))[..., 2:-2]
    up, down = jumps[0, :, 3], -jumps[1, :, 3]
    on = _duration((up + down) / 2, least)
    sides = median(np.array([up[on], down[on]]), axis=1)
    height = float(sides.mean())
    is_steady = deviation(up[on] + down[on] - 2 * height) / 2 < least + height / 10
    if height < least or np.ptp(sides) > (height + least) / 3 or not is_steady:
        return None

    # A wire on the axis never moves, and a concentric wall shows on both sides of it.
    if not turn.is_off_axis(np.array([rise + 1, fall]), index).any():
        return None
    for column in rise, fall:
        image = 2 * turn.axis[index] - 1 - column
        if np.abs(median(relief(steps(image))[on])[4:7]).max() > height / 4 + least / 2:
            return None
    # A thin part of the object glides into the next pixels, where a band is gone at once.
    for last, beyond in (on.start, on.start - 1), (on.stop - 1, on.stop):
        if 0 <= beyond < len(row):
            drop = min(up[last] - up[beyond], down[last] - down[beyond])
            if drop < height / 2 or np.abs(jumps[:, beyond]).max() > (height + least) / 2:
                return None
    return Band(turn.order[on], slice(rise + 1, fall + 1), sign * height)


def _duration(heights: Array, least: float) -> slice:
    """The run of views in which a band explains the most. It ends early only for a clear gain."""
    typical = np.median(heights[heights > least]) if (heights > least).any() else least
    gain = np.append(0, np.cumsum(np.clip(2 * heights / typical - 1, -1, 1)))
    gain[[0, -1]] += -2, 2
    stop = max(int(np.argmax(gain - np.minimum.accumulate(gain))), 1)
    return slice(int(np.argmin(gain[:stop])), stop)
