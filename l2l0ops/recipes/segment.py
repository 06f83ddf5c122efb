"""Segmentation with no parameters."""

import math
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import skimage.measure
from numpy.typing import ArrayLike, NDArray

from l2l0ops._memory import require_memory
from l2l0ops.imaging.arguments import ImageCall
from l2l0ops.imaging.image import FrameAxis
from l2l0ops.imaging.measurement import Floats, rounding_noise
from l2l0ops.imaging.problem import Restoration
from l2l0ops.imaging.regions import borders, label_regions
from l2l0ops.recipes.arguments import Priors, given_to
from l2l0ops.recipes.resuming import job_of
from l2l0ops.recipes.runner import run
from l2l0ops.slabs.laziness import SEGMENT_OBSTACLE, image_in_slabs
from l2l0ops.solvers.bounds.limits import Limits
from l2l0ops.tuning.parameters import Parameters, overlaid
from l2l0ops.tuning.schedule import Effort, Efforts

# Texture and shading of up to this share of the image's range are taken to be noise.
_MOST_TEXTURE = 0.05
# Texture is measured between samples this far apart, of which few lie across a border.
_LAG = 4
# Regions are the components of a graph, with a node for each pixel and a link along each axis.
_BYTES_OF_A_LINK = 60


# Borders creep across shading for long after the regions are settled.
_EFFORTS = Efforts(final=Effort(tolerance=0.01, start=100, early=40, last=1500))


def segment(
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
    """Approximate an image by flat regions with sharp borders.

    The `Details` are those of `denoise`, and also hold ``labels``
    and ``edges``. No estimate of error says how fine a segmentation should be, so there is no
    search. Instead, ``noise`` in `Parameters` is the variation to ignore within a region: the
    measured noise, or the texture if that is more, up to 5% of the image's range. Raise it for
    fewer regions.

    Parameters
    ----------
    image
        The image, volume or signal.
    channel_axis, frame_axis, spacing, weights, poisson, bounds
        As for `denoise`.
    priors, parameters, start, checkpoint, show, full_output
        As for `denoise`.

    Returns
    -------
    image, or (image, Details)
        The flat regions, in the form of the input. With ``full_output``, the details too.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> steps = np.repeat([0.0, 5.0, 2.0], 30) + np.random.default_rng(0).normal(0, 0.1, 90)
    >>> flat, details = lo.segment(steps, full_output=True)
    >>> len(np.unique(details.labels))
    3
    """
    job = job_of("segment", locals())
    image_in_slabs(image, SEGMENT_OBSTACLE)  # Refuses what cannot fit.
    call = ImageCall(
        given=given_to("segment", parameters, start, priors),
        channel_axis=channel_axis,
        frame_axis=frame_axis,
        spacing=spacing,
        weights=weights,
        poisson=poisson,
        bounds=bounds,
        least_noise=_texture,
    )
    problem, source = call.problem(image)
    problem = _with_rules(problem)
    if full_output:
        ndim = len(source.spacing)
        pixels = math.prod(source.values.shape[-ndim:])
        nbytes = max(problem.nbytes, pixels * (ndim + 1) * _BYTES_OF_A_LINK)
        what = f"Numbering the regions of an image of shape {source.values.shape}"
        require_memory(nbytes, what=what, advice="crop it or bin it")
        problem = replace(problem, nbytes=nbytes)
    output = run(
        problem,
        source,
        job=job,
        checkpoint=checkpoint,
        show=show,
        full_output=full_output,
        start=start,
    )
    if not full_output:
        return output
    flat, details = output
    steps = np.divide(source.spacing, min(source.spacing)) * problem.settled.nonconvex_delta
    frames = source.nested(details.result.x)
    labels = np.array([label_regions(x, steps, 3 * problem.scales.unit) for x in frames])
    if (fill := problem.measurement.fill) is not None:
        pairs = zip(labels, source.nested(fill), strict=True)
        labels = np.array([_with_fill(each, np.all(mask, axis=0)) for each, mask in pairs])
    return flat, replace(
        details,
        labels=source.present_map(labels, "labels"),
        edges=source.present_map(np.array([borders(frame) for frame in labels]), "edges"),
    )


def _texture(planes: Floats, contrast: float) -> float:
    """The variation within regions. A share of the range alone would follow one bright object."""
    lines = np.moveaxis(planes, 1 + int(np.argmax(planes.shape[1:])), 0)
    steps = np.abs(lines[_LAG:] - lines[:-_LAG])
    steps = steps[np.isfinite(steps)]
    usual = float(np.median(steps)) if steps.size else 0.0
    # Texture has long tails, so it takes this many times its median step to cover it.
    return min(max(3 * usual, rounding_noise(planes, contrast)), _MOST_TEXTURE * contrast)


def _with_fill(labels: NDArray[np.integer], is_fill: NDArray[np.bool_]) -> NDArray[np.integer]:
    """The solver let the regions flow on through any fill, which is a region of its own."""
    connected = skimage.measure.label(np.where(is_fill, 0, labels + 1), -1, connectivity=1)
    return (connected - 1).astype(labels.dtype)


def _with_rules(problem: Restoration) -> Restoration:
    """An edge costs about as much as a residual of 2.6 deviations, and δ is near the l0 limit."""
    scales = problem.scales
    model = problem.model
    cost, start = 3.5, 2.0
    if sum(length > 1 for length in model.y.shape[-len(model.spacing) :]) == 1:
        # A border in a signal is one step, so chance makes them unless they cost more.
        cost, start = max(cost, 1.5 * math.log(model.y.size)), 6.0
    if model.poisson:  # That data term has no use for the noise, so the penalty must bear it.
        excess = problem.settled.noise**2 / (np.average(model.y, weights=model.weights) or 1.0)
        cost, start = cost * excess, start * excess
    rules = Parameters(
        convex_weight=0,
        hessian_weight=0,
        nonconvex_weight=cost * model.channels,
        nonconvex_delta=0.11 * scales.unit,
        isotropic=False,
        start_weight=start * scales.strength * problem.settled.convex_delta / scales.unit,
    )
    return replace(problem, given=overlaid(rules, problem.given), efforts=_EFFORTS)
