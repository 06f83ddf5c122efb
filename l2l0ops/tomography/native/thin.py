"""`Upright` for a detector of a few rows, which would leave most of that engine's lanes idle.

Four rays of a column march together, with a vector of the slices around them. They are nearly
level, so for a long *stretch* of lines none passes a slice, and their weights change linearly. The
sum of the slices along a stretch, and its first moment, then serve all four.
"""

from typing import Any

import numpy as np
from numba import prange

from l2l0ops._compile.jit import Kernel, helper, thread_count
from l2l0ops._compile.simd import (
    LANES,
    fma,
    full_like,
    lane_numbers,
    load,
    maximum,
    pair_sum,
    store,
)
from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.native.bands import BLOCK, bands, crossing, flush_band, follow, read_band
from l2l0ops.tomography.native.even import EvenRays, even_rays
from l2l0ops.tomography.native.layout import Array

_GROUP = 4
_MOST_ROWS = 8
_BAND = 64
_SHORTEST_STRETCH = 4  # In lines. With shorter ones, `Upright` is the faster.


def is_thin(grid: Voxels, views: Views, planes: dict[int, Array]) -> bool:
    """Whether the rows are few and level, and close enough for a vector to span a group."""
    rows = views.cells[0]
    widest = steepest = 0.0
    for axis, each in planes.items():
        _, slope, start_step, slope_step = each["even"].T
        far = start_step + slope_step * grid.shape[1 + axis]
        widest = max(widest, start_step.max(), far.max())
        steepest = max(steepest, np.abs(slope + (rows - 1) / 2 * slope_step).max())
    is_level = rows * steepest <= 1 / _SHORTEST_STRETCH
    return rows <= _MOST_ROWS and is_level and (_GROUP - 1) * widest <= LANES - 2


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
            start = begin
            while start < end:
                stop, first = _stretch(band, rays, start, end)
                total = moment = full_like(band, 0)
                for i in range(start, stop):
                    index, fraction = crossing(band, path, i - top)
                    left = load(band, index + first)
                    moment += total
                    total += fma(load(band, index + first + band.shape[2]) - left, fraction, left)
                # The shares of the sum that the stretch's first line and its last answer for.
                early = moment * (1 / max(stop - 1 - start, 1))
                late = total - early
                at_start = _weights(band, rays, first, start)
                at_end = _weights(band, rays, first, stop - 1)
                a = fma(at_start[0], early, fma(at_end[0], late, a))
                b = fma(at_start[1], early, fma(at_end[1], late, b))
                c = fma(at_start[2], early, fma(at_end[2], late, c))
                d = fma(at_start[3], early, fma(at_end[3], late, d))
                start = stop
            cell = sums[plane.cell]
            cell[row] += _sum(a)
            cell[row + 1] += _sum(b)
            cell[row + 2] += _sum(c)
            cell[row + 3] += _sum(d)


@helper
def _scatter_planes(band: Array, top: int, bottom: int, planes: Array, samples: Array) -> None:
    for plane in planes:
        begin, end, path = follow(plane, band, top, bottom)
        if begin >= end:
            continue
        for row in range(0, samples.shape[1], _GROUP):
            rays = _group(plane, row)
            cell = samples[plane.cell, row:]
            start = begin
            while start < end:
                stop, first = _stretch(band, rays, start, end)
                value = _mixed(_weights(band, rays, first, start), cell)
                last = _mixed(_weights(band, rays, first, stop - 1), cell)
                change = (last - value) * (1 / max(stop - 1 - start, 1))
                for i in range(start, stop):
                    index, fraction = crossing(band, path, i - top)
                    left = index + first
                    right = left + band.shape[2]
                    share = value * fraction
                    store(band, left, load(band, left) + (value - share))
                    store(band, right, load(band, right) + share)
                    value += change
                start = stop


@helper
def _group(plane: Any, row: int) -> EvenRays:
    """The rays from ``row`` onwards."""
    start, slope, start_step, slope_step = even_rays(plane)
    return start + row * start_step, slope + row * slope_step, start_step, slope_step


@helper
def _stretch(band: Array, rays: EvenRays, line: int, end: int) -> tuple[int, int]:
    """The line by which a ray has passed a slice, and the first of a vector of slices till then."""
    lines = float(end - 1 - line)
    for ray in range(_GROUP):
        slope = rays[1] + ray * rays[3]
        height = rays[0] + ray * rays[2] + slope * line
        above = height - np.floor(height)
        room = 1 - above if slope > 0 else above
        if room < abs(slope) * lines:
            lines = room / abs(slope)
    first = int(np.floor(rays[0] + rays[1] * line))
    return line + 1 + int(lines), min(max(first, 0), band.shape[2] - LANES)


@helper
def _weights(band: Array, rays: EvenRays, first: int, line: int) -> tuple[Any, Any, Any, Any]:
    """What each ray takes of a vector of slices: a triangle about its height."""
    above = lane_numbers(band) + (first - rays[0] - rays[1] * line)
    gap = full_like(band, rays[2] + rays[3] * line)
    return (
        _triangle(above),
        _triangle(above - gap),
        _triangle(fma(gap, -2, above)),
        _triangle(fma(gap, -3, above)),
    )


@helper
def _mixed(weights: tuple[Any, Any, Any, Any], samples: Array) -> Any:
    total = fma(weights[1], samples[1], weights[0] * samples[0])
    return fma(weights[3], samples[3], fma(weights[2], samples[2], total))


@helper
def _triangle(distance: Any) -> Any:
    return maximum(1 - abs(distance), 0)


@helper
def _sum(vector: Any) -> float:
    even, odd = pair_sum(vector)
    return even + odd
