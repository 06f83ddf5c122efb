"""The tilt axis of an electron tilt series, which may lie at any angle on the detector.

Lines at right angles to the true axis lie in slices of the object, so they obey the first two
conditions of Helgason and Ludwig: each line's mass is the same in every view, and its first moment
is a cos θ + b sin θ. Every angle is tried on a small copy, with each view free to have moved. The
views are turned only if the best angle leaves less than half of the misfit that the columns do.

An axis and its reverse give mirror images, which no data can tell apart. The smaller turn is taken.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage, optimize

from ._stack import Array
from .alignment import lifts_of
from .binning import bin_detector
from .filling import filled, shifted_lines
from .noise import FINEST
from .scan import Attrs, Finding, Scan, Settings

_PIXELS = 64  # Along the longer side of the small copy.
_VIEWS = 24
_LEAST_PIXELS = 12
_STEP = 6.0  # In degrees.
_LEFT = 0.5
_CONSISTENT = 0.1**2  # The greatest misfit of views that show one object.
_AIR = 0.05  # Of the densest sample. A line that ends on more has left the detector too soon.


@dataclass(frozen=True)
class TiltAxis(Finding):
    """The degrees by which the views must be turned, anticlockwise with the first row on top."""

    degrees: float

    method = "The tilt axis was found from the Helgason-Ludwig conditions [Ludwig 1966]."

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        orbit = scan.orbit
        if not (settings.align and settings.is_whole) or orbit is None or not orbit.is_tilt_series:
            return None
        return cls.in_views(scan.values[0].swapaxes(0, 1), orbit.angles)

    @classmethod
    def in_views(cls, stack: Array, angles: Array) -> Self | None:
        """From (angle, row, column) line integrals, in which air reads 0."""
        factor = -(-max(stack.shape[1:]) // _PIXELS)
        if min(stack.shape[1:]) < _LEAST_PIXELS * factor or len(angles) < 8:
            return None
        chosen = np.unique(np.linspace(0, len(angles) - 1, _VIEWS).round().astype(int))
        small = np.array(
            [bin_detector(stack[None, k], rows=factor, columns=factor)[0] for k in chosen]
        )
        is_taken = np.isfinite(small).mean(axis=(1, 2)) > 0.5
        if is_taken.sum() < 8 or not np.nanmax(small) > 0:
            return None
        small, angles = filled(small[is_taken]) / np.nanmax(small), angles[chosen[is_taken]]

        upright = min(_misfit(0.0, small, angles, may_overhang=each) for each in (False, True))
        if upright < FINEST**2:
            return None
        trials = np.arange(-90, 90, _STEP) + _STEP
        misfits = [_misfit(degrees, small, angles) for degrees in trials]
        start = trials[np.argmin(misfits)]
        if min(misfits) > _CONSISTENT:
            return None
        best = optimize.minimize_scalar(
            lambda degrees: min(_misfit(degrees, small, angles), 1.0),
            bounds=(start - _STEP, start + _STEP),
            options={"xatol": 0.02},
        )
        return cls(float(best.x)) if best.fun < _LEFT * upright else None

    def apply(self, scan: Scan) -> Scan:
        values = self._turned(scan.values, np.nan)
        weights = None if scan.weights is None else self._turned(scan.weights, 0.0).clip(0)
        center = (values.shape[3] - 1) / 2
        turned = replace(scan, values=values, weights=weights)
        return turned.with_orbit(center=center).with_attrs(center=center, tilt_axis=self.degrees)

    def sentence(self, attrs: Attrs) -> str:
        angle = f"{self.degrees:.1f} degrees"
        return f"the tilt axis lies at {angle} to the columns, and the views were turned"

    def _turned(self, values: Array, outside: float) -> Array:
        quarters = round(self.degrees / 90)
        rest = self.degrees - 90 * quarters
        turned = np.ascontiguousarray(np.rot90(values, quarters, axes=(1, 3)))
        if abs(math.radians(rest)) * max(turned.shape[1::2]) < 0.5:
            return turned
        for view in np.ndindex(turned.shape[0], turned.shape[2]):
            frame = turned[view[0], :, view[1]]
            is_known = ndimage.rotate(
                np.float32(1) * ~np.isnan(frame), rest, reshape=False, order=1, mode="grid-constant"
            )
            frame[...] = ndimage.rotate(
                np.nan_to_num(filled(frame)), rest, reshape=False, mode="nearest"
            )
            frame[is_known < 0.5] = outside
        return turned


def _misfit(degrees: float, views: Array, angles: Array, *, may_overhang: bool = False) -> float:
    """The relative mean square by which views that are turned so far break the two conditions."""
    mass, moment, is_cut = _line_sums(views, degrees)
    total = np.median(mass.sum(axis=1))
    if not may_overhang:
        mass[is_cut] = moment[is_cut] = np.nan
    # A view in which the object has strayed off the detector would cost all others those lines.
    kept = np.nansum(mass, axis=1)
    is_used = kept >= 0.9 * np.median(kept)
    if not np.median(kept) > total / 2:
        return np.inf
    lifts = lifts_of(filled(mass[is_used]))
    mass, moment = shifted_lines(np.array([mass[is_used], moment[is_used]]), lifts)
    lines = mass.shape[1]
    is_seen = np.abs(np.arange(lines) + lifts[:, None] - lines / 2) < lines / 2 - 3
    is_whole = (is_seen & ~np.isnan(mass)).all(axis=0)
    mass, moment = mass[:, is_whole], moment[:, is_whole]
    typical = mass.mean(axis=0)
    if not typical.sum() > total / 3:
        return np.inf

    waves = np.column_stack([np.cos(angles), np.sin(angles)])[is_used]
    moment -= waves @ np.linalg.lstsq(waves, moment)[0]
    # Each view has a brightness and a shift of its own.
    errors = np.array([mass, moment / np.sqrt(total / np.pi)])
    errors -= (errors @ typical)[..., None] * typical / (typical @ typical)
    return float(np.sum(errors**2) / np.sum(mass**2))


def _line_sums(views: Array, degrees: float) -> tuple[Array, Array, Array]:
    """For each view and line: its mass, its moment, and whether the object goes on past its end."""
    rows, columns = views.shape[1:]
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    down, right = np.indices((rows, columns)).reshape(2, -1)
    down, right = down - (rows - 1) / 2, right - (columns - 1) / 2
    along, across = down * cos - right * sin, down * sin + right * cos
    # Each pixel is shared among the lines by a Gaussian, so that all angles are blurred alike.
    shares = np.exp(-0.5 * (along[:, None] - np.arange(along.min(), along.max() + 0.5)) ** 2)
    shares /= np.sqrt(2 * np.pi)
    pixels = views.reshape(len(views), -1)
    is_rim = (np.abs(down) > rows / 2 - 1) | (np.abs(right) > columns / 2 - 1)
    is_cut = (pixels[:, is_rim] > _AIR) @ shares[is_rim] > 0.5
    return pixels @ shares, (pixels * across) @ shares, is_cut
