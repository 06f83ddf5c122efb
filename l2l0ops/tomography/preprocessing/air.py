"""What air reads in each view, when the beam was not as strong as in the flats.

Each function takes one row's line integrals as (angle, column), with the views in the order in
which they were taken and NaN for masked samples.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from l2l0ops._misfit import Misfit
from l2l0ops._threads import fft_workers
from l2l0ops._validation import positive, real_number
from l2l0ops.tomography.threads import in_threads

from ._stack import Array, deviation, mean, median, noise_level
from .filling import filled
from .outliers import spikes
from .scan import Attrs, Finding, OpenBeam, Removed, Scan, Settings

_LEAST_COLUMNS = 16
_ENOUGH_COLUMNS = 256
# Air must show in this share of the views. In fewer, a flat part of the object could pass for it.
_LEAST_SHARE = 0.6
# As shares of the object's contrast: how level air is, and how far it may lie above the profile.
_LEVEL = 0.015
_LOWEST = 0.1
# A smaller correction than this share of the contrast is not worth its own error.
_NEGLIGIBLE = 0.002
# No flat is e^this times as bright as the beam, so these are line integrals in another unit.
_BRIGHTEST_FLAT = 3.0


class Line(NamedTuple):
    """In each view, what air reads at the middle column, and how much more at the last."""

    level: Array
    slope: Array

    def over(self, columns: int) -> Array:
        """The reading of air in every sample."""
        return self.level[:, None] + self.slope[:, None] * np.linspace(-1, 1, columns)


class _Side(NamedTuple):
    """For each view, the mean and position of the air at one end, and that mean's variance."""

    level: Array
    position: Array
    variance: Array


def air_in_rows(rows: Array) -> Array:
    """The level and the slope of the air in (row, angle, column) ``rows``, as (row, 2, angle)."""
    contrast = shadow_contrast(rows)
    if not contrast:
        return np.zeros((len(rows), 2, rows.shape[1]))
    found = in_threads(partial(find_air, contrast=contrast), rows, fft_workers(rows.size))
    seen = [index for index, each in enumerate(found) if each is not None]
    lines = []
    for index, row in enumerate(rows):
        # The beam is the same for all rows, so one that the object covers borrows from the nearest.
        nearest = found[min(seen, key=lambda other: abs(other - index))] if seen else None
        lines.append(nearest or Line(flicker(row), np.zeros(len(row))))
    return np.array(lines)


