"""A rotation axis that leans a little from the detector's columns, in any beam.

The centre is found in a few rows, and a line is fitted to those centres. The views are turned if
its slope is beyond four standard errors. `tilt_axis` finds the larger angles of a tilt series.

Arrays are line integrals as (angle, row, column), with NaN for masked samples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ._stack import Array, noise_level
from .center import estimate_center
from .filling import filled, shifted_lines
from .orbit import Orbit
from .outliers import without_zingers
from .scan import Attrs, Finding, Scan, Settings

_PROBED_ROWS = 6
_ROUNDS = 4
_LEAST_COLUMNS = 16
# A centre that is off by less than this many columns in every row does no harm.
_HARMLESS = 0.15
_SIGNIFICANT = 4.0
_SMALL_ROLL = math.radians(1)


@dataclass(frozen=True)
class Tilt(Finding):
    """How many columns the axis moves for each row, and rows a level line climbs for each column.

    A rolled detector has both. Rows that were gathered from several scans have only the first.
    """

    slope: float
    climb: float
    is_stated: bool = False

    method = "The views were rotated to correct a tilt of the rotation axis."

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> "Tilt | None":
        orbit = scan.orbit
        _, rows, views, columns = scan.values.shape
        if orbit is None or orbit.motion is not None or orbit.tilt:
            return None
        if orbit.roll:  # Upright views project much faster, so a small roll is undone too.
            if rows > 1 and not (settings.is_whole and abs(orbit.roll) <= _SMALL_ROLL):
                return None
            climb = math.sin(orbit.roll) * math.cos(orbit.roll) * orbit.aspect
            return cls(math.tan(orbit.roll) / orbit.aspect, climb, is_stated=True)
        if not (settings.align and settings.is_whole) or rows < 3:
            return None
        few = np.nan_to_num(scan.values[:, :, :: max(1, views // 16)])
        shadow = few.std(axis=3).mean(axis=(0, 2))
        return cls.in_rows(lambda part: scan.values[:, part], shadow, columns, orbit)

    @staticmethod
    def in_rows(
        read: Callable[[slice], Array], shadow: Array, columns: int, orbit: Orbit
    ) -> "Tilt | None":
        """For a scan of which few rows can be read.

        ``read`` gives a run of rows as `Scan.values` has them, and ``shadow`` says how much of the
        object each row sees.
        """

        def stack(part: slice) -> Array:
            return np.asarray(read(part).mean(axis=0).swapaxes(0, 1))

        return find_tilt(
            Panel(stack, shadow, columns, orbit.angles, orbit.source_detector, orbit.aspect)
        )

    def apply(self, scan: Scan) -> Scan:
        rows = scan.values.shape[1]
        heights = np.arange(rows) - scan.attrs.get("center_row", (rows - 1) / 2)
        for stack in scan.values.swapaxes(1, 2):
            stack[...] = straightened(stack, heights, self)
        for stack in () if scan.weights is None else scan.weights.swapaxes(1, 2):
            stack[...] = np.nan_to_num(straightened(stack, heights, self)).clip(0)
        return scan.with_orbit(roll=0.0)

    def straightened(self, stack: Array, heights: Array) -> Array:
        """(angle, row, column) views, turned about the row whose entry in ``heights`` is 0."""
        # Interpolation would smear a zinger beyond recognition.
        return straightened(without_zingers(stack.copy()), heights, self)

    def rows_needed(self, columns: int) -> int:
        """On either side of a row, to straighten it. The spline's own width adds a few."""
        return math.ceil(abs(self.climb) * columns / 2) + 4

    def sentence(self, attrs: Attrs) -> str | None:
        width = attrs.get("cell_width", 1.0)
        degrees = math.degrees(math.atan(self.slope * width / attrs.get("cell_height", width)))
        text = f"the axis leans by {degrees:.3g} degrees on the detector, and the views were turned"
        return None if self.is_stated else text


class Panel(NamedTuple):
    """A scan, of which only a few rows need be read.

    Attributes
    ----------
    read
        Gives a run of rows.
    shadow
        For each row, how much of the object it sees.
    aspect
        A cell's width over its height.
    """

    read: Callable[[slice], Array]
    shadow: Array
    columns: int
    angles: Array
    source_detector: float | None
    aspect: float


class _Line(NamedTuple):
    """A fit to the rows' centres, and the amplitudes with which their sums follow the angle."""

    slope: float
    error: float
    sways: Array
    sway_noise: float


