"""A lazy scan as prepared tiles, from which a slab gathers the rays that it needs."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops.slabs.allocator import reuse_freed_memory
from l2l0ops.slabs.layout import Layout
from l2l0ops.slabs.volume import Volume, without_unknown
from l2l0ops.tomography.coverage import select_rows
from l2l0ops.tomography.geometry import read_views, sinogram_shape
from l2l0ops.tomography.geometry.views import as_proj_geom
from l2l0ops.tomography.preprocessing.pipeline import prepare
from l2l0ops.tomography.preprocessing.reading import read_measurement
from l2l0ops.tomography.preprocessing.scan import Scan, Settings
from l2l0ops.tomography.slabbing import Window

Key = tuple[str | int, ...]


@dataclass(frozen=True)
class Reading:
    """The arguments of `reconstruct` that say how to read any part of the scan."""

    angles: ArrayLike | None
    center: float | None
    geometry: dict[str, Any] | None
    scheme: str | None
    settings: Settings


def busy_band(attrs: Mapping[str, float], energy: NDArray[np.float64], count: int) -> range:
    """Of the runs of rows that see much of the object, the one nearest the source's level."""
    count = min(count, len(energy))
    runs = np.convolve(energy, np.ones(count), "valid")
    starts = np.flatnonzero(runs >= 0.3 * np.quantile(runs, 0.9))
    level = attrs.get("center_row", (len(energy) - 1) / 2)
    start = int(starts[np.argmin(np.abs(starts + (count - 1) / 2 - level))])
    return range(start, start + count)


def measured_band(volume: Volume, rows: range, reading: Reading) -> Scan:
    """Some rows, prepared, with the geometry that they show."""
    band, weights = volume.load((slice(rows.start, rows.stop),))
    geometry = reading.geometry
    total = volume.layout.length
    if geometry is None:
        level = band.attrs.get("center_row", (total - 1) / 2)
        band = band.assign_attrs(center_row=level - rows.start)
    elif len(shape := sinogram_shape(geometry)) == 3:
        if shape[0] != total:
            raise ValueError(f"geometry has {shape[0]} detector rows, but sinogram has {total}")
        geometry = select_rows(geometry, rows)
    scan = read_measurement(
        band,
        reading.angles,
        reading.center,
        geometry,
        reading.scheme or without_unknown(band.values, weights),
        3 if band.ndim == 4 else None,
    )
    scan = prepare(scan, reading.settings)
    attrs = {**scan.attrs, "weights": reading.scheme or ("none" if weights is None else "given")}
    attrs.pop("center_row", None)
    if "center_row" in volume.data.attrs:
        attrs["center_row"] = volume.data.attrs["center_row"]
    return replace(scan, attrs=attrs)


def of_all_rows(band: Scan, rows: range, total: int) -> Scan:
    """The description of the whole scan that ``rows`` were cut from. It holds no samples."""
    views = read_views(band.proj_geom)
    proj_geom = band.proj_geom
    if len(views.cells) == 2:
        # A parallel beam has no source to fix its height, so its rows are centred on the grid.
        is_centred = band.is_mirrored and not views.divergent
        before = (total - len(rows)) / 2 if is_centred else rows.start
        corner = views.corner - before * views.steps[:, 0]
        proj_geom = as_proj_geom(replace(views, cells=(total, views.cells[1]), corner=corner))
    return replace(band, values=band.values[:, :0].copy(), weights=None, proj_geom=proj_geom)


class Tiles:
    """The prepared scan in blocks of rows, and of views too if a slab needs only some.

    Attributes
    ----------
    array
        As (values and any weights, channel, row, view, column).
    """

    def __init__(self, volume: Volume, whole: Scan, reading: Reading, views_in_a_tile: int) -> None:
        import dask.array

        # A spike is judged by the rows beside it, so a block's ends would otherwise leave seams.
        layout = replace(volume.layout, overlap=1)
        heights = tuple(len(layout.core(block)) for block in range(len(layout)))
        _, views, columns, *channels = volume.data.shape
        count = 1 if volume.weights is None and reading.scheme is None else 2
        blocks = [layout.extents(array) for array in volume.arrays]
        blocks = [each if channels else each[..., None] for each in blocks]
        blocks = [each.transpose(3, 0, 1, 2)[None] for each in blocks]
        prepared = dask.array.map_blocks(
            partial(_prepared, whole, reading, layout, count),
            *blocks,
            chunks=((count,), (len(whole.values),), heights, (views,), (columns,)),
            meta=np.empty((0,) * 5, np.float32),
        )
        self.array: Any = prepared.rechunk({3: views_in_a_tile}, method="tasks")
        self._rows = layout.thickness
        self._views = min(views_in_a_tile, views)
        self._bytes = 4 * count * len(whole.values) * self._rows * self._views * columns

    def under(self, window: Window) -> tuple[list[Key], list[tuple[int, int]]]:
        """The keys of the tiles that hold a window, and the first row and view of each."""
        down = range(window.rows[0] // self._rows, window.rows[-1] // self._rows + 1)
        along = np.unique(window.views // self._views).tolist()
        places = list(itertools.product(down, along))
        keys: list[Key] = [(self.array.name, 0, 0, row, view, 0) for row, view in places]
        return keys, [(row * self._rows, view * self._views) for row, view in places]

    def bytes_under(self, window: Window) -> int:
        return self._bytes * len(self.under(window)[0])


def gathered(
    whole: Scan,
    window: Window,
    corners: Sequence[tuple[int, int]],
    tiles: Sequence[NDArray[np.float32]],
) -> Scan:
    """The part of the scan within a window."""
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
        findings=(),
    )


def _prepared(
    whole: Scan,
    reading: Reading,
    layout: Layout,
    count: int,
    values: NDArray[Any],
    weights: NDArray[Any] | None = None,
    block_id: Sequence[int] = (),
) -> NDArray[np.float32]:
    reuse_freed_memory()
    extent = layout.extent(block_id[2])
    core = layout.core(block_id[2])
    inner = np.s_[:, core.start - extent.start : core.stop - extent.start]
    samples = values[0]
    given = without_unknown(samples, None if weights is None else weights[0])
    if given is not None and not given.any():
        return np.full((count, *samples[inner].shape), np.nan, np.float32)
    geometry = whole.proj_geom
    if len(sinogram_shape(geometry)) == 3:
        geometry = select_rows(geometry, extent)
    scan = read_measurement(samples, None, None, geometry, reading.scheme or given, 0)
    scan = prepare(scan, reading.settings, sample=whole)
    if count == 1:
        return scan.values[inner][None].copy()
    assert scan.weights is not None
    return np.stack([scan.values[inner], scan.weights[inner]])
