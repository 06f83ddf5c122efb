"""Denoising with no parameters."""

from os import PathLike
from typing import TYPE_CHECKING, Any, cast

from numpy.typing import ArrayLike

from l2l0ops.imaging.arguments import ImageCall
from l2l0ops.imaging.image import FrameAxis
from l2l0ops.recipes.arguments import Priors, given_to
from l2l0ops.recipes.resuming import job_of
from l2l0ops.recipes.runner import run
from l2l0ops.slabs.laziness import image_in_slabs, keyword_obstacle
from l2l0ops.slabs.restoration import restore_in_slabs
from l2l0ops.solvers.bounds.limits import Limits

if TYPE_CHECKING:
    import xarray as xr


def denoise(
    image: ArrayLike,
    *,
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
    """Remove noise from a signal, an image or a volume, and keep its edges.

    The noise is measured, and the penalty is the one with the lowest estimated error: total
    variation, l2-l0, the Hessian, a learned field of experts, or a mixture. Spikes that are
    sharper than any optics allow are masked as outliers.

    Parameters
    ----------
    image : array_like or xarray.DataArray
        Real values with one to three spatial axes. NaN, infinite and masked samples are filled
        in from their neighbours, with a warning that counts them. A Dask-backed DataArray gives
        a lazy one, solved in overlapping slabs, except with ``checkpoint`` or ``full_output``.
    channel_axis : int or str, optional
        The axis of colours or other channels, which share their edges. Each may have its own unit
        and noise. A dimension named ``channel`` is the default.
    frame_axis : int, str or a sequence of them, optional
        The axes of a series, such as time or position. All frames get the same parameters, and
        none affects another. The default is any dimension named time, t, frame, position, scene,
        series, tile or well. To couple those frames as if they were slices, pass ``()``.
    spacing : float or sequence of float, optional
        The size of a pixel along each spatial axis. Only the ratios matter. The default comes
        from coordinates that share their ``units``, or that are named z, y and x.
    weights : array_like, optional
        The inverse variance of each sample, up to a factor. Zero or False masks a sample.
    poisson : bool
        Whether the values are photon counts, whose variance equals their mean.
    bounds : (lower, upper), optional
        Limits that the result keeps exactly. Each is a number, an array like ``image``, or None.
        Counts are kept non-negative unless ``lower`` is given.
    priors : sequence of str or callable, optional
        The only penalties to try, of "tv", "hessian", "sparsity", "l2l0" and "experts". The default
        is all that suit the data. One may be a function ``denoiser(x, sigma)`` of your own.
    parameters : Parameters, dict or xarray.DataArray, optional
        Values to keep as they are, or an earlier output whose values to use again.
    start : array_like or xarray.DataArray, optional
        An earlier result for the same data, to go on from. Parameters that it records are kept.
    checkpoint : path, optional
        A file in which to save progress every half minute and on Ctrl-C, which then raises
        `Interrupted`. If the file exists, the run goes on from it.
    show : bool
        Show a progress bar.
    full_output : bool
        Also return the `Details`.

    Returns
    -------
    image : numpy.ndarray or xarray.DataArray
        In the input's scale and layout; float32 if that holds the input exactly, else float64.
        A DataArray keeps its labels, and gains the attribute ``l2l0ops_parameters``.
    details : Details
        Only with ``full_output``.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> truth = np.repeat([0.0, 10.0], 200)
    >>> noisy = np.random.default_rng(0).normal(truth)
    >>> bool(np.std(lo.denoise(noisy, bounds=(0, None)) - truth) < 0.2)
    True
    """
    job = job_of("denoise", locals())
    call = ImageCall(
        given=given_to("denoise", parameters, start, priors),
        channel_axis=channel_axis,
        frame_axis=frame_axis,
        spacing=spacing,
        weights=weights,
        poisson=poisson,
        bounds=bounds,
    )
    if image_in_slabs(image, keyword_obstacle(checkpoint, full_output, start)):
        return restore_in_slabs(cast("xr.DataArray", image), call, job=job, show=show)
    return run(
        *call.problem(image),
        job=job,
        checkpoint=checkpoint,
        show=show,
        full_output=full_output,
        start=start,
    )
