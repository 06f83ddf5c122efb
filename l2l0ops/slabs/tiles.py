"""A lazy scan that is prepared once, in tiles, from which each slab gathers its rays."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.slabs.layout import Layout, part_of
from l2l0ops.slabs.rays import Rays
from l2l0ops.slabs.runner import Key
from l2l0ops.slabs.sampling import Reader
from l2l0ops.slabs.volume import Volume, is_used
from l2l0ops.tomography.geometry import read_views
from l2l0ops.tomography.geometry.views import as_proj_geom
from l2l0ops.tomography.preprocessing.pipeline import prepare
from l2l0ops.tomography.preprocessing.scan import Scan, Settings
from l2l0ops.tomography.slabbing import Window

#: Takes the tiles under a window, and gives the part of the scan that lies within it.
Gather = Callable[[Sequence[Array]], Scan]

# A slab of a helix is seen for a part of the scan, which is cut into this many runs of views.
_RUNS_OF_VIEWS = 4


class Tiles:
    """Blocks of rows, which go through the preprocessing steps with the findings of ``whole``.

    Attributes
    ----------
    array
        As (values and any weights, channel, row, view, column).
    """

    def __init__(
        self, volume: Volume, reader: Reader, settings: Settings, whole: Scan, rays: Rays
    ) -> None:
        import dask.array

        # A spike is judged by the rows beside it, so a block's ends would otherwise leave seams.
        layout = replace(volume.layout, overlap=1)
        channels, _, views, columns = whole.values.shape
        count = 1 if whole.weights is None else 2
        blocks = [layout.extents(array) for array in volume.arrays]
        blocks = [each if each.ndim == 4 else each[..., None] for each in blocks]
        prepared = dask.array.map_blocks(
            partial(_prepared, reader, settings, whole, layout),
            *(each.transpose(3, 0, 1, 2)[None] for each in blocks),
            chunks=((count,), (channels,), layout.thicknesses, (views,), (columns,)),
            meta=np.empty((0,) * 5, np.float32),
        )
        middle = range(rays.shape[0])[rays.shape[0] // 2 :][: layout.thickness]
        seen = len(rays.window(middle).views)
        self._views = max(seen // _RUNS_OF_VIEWS, 1) if 0 < seen < views else views
        self._rows = layout.thickness
        self.array = prepared.rechunk({3: self._views}, method="tasks")

    def under(self, window: Window, whole: Scan) -> tuple[Gather, list[Key]]:
        """How to gather a window's rays in the geometry of ``whole``, and the tiles' keys."""
        places = self._places(window)
        corners = [(row * self._rows, view * self._views) for row, view in places]
        keys: list[Key] = [(self.array.name, 0, 0, row, view, 0) for row, view in places]
        return partial(_gathered, whole, window, corners), keys

    def load(self, window: Window, whole: Scan) -> Scan:
        import dask

        gather, keys = self.under(window, whole)
        return gather(dask.compute(*(self.array.blocks[key[1:]] for key in keys)))

    def bytes_under(self, window: Window) -> int:
        return 4 * int(np.prod(self.array.chunksize)) * len(self._places(window))

    def _places(self, window: Window) -> list[tuple[int, int]]:
        if not len(window.views):
            return []
        down = range(window.rows[0] // self._rows, window.rows[-1] // self._rows + 1)
        return list(itertools.product(down, np.unique(window.views // self._views).tolist()))


def _prepared(
    reader: Reader,
    settings: Settings,
    whole: Scan,
    layout: Layout,
    *blocks: Array,
    block_id: Sequence[int] = (),
) -> Array:
    rows = layout.extent(block_id[2])
    shape = (len(rows), *[*reader.sizes.values()][1:])
    values, weights = [*(np.moveaxis(each[0], 0, -1).reshape(shape) for each in blocks), None][:2]
    assert values is not None
    if is_used(values, weights).any():
        scan = prepare(reader.read(rows, values, weights), settings, sample=whole)
        parts = [scan.values, np.ones_like(scan.values) if scan.weights is None else scan.weights]
    else:
        parts = [np.full(blocks[0].shape[1:], fill, np.float32) for fill in (np.nan, 0)]
    kept = parts[: 1 if whole.weights is None else 2]
    return np.stack([part_of(each, rows, layout.core(block_id[2]), 1) for each in kept])


def _gathered(
    whole: Scan, window: Window, corners: Sequence[tuple[int, int]], tiles: Sequence[Array]
) -> Scan:
    shape = (*tiles[0].shape[:2], window.height, len(window.views), tiles[0].shape[-1])
    samples = np.empty(shape, np.float32)
    for tile, corner in zip(tiles, corners, strict=True):
        window.fill(samples, tile, *corner)
    views = read_views(whole.proj_geom)
    return replace(
        whole,
        values=samples[0],
        weights=samples[1] if len(samples) == 2 else None,
        proj_geom=as_proj_geom(window.cut(views)) if len(views.cells) == 2 else whole.proj_geom,
        is_mirrored=False,  # A slab's grid is given in the frame of the rays.
    )
