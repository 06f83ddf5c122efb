"""The projector for a fan beam. It works through the image in bands that stay in the cache."""

from typing import Any

import numpy as np
from numba import prange

from l2l0ops._compile.jit import Kernel, helper, thread_count
from l2l0ops._compile.simd import LANES
from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.native.fan import collect_fan, project_fan
from l2l0ops.tomography.native.layout import Array, aligned_zeros, clear, line_buffers, transpose
from l2l0ops.tomography.native.sheaves import bind

_FORWARD_BAND = 128
_ADJOINT_BAND = 16


class Fan:
    """Projects an image along the rays of a fan beam, with the loops of `fan`."""

    def __init__(self, grid: Voxels, views: Views, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self._image_shape, self._sinogram_shape = grid.shape, views.shape
        self._tables = bind(grid, views, dtype)

    def forward(self, image: Array) -> Array:
        sinogram = np.zeros(self._sinogram_shape, self.dtype)
        for axis, tables in self._tables.items():
            work = image.size * len(tables.sheaves) // LANES
            tasks = min(thread_count(work), len(tables.sheaves))
            buffers = line_buffers(tasks, _FORWARD_BAND, image.shape[1 - axis], self.dtype)
            sums = aligned_zeros(tables.length.shape, self.dtype)
            _forward(image, sinogram.ravel(), axis, *tables, sums, buffers, work=work)
        return sinogram

    def adjoint(self, sinogram: Array) -> Array:
        image = np.zeros(self._image_shape, self.dtype)
        for axis, tables in self._tables.items():
            work = image.size * len(tables.sheaves) // LANES
            tasks = thread_count(work)
            buffers = line_buffers(tasks, _ADJOINT_BAND, image.shape[1 - axis], self.dtype)
            samples = aligned_zeros(tables.length.shape, self.dtype)
            plans = line_buffers(tasks, 2, buffers.shape[2], self.dtype)
            _adjoint(image, sinogram.ravel(), axis, *tables, plans, samples, buffers, work=work)
        return image


@Kernel
def _forward(
    image: Array,
    sinogram: Array,
    axis: int,
    sheaves: Array,
    length: Array,
    sums: Array,
    buffers: Array,
) -> None:
    """Each task takes some sheaves through every band."""
    count, width = image.shape[axis], image.shape[1 - axis]
    tasks = len(buffers)
    for task in prange(tasks):
        lines = buffers[task]
        for top in range(0, count, _FORWARD_BAND):
            bottom = min(top + _FORWARD_BAND, count)
            _read_band(image, axis, top, bottom, lines)
            for s in range(np.int64(task), len(sheaves), tasks):
                project_fan(lines, width, top, bottom, sheaves[s], sums[sheaves[s].offset :])
        for s in range(np.int64(task), len(sheaves), tasks):
            _write_sums(sheaves[s], length, sums, sinogram)


@Kernel
def _adjoint(
    image: Array,
    sinogram: Array,
    axis: int,
    sheaves: Array,
    length: Array,
    plans: Array,
    samples: Array,
    buffers: Array,
) -> None:
    """Each task takes every sheaf through some bands."""
    count, width = image.shape[axis], image.shape[1 - axis]
    tasks = len(buffers)
    for s in prange(len(sheaves)):
        _read_samples(sheaves[s], length, sinogram, samples)
    for task in prange(tasks):
        lines = buffers[task]
        for top in range(np.int64(task) * _ADJOINT_BAND, count, tasks * _ADJOINT_BAND):
            bottom = min(top + _ADJOINT_BAND, count)
            for s in range(len(sheaves)):
                ours = samples[sheaves[s].offset :]
                collect_fan(lines, width, top, bottom, sheaves[s], ours, plans[task])
            _flush_band(lines, image, axis, top, bottom)


@helper
def _read_band(image: Array, axis: int, top: int, bottom: int, lines: Array) -> None:
    if axis == 1:
        pitch, shape = lines.shape[1], (len(image), bottom - top)
        transpose(image, (top, image.shape[1]), lines, (pitch, pitch), shape, False)
        return
    for i in range(top, bottom):
        row, line = image[i], lines[i - top + 1]
        for x in range(len(row)):
            line[x] = row[x]


@helper
def _flush_band(lines: Array, image: Array, axis: int, top: int, bottom: int) -> None:
    """Add the lines to the image, and clear them."""
    if axis == 1:
        pitch, shape = lines.shape[1], (bottom - top, len(image))
        transpose(lines, (pitch, pitch), image, (top, image.shape[1]), shape, True)
    else:
        for i in range(top, bottom):
            row, line = image[i], lines[i - top + 1]
            for x in range(len(row)):
                row[x] += line[x]
    clear(lines)


@helper
def _write_sums(sheaf: Any, length: Array, sums: Array, sinogram: Array) -> None:
    cell, step, offset = sheaf.cell, sheaf.cell_step, sheaf.offset
    for ray in range(sheaf.rays):
        at = np.uint64(offset + ray)  # Unsigned indices spare the test for negative ones.
        sinogram[np.uint64(cell + step * ray)] = sums[at] * length[at]


@helper
def _read_samples(sheaf: Any, length: Array, sinogram: Array, samples: Array) -> None:
    cell, step, offset, bend = sheaf.cell, sheaf.cell_step, sheaf.offset, sheaf.bend
    for ray in range(sheaf.rays):
        at = np.uint64(offset + ray)
        samples[at] = sinogram[np.uint64(cell + step * ray)] * length[at] / (1 + bend * ray)
