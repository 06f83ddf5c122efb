"""Back-projection that interpolates on the detector at each voxel, and divides by depth².

The projector's adjoint would not do: it weighs a voxel by how many rays happen to pass near it,
which shows as moiré.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numba import prange

from l2l0ops._compile.jit import Kernel, helper
from l2l0ops._compile.lookup import REACH, WINDOW, pick, pick_after
from l2l0ops._compile.simd import (
    LANES,
    first_lanes,
    floor,
    fma,
    full_like,
    lane,
    lane_numbers,
    load,
    maximum,
    minimum,
    store,
    to_indices,
)
from l2l0ops.tomography.native.layout import Array, aligned_zeros, whole_vectors
from l2l0ops.tomography.native.window import usable_lanes


def smear(
    shape: tuple[int, ...], batches: Iterable[tuple[Array, Array]], overhang: float, dtype: Any
) -> Array:
    """Back-project onto a volume, which is returned as a view of a padded array.

    Each batch holds data as (view, row, column), and the `Views.matrices` for coordinates that
    are array indices. The end rows of the detector reach ``overhang`` rows further.
    """
    *lines, width = shape
    volume = aligned_zeros((*lines, whole_vectors(width) + LANES), dtype)
    for panels, matrices in batches:
        padded = np.pad(panels, ((0, 0), (0, 0), (WINDOW, WINDOW)))
        _smear(volume, width, padded, matrices, overhang, work=volume.size * len(panels) // LANES)
    return volume[..., :width]


@Kernel
def _smear(volume: Array, width: int, panels: Array, matrices: Array, overhang: float) -> None:
    slices, height, _ = volume.shape
    for n in prange(slices * height):
        z, y = divmod(np.int64(n), height)
        for view in range(len(panels)):
            _smear_line(volume[z, y], width, z, y, panels[view], matrices[view], overhang)


@helper
def _smear_line(
    line: Array, width: int, z: int, y: int, panel: Array, m: Array, overhang: float
) -> None:
    row_0, row_step = m[0, 0] * z + m[0, 1] * y + m[0, 3], m[0, 2]
    column_0, column_step = m[1, 0] * z + m[1, 1] * y + m[1, 3], m[1, 2]
    depth_0, depth_step = m[2, 0] * z + m[2, 1] * y + m[2, 3], m[2, 2]
    least_depth = depth_0 + min(0, depth_step * (width - 1))
    lanes = usable_lanes(abs(column_step * depth_0 - column_0 * depth_step) / least_depth**2)
    used, middle = first_lanes(line, lanes), (len(panel) - 1) / 2
    x = 0
    while x < width:
        voxel = minimum(lane_numbers(line) + x, min(x + lanes, width) - 1)
        scale = 1 / fma(voxel, depth_step, depth_0)
        row, column = fma(voxel, row_step, row_0) * scale, fma(voxel, column_step, column_0) * scale
        is_seen = _clip(floor(middle + overhang + 1 - abs(row - middle)), 0, 1)
        value = _interpolate(panel, row, column) * is_seen
        store(line, x, fma(value * used, scale * scale, load(line, x)))
        x += lanes


@helper
def _interpolate(panel: Array, row: Any, column: Any) -> Any:
    """Bilinear values at places that are in order along a short line across the detector."""
    columns = panel.shape[1] - 2 * WINDOW
    column, row = _clip(column, -1, columns), _clip(row, 0, len(panel) - 1)
    base = math.floor(min(lane(column, 0), lane(column, LANES - 1)))
    place = _clip(column - base, 0, REACH - 1e-5)  # Only rounding could take it further.
    offsets, fraction = to_indices(place), place - floor(place)
    ends = lane(row, 0), lane(row, LANES - 1)
    value = full_like(panel, 0)
    for near in range(int(min(ends)), math.ceil(max(ends)) + 1):
        index = near * panel.shape[1] + WINDOW + base
        left, right = pick(panel, index, offsets), pick_after(panel, index, offsets, 1)
        value = fma(fma(fraction, right - left, left), maximum(1 - abs(row - near), 0), value)
    return value


@helper
def _clip(vector: Any, lowest: float, highest: float) -> Any:
    return minimum(maximum(vector, lowest), highest)
