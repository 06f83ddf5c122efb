"""Bands of cells that read too high or too low, of any width, for all of a scan or a part of it.

A view's third differences are nearly zero except at the object's edges, and those move on. So their
median over a run of views is that of the detector's offsets: a band shows as two opposite jumps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ._stack import Array, deviation, median
from .filling import filled

_JUMP = np.array([1.0, -2.0, 1.0])  # The third differences of a step.
_LEAST_COLUMNS = 32
_LEAST_VIEWS = 8  # In a run.
_ENOUGH_VIEWS = 64  # Of a run, for its median.
_SHORTEST_RUN = 6  # The scan is this many times as long.
_WIDEST = 6  # The detector is this many times as wide.
_MOST_JUMPS = 128
_THRESHOLD = 5.0
# As shares of a band's own size: how its two jumps may differ, and what it may leave unexplained.
_UNEVEN, _UNEXPLAINED = 0.4, 0.3
# A band comes or goes only if that explains this many views better.
_SWITCH_TOLL = 2.0
# In columns. A part of the object that would move less than this could pass for a band.
_LEAST_DRIFT = 1.5


class _Band(NamedTuple):
    """The columns from ``start`` up to ``stop``."""

    start: int
    stop: int

    def jumps(self, columns: int) -> Array:
        """The third differences of its rise and of its fall, at a height of 1."""
        patterns = np.zeros((2, columns - 3))
        patterns[0, self.start - 3 : self.start] = _JUMP
        patterns[1, self.stop - 3 : self.stop] = -_JUMP
        return patterns

    def heights(self, profiles: Array) -> Array:
        """In each view, by least squares on its third differences."""
        weights = np.diff(np.pad(self.jumps(profiles.shape[1]).sum(axis=0), 3), 3)
        used = np.flatnonzero(weights)
        return profiles[:, used] @ weights[used] / weights[self.start : self.stop].sum()


def remove_bands(row: Array, center: float, arc: float) -> int:
    """Correct an (angle, column) ``row`` in place, and return the number of columns changed."""
    views, columns = row.shape
    if views < _LEAST_VIEWS or columns < _LEAST_COLUMNS or np.isnan(row).all():
        return 0
    profiles = filled(row)
    floor = 1e-3 * float(np.ptp(profiles)) or 1.0
    is_changed = np.zeros(columns, bool)
    for run in _runs(views):
        sample = profiles[run.start : run.stop : max(len(run) // _ENOUGH_VIEWS, 1)]
        for band, height in _bands_in(np.diff(sample, 3), center, floor):
            heights = band.heights(profiles)
            during = _duration(heights / height, run)
            distance = max(band.start - center, center - band.stop + 1)
            turned = min(arc * len(heights[during]) / views / 2, np.pi / 2)
            is_still = distance * (1 - np.cos(turned)) > _LEAST_DRIFT
            if is_still and _is_abrupt(heights / height, during):
                for each in (profiles, row):
                    each[during, slice(*band)] -= np.median(heights[during])
                is_changed[slice(*band)] = True
    return int(is_changed.sum())


def _runs(views: int) -> Iterator[range]:
    """The whole scan, and then ever shorter parts of it that overlap by half."""
    for parts in (1, _SHORTEST_RUN // 2, _SHORTEST_RUN):
        length = views // parts
        if length >= _LEAST_VIEWS:
            for start in np.linspace(0, views - length, 2 * parts - 1).astype(int):
                yield range(start, start + length)


def _bands_in(bends: Array, center: float, floor: float) -> Iterator[tuple[_Band, float]]:
    """Each band that these third differences show, with its height. The clearest is first."""
    typical = median(bends).astype(float)
    chance = np.pi / 2 * deviation(bends - typical, axis=0) ** 2 / len(bends)
    precision = 1 / (
        chance + deviation(typical) ** 2 + _concentric(typical, center) ** 2 + floor**2
    )
    columns = len(typical) + 3
    for band in _candidates(typical, precision):
        jumps = band.jumps(columns)
        is_near = ndimage.maximum_filter1d(jumps.any(axis=0), 3)
        root = np.sqrt(precision[is_near])
        design, seen = (jumps[:, is_near] * root).T, typical[is_near] * root
        (rise, fall), *_ = np.linalg.lstsq(design, seen)
        height = float(rise + fall) / 2
        size = abs(height) * np.linalg.norm(design.sum(axis=1))
        unexplained = np.linalg.norm(seen - height * design.sum(axis=1))
        if size < 2 * _THRESHOLD or abs(rise - fall) > _UNEVEN * abs(height):
            continue
        if unexplained < _UNEXPLAINED * size:
            typical = typical - height * jumps.sum(axis=0)
            yield band, height


def _candidates(typical: Array, precision: Array) -> list[_Band]:
    """Pairs of opposite jumps, by how much of ``typical`` they would explain."""
    pull = np.correlate(typical * precision, _JUMP)
    scores = pull / np.sqrt(np.correlate(precision, _JUMP**2))
    clearest = np.argsort(-np.abs(scores))[:_MOST_JUMPS]
    places = clearest[np.abs(scores[clearest]) > _THRESHOLD]
    starts, stops = (each.ravel() for each in np.meshgrid(places, places))
    is_band = (starts < stops) & (stops - starts <= len(typical) // _WIDEST)
    is_band &= scores[starts] * scores[stops] < 0
    starts, stops = starts[is_band], stops[is_band]
    weaker, stronger = np.sort(np.abs([scores[starts], scores[stops]]), axis=0)
    # A jump echoes at two thirds of its size on either side, and so could pair with itself.
    order = np.argsort(-(weaker**2) / stronger)[:_MOST_JUMPS]
    return [_Band(int(starts[k]) + 3, int(stops[k]) + 3) for k in order]


def _concentric(typical: Array, center: float) -> Array:
    """What shows alike on both sides of the axis, as the edges of a centred object do."""
    places = np.arange(len(typical)) + 1.5
    sizes = ndimage.maximum_filter1d(np.abs(typical), 3)
    return np.minimum(sizes, np.interp(2 * center - places, places, sizes, left=0, right=0))


def _duration(shares: Array, run: range) -> slice:
    """The views around a ``run`` in which a band is on, from the ``shares`` of its height."""
    evidence = np.append(0, np.cumsum(2 * shares.clip(0, 1) - 1))
    evidence[[0, -1]] += -_SWITCH_TOLL, _SWITCH_TOLL
    middle = run[len(run) // 2]
    return slice(int(evidence[:middle].argmin()), middle + int(evidence[middle:].argmax()))


def _is_abrupt(shares: Array, during: slice) -> bool:
    """Whether a band comes and goes between one view and the next. A thin wall glides."""
    for view, sign in (during.start, 1), (during.stop, -1):
        if 0 < view < len(shares):
            before, after = shares[:view][-3:], shares[view:][:3]
            changes = sign * np.array([after[0] - before[-1], np.median(after) - np.median(before)])
            if np.abs(changes - 1).max() > _UNEVEN:
                return False
    return True
