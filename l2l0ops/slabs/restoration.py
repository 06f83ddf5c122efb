"""Denoising and deblurring in slabs, with parameters that are chosen on a typical window."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from l2l0ops._arrays import Array, DType
from l2l0ops._identity import Job
from l2l0ops.imaging.arguments import ImageCall
from l2l0ops.imaging.image import ImageAxes, InputImage, image_bounds
from l2l0ops.imaging.measurement import changed, typical_weight
from l2l0ops.imaging.problem import restoration_problem
from l2l0ops.imaging.psf import gaussian_psf
from l2l0ops.slabs.layout import OVERLAP, Layout, part_of
from l2l0ops.slabs.runner import (
    Attrs,
    Graph,
    Plan,
    on_one_thread,
    require_slab_memory,
    run_in_slabs,
)
from l2l0ops.slabs.volume import Survey, Volume, lazy_weights
from l2l0ops.tuning.choice import solve_as_given
from l2l0ops.tuning.memory import peak_bytes
from l2l0ops.tuning.model import Bounds
from l2l0ops.tuning.parameters import Parameters

if TYPE_CHECKING:
    import xarray as xr

# Parameters are chosen on a window of about this many samples, or on all if there are fewer.
_SAMPLE_SIZE = 2**22
_SAMPLED_FRAMES = 4


def restore_in_slabs(
    image: "xr.DataArray", call: ImageCall, *, job: Job, show: bool
) -> "xr.DataArray":
    """The lazy result for a Dask-backed ``image``."""
    axes = call.axes(image)
    psf = call.kernel(image)
    layout = _layout(image, axes, psf)
    # A corner shows most mistakes in the arguments, before the whole volume is read.
    corner = image[(slice(2),) * image.ndim]
    corner = corner.copy(data=np.zeros(corner.shape, image.dtype))
    dtype = InputImage.read(corner, axes.channel, call.spacing, None, axes.frames).values.dtype
    bounds = image_bounds(call.bounds, image, dtype)
    size = image.size // layout.length * max(layout.widths)
    is_plain = psf is None and call.weights is None and not call.poisson
    require_slab_memory(peak_bytes(size, 0 if is_plain else size, dtype.itemsize), layout)

    volume = Volume("image", image, lazy_weights(call.weights, image, axes.channel), layout)
    sides = _sample_sides(image.shape, axes)
    windows = _windows(image.shape, sides, layout.axis)
    survey = volume.survey(job, partial(_variations, windows, call.poisson))
    index = _typical(layout, survey, windows, sides[layout.axis])
    values, *weights = volume.load(index)
    part = InputImage.read(
        image[index].copy(data=values),
        axes.channel,
        call.spacing,
        _masking(values, *weights),
        axes.frames,
        changed(bounds, itemgetter(index)),
    )
    options: dict[str, Any] = {"poisson": call.poisson}
    if psf is not None:
        options |= {"psf": psf, "boundary": call.boundary}
    problem = restoration_problem(part, call.given, least_noise=call.least_noise, **options)
    problem.warn_of_samples()

    options["full_weight"] = typical_weight(part.weights)
    common = _Common(axes, part.spacing, bounds, options)
    plan = partial(_plan, volume, survey.used, common, dtype, problem.nbytes / values.size)
    return run_in_slabs(survey.job, call.given, problem, plan, show=show)


@dataclass(frozen=True, eq=False)
class _Common:
    """What the problems of all slabs have in common, besides their parameters."""

    axes: ImageAxes
    spacing: tuple[float, ...]
    bounds: Bounds
    options: Mapping[str, Any]

    def solved(
        self, layout: Layout, unseen: int, parameters: Parameters, slab: int, blocks: list[Array]
    ) -> Array | None:
        """A slab's core, from its values and any weights. Beside a cut, ``unseen`` are masked."""
        extent = layout.extent(slab)
        values, weights = blocks[0], _masking(*blocks)
        if weights is not None and not weights.any():
            return None
        if unseen and len(extent) < layout.length:
            weights = np.ones(values.shape, bool) if weights is None else weights.copy()
            if extent.start > 0:
                weights[layout.index(range(unseen))] = 0
            if extent.stop < layout.length:
                weights[layout.index(range(len(extent))[-unseen:])] = 0
        frames, channel, _ = self.axes
        part = InputImage.read(values, channel, self.spacing, weights, frames, self.bounds)
        problem = restoration_problem(part, parameters, **self.options)
        image = part.present(solve_as_given(problem), Parameters())
        return part_of(image, extent, layout.core(slab), layout.axis)


def _plan(
    volume: Volume,
    used: Array,
    common: _Common,
    dtype: DType,
    bytes_for_a_value: float,
    parameters: Parameters,
    _: Attrs,
) -> Plan:
    image = volume.data
    psf = gaussian_psf(parameters.psf_width) if parameters.psf_width else common.options.get("psf")
    layout = _layout(image, common.axes, psf)
    sources = [layout.extents(array) for array in volume.arrays]
    # Samples beside a cut saw the slices beyond it. A mirror can stand for those, zeros cannot.
    is_dark = common.options.get("boundary") == "zero"
    unseen = _half_length(psf, common.axes, layout.axis) * is_dark

    def graph(name: str) -> Graph:
        tasks: Graph = {}
        for slab in range(len(layout)):
            index = layout.index(layout.extent(slab))
            own = replace(common, bounds=changed(common.bounds, itemgetter(index)))
            keys = [(source.name, *layout.block(slab, image.ndim)) for source in sources]
            solve = partial(on_one_thread, own.solved, layout, unseen, parameters, slab)
            tasks[name, slab] = (solve, keys)
        return tasks

    slice_size = image.size // layout.length
    return Plan(
        layout=layout,
        labels=image.astype(dtype),
        graph=graph,
        sources=sources,
        slab_bytes=bytes_for_a_value * slice_size * max(layout.widths),
        unknowns=slice_size * sum(layout.widths),
        empty=[slab for slab in range(len(layout)) if not used[layout.extent(slab)].any()],
    )


def _layout(image: "xr.DataArray", axes: ImageAxes, psf: Array | str | None) -> Layout:
    """Frames need no overlap. Otherwise the slabs lie along z, or the first spatial axis."""
    if image.size == 0:
        raise ValueError(f"image must not be empty, got shape {image.shape}")
    if axes.frames:
        axis = max(axes.frames, key=image.shape.__getitem__)
        dim, length = image.dims[axis], image.shape[axis]
        fitting = max(_SAMPLE_SIZE * length // image.size, 1)
        return Layout(dim, axis, length, min(max(image.chunksizes[dim]), fitting))
    axis = next((axis for axis in axes.spatial if image.dims[axis] == "z"), axes.spatial[0])
    overlap = OVERLAP + 3 * _half_length(psf, axes, axis)
    return Layout.of(image, image.dims[axis], image.size // image.shape[axis], overlap)


def _half_length(psf: Array | str | None, axes: ImageAxes, axis: int) -> int:
    """How many slices away the blur draws from, as far as is known."""
    if not isinstance(psf, np.ndarray) or axis not in axes.spatial:
        return 0
    return int(psf.shape[axes.spatial.index(axis)] // 2)


def _masking(values: Array, weights: Array | None = None) -> Array | None:
    """Weights that also mask what is not finite. The survey has warned of that once for all."""
    known = np.isfinite(values)
    return weights if known.all() else known if weights is None else weights * known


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


def _variations(windows: list[tuple[slice, ...]], poisson: bool, slab: Array) -> Array:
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
