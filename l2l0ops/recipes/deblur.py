"""Deblurring with no parameters."""

import math
from os import PathLike
from typing import TYPE_CHECKING, Any, cast

from numpy.typing import ArrayLike

from l2l0ops.imaging.arguments import ImageCall
from l2l0ops.imaging.image import FrameAxis
from l2l0ops.imaging.measurement import Floats
from l2l0ops.recipes.arguments import Priors, given_to
from l2l0ops.recipes.resuming import job_of
from l2l0ops.recipes.runner import run
from l2l0ops.slabs.laziness import PERIODIC_OBSTACLE, image_in_slabs, keyword_obstacle
from l2l0ops.slabs.restoration import restore_in_slabs
from l2l0ops.solvers.bounds.limits import Limits

if TYPE_CHECKING:
    import xarray as xr


def deblur(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    boundary: str = "unknown",
    recenter: bool = True,
    channel_axis: int | str | None = None,
    frame_axis: FrameAxis = None,
    spacing: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    poisson: bool = False,
    bounds: Limits | None = None,
    priors: Priors | None = None,
    parameters: Any = None,
    start: ArrayLike | None = None,
    checkpoint: str | PathLike[str] | None = None,
    show: bool = False,
    full_output: bool = False,
) -> Any:
    """Undo a blur, and remove noise as `denoise` does.

    The other parameters, and the results, are those of `denoise`.

    Parameters
    ----------
    psf : array_like or "gaussian"
        The point-spread function, with one axis for each spatial axis of the image, and its
        centre at index ``shape // 2``. It is divided by its sum, so the image keeps its scale.
        A level background is removed. If it and the image are DataArrays, it is matched to the
        image's dimensions by name, and to its pixel size by their coordinates.
        "gaussian" finds the width of a Gaussian blur along each axis from the image, and records
        it as the parameter ``psf_width``. Such a Gaussian also replaces a PSF that the image
        contradicts, with a `MisfitWarning`, unless the parameter ``noise`` is given.
    boundary : {"unknown", "reflect", "periodic", "zero"}
        What the blur saw beyond the image's border. A real scene goes on there, so the default
        estimates a margin along with the image. The others are those of `Blur`.
    recenter : bool
        Move a symmetric spot that is off centre to the centre, and warn of any PSF that is off
        centre. Pass False if it is meant to shift the image.

    Returns
    -------
    image : numpy.ndarray or xarray.DataArray
    details : Details
        Only with ``full_output``.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> import l2l0ops as lo
    >>> disc = 100.0 * (np.hypot(*np.indices((64, 64)) - 30) < 18)
    >>> blurred = np.random.default_rng(0).normal(ndimage.gaussian_filter(disc, 2))
    >>> sharp, details = lo.deblur(blurred, "gaussian", full_output=True)
    >>> np.round(details.parameters.psf_width)
    array([2., 2.])
    """
    job = job_of("deblur", locals())
    if psf is None:
        raise ValueError("psf must be an array or 'gaussian', got None")
    call = ImageCall(
        given=given_to("deblur", parameters, start, priors),
        channel_axis=channel_axis,
        frame_axis=frame_axis,
        spacing=spacing,
        weights=weights,
        poisson=poisson,
        bounds=bounds,
        psf=psf,
        boundary=boundary,
        recenter=recenter,
        least_noise=_least_noise,
    )
    obstacle = PERIODIC_OBSTACLE if boundary == "periodic" else None
    if image_in_slabs(image, obstacle or keyword_obstacle(checkpoint, full_output, start)):
        return restore_in_slabs(cast("xr.DataArray", image), call, job=job, show=show)
    return run(
        *call.problem(image),
        job=job,
        checkpoint=checkpoint,
        show=show,
        full_output=full_output,
        start=start,
    )


def _least_noise(planes: Floats, contrast: float) -> float:
    """Undoing a blur magnifies even the rounding of an exact image, so assume that of 10 bits."""
    return contrast / 2**10 / math.sqrt(12)
