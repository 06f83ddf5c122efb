"""Which part of space a scan's rays cross, and grids and scans cut or grown to match."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography.geometry import Grid, Views, Voxels, read_grid, read_views
from l2l0ops.tomography.geometry.entries import Geometry
from l2l0ops.tomography.geometry.views import as_proj_geom


def resized(vol_geom: Geometry, before: Any, after: Any) -> dict[str, Any]:
    """The grid with this many pixels added at each end of each axis, or removed if negative."""
    grid = read_grid(vol_geom)
    shape = np.add(grid.shape, before) + after
    middle = grid.middle() + grid.step * np.subtract(after, before) / 2
    return Grid(shape.tolist(), spacing=np.abs(grid.step).tolist(), offset=middle.tolist())


def select_rows(proj_geom: Geometry, rows: range) -> dict[str, Any]:
    """A 3D geometry with only a run of its detector's rows."""
    views = read_views(proj_geom)
    corner = views.corner + rows.start * views.steps[:, 0]
    return as_proj_geom(replace(views, cells=(len(rows), views.cells[1]), corner=corner))


def field_radius(grid: Voxels, views: Views) -> float:
    """How far from the grid's vertical axis the outermost rays pass."""
    rows = [(views.cells[0] - 1) / 2] if len(views.cells) == 2 else []
    ends = [_nearest(grid, views, [*rows, column]) for column in (0, views.cells[-1] - 1)]
    return float(max(np.linalg.norm(point[:, -2:], axis=1).max() for point, _ in ends))


def crossed_slices(grid: Voxels, views: Views, rows: range) -> range:
    """The slices that these detector rows see. They may lie beyond the grid's ends."""
    radius, heights = np.max(np.abs(grid.step[1:]) * grid.shape[1:]) / 2, []
    for row in (rows[0], rows[-1]):
        for column in np.linspace(0, views.cells[1] - 1, 3):
            point, direction = _nearest(grid, views, [row, column])
            half_chord = np.sqrt(np.maximum(radius**2 - np.sum(point[:, 1:] ** 2, axis=1), 0))
            heights += [point[:, 0] + sign * half_chord * direction[:, 0] for sign in (-1, 1)]
    indices = np.array(heights) / grid.step[0] + (grid.shape[0] - 1) / 2
    return range(int(np.floor(indices.min() + 1e-6)), int(np.ceil(indices.max() - 1e-6)) + 1)


def view_directions(views: Views) -> NDArray[np.float64]:
    """The angle about the z axis at which each view is taken."""
    return np.arctan2(views.source[:, -2], views.source[:, -1])


def _nearest(grid: Voxels, views: Views, cell: list[float]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Where a cell's ray comes closest to the grid's vertical axis, from the grid's middle.

    The ray's direction comes too, scaled to unit length in the horizontal plane.
    """
    point = views.corner + np.asarray(cell) @ views.steps
    direction = point - views.source if views.divergent else views.source
    level = np.linalg.norm(direction[:, -2:], axis=1)
    direction = direction / np.maximum(level, 1e-9 * np.linalg.norm(direction, axis=1))[:, None]
    point = point - grid.middle()
    along = np.sum(point[:, -2:] * direction[:, -2:], axis=1, keepdims=True)
    return point - along * direction, direction