def lacks_logarithm(rows: Array) -> bool:
    """Whether the ends of (row, angle, column) ``rows`` are level, and brighter than the object."""
    contrast = shadow_contrast(rows)
    row = rows[np.argmax(np.nan_to_num(rows[:, :: max(1, rows.shape[1] // 8)]).std(axis=2).sum(1))]
    row = row[:: max(1, len(row) // _ENOUGH_COLUMNS)]
    inverse = find_air(-row, contrast) if contrast else None
    if inverse is None:
        return False
    # Intensities are never negative, and are darkest within the object.
    brightness = -float(np.median(inverse.level))
    below = brightness - np.nanquantile(row, 0.05)
    above = np.nanquantile(row, 0.95) - brightness
    return bool(brightness > 0.8 * contrast and below > max(2 * above, 6 * noise_level(row)))


def shadow_contrast(stack: Array) -> float:
    """How far the object's shadow typically rises within a view, along the last axis."""
    lines = stack.reshape(-1, stack.shape[-1])
    lines = filled(lines[:: max(1, len(lines) // 500)])
    smooth = ndimage.median_filter(np.nan_to_num(lines), (1, 3), mode="mirror")
    return float(np.quantile(np.ptp(smooth, axis=1), 0.9))


def find_air(row: Array, contrast: float) -> Line | None:
    """The air beside the object, or None if the object covers both ends of the detector.

    An end is air in a view if it is level, and about as low as anything in that view. What the
    noise could explain is left out of the result, so a faultless scan gives zeros.
    """
    row = _narrowed(row)
    live = np.flatnonzero(~np.isnan(row).all(axis=0))
    is_taken = np.asarray(~np.isnan(row).all(axis=1))
    if len(live) < _LEAST_COLUMNS:
        return None
    profiles = filled(row[is_taken, live[0] : live[-1] + 1]).astype(float)
    zingers = spikes(profiles)
    profiles -= np.where(np.abs(zingers) > 6 * noise_level(profiles), zingers, 0)
    positions = np.linspace(-1, 1, row.shape[1])[live[0] : live[-1] + 1]
    left = _air_at_start(profiles, contrast)
    right = _air_at_start(profiles[:, ::-1], contrast)[:, ::-1]
    left, right = _agreeing(profiles, left, right, contrast)
    if _is_matter(profiles, left, right, contrast):
        return None
    if _is_corroborated(profiles, left, right, contrast):
        air = _through(profiles, left, right, positions, contrast)
    elif (level := _steady_level(profiles, left | right, contrast)) is not None:
        air = Line(np.full(len(profiles), level), np.zeros(len(profiles)))
    else:
        return None
    return Line(*(_in_all_views(part, is_taken) for part in air))


def _narrowed(row: Array) -> Array:
    """A wide row with its columns averaged in groups. The air's level has no fine detail."""
    size = row.shape[1] // _ENOUGH_COLUMNS
    if size < 3:
        return row
    first = row.shape[1] % size // 2
    groups = row[:, first : first + row.shape[1] // size * size].reshape(len(row), -1, size)
    means = groups @ np.full(size, 1 / size, row.dtype)
    has_gaps = np.isnan(means)
    means[has_gaps] = mean(groups[has_gaps], axis=1)
    return means


def air_in_columns(row: Array, is_air: NDArray[np.bool_]) -> Array:
    """The air's level in each view, from columns that the user vouches for."""
    return np.nan_to_num(filled(median(row[:, is_air], axis=1)))


def flicker(row: Array) -> Array:
    """The quick changes in the beam that all parts of a view share, where no air shows.

    A slow drift cannot be told from an object that reaches past the detector.
    """
    views, columns = row.shape
    if views < 24 or columns < _LEAST_COLUMNS or np.isnan(row).all():
        return np.zeros(views)
    parts = np.stack([part.mean(axis=1) for part in np.array_split(filled(row), 6, axis=1)])
    quick = parts - signal.savgol_filter(parts, min(31, views // 8 * 2 + 1), 2)
    shared = np.median(quick, axis=0)
    return shared if shared.var() > 4 * np.mean((quick - shared) ** 2) else np.zeros(views)


def _air_at_start(profiles: Array, contrast: float) -> NDArray[np.bool_]:
    """The samples from the first column up to the object, in the views that start with air."""
    columns = profiles.shape[1]
    run = max(2, columns // 64)
    smooth = ndimage.uniform_filter1d(profiles, run, mode="nearest")
    # Measured across two runs, since a detector's noise is seldom white.
    steps = smooth[:, run : 2 * run + 1] - smooth[:, : run + 1]
    steps_in_time = np.diff(steps, axis=0) if len(steps) > 1 else steps
    noise = max(float(deviation(steps_in_time)) / 2, noise_level(profiles[:, : 3 * run]) / run**0.5)
    noise = min(noise, 3 * noise_level(profiles) / run**0.5)

    tip = profiles[:, :run].mean(axis=1, keepdims=True)
    # A beam that is dimmer at its edge falls inwards, so the floor follows the profile down.
    floor = np.minimum(tip, np.minimum.accumulate(smooth, axis=1) + 2 * noise)
    is_object = np.logical_or.accumulate(smooth - floor > _LEVEL * contrast + 4 * noise, axis=1)
    is_air = ~ndimage.maximum_filter1d(is_object, 2 * run + 1)
    is_lowest = tip[:, 0] - smooth.min(axis=1) < _LOWEST * contrast + 6 * noise
    is_air[~is_lowest | (is_air.sum(axis=1) < run)] = False
    return np.asarray(is_air)


def _agreeing(
    profiles: Array, left: NDArray[np.bool_], right: NDArray[np.bool_], contrast: float
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Drop an end in the views where it rises above the other by more than it usually does."""
    rise = _rise(profiles, left, right)
    rise -= median(rise)
    limit = _LEVEL * contrast + 4 * deviation(rise)
    return left & ~(rise < -limit)[:, None], right & ~(rise > limit)[:, None]


def _is_corroborated(
    profiles: Array, left: NDArray[np.bool_], right: NDArray[np.bool_], contrast: float
) -> bool:
    """Whether each view's air can be trusted: both ends move together, or one is always wide."""
    is_wide = (left | right).sum(axis=1) >= max(6, profiles.shape[1] // 16)
    if is_wide.mean() > 0.9 and max(left.any(axis=1).mean(), right.any(axis=1).mean()) > 0.9:
        return True
    rise = _rise(profiles, left, right)
    is_small = np.abs(rise) < _LOWEST * contrast
    is_steady = deviation(rise - median(rise)) < _LEVEL * contrast + noise_level(profiles)
    return bool(is_small.mean() > _LEAST_SHARE and is_steady)


def _steady_level(profiles: Array, is_air: NDArray[np.bool_], contrast: float) -> float | None:
    """The one level that air has wherever it shows, if that is in most views."""
    levels = mean(np.where(is_air, profiles, np.nan), axis=1)
    level = float(median(levels))
    noise = noise_level(profiles)
    if not np.mean(np.abs(levels - level) < _LEVEL * contrast + noise) > _LEAST_SHARE:
        return None
    return level if abs(level) > _NEGLIGIBLE * contrast + noise / 2 else 0.0


def _rise(profiles: Array, left: NDArray[np.bool_], right: NDArray[np.bool_]) -> Array:
    """How much more the air at the right end reads than that at the left, or NaN."""
    first, last = (mean(np.where(is_air, profiles, np.nan), axis=1) for is_air in (left, right))
    return last - first


def _is_matter(
    profiles: Array, left: NDArray[np.bool_], right: NDArray[np.bool_], contrast: float
) -> bool:
    """Whether level ends that absorb are a wide, even part of the object after all."""
    is_air = left | right
    air = np.where(is_air, profiles, np.nan)
    level = float(median(air.ravel()))
    if not level > 2 * _LEVEL * contrast:
        return False
    if level > _BRIGHTEST_FLAT:
        return True

    # Matter has a texture that moves on from view to view. Noise does not, and stripes stay put.
    texture = air - mean(air, axis=1)[:, None]
    texture = np.nan_to_num(texture - mean(texture))
    lasting = np.sum(texture[1:] * texture[:-1]) / is_air.sum()
    chance = np.sum(texture**2) / is_air.sum() ** 1.5
    if lasting > (0.5 * _LEVEL * contrast) ** 2 + 10 * chance:
        return True

    # The path through a wide body grows from both ends towards the middle.
    climbs = [_climb(profiles, left), _climb(profiles[:, ::-1], right[:, ::-1])]
    climbs = [climb for climb in climbs if not np.isnan(climb)]
    return bool(climbs) and min(climbs) > 0.02 * level


def _climb(profiles: Array, is_air: NDArray[np.bool_]) -> float:
    """The least that the start of the profiles surely rises, if continued over half the row."""
    # The inner half may hold the foot of the object's own shadow.
    is_outer = np.arange(profiles.shape[1]) < np.maximum(is_air.sum(axis=1, keepdims=True) / 2, 2)
    columns = np.where(is_air & is_outer, np.arange(profiles.shape[1]), np.nan)
    lever = np.nan_to_num(columns - mean(columns, axis=1)[:, None])
    spread = np.sum(lever**2, axis=1)
    slopes = np.sum(lever * profiles, axis=1)[spread > 0] / spread[spread > 0]
    if not len(slopes):
        return np.nan
    error = deviation(slopes - np.median(slopes)) / len(slopes) ** 0.5
    error += noise_level(profiles.mean(axis=0)) / np.median(spread[spread > 0]) ** 0.5  # Stripes.
    return float(np.median(slopes) - 3 * error) * profiles.shape[1] / 2


def _through(
    profiles: Array,
    left: NDArray[np.bool_],
    right: NDArray[np.bool_],
    positions: Array,
    contrast: float,
) -> Line:
    """The straight line through the air at both ends, less what noise and stripes could explain."""
    noise = noise_level(np.where(left | right, profiles, np.nan))
    first, last = (_side(profiles, is_air, positions, noise) for is_air in (left, right))
    distance = np.where(
        last.position - first.position > 0.5, last.position - first.position, np.nan
    )
    slope = np.zeros(len(profiles))
    if np.mean(~np.isnan(distance)) > _LEAST_SHARE:
        slope = (last.level - first.level) / distance
        variance = (first.variance + last.variance) / distance**2
        slope = _significant(slope, variance, 2 * _NEGLIGIBLE * contrast)
    both = _side(profiles - slope[:, None] * positions, left | right, positions, noise)
    return Line(_significant(both.level, both.variance, _NEGLIGIBLE * contrast), slope)


def _side(profiles: Array, is_air: NDArray[np.bool_], positions: Array, noise: float) -> _Side:
    level = mean(np.where(is_air, profiles, np.nan), axis=1)
    position = mean(np.where(is_air, positions, np.nan), axis=1)
    return _Side(level, position, noise**2 / np.maximum(is_air.sum(axis=1), 1))


def _significant(values: Array, variance: Array, least: float) -> Array:
    """The mean, the drift and the flicker of ``values``, each only if it stands out."""
    error = float(median(np.where(np.isnan(values), np.nan, variance)))
    values = filled(values)
    constant = values.mean()
    span = max(1, len(values) // 8)
    drift = ndimage.uniform_filter1d(values - constant, span, mode="nearest")
    result = np.zeros(len(values))
    for part, chance in (
        (np.full(len(values), constant), 4 * error / len(values)),
        (drift, 2 * error / span),
        (values - constant - drift, error),
    ):
        power = np.mean(part**2)
        if power > max(3 * chance, least**2):
            result += part
    return result


def _in_all_views(values: Array, is_taken: NDArray[np.bool_]) -> Array:
    return np.interp(np.arange(len(is_taken)), np.flatnonzero(is_taken), values)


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


class NoLogarithm(Finding):
    """Data that are intensities, and not line integrals."""

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        is_asked = isinstance(settings.open_beam, str)
        return cls() if is_asked and all(map(lacks_logarithm, scan.values)) else None

    def misfit(self, attrs: Attrs) -> Misfit:
        return Misfit(
            "The object reads lower than the air around it, so the data look like transmission or "
            "counts, and not line integrals",
            "take minus their logarithm, or say what they are with quantity= in read_scan or "
            "--quantity",
        )


@dataclass(frozen=True, eq=False)
class Air(Finding):
    """The level and the slope of the air, as (channel, row, 2, view)."""

    lines: Array

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        values, open_beam = scan.values, settings.open_beam
        lines = np.zeros((*values.shape[:2], 2, values.shape[2]))
        if isinstance(open_beam, float):
            lines[:, :, 0] = open_beam
        elif isinstance(open_beam, slice):
            is_air = _air_columns(open_beam, values)
            lines[:, :, 0] = [[air_in_columns(row, is_air) for row in rows] for rows in values]
        elif open_beam == "auto" and not scan.finding(NoLogarithm):
            lines[...] = [air_in_rows(rows) for rows in values]
        return cls(lines) if lines.any() else None

    @classmethod
    def find_in_block(cls, block: Scan, settings: Settings, sample: Self | None) -> Self | None:
        return cls.find(block, settings)

    def apply(self, scan: Scan) -> Scan:
        for index in np.ndindex(scan.values.shape[:2]):
            scan.values[index] -= Line(*self.lines[index]).over(scan.values.shape[3])
        return scan

    def sentence(self, attrs: Attrs) -> str:
        levels = self.removed().values
        low, high = f"{levels.min():.3g}", f"{levels.max():.3g}"
        reading = low if low == high else f"from {low} to {high}"
        return f"air read {reading}, which was subtracted from each view"

    def removed(self) -> Removed:
        return Removed("air's line integral", "view", self.lines[:, :, 0].mean(axis=(0, 1)))


def _air_columns(columns: slice, values: Array) -> NDArray[np.bool_]:
    is_air = np.zeros(values.shape[3], bool)
    is_air[columns] = True
    if np.isnan(values[..., is_air]).all():
        raise ValueError(
            f"open_beam must pick some usable columns of the {len(is_air)}, got {columns}"
        )
    return is_air
