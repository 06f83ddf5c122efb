"""Alignment: views that moved, along the axis or across it.

Along the axis, each row of a parallel view sums to the mass of its slice, which is the same in
every view. So each view's sums are matched to their mean. Across it, each view is matched to the
projection of a rough slice, starting from the path of the centroid: projection matching, as in
Odstrčil, Holler, Raabe and Guizar-Sicairos (Optics Express 27, 2019).

A shift always fits a little of any error. So it is fitted to each half of a view, and views count
as moved only if their halves agree, beyond chance at the rate `FALSE_ALARM`, and if moving them
back removes much of the mismatch.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from l2l0ops._misfit import Misfit
from l2l0ops.tomography.analytic.inversion import fbp
from l2l0ops.tomography.projector import Projector

from ._stack import Array, mean, median, relief
from .center import Center
from .filling import filled, shifted_lines
from .noise import threshold
from .outliers import still_spikes
from .plane import Plane, binned_columns
from .scan import Attrs, Finding, Removed, Scan, Settings, in_file

_COLUMNS = 200  # Of the rough slice.
_LEAST_PIXELS = 16
_LEAST_VIEWS = 16
_LEAST_ARC = np.radians(90)
_ROUNDS = 12
_HARMLESS = 0.1  # In pixels, as a root mean square.
# A correction must leave less than this share of the mismatch. A wrong geometry leaves more.
_LEFT = 0.6
# Shifts are those of a wrong centre if their mean is this many times their spread.
_TIMES_THE_SPREAD = 8
WORTH_A_WARNING = 0.4  # Columns, by which a given centre is wrong.


@dataclass(frozen=True, eq=False)
class Lifts(Finding):
    """How many rows each view had moved along the axis."""

    rows: Array

    method = "The views were aligned along the axis by their row sums [Odstrčil et al. 2019]."

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        orbit = scan.orbit
        _, rows, views, _ = scan.values.shape
        if not (settings.align and settings.is_whole) or orbit is None or scan.is_moving:
            return None
        if orbit.tilt or orbit.roll or rows < _LEAST_PIXELS or views < _LEAST_VIEWS:
            return None
        sums = filled(np.array([_row_sums(row) for row in scan.values[0]]).T)
        if np.isnan(sums).any():
            return None
        lifts = lifts_of(sums)
        if orbit.beam == "cone":  # There a part of the object rises as it nears the source.
            lifts = _beyond(lifts, _waves(orbit.angles, (1, 2)))
        if lifts.std() < _HARMLESS:
            return None
        # Every row must show in all views, and a level in each view may be the beam's.
        seen = slice(int(np.ceil(-lifts.min())) + 1, rows - int(np.ceil(lifts.max())) - 1)
        if len(range(rows)[seen]) < rows / 4:
            return None
        smooth = ndimage.gaussian_filter1d(sums, 1.0, mode="nearest")
        before, after = (
            np.var(each[:, seen] - each[:, seen].mean(axis=0), axis=1).mean()
            for each in (smooth, shifted_lines(smooth[None], lifts)[0])
        )
        return cls(lifts) if after < _LEFT**3 * before else None

    def apply(self, scan: Scan) -> Scan:
        for stack in scan.values.swapaxes(1, 3):
            stack[...] = shifted_lines(stack, self.rows)
        for stack in () if scan.weights is None else scan.weights.swapaxes(1, 3):
            stack[...] = shifted_lines(stack, self.rows).clip(0)
        return scan

    def sentence(self, attrs: Attrs) -> str:
        spread = attrs.get("bin", 1) * self.rows.std()
        return f"the views had moved by {spread:.2g} rows, and were aligned"

    def removed(self) -> Removed:
        return Removed("along the axis", "view", self.rows, is_length=True)


@dataclass(frozen=True, eq=False)
class Shifts(Finding):
    """How many columns each view had moved across the axis."""

    columns: Array
    is_center_given: bool

    method = "The views were aligned by projection matching [Odstrčil et al. 2019]."

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        if not settings.align or scan.orbit is None or scan.is_moving:
            return None
        shifts = _find_shifts(scan)
        return None if shifts is None else cls(shifts, scan.orbit.is_center_given)

    def apply(self, scan: Scan) -> Scan:
        if _is_offset(self.columns) and not self.is_center_given:
            center = scan.attrs["center"] + float(self.columns.mean())
            scan = scan.with_orbit(center=center).with_attrs(center=center)
        else:
            scan = scan.with_orbit(shifts=self.columns)
        # However doubtful the centre was while the views moved, they now agree about it.
        findings = [
            replace(each, is_settled=True) if isinstance(each, Center) else each
            for each in scan.findings
        ]
        return replace(scan, findings=tuple(findings))

    def sentence(self, attrs: Attrs) -> str | None:
        stated, spread = in_file(attrs, attrs["center"], self.columns.std())
        if not _is_offset(self.columns):
            return f"the views had moved by {spread:.2g} columns, and were aligned"
        found, _ = in_file(attrs, attrs["center"] + self.columns.mean(), 0)
        text = f"the views were aligned to a centre on column {found:.1f}, and not {stated:.1f}"
        return text if self.is_center_given else None

    def misfit(self, attrs: Attrs) -> Misfit | None:
        is_wrong = _is_offset(self.columns) and abs(self.columns.mean()) > WORTH_A_WARNING
        if not (is_wrong and self.is_center_given):
            return None
        remedy = "correct center or --center, or leave it out; align=False or --no-align keeps it"
        return Misfit(f"The given centre does not fit, so {self.sentence(attrs)}", remedy)

    def removed(self) -> Removed:
        return Removed("across the axis", "view", self.columns, is_length=True)


def lifts_of(sums: Array) -> Array:
    """How far each of these (view, row) profiles lies from their mean. The lifts average to 0."""
    rows = sums.shape[1]
    smooth = ndimage.gaussian_filter1d(sums.astype(float), 1.0, mode="nearest")
    slopes = np.gradient(smooth, axis=1)
    likeness = signal.fftconvolve(slopes, slopes[len(sums) // 2, ::-1][None], axes=1)
    farthest = rows // 3
    lifts = likeness[:, rows - 1 - farthest : rows + farthest].argmax(axis=1).astype(float)
    for _ in range(_ROUNDS // 3):
        lifts -= lifts.mean()
        moved = shifted_lines(smooth[None], lifts)[0]
        is_seen = np.abs(np.arange(rows) + lifts[:, None] - (rows - 1) / 2) < rows / 2 - 2
        typical = filled(mean(np.where(is_seen, moved, np.nan)))
        slope = np.where(is_seen, np.gradient(typical), np.nan)
        slope = np.nan_to_num(slope - mean(slope, axis=1)[:, None])
        stiffness = np.sum(slope**2, axis=1)
        steps = np.sum((moved - typical) * slope, axis=1) / np.where(stiffness, stiffness, 1)
        lifts -= steps.clip(-1, 1)
    return np.asarray(lifts - lifts.mean())


def middle_rows(scan: Scan) -> NDArray[np.float32]:
    """The mean of a few rows that see much of the object, and in a cone lie near its middle."""
    _, count, views, _ = scan.values.shape
    few = scan.values[:, :, :: max(1, views // 16)]
    energy = np.nansum(few**2, axis=(0, 2, 3), dtype=float)
    busy = np.flatnonzero(energy >= 0.3 * energy.max())
    row = int(busy[np.abs(busy - (count - 1) / 2).argmin()])
    return mean(scan.values[:, max(row - 1, 0) : row + 2], axis=(0, 1)).astype(np.float32)


def _row_sums(row: Array) -> Array:
    """The sum of each view of a row, with its masked samples bridged."""
    sums = row.sum(axis=1, dtype=float)
    has_gaps = np.isnan(sums) & ~np.isnan(row).all(axis=1)
    sums[has_gaps] = filled(row[has_gaps]).sum(axis=1)
    return np.asarray(sums)


@dataclass(frozen=True, eq=False)
class _Matcher:
    """A small sinogram that peaks at 1, and whether it shows the whole object."""

    plane: Plane
    sinogram: Array
    projector: Projector
    is_whole: bool

    def step(self, shifts: Array) -> tuple[Array, float]:
        """What is left of each shift, as each half of the view has it; and the mismatch."""
        views = shifted_lines(self.sinogram[None], shifts)[0] if shifts.any() else self.sinogram
        image = fbp(views, self.projector.vol_geom, self.plane.proj_geom, filter="hann")
        model = self.projector @ (image.clip(0) if self.is_whole else image)
        # The finest detail is a view's own, and the coarsest may be from outside the field.
        views, model = (
            ndimage.gaussian_filter1d(each, fine, mode="nearest")
            - ndimage.gaussian_filter1d(each, 6, mode="nearest")
            for each, fine in ((views, 1.7), (model, 1.5))
        )
        if not self.is_whole:
            views, model = np.gradient([views, model], axis=2)
        # A missing wedge leaves some views' projections too strong.
        model *= np.sqrt((np.sum(views**2, 1) + 1e-30) / (np.sum(model**2, 1) + 1e-30))[:, None]
        columns = views.shape[1]
        slope = np.gradient((views + model) / 2, axis=1)
        is_used = np.abs(np.arange(columns) - (columns - 1) / 2) < columns / 2 - 12 * (
            not self.is_whole
        )
        push = (model - views) * slope * is_used
        stiffness = slope**2 * is_used + 1e-12 * float(np.mean(slope**2)) + 1e-30
        is_left = np.cumsum(stiffness, axis=1) < stiffness.sum(axis=1, keepdims=True) / 2
        halves = [
            (push * side).sum(axis=1) / stiffness.sum(axis=1) * 2 for side in (is_left, ~is_left)
        ]
        mismatch = float(np.mean((model - views)[:, is_used] ** 2))
        return np.stack(halves), mismatch

    def centroids(self) -> Array:
        """From the axis. In parallel views of a whole object, they follow the angle's cosine."""
        shadow = np.maximum(self.sinogram, 0)
        shadow *= ndimage.maximum_filter1d(shadow, 5) > 0.05 * shadow.max()
        moments = np.sum(shadow * self.plane.offsets, axis=1) / self.plane.pixel
        return np.asarray(moments / shadow.sum(axis=1).clip(1e-30))


