"""Views that moved sideways, found by matching each to the projection of a rough slice."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops._misfit import Misfit
from l2l0ops.tomography import Projector, fbp
from l2l0ops.tomography.preprocessing.columns import in_file
from l2l0ops.tomography.preprocessing.plane import Plane, binned_columns
from l2l0ops.tomography.preprocessing.scan import Attrs, Finding, Removed, Scan, Settings
from l2l0ops.tomography.preprocessing.tilt import find_lifts, shifted_lines

from .filling import fill_missing
from .motion import confirmed_signs

Columns = NDArray[np.float64]
Sinogram = NDArray[np.float32]

_COLUMNS = 200
_LEAST_COLUMNS = 32
_LEAST_VIEWS = 16
_LEAST_ARC = np.radians(150)
_HARMLESS = 0.1  # In columns, as a root mean square.
# A view that moved did so in both of its halves. Other faults seldom make the halves agree.
_AGREEMENT = 0.7
_ROUNDS = 12
# A correction must leave no more than this share of the mismatch. A wrong geometry leaves more.
_LEFT = 0.6
# Shifts are those of a wrong centre if their mean is this many times their spread.
_TIMES_THE_SPREAD = 8
_WORTH_A_WARNING = 0.4  # Columns, by which a given centre is wrong.


@dataclass(frozen=True, eq=False)
class _Matcher:
    plane: Plane
    sinogram: Sinogram
    projector: Projector
    is_whole: bool

    def step(self, shifts: Columns) -> tuple[Columns, Columns, float]:
        """What is left of each shift, the same from each half of the views, and the mismatch."""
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
        return (halves[0] + halves[1]) / 2, np.stack(halves), mismatch

    def centroids(self) -> Columns:
        """Parallel views of a whole object have centroids that follow the angle's cosine."""
        shadow = np.maximum(self.sinogram, 0)
        shadow *= ndimage.maximum_filter1d(shadow, 5) > 0.05 * shadow.max()
        moments = np.sum(shadow * self.plane.offsets, axis=1) / self.plane.pixel
        return self.beyond_translation(moments / shadow.sum(axis=1).clip(1e-30))

    def beyond_translation(self, shifts: Columns) -> Columns:
        return np.asarray(shifts - self._waves @ np.linalg.lstsq(self._waves, shifts)[0])

    def steadiest(self, shifts: Columns) -> Columns:
        """The shifts, with the translation of the object that makes them most nearly equal."""
        varying = self._waves - self._waves.mean(axis=0)
        return np.asarray(shifts - self._waves @ np.linalg.lstsq(varying, shifts)[0])

    @property
    def _waves(self) -> NDArray[np.float64]:
        """The shifts that translating the object along each axis would make."""
        return np.stack([np.cos(self.plane.directions), np.sin(self.plane.directions)], axis=1)


