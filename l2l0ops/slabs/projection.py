"""The projector between a volume in slabs and a scan in tiles.

A tile holds some detector rows of a run of views. For each run, a slab is projected onto the rows
that it reaches, and each tile adds up what falls on it. Only those rows move between workers.
"""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pylops

from l2l0ops._arrays import Array, DType
from l2l0ops.backends.halos import common, cut, pieces, runs
from l2l0ops.backends.scattered import Block, Scattered, later, places
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.slabs.rays import Geometry
from l2l0ops.tomography.geometry import Views, Voxels, read_grid
from l2l0ops.tomography.geometry.views import as_proj_geom
from l2l0ops.tomography.iterative.resolution import BlurredViews
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tomography.slabbing import Window, shadow_rows, slices_of

# A run has so few views that the rays through a slab take no more than this many times its memory.
_RAYS_PER_VOXEL = 4
# A slab of a helix is seen for a part of the scan, which is cut into at least this many runs.
_RUNS_OF_A_HELIX = 3
# Rows past the detector's ends. A slab just out of sight still has a share in the last real row,
# but a projector refuses a grid that none of its rays enters.
_SPARE_ROWS = 32


@dataclass(frozen=True, eq=False)
class Tiling:
    """Where the slabs and the tiles lie. That follows from the geometry, never from the workers.

    Attributes
    ----------
    scan
        Its findings, and how many channels it has. It holds no samples.
    """

    scan: Scan
    vol_geom: Geometry
    views: Views
    thickness: int

    @cached_property
    def grid(self) -> Voxels:
        return read_grid(self.vol_geom)

    @cached_property
    def slabs(self) -> list[range]:
        return runs(self.grid.shape[0], self.thickness)

    @cached_property
    def bands(self) -> list[range]:
        """The detector rows of the tiles."""
        return runs(self.views.cells[0], self.thickness)

    @cached_property
    def runs(self) -> list[range]:
        """Their views."""
        reached = [self._reached(slab, self.views) for slab in self.slabs]
        height = max(int((stop - start).max(initial=0)) for start, stop in reached)
        seen = max(len(start) for start, _ in reached)
        voxels = self.thickness * math.prod(self.grid.shape[1:])
        length = _RAYS_PER_VOXEL * voxels / max(height, 1) / self.views.cells[1]
        if seen < len(self.views):
            length = min(length, seen / _RUNS_OF_A_HELIX)
        count = math.ceil(len(self.views) / max(length, 1))
        return runs(len(self.views), math.ceil(len(self.views) / count))

    @cached_property
    def reach(self) -> list[list[range]]:
        """For each run, the rows that each slab reaches."""
        return [[self.rows(slab, run) for slab in self.slabs] for run in self.runs]

    @cached_property
    def tiles(self) -> dict[tuple[int, int], float]:
        """The place of each (run, band), in the order of a vector's blocks: that of their slabs."""

        def middle_slab(tile: tuple[int, int]) -> float:
            run, band = tile
            met = [k for k, rows in enumerate(self.reach[run]) if common(rows, self.bands[band])]
            return float(np.mean(met)) if met else band / len(self.bands) * len(self.slabs)

        order = sorted(np.ndindex(len(self.runs), len(self.bands)), key=middle_slab)
        return dict(zip(order, places(len(order)), strict=True))  # type: ignore[arg-type]

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of samples and of voxels."""
        channels = len(self.scan.values)
        return channels * math.prod(self.views.shape), channels * math.prod(self.grid.shape)

    def rows(self, slices: range, run: range) -> range:
        """Those that these slices reach in any view of a run."""
        start, stop = self._reached(slices, self.views[run.start : run.stop])
        return range(start.min(), stop.max()) if len(start) else range(0)

    def by_run(self, data: Scattered) -> list[list[Block]]:
        """For each run, its tiles from the first row to the last."""
        blocks = dict(zip(self.tiles, data.blocks, strict=True))
        bands = range(len(self.bands))
        return [[blocks[run, band] for band in bands] for run in range(len(self.runs))]

    def tomogram(self, slices: range, rows: range, views: Sequence[int]) -> Tomogram:
        """These slices and rays, with no samples."""
        window = Window(np.array(views), np.full(len(views), rows.start), len(rows))
        proj_geom = as_proj_geom(window.cut(self.views))
        scan = replace(self.scan, proj_geom=proj_geom, weights=None, orbit=None, is_mirrored=False)
        return Tomogram(scan, slices_of(self.vol_geom, slices))

    def _reached(self, slices: range, views: Views) -> tuple[Array, Array]:
        """The start and the stop of the rows that meet these slices, in each view that has any."""
        low, high = shadow_rows(self.grid, views, slices, corners=True)
        rows = views.cells[0]
        is_seen = (high >= 0) & (low < rows)
        return low[is_seen].clip(-_SPARE_ROWS), (high[is_seen] + 1).clip(None, rows + _SPARE_ROWS)


class TiledProjector(LinearMap):
    """Between `Scattered` vectors. ``blur`` is the variance of that along each detector row."""

    def __init__(self, tiling: Tiling, blur: float) -> None:
        self.shape = tiling.sizes
        self._tiling = tiling
        self._blur = blur
        self._parts = {
            (run, slab): tiling.tomogram(tiling.slabs[slab], rows, tiling.runs[run])
            for run, reach in enumerate(tiling.reach)
            for slab, rows in enumerate(reach)
            if rows
        }

    @property
    def dtype(self) -> DType:
        return np.dtype(np.float32)

    def product_dtype(self, dtype: DType) -> DType:
        return dtype

    def forward(self, x: Any) -> Any:
        tiling = self._tiling
        shadows = {
            (run, slab): later(partial(_projected, part, self._blur), x.blocks[slab])
            for (run, slab), part in self._parts.items()
        }
        tiles = []
        for (run, band), place in tiling.tiles.items():
            rows = tiling.bands[band]
            met = {
                k: both for k, own in enumerate(tiling.reach[run]) if (both := common(own, rows))
            }
            parts = [later(cut, shadows[run, k], tiling.reach[run][k], met[k]) for k in met]
            shape = len(tiling.scan.values), len(rows), len(tiling.runs[run]), tiling.views.cells[1]
            starts = [both.start - rows.start for both in met.values()]
            tiles.append(later(partial(_added_up, shape, starts), *parts, at=place))
        return Scattered(x.pool, tiles, self.shape[0])

    def adjoint(self, z: Any) -> Any:
        tiling = self._tiling
        by_run = tiling.by_run(z)
        slabs = []
        for slab, place in enumerate(places(len(tiling.slabs))):
            shares = [
                later(
                    partial(_back_projected, self._parts[run, slab], self._blur, reach[slab]),
                    *pieces(by_run[run], tiling.bands, reach[slab]),
                    at=place,
                )
                for run, reach in enumerate(tiling.reach)
                if reach[slab]
            ]
            shares = shares or [zeros_in(tiling, slab)]
            slabs.append(functools.reduce(partial(later, operator.add), shares))
        return Scattered(z.pool, slabs, self.shape[1])


def zeros_in(tiling: Tiling, slab: int) -> Block:
    channels = () if tiling.scan.channel is None else (len(tiling.scan.values),)
    shape = (*channels, len(tiling.slabs[slab]), *tiling.grid.shape[1:])
    return later(np.zeros, shape, np.float32, at=places(len(tiling.slabs))[slab])


def _operator(part: Tomogram, blur: float) -> pylops.LinearOperator:
    Op = replace(part).operator  # A copy, so that the projector's tables go with the task.
    return BlurredViews(Op, blur) if blur else Op


def _projected(part: Tomogram, blur: float, slab: Array) -> Array:
    return np.reshape(_operator(part, blur).matvec(slab.ravel()), (-1, *part.views.shape))


def _back_projected(part: Tomogram, blur: float, rows: range, *parts: Array) -> Array:
    starts = np.cumsum([max(-rows.start, 0), *(each.shape[1] for each in parts[:-1])]).tolist()
    samples = _added_up((len(parts[0]), *part.views.shape), starts, *parts)
    return np.reshape(_operator(part, blur).rmatvec(samples.ravel()), part.shape)


def _added_up(shape: tuple[int, ...], starts: Sequence[int], *parts: Array) -> Array:
    tile = np.zeros(shape, np.float32)
    for start, part in zip(starts, parts, strict=True):
        tile[:, start : start + part.shape[1]] += part
    return tile
