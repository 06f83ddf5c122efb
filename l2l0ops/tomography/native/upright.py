"""The 3D projector for a detector whose columns run along z, as in circular and helical scans.

All the rays of a detector column lie in one vertical plane. For each column the volume is
interpolated onto that plane, a vector of slices at a time, which leaves a 2D problem with evenly
spaced rays.
"""

import math
from typing import Any

import numpy as np
from numba import prange

from l2l0ops._compile.jit import Kernel, helper, thread_count
from l2l0ops._compile.simd import LANES, fma, full_like, lane_numbers, load, sqrt, store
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
from l2l0ops.tomography.native.even import collect_even, even_rays, project_even
from l2l0ops.tomography.native.layout import Array, aligned_zeros, line_buffers, whole_vectors
from l2l0ops.tomography.native.planes import orders_in_bands


class Upright:
    """Projects a volume through the planes of `find_planes`, a band of the grid at a time."""

    def __init__(
        self, grid: Voxels, views: Views, planes: dict[int, Array], dtype: np.dtype[Any]
    ) -> None:
        self.dtype = dtype
        self._volume_shape, self._sinogram_shape = grid.shape, views.shape
        self._thickness = abs(grid.step[0])
        self._tables = {
            axis: (each, orders_in_bands(each, grid.shape[1 + axis]))
            for axis, each in planes.items()
        }

    def forward(self, volume: Array) -> Array:
        rows, *cells = self._sinogram_shape
        sums = aligned_zeros((math.prod(cells), whole_vectors(rows)), self.dtype)
        for axis, (planes, orders) in self._tables.items():
            work = len(planes) * volume.shape[1 + axis] * rows // LANES
            band = bands(1, volume.shape, axis, self.dtype)[0]
            scratch = self._scratch(thread_count(work))
            _forward(
                volume, sums, rows, axis, planes, orders, self._thickness, band, *scratch, work=work
            )
        return rows_first(sums, np.empty(self._sinogram_shape, self.dtype))

    def adjoint(self, sinogram: Array) -> Array:
        volume, rows = np.zeros(self._volume_shape, self.dtype), len(sinogram)
        samples = rows_last(sinogram, whole_vectors(rows))
        for axis, (planes, orders) in self._tables.items():
            work = len(planes) * volume.shape[1 + axis] * rows // LANES
            buffers = bands(thread_count(work), volume.shape, axis, self.dtype)
            scratch = self._scratch(len(buffers))
            _adjoint(
                volume,
                samples,
                rows,
                axis,
                planes,
                orders,
                self._thickness,
                buffers,
                *scratch,
                work=work,
            )
        return volume

    def _scratch(self, tasks: int) -> tuple[Array, Array]:
        """For each task, room for a plane's lines and for its rays."""
        lines = line_buffers(tasks, BAND, self._volume_shape[0], self.dtype)
        return lines, line_buffers(tasks, 1, self._sinogram_shape[0], self.dtype)


@Kernel
def _forward(
    volume: Array,
    sums: Array,
    rows: int,
    axis: int,
    planes: Array,
    orders: Array,
    thickness: float,
    band: Array,
    lines: Array,
    rays: Array,
) -> None:
    """The tasks share each band, and split the planes."""
    count, tasks = volume.shape[1 + axis], len(lines)
    for top in range(0, count, BAND):
        bottom = min(top + BAND, count)
        for task in prange(tasks):
            read_band(volume, axis, top, bottom, band, task, tasks)
        for task in prange(tasks):
            for block in range(np.int64(task) * BLOCK, len(planes), tasks * BLOCK):
                for p in orders[top // BAND, block : block + BLOCK]:
                    _project_plane(
                        band,
                        len(volume),
                        top,
                        bottom,
                        planes[p],
                        thickness,
                        lines[task],
                        rays[task, 1, :rows],
                        sums,
                    )


@Kernel
def _adjoint(
    volume: Array,
    samples: Array,
    rows: int,
    axis: int,
    planes: Array,
    orders: Array,
    thickness: float,
    buffers: Array,
    lines: Array,
    rays: Array,
) -> None:
    """Each task takes every plane through some bands."""
    count, tasks = volume.shape[1 + axis], len(lines)
    for task in prange(tasks):
        for top in range(np.int64(task) * BAND, count, tasks * BAND):
            bottom = min(top + BAND, count)
            for p in orders[top // BAND]:
                _collect_plane(
                    buffers[task],
                    len(volume),
                    top,
                    bottom,
                    planes[p],
                    thickness,
                    lines[task],
                    rays[task, 1, :rows],
                    samples,
                )
            flush_band(buffers[task], volume, axis, top, bottom)


@helper
def _project_plane(
    band: Array,
    slices: int,
    top: int,
    bottom: int,
    plane: Any,
    thickness: float,
    lines: Array,
    rays: Array,
    sums: Array,
) -> None:
    begin, end, path = follow(plane, band, top, bottom)
    if begin >= end:
        return
    for i in range(begin, end):
        index, fraction = crossing(band, path, i - top)
        line = lines[i - begin + 1]
        for z in range(0, slices, LANES):
            left = load(band, index + z)
            store(line, z, fma(load(band, index + band.shape[2] + z) - left, fraction, left))
    project_even(lines, slices, begin, end, even_rays(plane), rays, len(rays))
    total, steepness = sums[plane.cell], _steepness(plane, thickness)
    for row in range(0, len(rays), LANES):
        store(total, row, fma(load(rays, row), _lengths(steepness, rays, row), load(total, row)))
        store(rays, row, full_like(rays, 0))


@helper
def _collect_plane(
    band: Array,
    slices: int,
    top: int,
    bottom: int,
    plane: Any,
    thickness: float,
    lines: Array,
    rays: Array,
    samples: Array,
) -> None:
    begin, end, path = follow(plane, band, top, bottom)
    if begin >= end:
        return
    column, steepness = samples[plane.cell], _steepness(plane, thickness)
    for row in range(0, len(rays), LANES):
        store(rays, row, load(column, row) * _lengths(steepness, rays, row))
    collect_even(lines, slices, begin, end, even_rays(plane), rays, len(rays))
    for i in range(begin, end):
        left, fraction = crossing(band, path, i - top)
        right, line = left + band.shape[2], lines[i - begin + 1]
        for z in range(0, slices, LANES):
            value = load(line, z)
            store(line, z, full_like(line, 0))
            store(band, left + z, fma(value, 1 - fraction, load(band, left + z)))
            store(band, right + z, fma(value, fraction, load(band, right + z)))


@helper
def _steepness(plane: Any, thickness: float) -> tuple[float, float, float]:
    """From line to line: the level distance, the first ray's climb, and its change with the row."""
    return plane.length, plane.even[1] * thickness, plane.even[3] * thickness


@helper
def _lengths(steepness: tuple[float, float, float], like: Array, row: int) -> Any:
    """How far the rays from ``row`` onwards travel between lines."""
    level, climb, climb_step = steepness
    tangent = fma(lane_numbers(like) + row, climb_step / level, climb / level)
    return sqrt(fma(tangent, tangent, 1)) * level