def find_shifts(scan: Scan) -> Columns | None:
    """How many columns each view had moved, or None if the views kept still."""
    plane = None if scan.is_moving else Plane.of(scan.proj_geom)
    if plane is None or plane.columns < _LEAST_COLUMNS or plane.arc < _LEAST_ARC:
        return None
    factor = -(-plane.columns // _COLUMNS)
    sinogram = binned_columns(middle_rows(scan), factor)
    is_taken = np.isfinite(sinogram).mean(axis=1) > 0.5
    if is_taken.sum() < _LEAST_VIEWS or not np.nanmax(sinogram) > 0:
        return None
    sinogram = fill_missing(sinogram[is_taken]) / np.nanmax(sinogram)
    coarse = plane.binned(factor)[is_taken]
    is_whole = bool(np.median(sinogram[:, [0, -1]], axis=0).max() < 0.03)
    size = int(2 * np.abs(coarse.offsets).max() / coarse.pixel * (1 if is_whole else 1.2)) + 2
    if size * coarse.pixel > 1.3 * coarse.source_distance:
        return None
    projector = Projector(coarse.grid(size), coarse.proj_geom, engine="fastest")
    matcher = _Matcher(coarse, sinogram, projector, is_whole)

    shifts = np.zeros(len(sinogram))
    change, halves, first = matcher.step(shifts)
    if factor * change.std() < _HARMLESS / 2 or np.ravel(np.corrcoef(halves))[1] < _AGREEMENT:
        return None
    # Matching is slow to find a slow drift, which the centroids show at once.
    if is_whole and not coarse.views.divergent:
        centroids = matcher.centroids()
        rest, _, mismatch = matcher.step(centroids)
        if mismatch < first:
            shifts, change = centroids, rest
    for _ in range(_ROUNDS):
        shifts = matcher.beyond_translation(shifts + change)
        change, _, mismatch = matcher.step(shifts)
        if factor * change.std() < _HARMLESS / 5:
            break
    if mismatch > _LEFT * first or factor * shifts.std() < _HARMLESS:
        return None
    # Over half a turn, a translation hides most of a wrong centre, and would displace the image.
    if _is_offset(steadiest := factor * matcher.steadiest(shifts)):
        shifts = steadiest / factor
    return factor * np.interp(np.arange(len(is_taken)), np.flatnonzero(is_taken), shifts)


def _is_offset(shifts: Columns) -> bool:
    return bool(abs(shifts.mean()) > _TIMES_THE_SPREAD * shifts.std())


@dataclass(frozen=True, eq=False)
class Shifts(Finding):
    """How many columns each view had moved."""

    columns: NDArray[np.float64]

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        shifts = find_shifts(scan) if settings.align and scan.orbit is not None else None
        return None if shifts is None else cls(shifts)

    def apply(self, scan: Scan) -> Scan:
        return scan.with_orbit(shifts=self.columns)

    def sentence(self, attrs: Attrs) -> str:
        stated, spread = in_file(attrs, attrs["center"], self.columns.std())
        if not _is_offset(self.columns):
            return f"the views had moved by {spread:.2g} columns, and were aligned"
        found, _ = in_file(attrs, attrs["center"] + self.columns.mean(), 0)
        return f"the views were aligned to a centre on column {found:.1f}, and not {stated:.1f}"

    def misfit(self, attrs: Attrs) -> Misfit | None:
        is_wrong = _is_offset(self.columns) and abs(self.columns.mean()) > _WORTH_A_WARNING
        if not is_wrong or "center_uncertainty" in attrs:
            return None
        remedy = "correct center or --center, or leave it out; align=False or --no-align keeps it"
        return Misfit(f"The given centre does not fit, so {self.sentence(attrs)}", remedy)

    def removed(self) -> Removed:
        return Removed("shift (columns)", "view", self.columns)


@dataclass(frozen=True, eq=False)
class Lifts(Finding):
    """How many rows each view had moved along the axis."""

    rows: NDArray[np.float64]

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        orbit = scan.orbit
        if not (settings.align and settings.is_whole) or orbit is None:
            return None
        if scan.is_moving or orbit.tilt or orbit.roll:
            return None
        lifts = find_lifts(scan.values[0].swapaxes(0, 1))
        return None if lifts is None else cls(lifts)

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
        return Removed("shift (rows)", "view", self.rows)


@dataclass(frozen=True)
class RecordedMotion(Finding):
    """The factors that the recorded movements need, across the axis and along it."""

    across: int
    axial: int

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        if scan.orbit is None or scan.orbit.motion is None:
            return None
        signs = confirmed_signs(scan.orbit.motion, scan.values[0], scan.orbit.angles)
        return None if signs == (1, 1) else cls(*signs)

    def apply(self, scan: Scan) -> Scan:
        if scan.orbit is None or scan.orbit.motion is None:
            return scan
        return scan.with_orbit(motion=scan.orbit.motion.scaled(self.across, self.axial))

    def sentence(self, attrs: Attrs) -> str:
        return "\n".join(
            f"the recorded movement {direction} the axis was "
            f"{'reversed' if sign else 'left out'}, as the views demand"
            for direction, sign in (("across", self.across), ("along", self.axial))
            if sign != 1
        )


def middle_rows(scan: Scan) -> Sinogram:
    """The mean of a few rows that see much of the object, and in a cone lie near its middle."""
    count = scan.values.shape[1]
    energy = np.nansum(scan.values[:, :, ::8] ** 2, axis=(0, 2, 3), dtype=float)
    busy = np.flatnonzero(energy >= 0.3 * energy.max())
    row = int(busy[np.abs(busy - (count - 1) / 2).argmin()])
    band = scan.values[:, max(row - 1, 0) : row + 2]
    counts = np.isfinite(band).sum(axis=(0, 1))
    return np.where(counts, np.nansum(band, axis=(0, 1)) / counts.clip(1), np.nan).astype("f4")
