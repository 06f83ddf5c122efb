"""The level of air: what the open beam reads, when it was not as strong as in the flats.

What the `open_beam` reads in each view is subtracted, as far as it stands out from the noise at the
rate `FALSE_ALARM`. Where none shows, only a flicker can be told from the object.

A flat plate that fills the view is level too. Where the rays' directions allow one, or where the
ends rise too gently to tell, the data are kept and the doubt is named.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.polynomial import Legendre

from l2l0ops._misfit import Misfit
from l2l0ops._threads import fft_workers
from l2l0ops._validation import positive, real_number
from l2l0ops.tomography.geometry import read_views
from l2l0ops.tomography.threads import in_threads

from ._stack import MEDIAN_ERROR, Array, deviation, mean, median
from .filling import filled
from .noise import FINEST, ScanNoise, threshold
from .open_beam import UNEVEN, End, level_ends
from .scan import Attrs, Finding, OpenBeam, Removed, Scan, Settings

_ENOUGH_VIEWS = 128
# Flicker is told from the object by so many parts of a row, in at least so many views.
_PARTS, _LEAST_VIEWS = 6, 24


@dataclass(frozen=True, eq=False)
class Air(Finding):
    """What air reads at the middle column, and how much more at the last.

    Attributes
    ----------
    lines
        These two, as (channel, row, 2, view).
    doubted
        A level that may be the object's, and was kept.
    """

    lines: Array
    doubted: float = 0.0

    method = "Each view was normalised to the open beam."

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        return cls.find_in_block(scan, settings, None)

    @classmethod
    def find_in_block(cls, block: Scan, settings: Settings, sample: Self | None) -> Self | None:
        values, open_beam = block.values, settings.open_beam
        lines = np.zeros((*values.shape[:2], 2, values.shape[2]), np.float32)
        doubted = 0.0
        if isinstance(open_beam, float):
            lines[:, :, 0] = open_beam
        elif isinstance(open_beam, slice):
            lines[:, :, 0] = _in_columns(values, open_beam)
        elif sample is not None and sample.doubted:
            return sample
        elif open_beam == "auto" and not block.finding(NoLogarithm):
            for channel, rows in enumerate(values):
                known = None if sample is None else sample.lines[channel].mean(axis=0)
                lines[channel], doubt = _in_rows(rows, block, known)
                doubted = max(doubted, doubt)
        return cls(lines * (not doubted), doubted) if doubted or lines.any() else None

    def apply(self, scan: Scan) -> Scan:
        across = np.linspace(-1, 1, scan.values.shape[3], dtype=np.float32)
        for place in () if self.doubted else np.ndindex(scan.values.shape[:2]):
            level, slope = self.lines[place][..., None]
            scan.values[place] -= level + slope * across if slope.any() else level
        return scan

    def sentence(self, attrs: Attrs) -> str | None:
        if self.doubted:
            return None
        levels = self.lines[:, :, 0].mean(axis=(0, 1))
        low, high = f"{levels.min():.3g}", f"{levels.max():.3g}"
        reading = low if low == high else f"from {low} to {high}"
        return f"air read {reading}, which was subtracted from each view"

    def doubt(self, attrs: Attrs) -> str | None:
        if not self.doubted:
            return None
        return (
            f"the ends of the detector read about {self.doubted:.3g}, which may be air under flats "
            "that were too bright, or a wide part of the object. It was kept. If it is air, give "
            "its columns as open_beam or --open-beam; if not, 'flats' there silences this"
        )

    def removed(self) -> Removed | None:
        levels = self.lines[:, :, 0].mean(axis=(0, 1))
        return None if self.doubted else Removed("air", "view", levels)


class NoLogarithm(Finding):
    """Data whose air is brighter than the object, so that they are intensities."""

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        if not isinstance(settings.open_beam, str):
            return None
        noise = ScanNoise.of(scan)
        return cls() if all(_is_intensity(rows, noise) for rows in scan.values) else None

    def misfit(self, attrs: Attrs) -> Misfit:
        return Misfit(
            "The object reads lower than the air around it, so the data look like transmission or "
            "counts, and not line integrals",
            "take minus their logarithm, or say what they are with quantity= in read_scan or "
            "--quantity",
        )


def checked_open_beam(value: object) -> OpenBeam:
    if isinstance(value, slice):
        return value
    if not isinstance(value, str):
        return real_number("open_beam", value)
    if value == "auto":
        return "auto"
    if value == "flats":
        return "flats"
    raise ValueError(
        f"open_beam must be 'auto', 'flats', what air reads, or a slice of columns; got {value!r}"
    )


def with_open_beam(scan: Any, open_beam: OpenBeam) -> tuple[Any, OpenBeam]:
    """The scan and ``open_beam``, once a number in the scan's own unit is a line integral."""
    if not isinstance(open_beam, float) or "projections" not in getattr(scan, "data_vars", ()):
        return scan, open_beam
    quantity = {**scan["projections"].attrs, **scan.attrs}.get("quantity", "counts")
    if quantity == "line_integrals":
        return scan, open_beam
    level = positive("open_beam", open_beam)
    if quantity == "transmission":
        return scan, -math.log(level)
    cells = {"row": scan.sizes["row"], "column": scan.sizes["column"]}
    if "flats" not in scan:
        flats = (("flat", *cells), np.full((1, *cells.values()), level, np.float32))
        return scan.assign(flats=flats), "flats"
    middle = scan.isel(row=cells["row"] // 2)
    dark = float(np.nanmedian(middle["darks"])) if "darks" in scan else 0.0
    if level <= dark:
        raise ValueError(f"open_beam must be above the darks' {dark:g} counts, got {level:g}")
    return scan, math.log((float(np.nanmedian(middle["flats"])) - dark) / (level - dark))


def _in_rows(rows: Array, scan: Scan, known: Array | None) -> tuple[Array, float]:
    """The (row, 2, view) lines of one channel, and any level that is in doubt."""
    noise = ScanNoise.of(scan)
    significance = threshold(len(rows))
    workers = fft_workers(rows[0].size)
    ends = in_threads(lambda row: level_ends(row, noise), rows, workers)
    sure = [[end for end in both if end.is_sure] for both in ends]
    seen = np.flatnonzero([bool(both) for both in sure])
    if not len(seen):
        if known is not None:
            return np.tile(known, (len(rows), 1, 1)), 0.0
        flicker = _flicker(rows[len(rows) // 2])
        lines = np.tile([flicker, 0 * flicker], (len(rows), 1, 1))
        unsure = [_steady(end, noise, significance) for both in ends for end in both]
        return lines, max(unsure, default=0.0) * (not flicker.any())

    found = np.array([_line(sure[row], rows[row], noise, significance) for row in seen])
    middle = len(seen) // 2
    if _may_be_a_plate(found[middle, 0], sure[seen[middle]][0].error, scan):
        return found[:1], float(np.median(found[middle, 0]))
    # The beam is the same for all rows, so one that the object covers borrows from the nearest.
    return found[np.abs(np.arange(len(rows))[:, None] - seen).argmin(axis=1)], 0.0


def _steady(end: End, noise: ScanNoise, significance: float) -> float:
    """An end's typical level, or 0 if noise, stripes or the object could explain it."""
    level = float(median(end.levels))
    least = significance * MEDIAN_ERROR * end.error / np.sqrt(len(end.levels))
    least += 2 * FINEST * noise.contrast + end.hidden
    return level if abs(level) > least else 0.0


def _line(ends: list[End], row: Array, noise: ScanNoise, significance: float) -> Array:
    """The level and the slope in each view of a row, from its one or two ends."""
    slope = 0.0
    if len(ends) == 2:
        left, right = ends
        difference = right.levels - left.levels
        hidden = left.hidden + right.hidden + UNEVEN * noise.contrast
        error = float(np.hypot(left.error, right.error))
        if abs(step := float(np.nan_to_num(median(difference)))) > hidden:
            slope = step / (right.position - left.position)
            # An uneven beam slopes at both ends, where a flat part of the object is only higher.
            if min(left.slope / slope, right.slope / slope) < 1 / 3:
                return _line([left if step > 0 else right], row, noise, significance)
        # Where one end rises above the other, the object has reached it.
        excess = (difference - median(difference)) / (threshold(1) * error + hidden)
        left.levels[excess < -1] = np.nan
        right.levels[excess > 1] = np.nan
    precisions = np.array([end.error**-2 * ~np.isnan(end.levels) for end in ends])
    levels = np.nan_to_num([end.levels - slope * end.position for end in ends])
    total = precisions.sum(axis=0)
    levels = np.sum(precisions * levels, axis=0) / np.where(total > 0, total, np.nan)
    if np.isnan(levels).all():
        return np.zeros((2, len(row)))
    error = float(median(total) or total.max()) ** -0.5
    both = End(levels, error, 0, min(end.hidden for end in ends), slope, True)
    changes = _changes(
        filled(levels) - median(levels), error + FINEST * noise.contrast, row, significance
    )
    steady = float(median(levels)) if changes.any() else _steady(both, noise, significance)
    return np.array([steady + changes, np.full(len(row), slope)])


def _changes(changes: Array, error: float, row: Array, significance: float) -> Array:
    """Those from view to view, if they are the beam's, and without their noise if they are slow."""
    views = len(changes)
    if changes.std() < error * (1 + significance / np.sqrt(2 * views)):
        return np.zeros(views)
    # A corner of the object may have reached the end, but that adds nothing to the view's mean.
    means = filled(mean(row, axis=1))
    is_shared = np.std(means - changes) < means.std() * (1 - significance**2 / views)
    if not (is_shared or deviation(changes) > 2 * significance * error):
        return np.zeros(views)
    times = np.arange(views)
    drift = Legendre.fit(times, changes, min(4, views // 4))(times)
    return np.asarray(drift if np.std(changes - drift) < np.sqrt(2) * error else changes)


def _may_be_a_plate(levels: Array, error: float, scan: Scan) -> bool:
    """Whether these are the paths t/(n·d) through a plate with the normal n, along the rays d."""
    if levels.min() <= 0:
        return False
    rays = read_views(scan.proj_geom).source
    rays = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    inverse = rays @ np.linalg.lstsq(rays, 1 / levels)[0]
    return bool(inverse.min() > 0 and np.std(levels - 1 / inverse) < max(error, levels.std() / 4))


def _flicker(row: Array) -> Array:
    """Where no air shows: the jumps from view to view that all parts of a row share.

    An object turns smoothly. A slow drift cannot be told from one that reaches past the detector.
    """
    views, columns = row.shape
    if views < _LEAST_VIEWS or columns < 2 * _PARTS or np.isnan(row).all():
        return np.zeros(views)
    parts = filled(np.stack([mean(part, axis=1) for part in np.array_split(row, _PARTS, axis=1)]))
    times = np.arange(views)
    # The smoother the object's own course is taken to be, the less of the flicker stays in it.
    for degree in 2 ** np.arange(int(np.log2(views / 8)) + 1):
        quick = np.array([part - Legendre.fit(times, part, degree)(times) for part in parts])
        shared = median(quick)
        if np.diff(shared).var() > shared.var() > 4 * np.mean((quick - shared) ** 2):
            return shared
    return np.zeros(views)


def _is_intensity(rows: Array, noise: ScanNoise) -> bool:
    """Whether the busiest row has level ends that are the brightest, far above zero."""
    few = np.nan_to_num(rows[:, :: max(1, rows.shape[1] // 8)])
    row = rows[np.argmax(few.std(axis=2).sum(axis=1))]
    row = row[:: -(-len(row) // _ENOUGH_VIEWS)]
    ends = level_ends(-row, noise)
    if not ends:
        return False
    brightness = -float(median(ends[0].levels))
    darkest, brightest = np.nanquantile(row, [0.05, 0.95])
    # Intensities are never negative, and are darkest within the object.
    least = max(2 * (brightest - brightness), 6 * noise.model.level)
    return bool(brightness > 0.8 * noise.contrast and brightness - darkest > least)


def _in_columns(values: Array, columns: slice) -> Array:
    """The (channel, row, view) level in the columns that the user vouches for."""
    air = values[..., columns]
    if np.isnan(air).all():
        raise ValueError(
            f"open_beam must pick some usable columns of the {values.shape[3]}, got {columns}"
        )
    return filled(median(air, axis=3))
