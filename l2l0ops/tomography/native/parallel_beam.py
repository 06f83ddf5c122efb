"""The 2D projector for a parallel beam."""

from typing import Any

import numpy as np
from numba import prange

from l2l0ops._compile.jit import Kernel, helper, thread_count
from l2l0ops._compile.simd import LANES
from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.native.layout import (
    Array,
    aligned_zeros,
    line_buffers,
    transpose,
    whole_vectors,
)
from l2l0ops.tomography.native.rays import trace
from l2l0ops.tomography.native.sweep import MARGIN, collect_band, project_band
from l2l0ops.tomography.native.window import ONE

# Every band visits every ray, so bands should be tall. They are also what threads share out.
_TALLEST_BAND = 256
# The image is copied this many rows at a time.
_BLOCK = 32

# In fixed point, line i begins at t = start + slope · i, and ray j is at t = gap · j.
_VIEW = np.dtype(
    [
        ("index", np.int64),
        ("axis", np.int64),
        ("first", np.int64),  # The column of ray 0. Rays that miss the grid are left out.
        ("rays", np.int64),
        ("start", np.int64),
        ("slope", np.int64),
        ("gap", np.int64),
    ]
)


class Parallel:
    """Projects an image with the loops of `sweep`, a band of lines at a time."""

    def __init__(self, grid: Voxels, views: Views, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self._image_shape, self._sinogram_shape = grid.shape, views.shape
        self._work = len(views) * grid.shape[0] * grid.shape[1] // (4 * LANES)
        (listed, self._length), bands = _describe(grid, views, dtype), _split(grid.shape)
        self._tables = listed, bands, *_sort(listed, bands, grid.shape)

    def forward(self, image: Array, out: Array | None = None) -> Array:
        """``out``, if given, must hold zeros."""
        sinogram = np.zeros(self._sinogram_shape, self.dtype) if out is None else out
        _forward(image, sinogram, *self._tables, *self._scratch(), work=self._work)
        sinogram *= self._length
        return sinogram

    def adjoint(self, sinogram: Array, out: Array | None = None) -> Array:
        image = np.empty(self._image_shape, self.dtype) if out is None else out
        _adjoint(image, sinogram * self._length, *self._tables, *self._scratch(), work=self._work)
        return image

    def _scratch(self) -> tuple[Array, Array, Array]:
        """Room for the image's rows, for its columns, and for each task's sums."""
        ny, nx = self._image_shape
        reach = max(ny, nx) + min(max(ny, nx), _TALLEST_BAND) + 2 * (MARGIN + LANES)
        return (
            line_buffers(1, ny, nx, self.dtype)[0],
            line_buffers(1, nx, ny, self.dtype)[0],
            aligned_zeros((thread_count(self._work), 2, whole_vectors(reach)), self.dtype),
        )


def _describe(grid: Voxels, views: Views, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """The views that see the grid, and how far each view's rays travel between lines."""
    rays = trace(grid, views)
    meets = rays.axis >= 0
    index = np.flatnonzero(meets.any(axis=1))
    first, count = meets[index].argmax(axis=1), meets[index].sum(axis=1)
    start = rays.start[index, first]
    gap = (rays.start[index, first + count - 1] - start) / np.maximum(count - 1, 1)
    listed = np.zeros(len(index), _VIEW)
    listed["index"], listed["axis"] = index, rays.axis[index, first]
    listed["first"], listed["rays"] = first, count
    for name, value in (("start", -start), ("slope", -rays.slope[index, 0]), ("gap", gap)):
        listed[name] = np.round(value * ONE)
    return listed, rays.length[:, :1].astype(dtype)


def _split(shape: tuple[int, ...]) -> Array:
    """The bands, as rows of (axis, top, bottom)."""
    bands = []
    for axis, lines in enumerate(shape):
        count = -(-lines // _TALLEST_BAND)
        bands += [(axis, n * lines // count, (n + 1) * lines // count) for n in range(count)]
    return np.array(bands)


def _sort(views: Array, bands: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """For each view, the lines of each band and then the rays, in order of phase."""
    lines = np.zeros((len(views), max(shape)), np.uint32)
    for axis, top, bottom in bands:
        ours = views["axis"] == axis
        at = views["start"][ours, None] + views["slope"][ours, None] * np.arange(top, bottom)
        lines[ours, top:bottom] = top + np.argsort(at & (ONE - 1))
    ray = np.arange(views["rays"].max(initial=0))
    phases = np.where(ray < views["rays"][:, None], views["gap"][:, None] * ray & (ONE - 1), ONE)
    return lines, np.argsort(phases).astype(np.uint32)


@Kernel
def _forward(
    image: Array,
    sinogram: Array,
    views: Array,
    bands: Array,
    lines: Array,
    rays: Array,
    rows: Array,
    columns: Array,
    sums: Array,
) -> None:
    """Each task takes some views through every band."""
    tasks = len(sums)
    for block in prange(-(-len(image) // _BLOCK)):
        _unpack(image, block, rows, columns)
    for task in prange(tasks):
        first, last = np.int64(task) * len(views) // tasks, np.int64(task + 1) * len(views) // tasks
        for axis, top, bottom in bands:
            grid, width = columns if axis else rows, image.shape[1 - axis]
            for v in range(first, last):
                view = views[v]
                if view.axis == axis:
                    path, cells = _path(view, top, bottom), sinogram[view.index, view.first :]
                    order = lines[v, top:bottom], rays[v, : view.rays]
                    project_band(grid, width, order[0], order[1], path, sums[task], cells)


@Kernel
def _adjoint(
    image: Array,
    sinogram: Array,
    views: Array,
    bands: Array,
    lines: Array,
    rays: Array,
    rows: Array,
    columns: Array,
    sums: Array,
) -> None:
    """Each task takes every view through some bands."""
    tasks = len(sums)
    for task in prange(tasks):
        for axis, top, bottom in bands[np.int64(task) :: tasks]:
            grid, width = columns if axis else rows, image.shape[1 - axis]
            for v in range(len(views)):
                view = views[v]
                if view.axis == axis:
                    path, cells = _path(view, top, bottom), sinogram[view.index, view.first :]
                    order = lines[v, top:bottom], rays[v, : view.rays]
                    collect_band(grid, width, order[0], order[1], path, sums[task], cells)
    for block in prange(-(-len(image) // _BLOCK)):
        _pack(rows, columns, image, block)


@helper
def _path(view: Any, top: int, bottom: int) -> tuple[int, int, int, int]:
    """A view's positions, moved by whole pixels so that a band's lines begin after the margin."""
    lowest = view.start + min(view.slope * top, view.slope * (bottom - 1))
    origin = (lowest & -ONE) - MARGIN * ONE
    return view.start - origin, view.slope, -origin, view.gap


@helper
def _unpack(image: Array, block: int, rows: Array, columns: Array) -> None:
    """Copy a block of the image into its padded rows and columns."""
    top: Any = np.int64(block) * _BLOCK
    bottom, width, pitch = min(top + _BLOCK, len(image)), image.shape[1], columns.shape[1]
    for y in range(top, bottom):
        source, target = image[y], rows[y + 1]
        for x in range(width):
            target[x] = source[x]
    transpose(
        image, (top * width, width), columns, (pitch + top, pitch), (bottom - top, width), False
    )


@helper
def _pack(rows: Array, columns: Array, image: Array, block: int) -> None:
    """The transpose of `_unpack`."""
    top: Any = np.int64(block) * _BLOCK
    bottom, width, pitch = min(top + _BLOCK, len(image)), image.shape[1], columns.shape[1]
    for y in range(top, bottom):
        source, target = rows[y + 1], image[y]
        for x in range(width):
            target[x] = source[x]
    transpose(
        columns, (pitch + top, pitch), image, (top * width, width), (width, bottom - top), True
    )
