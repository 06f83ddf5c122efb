"""A fan's rays bound into sheaves: runs of neighbours that advance along the same axis.

A view is split where its rays pass a diagonal.
"""

from typing import Any, NamedTuple

import numpy as np

from l2l0ops._compile.lookup import WINDOW
from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.native.layout import Array, whole_vectors
from l2l0ops.tomography.native.rays import Rays, trace

SHEAF = np.dtype(
    [
        ("cell", np.int64),  # The flat index of the first ray in the sinogram.
        ("cell_step", np.int64),  # 1 or −1, so that crossings rise from ray to ray.
        ("rays", np.int64),
        ("offset", np.int64),  # The index of the first ray in the table of lengths.
        ("top", np.int64),  # The lines that are ahead of the source.
        ("bottom", np.int64),
        ("even", np.float64, (4,)),  # As `EvenRays`.
        ("bend", np.float64),  # See `fan`.
    ]
)


class Sheaves(NamedTuple):
    """The sheaves of one axis, and their rays' lengths with a window of room around each sheaf."""

    sheaves: Array
    length: Array


def bind(grid: Voxels, views: Views, dtype: np.dtype[Any]) -> dict[int, Sheaves]:
    """The sheaves for each axis along which some rays advance."""
    rays, in_indices = trace(grid, views), views.in_indices(grid)
    found = {axis: _find_sheaves(rays, axis, in_indices, grid.shape[axis]) for axis in rays.axes()}
    return {axis: Sheaves(each, _lengths(each, rays, dtype)) for axis, each in found.items()}


def _find_sheaves(rays: Rays, axis: int, views: Views, lines: int) -> Array:
    # The two edges of a very wide fan can run opposite ways along the same axis.
    is_ours, along = rays.axis == axis, views.rays()[1][axis]
    changes = np.diff(np.where(is_ours, np.sign(along), 0), axis=1, prepend=0, append=0) != 0
    view, first = np.nonzero(is_ours & changes[:, :-1])
    last = np.nonzero(is_ours & changes[:, 1:])[1]

    pitch_along, pitch_across = views.steps[view, 0, axis], views.steps[view, 0, 1 - axis]
    step = np.where(pitch_across > rays.slope[view, first] * pitch_along, 1, -1)
    first, last = np.where(step > 0, [first, last], [last, first])
    start, slope, along = rays.start[view, first], rays.slope[view, first], along[view, first]
    gap = step * (pitch_across - slope * pitch_along)  # On a line through the detector.

    sheaves = np.zeros(len(view), SHEAF)
    sheaves["cell"] = view * is_ours.shape[1] + first
    sheaves["cell_step"] = step
    sheaves["rays"] = np.abs(last - first) + 1
    room = whole_vectors(sheaves["rays"]) + WINDOW
    sheaves["offset"] = WINDOW + np.cumsum(room) - room
    source = views.source[view, axis]
    sheaves["even"] = np.stack([start, slope, -source * gap / along, gap / along], axis=1)
    sheaves["bend"] = step * pitch_along / along
    sheaves["top"] = np.where(along > 0, np.clip(np.floor(source) + 1, 0, lines), 0)
    sheaves["bottom"] = np.where(along > 0, lines, np.clip(np.ceil(source), 0, lines))
    return sheaves


def _lengths(sheaves: Array, rays: Rays, dtype: np.dtype[Any]) -> Array:
    room = whole_vectors(sheaves["rays"]) + WINDOW
    room[0] += WINDOW

    def spread(values: Array) -> Array:
        return np.repeat(values, room)

    ray = np.clip(np.arange(room.sum()) - spread(sheaves["offset"]), 0, spread(sheaves["rays"] - 1))
    cell = spread(sheaves["cell"]) + spread(sheaves["cell_step"]) * ray
    return np.take(rays.length, cell).astype(dtype)
