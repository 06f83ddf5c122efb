"""Which slices and rays each slab of a scan works on.

In a stack, each detector row sees one slice. In a cone beam, the rays through a slab climb through
other slices too. The search's few slices are solved with all of those; see `cone` for the volume.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.slabs.layout import OVERLAP, part_of, widened
from l2l0ops.tomography.coverage import crossed_slices
from l2l0ops.tomography.geometry import Views, Voxels, read_pair
from l2l0ops.tomography.native.stack import is_stack
from l2l0ops.tomography.slabbing import Window, slices_of

Geometry = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Slab:
    """It gives the slices ``core``, and solves ``extent``."""

    core: range
    extent: range
    window: Window

    @property
    def overlap(self) -> int:
        return max(self.core.start - self.extent.start, self.extent.stop - self.core.stop)

    def result(self, image: Array) -> Array:
        """The core of an image of the extent, with any channels moved from first to last."""
        core = part_of(image, self.extent, self.core, -3)
        return core if core.ndim == 3 else np.moveaxis(core, 0, -1)


@dataclass(frozen=True, eq=False)
class Rays:
    """A whole scan's geometry. If that is 2D, it holds for each of the ``rows`` alone."""

    vol_geom: Geometry
    proj_geom: Geometry
    rows: int

    @cached_property
    def pair(self) -> tuple[Voxels, Views]:
        return read_pair(self.vol_geom, self.proj_geom)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of the volume."""
        return (self.rows, *self.pair[0].shape)[-3:]

    @cached_property
    def is_stack(self) -> bool:
        grid, views = self.pair
        return len(grid.shape) == 2 or is_stack(grid, views)

    def grid_of(self, slices: range) -> Geometry:
        return self.vol_geom if len(self.pair[0].shape) == 2 else slices_of(self.vol_geom, slices)

    def window(self, slices: range, *, corners: bool = False) -> Window:
        """The rays that meet these slices: anywhere, or only within the grid's inner circle."""
        grid, views = self.pair
        if self.is_stack:
            return Window.of_rows(slices, len(views))
        return Window.onto(grid, views, slices, corners=corners)

    def slab(self, core: range, overlap: int = OVERLAP) -> Slab:
        """It takes the rays of ``overlap`` more slices, and solves all that they cross."""
        length = self.shape[0]
        crossed = widened(core, overlap, length)
        window = self.window(crossed)
        if len(window.views) and not self.is_stack:
            grid, views = self.pair
            climbed = crossed_slices(grid, window.cut(views), range(window.height))
            ends = min(climbed.start, crossed.start), max(climbed.stop, crossed.stop)
            crossed = widened(range(*ends), 0, length)
        return Slab(core, crossed, window)

    def sizes(self, slices: range, window: Window) -> tuple[int, int]:
        """The numbers of voxels and of samples, in one channel."""
        columns = self.pair[1].cells[-1]
        return len(slices) * math.prod(self.shape[1:]), window.height * len(window.views) * columns

    def lengthened(self, below: int, above: int) -> "Rays":
        return replace(self, vol_geom=self.grid_of(range(-below, self.shape[0] + above)))

    def slice_of(self, rows: Array, views: Array) -> int:
        """Where the axis meets the middle one of these rays."""
        if self.is_stack:
            return int(np.quantile(rows, 0.5, method="lower"))
        grid, all_views = self.pair
        matrices = all_views.matrices()[views]
        to_row = matrices[:, 0] - rows[:, None] * matrices[:, -1]
        heights = -(to_row[:, 1:] @ (*grid.middle()[1:], 1)) / to_row[:, 0]
        height = np.quantile(heights, 0.5, method="lower")
        return int(np.clip(round((height - grid.first[0]) / grid.step[0]), 0, grid.shape[0] - 1))
