"""A grid and a scan together: choosing one for the other, and checking that they fit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography.geometry.entries import Geometry
from l2l0ops.tomography.geometry.grid import Grid, Voxels, read_grid
from l2l0ops.tomography.geometry.views import Views, read_views


def read_pair(vol_geom: Geometry, proj_geom: Geometry) -> tuple[Voxels, Views]:
    """Read both dictionaries, refusing a pair whose projections would mean nothing."""
    grid, views = read_grid(vol_geom), read_views(proj_geom)
    if len(grid.shape) != len(views.shape):
        raise ValueError(
            f"vol_geom is {len(grid.shape)}D, with shape {grid.shape}, but proj_geom is of the "
            f"{len(views.shape)}D type {proj_geom['type']!r}"
        )
    projected = _projected_corners(grid, views)
    behind = (projected[:, -1] <= 0).any(axis=1)
    if behind.any():
        view = int(np.argmax(behind))
        raise ValueError(
            f"the grid must lie in front of the source, but in view {view} the source is at "
            f"{_point(views.source[view])} and {_extent(grid)}. Give the grid's spacing, "
            "cell_width and the distances in one unit; the spacing is usually "
            "cell_width / magnification"
        )
    if not is_seen(grid, views):
        low, high = shadow(grid, views)
        raise ValueError(
            f"no ray of proj_geom meets the grid: {_extent(grid)}, and in the first view it falls "
            f"between pixels {low[0].round(1).tolist()} and {high[0].round(1).tolist()} of a "
            f"detector of shape {views.cells}. Check the centre, the offset and the units"
        )
    return grid, views


def is_seen(grid: Voxels, views: Views) -> bool:
    """Whether any ray meets the grid."""
    low, high = shadow(grid, views)
    return bool(((high > 0) & (low < np.array(views.cells) - 1)).all(axis=1).any())


def shadow(grid: Voxels, views: Views) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The lowest and highest cell indices that the grid covers, as (view, detector axis)."""
    projected = _projected_corners(grid, views)
    cells = projected[:, :-1] / projected[:, -1:]
    return cells.min(axis=2), cells.max(axis=2)


def cell_size_at(point: NDArray[np.float64], views: Views) -> NDArray[np.float64]:
    """The typical distance between neighbouring rays at ``point``, for each detector axis."""
    matrices = views.matrices()
    depth = matrices[:, -1] @ np.append(point, 1)
    if views.divergent:
        return np.median(np.linalg.norm(views.steps, axis=2) * depth[:, None], axis=0)
    return np.median(1 / np.linalg.norm(matrices[:, :-1, :-1], axis=2), axis=0)


def default_grid(proj_geom: Geometry) -> dict[str, Any]:
    """The N x N grid for N columns, centred on the axis, with pixels of one demagnified cell.

    In 3D there is a slice for each detector row, at the height where its rays cross the axis.
    """
    views = read_views(proj_geom)
    *height, width = cell_size_at(np.zeros(len(views.shape)), views)
    columns = views.cells[-1]
    if not height:
        return Grid((columns, columns), spacing=width)
    level = views.corner[:, 0] + views.steps[:, :, 0] @ ((np.array(views.cells) - 1) / 2)
    if views.divergent:
        depth = views.matrices()[:, -1, -1]
        level = views.source[:, 0] + depth * (level - views.source[:, 0])
    return Grid(
        (views.cells[0], columns, columns),
        spacing=(height[0], width, width),
        offset=(level.mean(), 0, 0),
    )


def _projected_corners(grid: Voxels, views: Views) -> NDArray[np.float64]:
    corners = grid.corners()
    return views.matrices() @ np.vstack([corners.T, np.ones(len(corners))])


def _point(vector: NDArray[np.float64]) -> str:
    names = "zyx"[-len(vector) :]
    return ", ".join(f"{name}={value:.4g}" for name, value in zip(names, vector, strict=True))


def _extent(grid: Voxels) -> str:
    corners = grid.corners()
    return f"the grid reaches from ({_point(corners.min(0))}) to ({_point(corners.max(0))})"
