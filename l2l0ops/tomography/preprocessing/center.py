"""The centre: where the rotation axis falls on the detector.

It is the column about which the views are consistent with some object. Opposite views are mirror
images (`mirror`), and the centroid of a whole object follows a sinusoid (`centroid`). Each gives an
estimate with its error where the scan allows.
"""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ._stack import Array, attribute
from .centroid import center_from_moments
from .mirror import center_from_mirror
from .motion import steadied
from .outliers import without_zingers
from .projections import Projections, condensed, read_projections, rows_near_source, sample_rows
from .scan import Attrs, Finding, Scan, Settings, in_file
from .turn import Turn, unwound

# Sampling by whole cells limits every method to about this, in columns.
_FINEST = 0.03
# An error of more than a column shows in the image.
_DOUBTFUL = 1.0
_HARMLESS = 0.5


class CenterEstimate(NamedTuple):
    """The result of `find_center`, in columns.

    Attributes
    ----------
    center : float
        The 0-based position along the array's column axis; the middle is (n − 1)/2.
    uncertainty : float
        One standard error. It is infinite when the data say nothing about the centre.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> estimate = lo.preprocessing.CenterEstimate(center=23.4, uncertainty=0.1)
    >>> abs(estimate.center - 23.5) < 2 * estimate.uncertainty
    True
    """

    center: float
    uncertainty: float


def find_center(
    sinogram: ArrayLike, angles: ArrayLike | None = None, *, source_detector: float | None = None
) -> CenterEstimate:
    """Find the column c onto which the rotation axis projects.

    Two properties of parallel views p(θ, u) are used, each where the scan allows, and weighed
    by their measured errors. A fan's rays are first regrouped into parallel views.

    - Opposite views are mirror images: p(θ + π, c + t) = p(θ, c − t).
    - The centroid of a whole object follows c + a cos θ + b sin θ.

    Parameters
    ----------
    sinogram : array_like or xarray.DataArray
        Line integrals as (angle, column) or (angle, row, column). NaN and outliers are ignored.
        Up to 12 rows are read; for a cone beam, those near the source's plane.
    angles : array_like, optional
        In radians and in any order. The default is the coordinate ``angle``.
    source_detector : float, optional
        For a fan or cone beam, the distance from source to detector in detector pixels. The
        default comes from the attributes, and is a parallel beam if there are none.

    Returns
    -------
    CenterEstimate
        The centre and its standard error.

    Warns
    -----
    UserWarning
        If the error is above one column. When nothing can be measured, the middle of the
        detector is returned with an infinite uncertainty.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> angles = np.linspace(0, np.pi, 60, endpoint=False)
    >>> chord = 2 * np.sqrt(np.maximum(15**2 - (np.arange(48) - 23.5) ** 2, 0))
    >>> sinogram = np.tile(0.02 * chord, (60, 1))
    >>> round(lo.preprocessing.find_center(sinogram[:, 3:], angles).center, 1)
    20.5
    """
    views = read_projections(sinogram, angles, source_detector)
    estimate = _estimate(views)
    if doubt := _doubt(estimate, float(np.ptp(views.angles)), getattr(sinogram, "attrs", {})):
        warnings.warn(doubt, stacklevel=2)
    return estimate


def estimate_center(
    sinogram: Array, angles: Array, source_detector: float | None = None
) -> CenterEstimate:
    """`find_center` with no check and no warning, for a plain sinogram that has no zingers."""
    stack = sinogram.reshape(len(sinogram), -1, sinogram.shape[-1])
    return _estimate(condensed(sample_rows(stack), angles, source_detector))


def _estimate(views: Projections) -> CenterEstimate:
    views = replace(views, values=views.values / (np.abs(views.values).max() or 1.0))
    estimates = []
    if len(views.angles) >= 2 and views.columns >= 4:
        mirror = center_from_mirror(views)
        # Rays that were scanned twice assume nothing about the object, so they have the last word.
        is_final = mirror and mirror[1] < 0.1 and np.ptp(views.angles) > np.pi
        estimates = [mirror] if is_final else [mirror, center_from_moments(views)]
    usable = [estimate for estimate in estimates if estimate and np.isfinite(estimate).all()]
    return _combine(usable) if usable else CenterEstimate((views.columns - 1) / 2, np.inf)


def _doubt(estimate: CenterEstimate, arc: float, attrs: Attrs) -> str | None:
    views = f"these views over {np.degrees(arc):.0f} degrees"
    if estimate.uncertainty == np.inf:
        return (
            f"cannot find the rotation centre from {views}: no opposite rays match, and too few "
            "views show a whole object; using the middle of the detector, so give the centre if "
            "you know it"
        )
    if estimate.uncertainty <= _DOUBTFUL:
        return None
    column, error = in_file(attrs, *estimate)
    return (
        f"the rotation centre is uncertain: {views} give column {column:.1f} +- {error:.1f}; "
        "give the centre if you know it"
    )