def find_tilt(panel: Panel) -> Tilt | None:
    """The tilt that puts the centres of all rows in one column, or None if that needs none.

    On a rolled detector, features pass from row to row, which biases each row's centre. So the
    rows are read along the slant that the last estimate implies, until that stops changing.
    Along the right slant, each row's sum is also the same in every view.
    """
    busy = np.flatnonzero(panel.shadow > 0.2 * panel.shadow.max())
    if len(busy) < 3 or panel.columns < _LEAST_COLUMNS:
        return None
    rows = busy[np.unique(np.linspace(0, len(busy) - 1, _PROBED_ROWS).round().astype(int))]
    harmless = 2 * _HARMLESS / np.ptp(rows)

    def climb(slope: float) -> float:
        return slope * panel.aspect**2 / (1 + (slope * panel.aspect) ** 2)

    level = _centre_line(panel, rows, 0.0)
    if level is None:
        return None
    slope = 4 / panel.columns
    error = np.inf
    slanted = level
    for _ in range(_ROUNDS):
        if (line := _centre_line(panel, rows, climb(slope))) is None:
            return None
        slanted = line
        tried = slope
        slope, error = _roll_between(level, slanted, tried)
        if abs(slope) < harmless or abs(slope - tried) < harmless / 4 or abs(slope) > 1:
            break
    # The sums refute a roll if the rows were already level.
    if np.linalg.norm(slanted.sways) > 2 * np.linalg.norm(level.sways) or abs(slope) > 1:
        is_sheared = abs(level.slope) > max(harmless, _SIGNIFICANT * level.error)
        return Tilt(level.slope, 0.0) if is_sheared else None
    return Tilt(slope, climb(slope)) if abs(slope) > max(harmless, _SIGNIFICANT * error) else None


def straightened(stack: Array, heights: Array, tilt: Tilt) -> Array:
    """The views sheared twice, which undoes a roll. The row at a height of 0 keeps its centre."""
    stack = shifted_lines(stack, tilt.slope * heights)
    if not tilt.climb:
        return stack
    across = np.arange(stack.shape[2]) - (stack.shape[2] - 1) / 2
    return shifted_lines(stack.swapaxes(1, 2), -tilt.climb * across).swapaxes(1, 2)


def _roll_between(level: _Line, slanted: _Line, tried: float) -> tuple[float, float]:
    """The roll that explains both the centres and the sums, if each is linear in the slant."""
    rate = (slanted.sways - level.sways) / tried
    own = -(rate @ level.sways) / (rate @ rate or 1.0)
    # An object that leaves the field sways too, so the sums count only as far as they agree.
    spread = max(float(np.sqrt(np.mean((level.sways + own * rate) ** 2))), level.sway_noise)
    start = np.append(level.sways / spread, level.slope / slanted.error)
    design = np.append(rate / spread, ((slanted.slope - level.slope) / tried - 1) / slanted.error)
    precision = float(design @ design) or 1e-30
    return -float(design @ start) / precision, precision**-0.5


def _centre_line(panel: Panel, rows: Array, climb: float) -> _Line | None:
    lines = [_slanted_row(panel, row, climb) for row in rows]
    found = np.full((len(rows), 2), np.inf)
    for index, line in enumerate(lines):
        if not np.isnan(line).all():
            found[index] = estimate_center(line, panel.angles, panel.source_detector)
    is_known = np.isfinite(found[:, 1])
    if is_known.sum() < 3:
        return None
    centers, errors = found[is_known].T
    fit, covariance = np.polyfit(rows[is_known], centers, 1, w=1 / errors, cov="unscaled")
    misfit = (centers - np.polyval(fit, rows[is_known])) / errors
    scatter = np.sqrt(np.sum(misfit**2) / (len(centers) - 2))
    error = float(np.sqrt(covariance[0, 0]) * max(1.0, scatter))
    sums = np.nan_to_num([filled(line).sum(axis=1, dtype=float) for line in lines]).T
    waves = np.stack([np.cos(panel.angles), np.sin(panel.angles)], axis=1)
    basis = np.linalg.qr(waves - waves.mean(axis=0))[0]
    noise = max(2 * noise_level(sums.T), 1e-5 * float(np.linalg.norm(sums)), 1e-30)
    return _Line(float(fit[0]), error, (basis.T @ (sums - sums.mean(axis=0))).ravel(), noise)


def _slanted_row(panel: Panel, row: int, climb: float) -> Array:
    """The (angle, column) samples along a line that crosses ``row`` in the middle column."""
    columns = np.arange(panel.columns)
    heights = np.clip(row - climb * (columns - columns.mean()), 0, len(panel.shadow) - 1)
    below = np.floor(heights).astype(int)
    above = np.ceil(heights).astype(int)
    first = int(below.min())
    band = panel.read(slice(first, int(above.max()) + 1))
    past = (heights - below).astype(band.dtype)
    line = np.empty_like(band[:, 0])
    for (run,) in filter(None, ndimage.find_objects(below + above - 2 * first + 1)):
        lower, upper = (band[:, each[run.start] - first, run] for each in (below, above))
        line[:, run] = lower + past[run] * (upper - lower)
    return line
