"""Reconstruction in slabs, for cone beams and other scans whose rays cross many slices."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from l2l0ops._misfit import with_misfits
from l2l0ops._scheduler import require_task_memory
from l2l0ops.slabs.cone_plan import PASSES, Slab, cores_of, slab_of, slabs_of
from l2l0ops.slabs.cone_solving import ConeJob
from l2l0ops.slabs.graphs import Graph, as_array
from l2l0ops.slabs.layout import Layout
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
from l2l0ops.solvers.bounds.limits import Limits
from l2l0ops.tomography.coverage import crossed_slices, resized
from l2l0ops.tomography.geometry import read_grid, read_pair, read_views
from l2l0ops.tomography.iterative.field import Field, grid_of, warn_if_cropped
from l2l0ops.tomography.iterative.labels import ScanLabels
from l2l0ops.tomography.iterative.problem import (
    Reconstruction,
    reconstruction_problem,
)
from l2l0ops.tomography.iterative.specimen import Specimen
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.iterative.truncation import slices_beyond
from l2l0ops.tomography.iterative.warm_start import is_dense
from l2l0ops.tomography.preprocessing.scan import Scan, warn_of_doubts
from l2l0ops.tomography.slabbing import Window, slices_of
from l2l0ops.tuning.forecast import announce_slabs
from l2l0ops.tuning.job import choose
from l2l0ops.tuning.memory import reconstruction_bytes
from l2l0ops.tuning.parameters import Chosen, Parameters, given_in

_VERSION = 1
# The band that gives the centre has this many samples, but no fewer rows than this.
_BAND_SAMPLES = 2**23
_BAND_ROWS = 16
_SEARCHED_SLICES = 4
# A scan whose solve would take no more memory than this is its own sample.
_SAMPLE_BYTES = 2**28
_OVERLAP_OF_A_START = 6


def cone_in_slabs(
    volume: Volume,
    survey: Survey,
    reading: Reading,
    field: Field | dict[str, Any],
    given: Parameters,
    bounds: Limits | None,
    *,
    show: bool,
) -> Any:
    """The lazy result. ``volume`` is (row, angle, column[, channel]), surveyed for its energies."""
    energy = np.concatenate(survey.measures)
    count = max(_BAND_SAMPLES // math.prod(volume.data.shape[1:3]), _BAND_ROWS)
    rows = busy_band(volume.data.attrs, energy, count)
    band = measured_band(volume, rows, reading)
    warn_of_doubts(band)
    whole = of_all_rows(band, rows, len(energy))
    vol_geom = grid_of(field, whole)
    layout = replace(volume.layout, length=read_grid(vol_geom).shape[0])
    tiles = Tiles(volume, whole, reading, _views_in_a_tile(vol_geom, whole, layout))

    middle = _busy_slice(band, rows, whole, vol_geom)
    problem = _sample(tiles, whole, vol_geom, middle, given, bounds)
    if field == Field():
        warn_if_cropped(band, problem.peak)
    problem = replace(problem, misfits=(*band.misfits, *problem.misfits))
    is_long = energy[[0, -1]] > 1.5 * problem.settled.noise**2 * survey.used[[0, -1]]
    before, after = is_long * slices_beyond(*read_pair(vol_geom, whole.proj_geom))
    margin = max(problem.extension.before[-2:])
    wide = resized(vol_geom, (before, margin, margin), (after, margin, margin))
    dense = is_dense(Tomogram(whole, wide))
    cores = cores_of(layout, int(before), int(after))
    slabs = slabs_of(wide, whole.proj_geom, cores, may_share=dense and not problem.extension.radius)
    largest = _largest_bytes(slabs, tiles, whole, wide)
    require_slab_memory(largest, layout)
    # A pass from the last one's result is about half as long as a solve from the start.
    slices = sum(len(slab.extent) for slab in slabs) * (PASSES / 2 if _shares(slabs) else 2)
    per_slice = problem.model.Op.shape[1] / problem.model.Op.dims[-3]
    typical = replace(problem, is_dense=dense)
    announce_slabs(typical, slices * per_slice, largest, len(layout), mended=volume.data.size)

    parameters, misfits = choose(problem, show=show)
    chosen = Chosen.of(parameters)
    job = ConeJob(
        whole=whole,
        vol_geom=wide,
        chosen=chosen,
        effort=problem.efforts.final,
        contrast=problem.scales.contrast,
        bounds=problem.tomogram.bounds,
        reach=problem.extension.radius,
        is_dense=dense,
    )
    settings = {
        "cone": _VERSION,
        "parameters": given_in(parameters),
        "geometry": geometry_digest(whole, wide),
        "others": [repr(reading.settings), reading.scheme, repr(job.bounds), job.reach],
    }
    name = job_name(survey.digest, layout, settings)
    kept = [index for index, core in enumerate(cores) if 0 <= core.start - before < layout.length]
    graph = _graph(name, job, tiles, slabs, kept, margin)
    channels = () if whole.channel is None else (len(whole.values),)
    values = as_array(graph, name, tiles, layout, (*read_grid(vol_geom).shape, *channels))

    whole = replace(whole, findings=(*band.findings, *problem.tomogram.scan.findings))
    labels = ScanLabels(volume.data, whole, vol_geom)
    image = labels.present(np.moveaxis(values, -1, 0) if channels else values, parameters)
    image = image.copy(data=values)  # The store knows its job by this array's name.
    overlap = max(len(slab.extent) - len(slab.core) for slab in slabs) // 2
    passes = PASSES if _shares(slabs) else 1
    split = record(replace(layout, overlap=overlap), margin=margin, passes=passes, mending=_VERSION)
    image.attrs = with_misfits(image.attrs | split, misfits)
    return image


def _busy_slice(band: Scan, rows: range, whole: Scan, vol_geom: dict[str, Any]) -> int:
    """Where the axis meets the middle one of the band's rays that see much of the object."""
    energy = np.nansum(np.square(band.values), axis=(0, 3))
    row, view = np.nonzero(energy >= 0.3 * energy.max())
    grid, views = read_pair(vol_geom, whole.proj_geom)
    matrices = views.matrices()[view]
    to_row = matrices[:, 0] - (row + rows.start)[:, None] * matrices[:, -1]
    heights = -(to_row[:, 1:] @ (*grid.middle()[1:], 1)) / to_row[:, 0]
    height = np.quantile(heights, 0.5, method="lower")
    return int(np.clip(round((height - grid.first[0]) / grid.step[0]), 0, grid.shape[0] - 1))