def _find_shifts(scan: Scan) -> Array | None:
    plane = Plane.of(scan.proj_geom)
    if plane is None or plane.columns < 2 * _LEAST_PIXELS or plane.arc < _LEAST_ARC:
        return None
    factor = -(-plane.columns // _COLUMNS)
    sinogram: Array = middle_rows(scan)
    sinogram[:, still_spikes(sinogram[:, None])[0]] = np.nan
    sinogram = binned_columns(sinogram, factor)
    is_taken = np.isfinite(sinogram).mean(axis=1) > 0.5
    if is_taken.sum() < _LEAST_VIEWS or not np.nanmax(sinogram) > 0:
        return None
    sinogram = _without_lone_spikes(filled(sinogram[is_taken]))
    sinogram /= sinogram.max()
    coarse = plane.binned(factor)[is_taken]
    # Only an object that is nowhere negative has a centroid to follow.
    is_whole = bool(median(sinogram[:, [0, -1]]).max() < 0.03)
    is_whole &= bool(ndimage.uniform_filter(sinogram, 5).min() > -0.1)
    size = int(2 * np.abs(coarse.offsets).max() / coarse.pixel * (1 if is_whole else 1.2)) + 2
    if size * coarse.pixel > 1.3 * coarse.source_distance:
        return None
    projector = Projector(coarse.grid(size), coarse.proj_geom, engine="fastest")
    matcher = _Matcher(coarse, sinogram, projector, is_whole)
    if (shifts := _matched(matcher, _HARMLESS / factor)) is None:
        return None
    # The views do not say where the object stands. Over half a turn, a translation hides most of
    # a wrong centre; and if a shorter arc has lost it, the middle of the image is the best place.
    waves = _waves(coarse.directions, (1,))
    steadiest = shifts - waves @ np.linalg.lstsq(waves - waves.mean(axis=0), shifts)[0]
    if _is_offset(steadiest):
        shifts = steadiest
    elif is_whole and plane.arc < 0.95 * np.pi and Center.is_doubtful(scan):
        shifts += waves @ np.linalg.lstsq(waves, matcher.centroids() - shifts)[0]
    return factor * np.interp(np.arange(len(is_taken)), np.flatnonzero(is_taken), shifts)


def _without_lone_spikes(sinogram: Array) -> Array:
    """A spike that is taller than all of a typical view is no landmark, but would rule the fit."""
    heights = relief(sinogram)
    is_lone = np.abs(heights) > np.median(np.ptp(sinogram, axis=1))
    return np.asarray(sinogram - heights * is_lone)


def _matched(matcher: _Matcher, harmless: float) -> Array | None:
    """The shifts that make the views agree, if they had moved by more than is harmless."""
    views = len(matcher.sinogram)
    translations = _waves(matcher.plane.directions, (1,))
    shifts = np.zeros(views)
    halves, first = matcher.step(shifts)
    if halves.mean(axis=0).std() < harmless / 2:
        return None
    agreement = np.arctanh(np.clip(np.corrcoef(halves)[0, 1], -0.999, 0.999))
    is_evident = agreement > np.arctanh(0.5) + threshold(1) / np.sqrt(views - 3)
    # Matching is slow to find a drift or a leap, which the centroids show at once.
    if matcher.is_whole:
        centroids = _beyond(matcher.centroids(), translations)
        rest, mismatch = matcher.step(centroids)
        is_evident |= mismatch < _LEFT * first  # They were not fitted to this.
        if mismatch < first:
            shifts, halves = centroids, rest
    if not is_evident:
        return None
    for _ in range(_ROUNDS):
        shifts = _beyond(shifts + halves.mean(axis=0), translations)
        halves, mismatch = matcher.step(shifts)
        if halves.mean(axis=0).std() < harmless / 5:
            break
    # The rough slice's own errors change slowly with the angle, so a drift must explain more.
    is_jitter = np.diff(shifts).var() > shifts.var() / 2
    left = _LEFT if is_jitter else _LEFT**2
    return shifts if mismatch < left * first and shifts.std() > harmless else None


def _waves(angles: Array, harmonics: tuple[int, ...]) -> Array:
    """The first harmonic is what translating the object does to the views."""
    return np.column_stack([wave(k * angles) for k in harmonics for wave in (np.cos, np.sin)])


def _beyond(shifts: Array, waves: Array) -> Array:
    return np.asarray(shifts - waves @ np.linalg.lstsq(waves, shifts)[0])


def _is_offset(shifts: Array) -> bool:
    return bool(abs(shifts.mean()) > _TIMES_THE_SPREAD * shifts.std())
