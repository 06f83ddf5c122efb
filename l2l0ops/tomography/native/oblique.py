"""The 3D projector for any geometry, such as a tilted detector or laminography."""

from typing import Any

import numpy as np
from numba import prange

from l2l0ops._compile.jit import Kernel, helper
from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.native.layout import Array
from l2l0ops.tomography.native.window import lines_met

# `lines_met` may keep a plane whose crossing is one voxel beyond the reach of the grid.
_MARGIN = 3
_INSIDE = (slice(_MARGIN, -_MARGIN),) * 3
# Each slab works out every ray again, so they should not be thin.
_SLAB = 32


class Oblique:
    """Projects a volume ray by ray, interpolating bilinearly in each plane that it crosses."""

    def __init__(self, grid: Voxels, views: Views, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self._volume_shape, self._sinogram_shape = grid.shape, views.shape
        self._voxel = np.abs(grid.step)
        self._work = int(np.prod(views.shape)) * min(grid.shape)
        # For each view, a point on the ray and its direction, as matrices times (row, column, 1).
        views = views.in_indices(grid)
        self._rays = np.zeros((len(views), 2, 3, 3))
        if views.divergent:
            self._rays[:, 0, :, 2], self._rays[:, 1] = views.source, views.frames()
        else:
            self._rays[:, 0], self._rays[:, 1, :, 2] = views.frames(), views.source
            self._rays[:, 0, :, 2] = views.corner

    def forward(self, volume: Array) -> Array:
        sinogram = np.zeros(self._sinogram_shape, self.dtype)
        _forward(np.pad(volume, _MARGIN), sinogram, self._rays, self._voxel, work=self._work)
        return sinogram

    def adjoint(self, sinogram: Array) -> Array:
        padded = np.zeros(np.add(self._volume_shape, 2 * _MARGIN), self.dtype)
        _adjoint(padded, sinogram, self._rays, self._voxel, work=self._work)
        return padded[_INSIDE].copy()


@Kernel
def _forward(padded: Array, sinogram: Array, rays: Array, voxel: Array) -> None:
    rows, views, _ = sinogram.shape
    for n in prange(rows * views):
        row, view = divmod(np.int64(n), views)
        _project_row(padded, rays[view], voxel, row, sinogram[row, view])


@Kernel
def _adjoint(padded: Array, sinogram: Array, rays: Array, voxel: Array) -> None:
    """For the rays that advance along each axis in turn, each task owns a slab across it."""
    rows, views, _ = sinogram.shape
    for axis in range(3):
        count = padded.shape[axis] - 2 * _MARGIN
        slabs = -(-count // _SLAB)
        for slab in prange(slabs):
            planes = np.int64(slab) * count // slabs, (np.int64(slab) + 1) * count // slabs
            for row in range(rows):
                for view in range(views):
                    _scatter_row(padded, axis, planes, rays[view], voxel, row, sinogram[row, view])


@helper
def _project_row(padded: Array, rays: Array, voxel: Array, row: int, sums: Array) -> None:
    values, cast = padded.flat, padded.dtype.type
    for column in range(len(sums)):
        direction = _at_cell(rays[1], row, column)
        axis = _main_axis(direction)
        planes = 0, padded.shape[axis] - 2 * _MARGIN
        begin, end, path, pitches = _follow(
            padded, axis, planes, _at_cell(rays[0], row, column), direction
        )
        _, down, right = pitches
        total = cast(0)
        for i in range(begin, end):
            at, s, t = _crossing(padded, path, pitches, i)
            near = values[at] + t * (values[at + right] - values[at])
            far = values[at + down] + t * (values[at + down + right] - values[at + down])
            total += near + s * (far - near)
        sums[column] = total * _length(direction, axis, voxel)


@helper
def _scatter_row(
    padded: Array,
    axis: int,
    planes: tuple[int, int],
    rays: Array,
    voxel: Array,
    row: int,
    samples: Array,
) -> None:
    values, cast = padded.flat, padded.dtype.type
    for column in range(len(samples)):
        direction = _at_cell(rays[1], row, column)
        if _main_axis(direction) != axis:
            continue
        begin, end, path, pitches = _follow(
            padded, axis, planes, _at_cell(rays[0], row, column), direction
        )
        _, down, right = pitches
        value = cast(samples[column] * _length(direction, axis, voxel))
        for i in range(begin, end):
            at, s, t = _crossing(padded, path, pitches, i)
            far = value * s
            near = value - far
            values[at] += near - near * t
            values[at + right] += near * t
            values[at + down] += far - far * t
            values[at + down + right] += far * t


@helper
def _at_cell(matrix: Array, row: int, column: int) -> tuple[float, float, float]:
    return (
        matrix[0, 0] * row + matrix[0, 1] * column + matrix[0, 2],
        matrix[1, 0] * row + matrix[1, 1] * column + matrix[1, 2],
        matrix[2, 0] * row + matrix[2, 1] * column + matrix[2, 2],
    )


@helper
def _main_axis(direction: tuple[float, float, float]) -> int:
    """The margins keep rounding from deciding for rays on a diagonal."""
    z, y, x = abs(direction[0]), abs(direction[1]), abs(direction[2])
    if z > max(y, x) * (1 + 1e-9):
        return 0
    return 2 if x > y * (1 + 1e-9) else 1


@helper
def _length(direction: tuple[float, float, float], axis: int, voxel: Array) -> float:
    z, y, x = direction[0] * voxel[0], direction[1] * voxel[1], direction[2] * voxel[2]
    return np.sqrt(z * z + y * y + x * x) / abs(direction[axis])


@helper
def _follow(padded: Array, axis: int, planes: tuple[int, int], point: Any, direction: Any) -> Any:
    """A ray's range of planes, its (start, slope) on the two other axes, and all three pitches."""
    a, b = 1 if axis == 0 else 0, 1 if axis == 2 else 2
    slope_a, slope_b = direction[a] / direction[axis], direction[b] / direction[axis]
    along_a = point[a] - slope_a * point[axis], slope_a
    along_b = point[b] - slope_b * point[axis], slope_b
    begin, end = lines_met(along_a, along_a, padded.shape[a] - 2 * _MARGIN, planes[0], planes[1])
    begin, end = lines_met(along_b, along_b, padded.shape[b] - 2 * _MARGIN, begin, end)
    pitch = padded.shape[1] * padded.shape[2], padded.shape[2], 1
    path = along_a[0] + _MARGIN, slope_a, along_b[0] + _MARGIN, slope_b
    return begin, end, path, (pitch[axis], pitch[a], pitch[b])


@helper
def _crossing(padded: Array, path: Any, pitches: tuple[int, int, int], i: int) -> Any:
    """The flat index of the first of the four voxels around a crossing, and its two fractions."""
    a, b = path[0] + path[1] * i, path[2] + path[3] * i
    at = (i + _MARGIN) * pitches[0] + int(a) * pitches[1] + int(b) * pitches[2]
    return at, padded.dtype.type(a - int(a)), padded.dtype.type(b - int(b))
