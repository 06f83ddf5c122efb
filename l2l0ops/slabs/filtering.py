"""FBP and FDK in slabs. Nothing but a few rows is read before the first slab is done."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops._scheduler import require_task_memory
from l2l0ops.slabs.cone import geometry_digest
from l2l0ops.slabs.graphs import Graph, as_array
from l2l0ops.slabs.layout import Layout
from l2l0ops.slabs.reconstruction import upright
from l2l0ops.slabs.solving import job_name, record
from l2l0ops.slabs.tiles import (
    Reading,
    Tiles,
    busy_band,
    gathered,
    measured_band,
    of_all_rows,
)
from l2l0ops.slabs.volume import Survey, Volume
from l2l0ops.tomography.geometry import read_grid, read_pair, read_views
from l2l0ops.tomography.iterative.field import Field, grid_of
from l2l0ops.tomography.iterative.filtering import labelled, require_circular
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.preprocessing.motion import is_moving
from l2l0ops.tomography.preprocessing.scan import Scan, Settings
from l2l0ops.tomography.slabbing import Window, slices_of
from l2l0ops.tuning.memory import filtering_bytes

if TYPE_CHECKING:
    import xarray as xr

_VERSION = 1
_BAND_ROWS = 2
# A movement along the axis is checked against rows that overlap from view to view.
_MOVING_BAND_ROWS = 32


class Filtered(NamedTuple):
    """The lazy volume, one slice of it that is ready now, and the memory that a slab takes."""

    image: "xr.DataArray"
    first_look: NDArray[np.float32]
    slab_bytes: int


def filtered_in_slabs(
    sinogram: "xr.DataArray",
    energy: NDArray[np.float64],
    source: str,
    field: Field,
    settings: Settings,
    window: str,
) -> Filtered:
    """``energy`` says how much each row sees, and ``source`` stands for the scan's files."""
    sinogram = sinogram.transpose("row", "angle", "column")
    total, views, columns = sinogram.shape
    volume = Volume("sinogram", sinogram, None, Layout.of(sinogram.data, 0, 0, columns**2))
    survey = Survey(source, np.full(total, views * columns), [energy])
    if not (is_moving(sinogram) or sinogram.attrs.get("axis_tilt")):
        volume, survey = upright(volume, survey, None, settings)
    reading = Reading(None, None, None, None, replace(settings, is_whole=False))
    rows = busy_band(
        sinogram.attrs, energy, _MOVING_BAND_ROWS if is_moving(sinogram) else _BAND_ROWS
    )
    band = measured_band(volume, rows, reading)
    whole = of_all_rows(band, rows, total)
    require_circular(whole)

    vol_geom = grid_of(field, whole)
    shape = read_grid(vol_geom).shape
    shape = shape if len(shape) == 3 else (total, *shape)
    layout = replace(volume.layout, length=shape[0])
    tiles = Tiles(volume, whole, reading, views)
    identity = {
        "fbp": [_VERSION, window, repr(settings)],
        "geometry": geometry_digest(whole, vol_geom),
        "band": hashlib.sha256(band.values.tobytes()).hexdigest(),
    }
    name = job_name(survey.digest, layout, identity)
    graph: Graph = {}
    largest = 0
    for slab in range(len(layout)):
        core = layout.core(slab)
        rays, grid = _rays_and_grid(whole, vol_geom, core)
        keys, corners = tiles.under(rays)
        graph[name, slab] = (partial(_slab, whole, rays, grid, window, corners), keys)
        needed = filtering_bytes((len(core), *shape[1:]), rays.height * views * columns)
        largest = max(largest, needed + tiles.bytes_under(rays))
    require_task_memory(
        largest,
        tasks=len(layout),
        what=f"A slab of {layout.thickness} slices, with the rows that see it,",
        advice="make the slabs thinner, with --slab N, or bin the detector",
    )
    values = as_array(graph, name, tiles, layout, shape)
    image = labelled(values, volume.data, whole, vol_geom, window)
    image.attrs |= record(layout, mending=_VERSION)
    look = Tomogram(band, grid_of(field, band)).back_projection(window)
    return Filtered(image, look[len(look) // 2], largest)


def _rays_and_grid(
    whole: Scan, vol_geom: dict[str, Any], core: range
) -> tuple[Window, dict[str, Any]]:
    views = read_views(whole.proj_geom)
    if len(views.cells) == 1:  # A fan for each row.
        return Window.of_rows(core, len(views)), vol_geom
    grid, _ = read_pair(vol_geom, whole.proj_geom)
    return Window.onto(grid, views, core, corners=True), slices_of(vol_geom, core)


def _slab(
    whole: Scan,
    rays: Window,
    vol_geom: dict[str, Any],
    window: str,
    corners: Sequence[tuple[int, int]],
    tiles: Sequence[NDArray[np.float32]],
) -> NDArray[np.float32]:
    tomogram = Tomogram(gathered(whole, rays, corners, tiles), vol_geom)
    if np.isnan(tomogram.scan.values).all():
        return np.full((*tomogram.leading, *read_grid(vol_geom).shape), np.nan, np.float32)
    return tomogram.back_projection(window)
