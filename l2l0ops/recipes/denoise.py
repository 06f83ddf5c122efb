"""Denoising with no parameters."""

from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from l2l0ops.recipes.picture import Picture
from l2l0ops.recipes.progress import is_of_first_version
from l2l0ops.recipes.restoration import restoration_problem
from l2l0ops.recipes.runner import run
from l2l0ops.recipes.slabs.laziness import keyword_obstacle
from l2l0ops.recipes.slabs.restoration import image_in_slabs, restore_in_slabs
from l2l0ops.tuning.parameters import as_parameters


def denoise(
    image: ArrayLike,
    *,
    channel_axis: int | str | None = None,
    spacing: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    poisson: bool = False,
    parameters: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    show: bool = False,
    full_output: bool = False,
) -> Any:
    """Remove noise from a signal, an image or a volume, and keep its edges.

    The noise is measured, and the penalty is the one with the lowest estimated error: total
    variation, l2-l0, or a mixture, with or without the Hessian. Outliers are masked when
    there are many.

    Parameters
    ----------
    image : array_like or xarray.DataArray
        Real values with one to three spatial axes. NaN, infinite and masked samples are filled
        in from their neighbours, with a warning that counts them. A Dask-backed DataArray gives
        a lazy one, solved in overlapping slabs, except with ``checkpoint`` or ``full_output``.
    channel_axis : int or str, optional
        The axis of colours or other channels, which share their edges. They should have about
        the same noise. A dimension named ``channel`` is the default.
    spacing : float or sequence of float, optional
        The size of a pixel along each spatial axis. Only the ratios matter. The default comes
        from coordinates that share their ``units``, or that are named z, y and x.
    weights : array_like, optional
        The inverse variance of each sample, up to a factor. Zero or False masks a sample.
    poisson : bool
        Whether the values are photon counts, whose variance equals their mean.
    parameters : Parameters, dict or xarray.DataArray, optional
        Values to keep as they are, or an earlier output whose values to use again.
    checkpoint : path, optional
        A file in which to save progress every half minute and on Ctrl-C, which then raises
        `Interrupted`. If the file exists, the run goes on from it.
    show : bool
        Show progress bars.
    full_output : bool
        Also return the `Details`.

    Returns
    -------
    image : numpy.ndarray or xarray.DataArray
        In the input's scale and layout; float32 if that holds the input exactly, else float64.
        A DataArray keeps its labels, and gains the attribute ``l2l0ops_parameters``.
    details : Details
        Only with ``full_output``.
    """
    if image_in_slabs(image, keyword_obstacle(checkpoint, full_output)):
        return restore_in_slabs(
            image, channel_axis, spacing, weights, parameters, show=show, poisson=poisson
        )
    picture = Picture.read(image, channel_axis, spacing, weights)
    problem = restoration_problem(
        picture,
        as_parameters(parameters),
        poisson=poisson,
        is_first_version=is_of_first_version(checkpoint),
    )
    problem.warn_of_samples()
    return run(problem, picture, checkpoint=checkpoint, show=show, full_output=full_output)
