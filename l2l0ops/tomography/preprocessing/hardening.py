"""Undoing the way that a polychromatic beam makes thick paths look too thin."""

import warnings
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from l2l0ops._validation import float_array, real_number
from l2l0ops.tomography import FanBeam, Grid, ParallelBeam, Projector, fbp

from ._stack import Array, as_stack, attribute, like
from .binning import bin_detector
from .center import find_center
from .projections import Projections, read_projections
from .shadow import find_shadow

# Cupping is smooth, so a coarse slice shows it.
_COLUMNS = 256
# The share of the path lengths that one material may leave unexplained.
_MOST_MISFIT = 0.025


def correct_beam_hardening(sinogram: ArrayLike, coefficients: ArrayLike) -> Any:
    """Replace each line integral p by c₀ + c₁p + c₂p² + …

    Parameters
    ----------
    sinogram : array_like or xarray.DataArray
        Line integrals as (angle, column) or (angle, row, column).
    coefficients : sequence of float
        From the constant term up, as in `numpy.polynomial`: ``(0, 1, 0.1)`` is p + 0.1p².
        The polynomial must rise over the sinogram's positive values.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        A corrected copy, with NaN where ``sinogram`` is not finite.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> lo.preprocessing.correct_beam_hardening(np.array([[1.0, 2.0]]), (0, 1, 0.1))
    array([[1.1, 2.4]])
    """
    terms = float_array("coefficients", coefficients)
    if terms.ndim != 1 or len(terms) < 2:
        raise ValueError(
            f"coefficients must run from the constant term up, such as (0, 1, 0.1) for "
            f"p + 0.1 p^2; got {coefficients!r}"
        )
    stack = as_stack("sinogram", sinogram)
    highest = float(np.fmax.reduce(stack, axis=None, initial=0))
    levels = np.linspace(0, highest, 256)
    slopes = polynomial.polyval(levels, polynomial.polyder(terms))
    if slopes.min() < 0 or not terms[1:].any():
        raise ValueError(
            f"coefficients must give a polynomial that rises from 0 to {highest:.4g}, "
            f"but {terms.tolist()} does not at {levels[slopes.argmin()]:.4g}"
        )
    return like(sinogram, polynomial.polyval(stack, terms.astype(stack.dtype)))


def estimate_beam_hardening(
    sinogram: ArrayLike,
    angles: ArrayLike | None = None,
    *,
    center: float | None = None,
    source_detector: float | None = None,
) -> tuple[float, float, float]:
    """Find the coefficients (0, 1, a) that flatten an object made of one material.

    The middle slice is reconstructed and split into material and air. Projecting the material
    gives each ray's path length L, and a is fitted so that p + ap² is proportional to L.

    Parameters
    ----------
    sinogram, angles, source_detector
        As for `find_center`. The views must span about half a turn or more.
    center : float, optional
        The default is the attribute ``center``, or else what `find_center` gives.

    Returns
    -------
    tuple of float
        The argument for `correct_beam_hardening`.

    Warns
    -----
    UserWarning
        If the scan is too short, or does not show a whole object of one material. The result
        is then (0, 1, 0), which changes nothing.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> angles = np.linspace(0, np.pi, 60, endpoint=False)
    >>> chord = 2 * np.sqrt(np.maximum(15**2 - (np.arange(48) - 23.5) ** 2, 0))
    >>> sinogram = np.tile(0.02 * chord, (60, 1))
    >>> hardened = np.log1p(sinogram)
    >>> coefficients = lo.preprocessing.estimate_beam_hardening(hardened, angles)
    >>> coefficients[:2], coefficients[2] > 0
    ((0.0, 1.0), True)
    """
    center = attribute(sinogram, "center") if center is None else real_number("center", center)
    views = read_projections(sinogram, angles, source_detector, rows=1)
    shadow = find_shadow(views)
    if shadow is None:
        reason = "too few views show the whole object"
    elif np.ptp(shadow.views.angles) < np.radians(165):
        reason = f"the views span only {np.degrees(np.ptp(shadow.views.angles)):.0f} degrees"
    else:
        if center is None:
            center = find_center(sinogram, angles, source_detector=source_detector).center
        if not 0 <= center <= views.columns - 1:
            raise ValueError(f"center must lie within the {views.columns} columns, got {center}")
        quadratic, misfit = _fit_to_one_material(shadow.views, center)
        if misfit <= _MOST_MISFIT:
            return 0.0, 1.0, max(quadratic, 0.0)
        reason = f"an object of one material misses the data by {misfit:.1%}"
    warnings.warn(f"cannot estimate the beam hardening: {reason}; assuming none", stacklevel=2)
    return 0.0, 1.0, 0.0


def _fit_to_one_material(views: Projections, center: float) -> tuple[float, float]:
    """The coefficient of p², and the relative misfit of the path lengths."""
    from skimage.filters import threshold_otsu

    factor = -(-views.columns // _COLUMNS)
    peak = views.values.max()
    measured = bin_detector(views.values[:, 0] / peak, columns=factor)
    columns = measured.shape[1]
    detector: Any = {"columns": columns, "center": (center - (factor - 1) / 2) / factor}
    if views.source_detector is None:
        beam = ParallelBeam(views.angles, **detector)
    else:
        distance = views.source_detector / factor
        beam = FanBeam(views.angles, source_origin=distance, origin_detector=0, **detector)
    grid = Grid((columns, columns))
    projector = Projector(grid, beam, engine="native")
    seen = np.hypot(*np.indices((columns, columns)) - (columns - 1) / 2) < columns / 2
    # Rays that graze the object feel every error in its outline.
    solid = measured > 0.2
    powers = np.stack([measured[solid], measured[solid] ** 2], axis=1)

    quadratic = 0.0
    for _ in range(3):
        image = seen * fbp(measured + quadratic * measured**2, grid, beam, filter="hann")
        level = np.median(image[image >= threshold_otsu(image)])
        # A soft threshold keeps the part of each edge pixel that is filled.
        material: Array = np.clip(5 * image / level - 2, 0, 1).astype(np.float32)
        lengths = projector.matvec(material.ravel()).reshape(measured.shape)[solid]
        fit = np.linalg.lstsq(powers, lengths)[0]
        if fit[0] <= 0:
            return 0.0, 1.0
        quadratic = fit[1] / fit[0]
    misfit = np.linalg.norm(powers @ fit - lengths) / np.linalg.norm(lengths)
    return float(quadratic / peak), float(misfit)
