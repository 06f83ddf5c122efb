"""Finding where the rotation axis projects onto the detector."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._mirror import center_from_opposites, center_from_seam
from ._moments import center_from_moments
from ._views import summarize
from .columns import in_file

# Sampling by whole cells limits every method to about this, in columns.
_FINEST = 0.03
# An error of more than a column shows in the image.
_DOUBTFUL = 1.0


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
    views = replace(views, values=views.values / (np.abs(views.values).max() or 1.0))
    estimates = []
    if len(views.angles) >= 2 and views.columns >= 4:
        opposites = center_from_opposites(views)
        estimates = [opposites]
        # Rays that were scanned twice assume nothing about the object, so they have the last word.
        if opposites is None or opposites[1] > 0.1:
            estimates += [center_from_moments(views), center_from_seam(views)]
    usable = [estimate for estimate in estimates if estimate and np.isfinite(estimate).all()]
    arc = f"{np.degrees(np.ptp(views.angles)):.0f} degrees"
    if not usable:
        warnings.warn(
            f"cannot find the rotation centre from these views over {arc}: no opposite rays "
            "match, and too few views show a whole object; using the middle of the detector, "
            "so give the centre if you know it",
            stacklevel=2,
        )
        return CenterEstimate((views.columns - 1) / 2, np.inf)
    estimate = _combine(usable)
    if estimate.uncertainty > _DOUBTFUL:
        column, error = in_file(getattr(sinogram, "attrs", {}), *estimate)
        warnings.warn(
            f"the rotation centre is uncertain: these views over {arc} give column "
            f"{column:.1f} +- {error:.1f}; give the centre if you know it",
            stacklevel=2,
        )
    return estimate


def _combine(estimates: list[tuple[float, float]]) -> CenterEstimate:
    """The weighted mean, with its error widened by any disagreement (the Birge ratio)."""
    centers, errors = np.transpose(estimates)
    weights = 1 / (errors**2 + _FINEST**2)
    center = np.average(centers, weights=weights)
    disagreement = weights @ (centers - center) ** 2
    # The methods share their data, so together they are no surer than the best of them.
    return CenterEstimate(float(center), float(np.sqrt(max(1.0, disagreement) / weights.max())))