@dataclass(frozen=True)
class Center(Finding):
    """The centre of a scan that was given none, or whose ``header`` puts it elsewhere."""

    estimate: CenterEstimate
    arc: float
    expected: float
    header: str | None
    is_settled: bool = False

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        orbit = scan.orbit
        if orbit is None or orbit.is_center_given:
            return None
        if np.fmax.reduce(scan.values, None) == np.fmin.reduce(scan.values, None):
            return None
        stack = scan.values[0] if len(scan.values) == 1 else scan.values.mean(axis=0)
        rows = len(stack)
        angles = orbit.angles
        level = orbit.level_row(rows) if orbit.beam == "cone" else None
        if orbit.motion is not None:
            stack, is_shown = steadied(orbit.motion, stack, level)
            angles = angles[is_shown]
        stack = stack.swapaxes(0, 1)
        row = (rows - 1) / 2
        if level is not None and orbit.source_detector and orbit.motion is None:
            near = rows_near_source(stack, level, orbit.source_detector)
            stack = stack[:, near]
            row = (near.start + near.stop - 1) / 2
        found = estimate_center(stack, angles, orbit.source_detector)
        # The orbit's centre is that of the source's row, and a rolled axis leaves that column.
        lean = np.tan(orbit.roll) / orbit.aspect * (row - orbit.level_row(rows)) * (rows > 1)
        found = found._replace(center=float(found.center - lean))
        margin = max(3 * found.uncertainty, _HARMLESS) + abs(lean)
        if orbit.header and abs(found.center - orbit.center) <= margin:
            return None
        return cls(found, float(np.ptp(unwound(angles))), orbit.center, orbit.header)

    def apply(self, scan: Scan) -> Scan:
        center, uncertainty = self.adopted
        scan = scan.with_orbit(center=center)
        return scan.with_attrs(center=center, center_uncertainty=uncertainty)

    @property
    def adopted(self) -> CenterEstimate:
        """The expected centre if the estimate allows it, with their distance as its least error.

        Many scans are aligned or simulated exactly, and an estimate would only add its error.
        """
        center, uncertainty = self.estimate
        distance = abs(center - self.expected)
        if distance > 2 * uncertainty:
            return self.estimate
        return CenterEstimate(self.expected, max(uncertainty, distance))

    @classmethod
    def is_doubtful(cls, scan: Scan) -> bool:
        """Whether the scan's axis is too uncertain to tell what is concentric with it."""
        found = scan.finding(cls)
        limit = max(_DOUBTFUL, scan.values.shape[3] / 500)  # A wide detector's edges are softer.
        return found is not None and found.estimate.uncertainty > limit

    def sentence(self, attrs: Attrs) -> str | None:
        if not self.header:
            return None
        column, _ = in_file(attrs, self.expected, 0)
        return f"{self.header} puts the axis on column {column:.2f}, but the views overrule it"

    def doubt(self, attrs: Attrs) -> str | None:
        return None if self.header or self.is_settled else _doubt(self.adopted, self.arc, attrs)


def _combine(estimates: list[tuple[float, float]]) -> CenterEstimate:
    """The weighted mean, with its error widened by any disagreement (the Birge ratio)."""
    centers, errors = np.transpose(estimates)
    weights = 1 / (errors**2 + _FINEST**2)
    center = np.average(centers, weights=weights)
    disagreement = weights @ (centers - center) ** 2
    # The methods share their data, so together they are no surer than the best of them.
    return CenterEstimate(float(center), float(np.sqrt(max(1.0, disagreement) / weights.max())))


def turn_of(sinogram: object, stack: Array) -> Turn:
    """That of a user's sinogram, whose samples are ``stack``. What its labels lack is found."""
    views, rows, _ = stack.shape
    guesses = [np.arange(views) * arc / views for arc in (np.pi, 2 * np.pi)]
    if isinstance(sinogram, xr.DataArray) and "angle" in sinogram.coords:
        guesses = [np.asarray(sinogram["angle"], float)]
    center = attribute(sinogram, "center")
    if (center is not None and len(guesses) == 1) or np.isnan(stack).all():
        return Turn.through(guesses[0], np.full(rows, center or 0.0))
    clean = without_zingers(sample_rows(stack))
    found = [estimate_center(clean, angles) for angles in guesses]
    best = int(np.argmin([each.uncertainty for each in found]))
    if center is None:
        # Anything concentric would have shown the axis, so without one nothing has a mirror image.
        center = found[best].center if found[best].uncertainty < np.inf else -float(stack.shape[2])
    return Turn.through(guesses[best], np.full(rows, center))
