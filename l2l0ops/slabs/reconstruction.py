"""Reconstruction in slabs, for stacks, cone beams and helices alike.

A sample of the rows goes through the preprocessing steps, and their findings hold for all blocks.
Rows from all over the object say how far the grid must be extended, and the search runs on a few
adjacent slices. A small scan is its own sample for all three.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from l2l0ops._arrays import Array
from l2l0ops._identity import Job
from l2l0ops.slabs.cone import ConeSlabs, task_bytes
from l2l0ops.slabs.layout import Layout
from l2l0ops.slabs.laziness import crosses_slices, frames_of
from l2l0ops.slabs.projection import Tiling
from l2l0ops.slabs.rays import Geometry, Rays
from l2l0ops.slabs.runner import require_slab_memory, run_in_slabs
from l2l0ops.slabs.sampling import BUSY, Reader, busy_band, busy_rows, energies, levelled, upright
from l2l0ops.slabs.scan_plan import ScanSlabs, slab_bytes, slabs_of
from l2l0ops.slabs.scans import lazy_line_integrals
from l2l0ops.slabs.tiles import Tiles
from l2l0ops.slabs.volume import Volume, lazy_weights
from l2l0ops.tomography.geometry import read_views
from l2l0ops.tomography.geometry.views import as_proj_geom
from l2l0ops.tomography.iterative.field import Field, grid_of, warn_if_cropped
from l2l0ops.tomography.iterative.noise import deviation_in
from l2l0ops.tomography.iterative.problem import reconstruction_problem
from l2l0ops.tomography.iterative.specimen import Specimen
from l2l0ops.tomography.iterative.truncation import find_extension, slices_beyond
from l2l0ops.tomography.preprocessing.pipeline import prepare
from l2l0ops.tomography.preprocessing.scan import Scan, Settings, warn_of_doubts
from l2l0ops.tuning.memory import peak_bytes
from l2l0ops.tuning.parameters import Parameters
from l2l0ops.tuning.samples import channel_index

if TYPE_CHECKING:
    import xarray as xr

# A scan whose solve would take no more memory than this is its own sample.
_SAMPLE_BYTES = 2**28
_SAMPLED_ROWS = 12
_BAND_SAMPLES = 2**23
_SEARCHED_SLICES = 4


def reconstruct_in_slabs(
    scan: "xr.Dataset | xr.DataArray",
    angles: ArrayLike | None,
    center: float | None,
    geometry: Geometry | None,
    weights: ArrayLike | str | None,
    channel_axis: int | str | None,
    *,
    settings: Settings,
    field: Field | Geometry,
    given: Parameters,
    specimen: Specimen,
    engine: str,
    job: Job,
    show: bool,
) -> "xr.DataArray":
    """The lazy result for a Dask-backed scan or sinogram."""
    weighting = weights if isinstance(weights, str) else None
    volume = _volume(scan, channel_axis, None if weighting else weights)
    reader = Reader.of(volume.data, angles, center, geometry, weighting).with_engine(field, engine)
    is_small = _checked_bytes(volume, reader, field) <= _SAMPLE_BYTES
    is_stack = geometry is None and not crosses_slices(volume.data)

    survey = volume.survey(job, energies)
    energy = np.concatenate(survey.measures)
    settings = replace(settings, is_whole=False)
    volume, reader = upright(volume, reader, energy, settings)
    rows = range(reader.rows) if is_small else _sampled_rows(reader, energy, survey.used, is_stack)
    sample = prepare(reader.read(rows, *volume.load((list(rows),))), settings)
    warn_of_doubts(sample)
    whole = reader.whole(sample)
    rays = Rays(grid_of(field, whole), whole.proj_geom, reader.rows)
    tiles = Tiles(volume, reader, settings, whole, rays)

    # Materials are estimated from whole slices' own rays, so a cone's search may not try any.
    searched = given if is_stack else replace(given, levels_weight=0)
    busiest = partial(_busiest_slices, rays, tiles, whole, sample, rows)
    if is_small or is_stack:  # The sample is a scan in its own right.
        problem = reconstruction_problem(sample, field, searched, specimen)
        specimen, extension = problem.specimen, problem.extension
        if not is_small:  # The penalty couples neighbours, so its search needs them.
            problem = reconstruction_problem(*busiest(), problem.given, specimen, extension)
    else:
        problem = reconstruction_problem(*busiest(), searched, specimen)
        sparse = _sparse_rows(volume, reader, settings, whole)
        noise = deviation_in(sparse, problem.settled.noise)
        extension = find_extension(sparse, rays.vol_geom, noise, problem.peak)
        if field == Field():
            warn_if_cropped(sample, problem.peak)

    whole = replace(whole, findings=problem.tomogram.scan.findings)
    shared = volume, reader, tiles, whole, rays.vol_geom, specimen, extension
    slabs = ScanSlabs(*shared, survey.used) if rays.is_stack else ConeSlabs(*shared, problem.scales)
    return run_in_slabs(survey.job, given, problem, slabs.plan, show=show)


def _volume(scan: Any, channel_axis: int | str | None, weights: Any) -> Volume:
    """The line integrals and their weights, as (row, angle, column[, channel])."""
    frames = frames_of(scan)
    channel = channel_index(frames, channel_axis)
    dims = ("row", "angle", "column", *([] if channel is None else [frames.dims[channel]]))
    if set(frames.dims) != set(dims):
        raise ValueError(
            f"sinogram must have the dimensions angle, column and perhaps row, got {frames.dims}"
        )
    sinogram = frames if frames is scan else lazy_line_integrals(scan)
    weights = lazy_weights(weights, frames.chunk(sinogram.chunksizes), channel)
    if weights is not None:
        weights = weights.transpose(frames.get_axis_num(dims))
    sinogram = sinogram.transpose(*dims)
    layout = Layout.of(sinogram, "row", sinogram.sizes["column"] ** 2)
    return Volume("sinogram", sinogram, weights, layout)


def _checked_bytes(volume: Volume, reader: Reader, field: Field | Geometry) -> int:
    """Refuse slabs that cannot fit, before anything is read. Return what the whole would take."""
    blank = reader.blank()
    rays = Rays(grid_of(field, blank), blank.proj_geom, reader.rows)
    layout = volume.layout
    if rays.is_stack:
        slabs = slabs_of(rays, range(rays.shape[0]), layout.thickness)
        require_slab_memory(max(slab_bytes(rays, blank, slab) for slab in slabs), layout)
    else:
        nbytes = task_bytes(Tiling(blank, rays.vol_geom, rays.pair[1], layout.thickness))
        require_slab_memory(nbytes, layout, "the rays of a cone beam that meet it")
    return peak_bytes(len(blank.values) * math.prod(rays.shape), volume.data.size)


def _sampled_rows(reader: Reader, energy: Array, used: Array, is_stack: bool) -> Sequence[int]:
    """Rows from all over the object if each is a scan of its own, or else a band of them."""
    if not is_stack:  # Only some views of a helix see the object in a band, so it needs many rows.
        count = _BAND_SAMPLES // (reader.sizes["angle"] * reader.sizes["column"])
        return busy_band(reader.labels.attrs, energy, max(count, _SAMPLED_ROWS))
    count = min(_SAMPLED_ROWS, reader.rows)
    busy = np.flatnonzero(used)[busy_rows(energy[used > 0])]
    return busy[(2 * np.arange(count) + 1) * len(busy) // (2 * count)].tolist()


def _busiest_slices(
    rays: Rays, tiles: Tiles, whole: Scan, sample: Scan, rows: Sequence[int]
) -> tuple[Scan, Geometry]:
    """The scan and the grid of a few slices amid what the ``sample`` of these ``rows`` sees."""
    energy = np.nansum(np.square(sample.values), axis=(0, 3))
    row, view = np.nonzero(energy >= BUSY * energy.max())
    first = max(rays.slice_of(np.take(rows, row), view) - _SEARCHED_SLICES // 2, 0)
    below, above = (0, 0) if rays.is_stack else slices_beyond(*rays.pair)
    core = range(below, below + rays.shape[0])[first:][:_SEARCHED_SLICES]
    tall = rays.lengthened(below, above)
    slab = tall.slab(core, overlap=_SEARCHED_SLICES // 2)
    return tiles.load(slab.window, whole), tall.grid_of(slab.extent)


def _sparse_rows(volume: Volume, reader: Reader, settings: Settings, whole: Scan) -> Scan:
    """A few rows from the first to the last, as the scan of a detector with tall pixels."""
    rows, stride = np.linspace(0, reader.rows - 1, min(_SAMPLED_ROWS, reader.rows), retstep=True)
    scan = levelled(volume, reader, settings, rows.round().astype(int).tolist())
    views = read_views(whole.proj_geom)
    steps = views.steps * np.array([[stride], [1]])
    sparse = replace(views, cells=(len(rows), views.cells[1]), steps=steps)
    return replace(scan, proj_geom=as_proj_geom(sparse))
