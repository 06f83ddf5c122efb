"""`smear` for a cone beam whose detector columns run along z.

A vertical line of voxels then falls between the same two columns, at one depth, on evenly spaced
rows. So the perspective is worked out once for a line, and vectors run along z.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numba import prange

from l2l0ops._compile.jit import Kernel, helper
from l2l0ops._compile.lookup import REACH, WINDOW, pick, pick_after
from l2l0ops._compile.simd import (
    LANES,
    floor,
    fma,
    full_like,
    lane_numbers,
    load,
    minimum,
    store,
    to_indices,
)
from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.native.layout import Array, aligned_zeros, transpose
from l2l0ops.tomography.native.window import FRACTION_BITS, fixed_point, fraction

# Lines of voxels along y and x that take each view together, while its columns are in the cache.
_TILE = 16


def smear_upright(
    grid: Voxels, views: Views, batches: Iterable[tuple[Array, Array]], dtype: np.dtype[Any]
) -> Array:
    """Back-project batches of `panels_for` with their matrices. The end rows reach for ever."""
    slices, height, width = grid.shape
    lanes = _lanes(grid, views)
    # Each vector holds ``lanes`` slices, so that none overlaps the next.
    lines = aligned_zeros((height, width, -(-slices // lanes) * LANES), dtype)
    for panels, matrices in batches:
        _smear(lines, lanes, panels, matrices, work=lines.size * len(panels) // LANES)
    volume = np.empty(grid.shape, dtype)
    _slices_first(lines, lanes, volume, work=volume.size // LANES)
    return volume


def can_smear_upright(views: Views) -> bool:
    return views.divergent and views.is_upright() and bool((views.steps[:, 0, 0] > 0).all())


def panels_for(count: int, views: Views, dtype: np.dtype[Any]) -> Array:
    """Room for some views as (view, column, row), to be filled by `fill_panel`."""
    rows, columns = views.cells
    return np.zeros((count, columns + 3, rows + 2 * WINDOW + LANES), dtype)


def fill_panel(panel: Array, rows: Array) -> None:
    """Store a view that is given as (row, column), with its end rows repeated."""
    inside = panel[1:-2]
    inside[:, :WINDOW] = rows[0, :, None]
    inside[:, WINDOW : WINDOW + len(rows)] = rows.T
    inside[:, WINDOW + len(rows) :] = rows[-1, :, None]


def _lanes(grid: Voxels, views: Views) -> int:
    """How many slices fit in one look-up, wherever their rows are furthest apart."""
    matrices = views.matrices()
    corners = grid.corners()
    depths = matrices[:, 2] @ np.vstack([corners.T, np.ones(len(corners))])
    spacing = (matrices[:, 0, :1] * grid.step[0] / depths).max()
    return int(min(LANES, 1 + (REACH - 1.001) / spacing))


@Kernel
def _smear(lines: Array, lanes: int, panels: Array, matrices: Array) -> None:
    height, width, _ = lines.shape
    across = -(-width // _TILE)
    for tile in prange(-(-height // _TILE) * across):
        top, left = divmod(np.int64(tile), across)
        for view in range(len(panels)):
            for y in range(top * _TILE, min((top + 1) * _TILE, height)):
                for x in range(left * _TILE, min((left + 1) * _TILE, width)):
                    _smear_line(lines[y, x], lanes, y, x, panels[view], matrices[view])


@helper
def _smear_line(line: Array, lanes: int, y: int, x: int, panel: Array, m: Array) -> None:
    columns, pitch = panel.shape
    scale = 1 / (m[2, 1] * y + m[2, 2] * x + m[2, 3])
    column = (m[1, 1] * y + m[1, 2] * x + m[1, 3]) * scale + 1
    if not 0 < column < columns - 2:
        return
    left = int(column)
    right_weight = full_like(line, (column - left) * scale * scale)
    left_weight = full_like(line, (left + 1 - column) * scale * scale)
    spacing = m[0, 0] * scale
    spread = minimum(lane_numbers(line), lanes - 1) * spacing
    row = fixed_point((m[0, 1] * y + m[0, 2] * x + m[0, 3]) * scale + WINDOW)
    step = fixed_point(spacing * lanes)
    for z in range(0, len(line), LANES):
        index = left * pitch + min(max(row >> FRACTION_BITS, 0), pitch - WINDOW - LANES)
        place = spread + fraction(row, line)
        offsets = to_indices(place)
        below = pick(panel, index, offsets) * left_weight
        below = fma(pick(panel, index + pitch, offsets), right_weight, below)
        above = pick_after(panel, index, offsets, 1) * left_weight
        above = fma(pick_after(panel, index + pitch, offsets, 1), right_weight, above)
        store(line, z, fma(above - below, place - floor(place), below + load(line, z)))
        row += step


@Kernel
def _slices_first(lines: Array, lanes: int, volume: Array) -> None:
    slices, height, width = volume.shape
    depth = lines.shape[2]
    for y in prange(height):
        for vector in range(depth // LANES):
            source = np.int64(y) * width * depth + vector * LANES, depth
            target = (vector * lanes * height + np.int64(y)) * width, height * width
            shape = width, min(lanes, slices - vector * lanes)
            transpose(lines, source, volume, target, shape, False)
