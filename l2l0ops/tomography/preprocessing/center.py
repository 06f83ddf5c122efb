"""Finding where the rotation axis projects onto the detector."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ._mirror import center_from_opposites, center_from_seam
from ._moments import center_from_moments
from ._views import Views, summarize
from .columns import in_file
from .motion import steadied
from .orbit import Orbit
from .scan import Attrs, Finding, Scan, Settings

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
        For a fan or cone beam, the distance from source to detector in detector cells. The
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
    views = summarize(sinogram, angles, source_detector)
    estimate = estimate_center(views)
    if doubt := _doubt(estimate, float(np.ptp(views.angles)), getattr(sinogram, "attrs", {})):
        warnings.warn(doubt, stacklevel=2)
    return estimate


def estimate_center(views: Views) -> CenterEstimate:
    views = replace(views, values=views.values / (np.abs(views.values).max() or 1.0))
    estimates = []
    if len(views.angles) >= 2 and views.columns >= 4:
        opposites = center_from_opposites(views)
        estimates = [opposites]
        # Rays that were scanned twice assume nothing about the object, so they have the last word.
        if opposites is None or opposites[1] > 0.1:
            estimates += [center_from_moments(views), center_from_seam(views)]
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

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        orbit = scan.orbit
        if (
            orbit is None
            or orbit.is_center_given
            or np.nanmax(scan.values) == np.nanmin(scan.values)
        ):
            return None
        stack = scan.values[0] if len(scan.values) == 1 else scan.values.mean(axis=0)
        rows = len(stack)
        angles = orbit.angles
        attrs = {"beam": orbit.beam, "center_row": orbit.level_row(rows)}
        if orbit.motion is not None:
            source_row = orbit.level_row(rows) if orbit.beam == "cone" else None
            stack, is_shown = steadied(orbit.motion, stack, source_row)
            angles = angles[is_shown]
            del attrs["center_row"]
        labelled = xr.DataArray(stack, dims=("row", "angle", "column"), attrs=attrs)
        views = summarize(labelled, angles, orbit.source_detector)
        found = estimate_center(views)
        margin = max(3 * found.uncertainty, _HARMLESS) + abs(_lean(orbit, rows))
        if orbit.header and abs(found.center - orbit.center) <= margin:
            return None
        return cls(found, float(np.ptp(views.angles)), orbit.center, orbit.header)

    def apply(self, scan: Scan) -> Scan:
        center, uncertainty = self.estimate
        # Many scans are aligned or simulated exactly, and an estimate would only add its error.
        if abs(center - self.expected) <= 2 * uncertainty:
            center = self.expected
        return scan.with_orbit(center=center).with_attrs(
            center=center, center_uncertainty=uncertainty
        )

    def sentence(self, attrs: Attrs) -> str | None:
        if not self.header:
            return None
        column, _ = in_file(attrs, self.expected, 0)
        return f"{self.header} puts the axis on column {column:.2f}, but the views overrule it"

    def doubt(self, attrs: Attrs) -> str | None:
        return None if self.header else _doubt(self.estimate, self.arc, attrs)


def _lean(orbit: Orbit, rows: int) -> float:
    """The columns by which a rolled axis may bias the centre, in the rows where it is sought."""
    middle = (rows - 1) / 2
    level = orbit.level_row(rows)
    margin = min(middle, 5.5)
    probed = np.clip(level, margin, rows - 1 - margin) if orbit.beam == "cone" else middle
    return float(np.tan(orbit.roll) / orbit.aspect * (probed - level))


def _combine(estimates: list[tuple[float, float]]) -> CenterEstimate:
    """The weighted mean, with its error widened by any disagreement (the Birge ratio)."""
    centers, errors = np.transpose(estimates)
    weights = 1 / (errors**2 + _FINEST**2)
    center = np.average(centers, weights=weights)
    disagreement = weights @ (centers - center) ** 2
    # The methods share their data, so together they are no surer than the best of them.
    return CenterEstimate(float(center), float(np.sqrt(max(1.0, disagreement) / weights.max())))
