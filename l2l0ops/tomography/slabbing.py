"""The rays that a run of slices needs, in any 3D geometry."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography.coverage import resized
from l2l0ops.tomography.geometry import Views, Voxels, read_grid
from l2l0ops.tomography.geometry.entries import Geometry
from l2l0ops.tomography.native.stack import is_stack

_POINTS_ON_THE_RIM = 32


@dataclass(frozen=True, eq=False)
class Window:
    """In each of some ``views``, ``height`` detector rows from that view's ``first`` one."""

    views: NDArray[np.intp]
    first: NDArray[np.intp]
    height: int

    @classmethod
    def of_rows(cls, rows: range, views: int) -> "Window":
        return cls(np.arange(views), np.full(views, rows.start), len(rows))

    @classmethod
    def onto(cls, grid: Voxels, views: Views, slices: range, *, corners: bool) -> "Window":
        """The rays that meet these slices: anywhere, or only within the grid's inner circle."""
        if is_stack(grid, views):
            return cls.of_rows(slices, len(views))
        low, high = shadow_rows(grid, views, slices, corners=corners)
        last = views.cells[0] - 1
        # Back-projection continues the end rows, so it needs every view.
        chosen = np.flatnonzero((high >= 0) & (low <= last) | corners)
        low = low[chosen].clip(0, last)
        height = int((high[chosen].clip(0, last) - low).max(initial=0)) + 1
        return cls(chosen, np.minimum(low, last + 1 - height), height)

    @property
    def rows(self) -> range:
        """The rows of any view."""
        return range(int(self.first.min()), int(self.first.max()) + self.height)

    def cut(self, views: Views) -> Views:
        some = views[self.views]
        corner = some.corner + self.first[:, None] * some.steps[:, 0]
        return replace(some, cells=(self.height, views.cells[1]), corner=corner)

    def fill(self, out: NDArray[Any], tile: NDArray[Any], row: int, view: int) -> None:
        """Copy what the window holds of a tile that starts at this row and view.

        Both arrays end in the axes (row, view, column).
        """
        rows, views, _ = tile.shape[-3:]
        for place in np.flatnonzero((self.views >= view) & (self.views < view + views)):
            shift = self.first[place] - row
            start = max(shift, 0)
            stop = min(shift + self.height, rows)
            if start < stop:
                source = tile[..., start:stop, self.views[place] - view, :]
                out[..., start - shift : stop - shift, place, :] = source


def slices_of(vol_geom: Geometry, slices: range) -> dict[str, Any]:
    """The grid of these slices, which may lie beyond the ends of ``vol_geom``."""
    count = read_grid(vol_geom).shape[0]
    return resized(vol_geom, (-slices.start, 0, 0), (slices.stop - count, 0, 0))


def shadow_rows(
    grid: Voxels, views: Views, slices: range, *, corners: bool
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """In each view, the first and the last row that meet these slices, on an endless detector."""
    half = np.abs(grid.step[1:]) * (np.array(grid.shape[1:]) + 1) / 2
    if corners:
        rim = half * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    else:
        turn = np.linspace(0, 2 * np.pi, _POINTS_ON_THE_RIM, endpoint=False)
        rim = half * np.stack([np.sin(turn), np.cos(turn)], axis=1)
    heights = grid.first[0] + grid.step[0] * np.array([slices.start - 1, slices.stop])
    points = [(z, *place, 1) for z in heights for place in rim + grid.middle()[1:]]
    projected = views.matrices() @ np.transpose(points)
    rows = projected[:, 0] / projected[:, -1]
    low = np.floor(rows.min(axis=1)).astype(np.intp)
    high = np.ceil(rows.max(axis=1)).astype(np.intp)
    return low, high
