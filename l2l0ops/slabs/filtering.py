"""FBP and FDK in slabs. Nothing but a few rows is read before the first slab is done."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops._identity import Job, digest
from l2l0ops.slabs.layout import Layout
from l2l0ops.slabs.rays import Geometry, Rays
from l2l0ops.slabs.runner import Attrs, Graph, Plan, run_in_slabs
from l2l0ops.slabs.sampling import Reader, busy_band, upright
from l2l0ops.slabs.tiles import Gather, Tiles
from l2l0ops.slabs.volume import Volume
from l2l0ops.tomography.iterative.field import Field, grid_of
from l2l0ops.tomography.iterative.filtering import labelled, require_circular
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.preprocessing.pipeline import prepare
from l2l0ops.tomography.preprocessing.scan import Settings
from l2l0ops.tuning.memory import peak_bytes
from l2l0ops.tuning.parameters import Parameters

if TYPE_CHECKING:
    import xarray as xr

# The rows that give the centre. A movement along the axis is only seen in rows that overlap from
# view to view, so it needs more.
_ROWS, _ROWS_IF_MOVING = 2, 32


class Filtered(NamedTuple):
    """The lazy volume, and one slice of it that is ready now."""

    image: "xr.DataArray"
    first_look: Array


def filtered_in_slabs(
    sinogram: "xr.DataArray",
    energy: Array,
    job: Job,
    field: Field,
    settings: Settings,
    window: str,
    engine: str,
) -> Filtered:
    """``energy`` says how much each row sees. ``job`` stands for the values, which are unread."""
    import dask.array

    sinogram = sinogram.transpose("row", "angle", "column")
    layout = Layout.of(sinogram, "row", sinogram.sizes["column"] ** 2)
    settings = replace(settings, is_whole=False)
    reader = Reader.of(sinogram).with_engine(field, engine)
    volume, reader = upright(Volume("sinogram", sinogram, None, layout), reader, energy, settings)
    rows = busy_band(sinogram.attrs, energy, _ROWS_IF_MOVING if reader.blank().is_moving else _ROWS)
    band = prepare(reader.read(rows, *volume.load(layout.index(rows))), settings)
    found = reader.whole(band)
    require_circular(found)
    rays = Rays(grid_of(field, found), found.proj_geom, reader.rows)
    tiles = Tiles(volume, reader, settings, found, rays)
    layout = replace(layout, length=rays.shape[0])
    zeros = dask.array.zeros(rays.shape, dtype=np.float32)
    labels = labelled(zeros, sinogram, found, rays.vol_geom, window)

    def plan_for(_: Parameters, recorded: Attrs) -> Plan:
        whole = reader.as_recorded(found, recorded)
        placed = replace(rays, proj_geom=whole.proj_geom)
        tasks, sizes = [], []
        for core in map(layout.core, range(len(layout))):
            seen = placed.window(core, corners=True)
            gather, keys = tiles.under(seen, whole)
            tasks.append((partial(_slab, gather, placed.grid_of(core), window), keys))
            nbytes = peak_bytes(*placed.sizes(core, seen), solver_bytes=0)
            sizes.append(nbytes + tiles.bytes_under(seen))

        def graph(name: str) -> Graph:
            return {(name, slab): task for slab, task in enumerate(tasks)}

        return Plan(
            layout=layout,
            labels=labels.assign_attrs(center=whole.attrs["center"]),
            graph=graph,
            sources=[tiles.array],
            slab_bytes=max(sizes),
        )

    look = Tomogram(band, grid_of(field, band)).back_projection(window)
    image = run_in_slabs(digest(job), Parameters(), None, plan_for)
    return Filtered(image, look[len(look) // 2])


def _slab(gather: Gather, vol_geom: Geometry, window: str, tiles: Sequence[Array]) -> Array | None:
    scan = gather(tiles)
    return None if np.isnan(scan.values).all() else Tomogram(scan, vol_geom).back_projection(window)
