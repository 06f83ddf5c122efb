"""Denoising and deblurring in slabs."""

import hashlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import with_misfits
from l2l0ops._scheduler import require_task_memory
from l2l0ops.imaging.arguments import ImageCall
from l2l0ops.imaging.gauge import typical_weight
from l2l0ops.imaging.image import ImageAxes, Picture, image_bounds
from l2l0ops.imaging.observed import changed
from l2l0ops.imaging.problem import (
    Restoration,
    restoration_problem,
)
from l2l0ops.slabs.layout import Layout
from l2l0ops.slabs.laziness import goes_in_slabs, is_lazy
from l2l0ops.slabs.solving import record, solved
from l2l0ops.slabs.volume import Survey, Volume, lazy_weights, without_unknown
from l2l0ops.tuning.forecast import announce_slabs
from l2l0ops.tuning.job import choose
from l2l0ops.tuning.memory import blur_growth, restoration_bytes
from l2l0ops.tuning.model import Bounds, is_bounded
from l2l0ops.tuning.parameters import Parameters, given_in, recorded

PERIODIC_OBSTACLE = "a periodic blur joins the two ends"
SEGMENT_OBSTACLE = "a region may reach through all of them"

_OVERLAP = 8
# Parameters are chosen on a window of about this many samples, or on all if there are fewer.
_SAMPLE_SIZE = 2**22
_SAMPLED_FRAMES = 4


def image_in_slabs(image: Any, obstacle: str | None, call: ImageCall | None = None) -> bool:
    """Whether to call `restore_in_slabs`. A lazy image that must be loaded has to fit."""
    if not is_lazy(image) or not hasattr(image, "shape"):
        return False
    nbytes = image_bytes(image) if call is None else _call_bytes(image, call, call.psf)
    return goes_in_slabs(image, obstacle, nbytes, f"An image of shape {image.shape}")


def image_bytes(image: Any, psf: Any = None, **options: bool) -> int:
    """The memory to load the whole and solve it. The options are `restoration_bytes`'s."""
    is_single = image.dtype.itemsize <= (4 if image.dtype.kind == "f" else 2)
    nbytes = math.prod(image.shape) * (4 if is_single else 8)
    spatial = [length for length in image.shape if length > 4]  # The others are channels.
    blur = None if psf is None else blur_growth(spatial, np.shape(psf))
    return nbytes + restoration_bytes(nbytes, blur=blur, **options)


def _call_bytes(image: Any, call: ImageCall, psf: Any) -> int:
    weighted = call.weights is not None
    bounded = call.bounds is not None
    return image_bytes(image, psf, weighted=weighted, poisson=call.poisson, bounded=bounded)


