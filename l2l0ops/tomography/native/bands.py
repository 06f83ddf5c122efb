"""Bands of a volume with z innermost, so that vectors run across slices.

A band holds up to ``BAND`` lines of every slice as (line, pixel, z), with zeros past the pixels
and the slices. Working band by band keeps the data in the cache and spares a copy of the volume.
"""

from typing import Any

import numpy as np
from numba import prange

from l2l0ops._compile.jit import Kernel, helper
from l2l0ops._compile.simd import LANES
from l2l0ops.tomography.native.layout import Array, aligned_zeros, clear, transpose, whole_vectors
from l2l0ops.tomography.native.window import FRACTION_BITS, fixed_point, fraction, lines_met

BAND = 32
#: Threads take this many neighbouring rays at a time.
BLOCK = 256

# `lines_met` may keep a line whose crossing is one pixel beyond the reach of the grid.
_MARGIN = 3


def bands(
    tasks: int, shape: tuple[int, ...], axis: int, dtype: np.dtype[Any], lines: int = BAND
) -> Array:
    """Empty bands across ``axis`` of the slices: one for each task that will have work."""
    tasks = min(tasks, -(-shape[1 + axis] // lines))
    # An odd number of pixels keeps the lines from competing for the same cache sets.
    width = (shape[2 - axis] + 2 * _MARGIN) | 1
    return aligned_zeros((tasks, lines, width, whole_vectors(shape[0])), dtype)


def rows_last(sinogram: Array, pitch: int) -> Array:
    """Turn (row, view, column) into (view and column, row), with zeros up to ``pitch`` rows."""
    rows, cells = len(sinogram), sinogram[0].size
    packed = aligned_zeros((cells, pitch), sinogram.dtype)
    _transpose_cells(sinogram.reshape(rows, cells), packed, True, work=sinogram.size // LANES)
    return packed


def rows_first(packed: Array, sinogram: Array) -> Array:
    """The inverse of `rows_last`, which fills ``sinogram`` and returns it."""
    lines = sinogram.reshape(len(sinogram), -1)
    _transpose_cells(lines, packed, False, work=sinogram.size // LANES)
    return sinogram


@Kernel
def _transpose_cells(lines: Array, packed: Array, packs: bool) -> None:
    """From (row, cell) to (cell, row), or back: a block of cells at a time."""
    rows, cells = lines.shape
    pitch = packed.shape[1]
    for block in prange(-(-cells // BLOCK)):
        first = int(np.int64(block)) * BLOCK
        count = min(BLOCK, cells - first)
        if packs:
            transpose(lines, (first, cells), packed, (first * pitch, pitch), (rows, count), False)
        else:
            transpose(packed, (first * pitch, pitch), lines, (first, cells), (count, rows), False)


@helper
def follow(ray: Any, band: Array, top: int, bottom: int) -> tuple[int, int, tuple[int, int]]:
    """The lines from ``top`` to ``bottom`` that a ray crosses, and its path for `crossing`."""
    line = ray.start, ray.slope
    begin, end = lines_met(line, line, band.shape[1] - 2 * _MARGIN, top, bottom)
    return begin, end, (fixed_point(ray.start + ray.slope * top + _MARGIN), fixed_point(ray.slope))


@helper
def crossing(band: Array, path: tuple[int, int], line: int) -> tuple[int, float]:
    """The flat index of the pixel before a crossing, and how far past that pixel it is."""
    position = path[0] + path[1] * line
    pixel = line * band.shape[1] + (position >> FRACTION_BITS)
    return pixel * band.shape[2], fraction(position, band)


@helper
def read_band(
    volume: Array, axis: int, top: int, bottom: int, band: Array, task: int, tasks: int
) -> None:
    """Copy one task's share of lines ``top`` to ``bottom`` into the band."""
    for y in range(np.int64(task), volume.shape[1] if axis else bottom - top, tasks):
        in_volume, in_band, length = _sheet(volume, band, axis, top, bottom, y)
        transpose(volume, in_volume, band, in_band, (len(volume), length), False)


@helper
def flush_band(band: Array, volume: Array, axis: int, top: int, bottom: int) -> None:
    """Add the band to lines ``top`` to ``bottom``, and clear it."""
    for y in range(volume.shape[1] if axis else bottom - top):
        in_volume, in_band, length = _sheet(volume, band, axis, top, bottom, y)
        transpose(band, in_band, volume, in_volume, (length, len(volume)), True)
    clear(band)


@helper
def _sheet(
    volume: Array, band: Array, axis: int, top: int, bottom: int, y: int
) -> tuple[tuple[int, int], tuple[int, int], int]:
    """Where a band's values at one y are: (first index, pitch) in each array, and the x extent."""
    _, ny, nx = volume.shape
    _, width, depth = band.shape
    if axis == 0:
        return ((top + y) * nx, ny * nx), ((y * width + _MARGIN) * depth, depth), nx
    return (y * nx + top, ny * nx), ((y + _MARGIN) * depth, width * depth), bottom - top
