"""Denoising and deblurring in slabs."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import with_misfits
from l2l0ops._scheduler import require_task_memory
from l2l0ops._validation import one_of
from l2l0ops.recipes.gauge import typical_weight
from l2l0ops.recipes.picture import Picture, channel_index, recorded
from l2l0ops.recipes.restoration import (
    BOUNDARIES,
    Restoration,
    restoration_bytes,
    restoration_problem,
)
from l2l0ops.recipes.runner import choose
from l2l0ops.recipes.slabs.layout import Layout
from l2l0ops.recipes.slabs.laziness import goes_in_slabs, is_lazy
from l2l0ops.recipes.slabs.solving import record, solved
from l2l0ops.recipes.slabs.volume import Survey, Volume, lazy_weights, without_unknown
from l2l0ops.tuning.parameters import Parameters, as_parameters, given_in

PERIODIC_OBSTACLE = "a periodic blur joins the two ends"
SEGMENT_OBSTACLE = "a region may reach through all of them"

_OVERLAP = 8
# Parameters are chosen on a window of about this many samples, or on all if there are fewer.
_SAMPLE_SIZE = 2**22


def image_in_slabs(image: Any, obstacle: str | None) -> bool:
    """Whether to call `restore_in_slabs`. A lazy image that must be loaded has to fit."""
    if not is_lazy(image) or not hasattr(image, "shape"):
        return False
    return goes_in_slabs(image, obstacle, image_bytes(image), f"An image of shape {image.shape}")


def image_bytes(image: Any) -> int:
    """The memory that a solve of the whole would take."""
    is_single = image.dtype.itemsize <= (4 if image.dtype.kind == "f" else 2)
    return restoration_bytes(math.prod(image.shape) * (4 if is_single else 8))


def image_layout(image: Any, channel: int | None, psf: Any) -> Layout:
    axis = slab_axis(image, channel)
    overlap = _OVERLAP + 3 * _reach(psf, image, channel, axis)
    return Layout.of(image.data, axis, overlap, image.size // image.shape[axis])


def slab_axis(image: Any, channel: int | None) -> int:
    """The axis named z, or else the first that holds no channels."""
    axes = [axis for axis in range(image.ndim) if axis != channel]
    if not 1 <= len(axes) <= 3 or image.size == 0:
        raise ValueError(
            f"image must have 1 to 3 axes besides any channel_axis, got shape {image.shape}"
        )
    return next((axis for axis in axes if image.dims[axis] == "z"), axes[0])


def restore_in_slabs(
    image: Any,
    channel_axis: Any,
    spacing: Any,
    weights: Any,
    given: Any,
    *,
    show: bool,
    **options: Any,
) -> Any:
    """The lazy result for a Dask-backed ``image``. ``options`` go to `restoration_problem`."""
    given, channel = as_parameters(given), channel_index(image, channel_axis)
    layout = image_layout(image, channel, options.get("psf"))
    axis = layout.axis
    # A corner shows most mistakes in the arguments, before the whole volume is read.
    corner = image[(slice(2),) * image.ndim]
    Picture.read(corner.copy(data=np.zeros(corner.shape, image.dtype)), channel, spacing, None)
    if "psf" in options:
        one_of("boundary", options["boundary"], BOUNDARIES)
    require_task_memory(
        layout.share(image_bytes(image)),
        tasks=len(layout),
        what=f"A slab of {layout.widest} slices, with its overlap,",
        advice=f"make the slabs thinner, with .chunk({image.dims[axis]}=N) or --slab N",
    )
    volume = Volume("image", image, lazy_weights(weights, image, channel), layout)

    sides = _sample_sides(image.shape, channel)
    windows = _windows(image.shape, sides, axis)
    survey = volume.survey(partial(_variations, windows, options["poisson"]))
    sample, its_weights = volume.load(_typical(layout, survey, windows, sides[axis]))
    picture = Picture.read(sample, channel, spacing, without_unknown(sample.values, its_weights))
    problem = restoration_problem(picture, given, **options)
    problem.warn_of_samples()
    parameters, misfits = choose(problem, show=show)

    # With the noise and the outliers' δ settled, only the distance between the levels counts.
    options["levels"] = (0.0, problem.scales.contrast / math.sqrt(problem.model.channels))
    options["full_weight"] = typical_weight(picture)
    settings = {"channel": channel, "spacing": picture.spacing, **options}
    is_zero = options.get("boundary") == "zero"
    unseen = _reach(options["psf"], image, channel, axis) if is_zero else 0
    pose = partial(_slab_problem, layout, unseen, parameters, **settings)
    settings |= {"parameters": given_in(parameters)}
    result = solved(volume, survey, pose, settings, image.shape, picture.values.dtype)
    attrs = with_misfits(recorded(image.attrs, parameters) | record(layout), misfits)
    return type(image)(result, image.coords, image.dims, image.name, attrs)


def _reach(psf: Any, image: Any, channel: int | None, axis: int) -> int:
    """How many slices away the blur draws from."""
    if psf is None:
        return 0
    if np.ndim(psf) != (ndim := image.ndim - (channel is not None)):
        raise ValueError(f"psf must have {ndim} axes, got shape {psf.shape}")
    return int(psf.shape[axis - (channel is not None and channel < axis)] // 2)


def _slab_problem(
    layout: Layout,
    unseen: int,
    parameters: Parameters,
    values: NDArray[Any],
    weights: Any,
    extent: range,
    *,
    channel: int | None,
    spacing: tuple[float, ...],
    **options: Any,
) -> tuple[Restoration, Picture]:
    weights = without_unknown(values, weights)
    if unseen and len(extent) < layout.length:
        # Samples beside a cut saw the slices beyond it. A mirror can stand for those, zeros cannot.
        weights = np.ones(values.shape, bool) if weights is None else weights.copy()
        if extent.start > 0:
            weights[layout.index(0, unseen)] = 0
        if extent.stop < layout.length:
            weights[layout.index(len(extent) - unseen, len(extent))] = 0
    picture = Picture.read(values, channel, spacing, weights)
    return restoration_problem(picture, parameters, **options), picture


def _sample_sides(shape: tuple[int, ...], channel: int | None) -> list[int]:
    """A window as near a cube as the shape allows, with every channel."""
    sides, room = list(shape), _SAMPLE_SIZE / (1 if channel is None else shape[channel])
    if math.prod(shape) > _SAMPLE_SIZE:
        axes = sorted(set(range(len(shape))) - {channel}, key=lambda axis: shape[axis])
        for rank, axis in enumerate(axes):
            sides[axis] = min(shape[axis], max(round(room ** (1 / (len(axes) - rank))), 1))
            room /= sides[axis]
    return sides


def _windows(shape: tuple[int, ...], sides: list[int], axis: int) -> list[tuple[slice, ...]]:
    """Windows that cover a slice between them."""
    spans = [
        [slice(at, at + side) for at in np.linspace(0, n - side, -(-n // side), dtype=int).tolist()]
        for n, side in zip(shape, sides, strict=True)
    ]
    spans[axis] = [slice(None)]
    return list(itertools.product(*spans))


def _variations(windows: list[tuple[slice, ...]], poisson: bool, slab: Any) -> NDArray[Any]:
    """For each window, the sum of its squared differences and the number of its samples."""
    if poisson and (negative := slab[slab < 0]).size:
        raise ValueError(f"image must hold counts, which are not negative, got {negative[0]}")
    longest = int(np.argmax(slab.shape))
    return np.array(
        [
            (np.nansum(np.diff(part, axis=longest).astype(float) ** 2), np.isfinite(part).sum())
            for part in (slab[window] for window in windows)
        ]
    )


def _typical(
    layout: Layout, survey: Survey, windows: list[tuple[slice, ...]], side: int
) -> tuple[slice, ...]:
    """Of the windows that are not mostly masked, the one whose variation is nearest the mean."""
    if side == layout.length:
        starts, slabs = [0], [range(len(layout))]
    else:  # Each lies about the middle of a slab, as far as the volume's ends allow.
        middles = [(layout.core(k).start + layout.core(k).stop) // 2 for k in range(len(layout))]
        starts = np.clip(np.subtract(middles, side // 2), 0, layout.length - side).tolist()
        slabs = [
            range(at // layout.thickness, (at + side - 1) // layout.thickness + 1) for at in starts
        ]
    measures = np.array(survey.measures)
    totals, counts = np.stack([measures[run].mean(axis=0).T for run in slabs], axis=1)
    distance = np.abs(totals / np.maximum(counts, 1e-9) - totals.sum() / counts.sum())
    distance[counts < 0.5 * counts.max()] = np.inf
    start, window = np.unravel_index(np.argmin(distance), distance.shape)
    index = list(windows[window])
    index[layout.axis] = slice(starts[start], starts[start] + side)
    return tuple(index)