def image_layout(image: Any, axes: ImageAxes, psf: NDArray[Any] | str | None) -> Layout:
    """Frames need no overlap. Otherwise the slabs lie along z, or the first spatial axis."""
    if image.size == 0:
        raise ValueError(f"image must not be empty, got shape {image.shape}")
    if axes.frames:
        axis = max(axes.frames, key=image.shape.__getitem__)
        fitting = max(_SAMPLE_SIZE * image.shape[axis] // image.size, 1)
        return Layout(axis, image.shape[axis], min(max(image.chunks[axis]), fitting), 0)
    axis = next((axis for axis in axes.spatial if image.dims[axis] == "z"), axes.spatial[0])
    overlap = _OVERLAP + 3 * _reach(psf, axes, axis)
    return Layout.of(image.data, axis, overlap, image.size // image.shape[axis])


def restore_in_slabs(image: Any, call: ImageCall, *, show: bool) -> Any:
    """The lazy result for a Dask-backed ``image``."""
    axes = call.axes(image)
    psf = call.kernel(image)
    layout = image_layout(image, axes, psf)
    # A corner shows most mistakes in the arguments, before the whole volume is read.
    corner = image[(slice(2),) * image.ndim]
    corner = corner.copy(data=np.zeros(corner.shape, image.dtype))
    dtype = Picture.read(corner, axes.channel, call.spacing, None, axes.frames).values.dtype
    bounds = image_bounds(call.bounds, image, dtype)
    _require_memory(image, layout, _call_bytes(image, call, psf))
    volume = Volume("image", image, lazy_weights(call.weights, image, axes.channel), layout)

    sides = _sample_sides(image.shape, axes)
    windows = _windows(image.shape, sides, layout.axis)
    survey = volume.survey(partial(_variations, windows, call.poisson))
    index = _typical(layout, survey, windows, sides[layout.axis])
    sample, weights = volume.load(index)
    picture = Picture.read(
        sample,
        axes.channel,
        call.spacing,
        without_unknown(sample.values, weights),
        axes.frames,
        changed(bounds, lambda side: side[index]),
    )
    options: dict[str, Any] = {"poisson": call.poisson}
    if psf is not None:
        options |= {"psf": psf, "boundary": call.boundary, "texture": call.texture}
    problem = restoration_problem(picture, call.given, **options)
    problem.warn_of_samples()
    unknowns = image.size * layout.solved / layout.length
    slab_bytes = layout.share(_call_bytes(image, call, psf))
    announce_slabs(problem, unknowns, slab_bytes, len(layout))
    parameters, misfits = choose(problem, show=show)
    if parameters.psf_width:  # The blur's reach is only known now.
        layout = image_layout(image, axes, problem.observed.psf)
        _require_memory(image, layout, _call_bytes(image, call, problem.observed.psf))
        volume = replace(volume, layout=layout)

    # With the noise and the outliers' δ settled, only the distance between the levels counts.
    options["levels"] = (0.0, problem.scales.contrast / math.sqrt(problem.model.channels))
    options["full_weight"] = typical_weight(picture)
    unseen = _reach(problem.observed.psf, axes, layout.axis) if call.boundary == "zero" else 0
    slabs = _Slabs(layout, unseen, axes, picture.spacing, bounds)
    settings = {"channel": axes.channel, "spacing": picture.spacing, **options}
    settings["parameters"] = given_in(parameters)
    if axes.frames:
        settings["frames"] = axes.frames
    if is_bounded(bounds):
        settings["bounds"] = [
            hashlib.sha256(np.array(side, float).data).hexdigest() for side in bounds
        ]
    result = solved(
        volume,
        survey,
        partial(slabs.pose, parameters, options),
        settings,
        image.shape,
        dtype,
        given=call.given,
        again=partial(_again, image, call),
    )
    attrs = with_misfits(recorded(image.attrs, parameters) | record(layout), misfits)
    return type(image)(result, image.coords, image.dims, image.name, attrs)


def _again(image: Any, call: ImageCall, parameters: Parameters, attrs: Mapping[str, Any]) -> Any:
    """The same call, as the store with these attributes began it."""
    return restore_in_slabs(image, replace(call, given=parameters), show=False)


def _require_memory(image: Any, layout: Layout, nbytes: int) -> None:
    require_task_memory(
        layout.share(nbytes),
        tasks=len(layout),
        what=f"A slab of {layout.widest} slices, with its overlap,",
        advice=f"make the slabs thinner, with .chunk({image.dims[layout.axis]}=N) or --slab N",
    )


def _reach(psf: NDArray[Any] | str | None, axes: ImageAxes, axis: int) -> int:
    """How many slices away the blur draws from, as far as is known."""
    if not isinstance(psf, np.ndarray) or axis not in axes.spatial:
        return 0
    return int(psf.shape[axes.spatial.index(axis)] // 2)


class _Slabs(NamedTuple):
    """What it takes to pose each slab. ``unseen`` samples beside a cut are left out."""

    layout: Layout
    unseen: int
    axes: ImageAxes
    spacing: tuple[float, ...]
    bounds: Bounds

    def pose(
        self,
        parameters: Parameters,
        options: dict[str, Any],
        values: NDArray[Any],
        weights: NDArray[Any] | None,
        extent: range,
    ) -> tuple[Restoration, Picture]:
        layout = self.layout
        weights = without_unknown(values, weights)
        if self.unseen and len(extent) < layout.length:
            # They saw the slices beyond the cut. A mirror can stand for those, zeros cannot.
            weights = np.ones(values.shape, bool) if weights is None else weights.copy()
            if extent.start > 0:
                weights[layout.index(0, self.unseen)] = 0
            if extent.stop < layout.length:
                weights[layout.index(len(extent) - self.unseen, len(extent))] = 0
        bounds = changed(self.bounds, lambda side: side[layout.index(extent.start, extent.stop)])
        frames, channel, _ = self.axes
        picture = Picture.read(values, channel, self.spacing, weights, frames, bounds)
        problem = restoration_problem(picture, parameters, **options)
        return problem, picture


def _sample_sides(shape: tuple[int, ...], axes: ImageAxes) -> list[int]:
    """A window as near a cube as the shape allows, with every channel and a few frames."""
    sides = list(shape)
    if math.prod(shape) > _SAMPLE_SIZE:
        for axis in axes.frames:
            sides[axis] = min(shape[axis], _SAMPLED_FRAMES)
        room = _SAMPLE_SIZE / math.prod(sides[axis] for axis in axes.order[: -len(axes.spatial)])
        for rank, axis in enumerate(sorted(axes.spatial, key=shape.__getitem__)):
            sides[axis] = min(shape[axis], max(round(room ** (1 / (len(axes.spatial) - rank))), 1))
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