def _sample(
    tiles: Tiles,
    whole: Scan,
    vol_geom: dict[str, Any],
    middle: int,
    given: Parameters,
    bounds: Limits | None,
) -> Reconstruction:
    """The problem of a few slices about ``middle``, on which the parameters are chosen."""
    import dask

    grid, views = read_pair(vol_geom, whole.proj_geom)
    core = range(grid.shape[0])
    if reconstruction_bytes(math.prod(grid.shape), math.prod(views.shape)) > _SAMPLE_BYTES:
        core = core[max(middle - _SEARCHED_SLICES // 2, 0) :][:_SEARCHED_SLICES]
    window = slab_of(grid, views, core).window
    crossed = crossed_slices(grid, window.cut(views), range(window.height))
    keys, corners = tiles.under(window)
    blocks = dask.compute(*(tiles.array.blocks[key[1:]] for key in keys))
    # The grid is already in the scan's own frame, and the tiles have lost their rings.
    scan = replace(gathered(whole, window, corners, blocks), is_mirrored=False, attrs={})
    return reconstruction_problem(
        scan, slices_of(vol_geom, crossed), given, Specimen(bounds=bounds)
    )


def _views_in_a_tile(vol_geom: dict[str, Any], whole: Scan, layout: Layout) -> int:
    """All, unless a slab is seen only for a part of the scan, as in a helix."""
    grid, views = read_pair(vol_geom, whole.proj_geom)
    seen = len(Window.onto(grid, views, layout.core(len(layout) // 2), corners=False).views)
    return len(views) if seen > 0.8 * len(views) else max(seen // 4, 16)


def _shares(slabs: Sequence[Slab]) -> bool:
    return any(slab.extent != slab.crossed for slab in slabs)


def slab_bytes(volume: Volume, reading: Reading, field: Field | dict[str, Any]) -> int:
    """The memory that the largest slab takes, before anything is read and so without margins."""
    import dask.array

    blank = volume.data.copy(data=dask.array.zeros_like(volume.data.data))
    rows = range(min(2, len(blank)))
    band = measured_band(replace(volume, data=blank, weights=None), rows, reading)
    whole = of_all_rows(band, rows, len(blank))
    vol_geom = grid_of(field, whole)
    layout = replace(volume.layout, length=read_grid(vol_geom).shape[0])
    tiles = Tiles(volume, whole, reading, _views_in_a_tile(vol_geom, whole, layout))
    may_share = is_dense(Tomogram(whole, vol_geom))
    slabs = slabs_of(vol_geom, whole.proj_geom, cores_of(layout, 0, 0), may_share=may_share)
    return _largest_bytes(slabs, tiles, whole, vol_geom)


def require_slab_memory(nbytes: int, layout: Layout) -> None:
    require_task_memory(
        nbytes,
        tasks=len(layout),
        what=f"A slab of {layout.thickness} slices of a cone beam, with all that its rays cross,",
        advice="make the slabs thinner, with .chunk(row=N) or --slab N, or bin the detector",
    )


def _largest_bytes(
    slabs: Sequence[Slab], tiles: Tiles, whole: Scan, vol_geom: dict[str, Any]
) -> int:
    shares = _shares(slabs)
    channels = len(whole.values)
    pixels = channels * math.prod(read_grid(vol_geom).shape[1:])
    cells = channels * read_views(whole.proj_geom).cells[1]

    def needed(slab: Slab) -> int:
        if not len(slab.window.views):
            return 0
        samples = slab.window.height * len(slab.window.views) * cells
        solving = reconstruction_bytes(len(slab.extent) * pixels, samples, weighted=True)
        earlier = 4 * len(slab.crossed) * pixels * shares
        return solving + earlier + tiles.bytes_under(slab.window)

    return max(map(needed, slabs))


def geometry_digest(whole: Scan, vol_geom: dict[str, Any]) -> str:
    """Of the rays, to a thousandth of a voxel: an estimated centre varies in its last digits."""
    grid, views = read_pair(vol_geom, whole.proj_geom)
    rays = views.in_indices(grid)
    parts = (rays.source, rays.corner, rays.steps * max(views.cells), np.array(grid.shape))
    rounded = np.concatenate([np.rint(1000 * part).astype(np.int64).ravel() for part in parts])
    return hashlib.sha256(rounded.tobytes()).hexdigest()


def _graph(
    name: str, job: ConeJob, tiles: Tiles, slabs: Sequence[Slab], kept: Sequence[int], margin: int
) -> Graph:
    """A task for each slab in each pass. Only the last pass is cut to what the user sees."""
    graph: Graph = {}
    passes = PASSES if _shares(slabs) else 1
    if _shares(slabs):
        grid, views = read_pair(job.vol_geom, job.whole.proj_geom)
        for index, slab in enumerate(slabs):
            first = max(slab.core.start - _OVERLAP_OF_A_START, 0)
            extent = range(first, min(slab.core.stop + _OVERLAP_OF_A_START, grid.shape[0]))
            own = Slab(slab.core, extent, extent, Window.onto(grid, views, extent, corners=True))
            keys, corners = tiles.under(own.window)
            graph[f"pass0-{name}", index] = (partial(job.start, own, corners), keys)
    for number in range(1, passes + 1):
        for index, slab in enumerate(slabs):
            keys, corners = tiles.under(slab.window) if len(slab.window.views) else ([], [])
            near = [k for k, other in enumerate(slabs) if passes > 1 and _meet(other, slab)]
            places = [slabs[k].core for k in near]
            earlier = [(f"pass{number - 1}-{name}", k) for k in near]
            if number < passes:
                task = partial(job.improved, slab, corners, places)
                graph[f"pass{number}-{name}", index] = (task, keys, earlier)
            elif index in kept:
                task = partial(job.finished, slab, margin, corners, places)
                graph[name, kept.index(index)] = (task, keys, earlier)
    return graph


def _meet(other: Slab, slab: Slab) -> bool:
    return other.core.start < slab.crossed.stop and slab.crossed.start < other.core.stop
