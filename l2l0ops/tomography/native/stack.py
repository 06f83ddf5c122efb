"""The projector for a stack of parallel-beam slices, each seen by one detector row."""

from typing import Any

import numpy as np
from numba import prange

from l2l0ops._compile.jit import Kernel, helper, thread_count
from l2l0ops._compile.simd import LANES, fma, full_like, load, store
from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.native.bands import (
    BAND,
    BLOCK,
    bands,
    crossing,
    flush_band,
    follow,
    read_band,
    rows_first,
    rows_last,
)
from l2l0ops.tomography.native.layout import Array, aligned_zeros
from l2l0ops.tomography.native.parallel_beam import Parallel
from l2l0ops.tomography.native.rays import trace

_CHUNK = 2 * LANES
# On wider slices the 2D kernels are faster.
_WIDEST = 256


def is_stack(grid: Voxels, views: Views) -> bool:
    """Whether the rays are level, and detector row ``k`` runs through the middle of slice ``k``."""
    if views.divergent or views.cells[0] != grid.shape[0] or not views.is_upright():
        return False
    views = views.in_indices(grid)
    climb = views.source[:, 0] / np.linalg.norm(views.source, axis=1) * max(grid.shape[1:])
    drift = (views.steps[:, 0, 0] - 1) * (grid.shape[0] - 1)
    return bool(np.abs([views.corner[:, 0], climb, drift]).max() < 1e-9)


class Stack:
    """Applies one 2D geometry to every slice, with a slice in each lane if they are small."""

    def __init__(self, grid: Voxels, views: Views, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self._volume_shape, self._sinogram_shape = grid.shape, views.shape
        slices = grid.shape[0]
        # What does not fill a chunk goes through the 2D kernels, one slice at a time.
        self._first_single = slices - slices % _CHUNK if max(grid.shape[1:]) <= _WIDEST else 0
        if self._first_single < slices:
            self._single = Parallel(grid.plane(), views.plane(), dtype)
        if self._first_single > 0:
            rays = trace(grid.plane(), views.plane())
            self._rays = {axis: rays.along(axis) for axis in rays.axes()}

    def forward(self, volume: Array) -> Array:
        sinogram = np.zeros(self._sinogram_shape, self.dtype)
        for first in range(0, self._first_single, _CHUNK):
            chunk = volume[first : first + _CHUNK]
            sums = aligned_zeros((sinogram[0].size, _CHUNK), self.dtype)
            for axis, rays in self._rays.items():
                work = len(rays) * chunk.shape[1 + axis]
                band = bands(1, (_CHUNK, *chunk.shape[1:]), axis, self.dtype)[0]
                _forward(chunk, sums, axis, rays, band, thread_count(work), work=work)
            rows_first(sums, sinogram[first : first + _CHUNK])
        for z in range(self._first_single, len(volume)):
            self._single.forward(volume[z], out=sinogram[z])
        return sinogram

    def adjoint(self, sinogram: Array) -> Array:
        volume = np.empty(self._volume_shape, self.dtype)
        volume[: self._first_single] = 0
        for first in range(0, self._first_single, _CHUNK):
            chunk = volume[first : first + _CHUNK]
            samples = rows_last(sinogram[first : first + _CHUNK], _CHUNK)
            for axis, rays in self._rays.items():
                work = len(rays) * chunk.shape[1 + axis]
                buffers = bands(thread_count(work), (_CHUNK, *chunk.shape[1:]), axis, self.dtype)
                _adjoint(chunk, samples, axis, rays, buffers, work=work)
        for z in range(self._first_single, len(volume)):
            self._single.adjoint(sinogram[z], out=volume[z])
        return volume


@Kernel
def _forward(volume: Array, sums: Array, axis: int, rays: Array, band: Array, tasks: int) -> None:
    """The tasks share each band, and split the rays."""
    count = volume.shape[1 + axis]
    for top in range(0, count, BAND):
        bottom = min(top + BAND, count)
        for task in prange(tasks):
            read_band(volume, axis, top, bottom, band, task, tasks)
        for task in prange(tasks):
            for block in range(np.int64(task) * BLOCK, len(rays), tasks * BLOCK):
                _project_rays(band, top, bottom, rays[block : block + BLOCK], sums)


@Kernel
def _adjoint(volume: Array, samples: Array, axis: int, rays: Array, buffers: Array) -> None:
    """Each task takes every ray through some bands."""
    count, tasks = volume.shape[1 + axis], len(buffers)
    for task in prange(tasks):
        for top in range(np.int64(task) * BAND, count, tasks * BAND):
            bottom = min(top + BAND, count)
            _scatter_rays(buffers[task], top, bottom, rays, samples)
            flush_band(buffers[task], volume, axis, top, bottom)


@helper
def _project_rays(band: Array, top: int, bottom: int, rays: Array, sums: Array) -> None:
    for ray in rays:
        begin, end, path = follow(ray, band, top, bottom)
        if begin >= end:
            continue
        lower = upper = full_like(band, 0)
        for i in range(begin, end):
            index, fraction = crossing(band, path, i - top)
            lower += _between(band, index, fraction)
            upper += _between(band, index + LANES, fraction)
        _add(sums, ray.cell * _CHUNK, lower, ray.length)
        _add(sums, ray.cell * _CHUNK + LANES, upper, ray.length)


@helper
def _scatter_rays(band: Array, top: int, bottom: int, rays: Array, samples: Array) -> None:
    for ray in rays:
        begin, end, path = follow(ray, band, top, bottom)
        if begin >= end:
            continue
        lower = load(samples, ray.cell * _CHUNK) * ray.length
        upper = load(samples, ray.cell * _CHUNK + LANES) * ray.length
        for i in range(begin, end):
            index, fraction = crossing(band, path, i - top)
            right = full_like(band, fraction)
            _add(band, index, lower, 1 - right)
            _add(band, index + LANES, upper, 1 - right)
            _add(band, index + _CHUNK, lower, right)
            _add(band, index + _CHUNK + LANES, upper, right)


@helper
def _between(band: Array, index: int, fraction: float) -> Any:
    left = load(band, index)
    return fma(load(band, index + _CHUNK) - left, fraction, left)


@helper
def _add(array: Array, index: int, vector: Any, weight: Any) -> None:
    store(array, index, fma(vector, weight, load(array, index)))
