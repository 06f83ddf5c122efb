"""`Upright` for a detector of a few rows, which would leave most of that engine's lanes idle.

Four rays of a column march together, each with a vector of the slices around it. A ray weighs
those slices by a triangle about its height, so nothing is looked up and nothing leaves registers.
"""

from typing import Any

import numpy as np
from numba import prange

from l2l0ops._compile.jit import Kernel, helper, thread_count
from l2l0ops._compile.simd import (
    LANES,
    fma,
    full_like,
    lane,
    lane_numbers,
    load,
    maximum,
    store,
)
from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.native.bands import BLOCK, bands, crossing, flush_band, follow, read_band
from l2l0ops.tomography.native.even import even_rays
from l2l0ops.tomography.native.layout import Array
from l2l0ops.tomography.native.window import FRACTION_BITS, ONE, fixed_point

_GROUP = 4
_MOST_ROWS = 8
_BAND = 64


def is_thin(grid: Voxels, views: Views, planes: dict[int, Array]) -> bool:
    """Whether the rows are few, and close enough for one vector of slices to span a group."""
    widest = 0.0
    for axis, each in planes.items():
        _, _, start_step, slope_step = each["even"].T
        far = start_step + slope_step * grid.shape[1 + axis]
        widest = max(widest, start_step.max(), far.max())
    return views.cells[0] <= _MOST_ROWS and (_GROUP - 1) * widest <= LANES - 2


class Thin:
    """Projects a volume through the planes of `find_planes`, a group of rows at a time."""

    def __init__(
        self, grid: Voxels, views: Views, planes: dict[int, Array], dtype: np.dtype[Any]
    ) -> None:
        self.dtype = dtype
        self._volume_shape = grid.shape
        self._sinogram_shape = views.shape
        self._planes = planes
        # How far each ray travels between lines, as (view and column, row).
        rows = np.arange(-(-views.cells[0] // _GROUP) * _GROUP)
        self._lengths = np.zeros((len(views) * views.cells[1], len(rows)), dtype)
        for each in planes.values():
            climb = (each["even"][:, 1:2] + each["even"][:, 3:] * rows) * grid.step[0]
            self._lengths[each["cell"]] = np.hypot(each["length"][:, None], climb)

    def forward(self, volume: Array) -> Array:
        sums = np.zeros_like(self._lengths)
        for axis, planes in self._planes.items():
            work = len(planes) * volume.shape[1 + axis]
            band = bands(1, volume.shape, axis, self.dtype, _BAND)[0]
            _forward(volume, sums, axis, planes, band, thread_count(work), work=work)
        sums *= self._lengths
        return sums.T[: self._sinogram_shape[0]].copy().reshape(self._sinogram_shape)

    def adjoint(self, sinogram: Array) -> Array:
        samples = np.zeros_like(self._lengths)
        samples[:, : len(sinogram)] = sinogram.reshape(len(sinogram), -1).T
        samples *= self._lengths
        volume = np.zeros(self._volume_shape, self.dtype)
        for axis, planes in self._planes.items():
            work = len(planes) * volume.shape[1 + axis]
            buffers = bands(thread_count(work), volume.shape, axis, self.dtype, _BAND)
            _adjoint(volume, samples, axis, planes, buffers, work=work)
        return volume


@Kernel
def _forward(volume: Array, sums: Array, axis: int, planes: Array, band: Array, tasks: int) -> None:
    """The tasks share each band, and split the planes."""
    count = volume.shape[1 + axis]
    for top in range(0, count, _BAND):
        bottom = min(top + _BAND, count)
        for task in prange(tasks):
            read_band(volume, axis, top, bottom, band, task, tasks)
        for task in prange(tasks):
            for block in range(np.int64(task) * BLOCK, len(planes), tasks * BLOCK):
                _project_planes(band, top, bottom, planes[block : block + BLOCK], sums)


@Kernel
def _adjoint(volume: Array, samples: Array, axis: int, planes: Array, buffers: Array) -> None:
    """Each task takes every plane through some bands."""
    count = volume.shape[1 + axis]
    tasks = len(buffers)
    for task in prange(tasks):
        for top in range(np.int64(task) * _BAND, count, tasks * _BAND):
            bottom = min(top + _BAND, count)
            _scatter_planes(buffers[task], top, bottom, planes, samples)
            flush_band(buffers[task], volume, axis, top, bottom)


@helper
def _project_planes(band: Array, top: int, bottom: int, planes: Array, sums: Array) -> None:
    for plane in planes:
        begin, end, path = follow(plane, band, top, bottom)
        if begin >= end:
            continue
        for row in range(0, sums.shape[1], _GROUP):
            rays = _group(plane, row)
            a = b = c = d = full_like(band, 0)
            for i in range(begin, end):
                index, fraction = crossing(band, path, i - top)
                first, above, gap = _slices(band, rays, i)
                left = load(band, index + first)
                value = fma(load(band, index + first + band.shape[2]) - left, fraction, left)
                a = fma(_triangle(above), value, a)
                b = fma(_triangle(above - gap), value, b)
                c = fma(_triangle(fma(gap, -2, above)), value, c)
                d = fma(_triangle(fma(gap, -3, above)), value, d)
            total = sums[plane.cell]
            total[row] += _sum(band, a)
            total[row + 1] += _sum(band, b)
            total[row + 2] += _sum(band, c)
            total[row + 3] += _sum(band, d)


@helper
def _scatter_planes(band: Array, top: int, bottom: int, planes: Array, samples: Array) -> None:
    for plane in planes:
        begin, end, path = follow(plane, band, top, bottom)
        if begin >= end:
            continue
        for row in range(0, samples.shape[1], _GROUP):
            rays = _group(plane, row)
            a = full_like(band, samples[plane.cell, row])
            b = full_like(band, samples[plane.cell, row + 1])
            c = full_like(band, samples[plane.cell, row + 2])
            d = full_like(band, samples[plane.cell, row + 3])
            for i in range(begin, end):
                index, fraction = crossing(band, path, i - top)
                first, above, gap = _slices(band, rays, i)
                value = fma(_triangle(above - gap), b, _triangle(above) * a)
                value = fma(_triangle(fma(gap, -2, above)), c, value)
                value = fma(_triangle(fma(gap, -3, above)), d, value)
                left = index + first
                right = left + band.shape[2]
                share = value * fraction
                store(band, left, load(band, left) + (value - share))
                store(band, right, load(band, right) + share)


@helper
def _group(plane: Any, row: int) -> tuple[int, int, float, float]:
    """`EvenRays` from ``row`` onwards, with the first ray in fixed point."""
    start, slope, start_step, slope_step = even_rays(plane)
    first = fixed_point(start + row * start_step), fixed_point(slope + row * slope_step)
    return first[0], first[1], start_step, slope_step


@helper
def _slices(band: Array, rays: tuple[int, int, float, float], line: int) -> tuple[int, Any, Any]:
    """A vector of slices: its first, how far each is above the first ray, and the rays' gap."""
    height = rays[0] + rays[1] * line
    first = min(max(height >> FRACTION_BITS, 0), band.shape[2] - LANES)
    above = fma(full_like(band, first * ONE - height), 1 / ONE, lane_numbers(band))
    return first, above, full_like(band, rays[2] + rays[3] * line)


@helper
def _triangle(distance: Any) -> Any:
    return maximum(1 - abs(distance), 0)


@helper
def _sum(like: Array, vector: Any) -> float:
    total = like.dtype.type(0)
    for n in range(LANES):
        total += lane(vector, n)
    return total
