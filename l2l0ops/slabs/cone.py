"""One solve of a scan whose rays cross slices, with its volume and its data spread over workers.

It is the solve that `reconstruct` makes in memory: the same objective, start, preconditioner and
stages. So it has no seams, and each voxel is solved for once.
"""

import contextlib
import math
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops._memory import available_memory
from l2l0ops._scheduler import COUPLED_PREFIX, active_client
from l2l0ops.backends.halos import cut, joined, pieces
from l2l0ops.backends.scattered import Block, Pool, Scattered, graph_of, later, places
from l2l0ops.slabs.checkpoint import BlockCheckpoint
from l2l0ops.slabs.cone_problem import ConeProblem
from l2l0ops.slabs.descent import solve_in_stages
from l2l0ops.slabs.layout import Layout, widened
from l2l0ops.slabs.projection import Tiling
from l2l0ops.slabs.rays import Geometry
from l2l0ops.slabs.runner import Attrs, Graph, Plan
from l2l0ops.slabs.sampling import Reader
from l2l0ops.slabs.tiles import Gather, Tiles
from l2l0ops.slabs.volume import Volume
from l2l0ops.tomography.geometry import Views, read_grid, read_pair
from l2l0ops.tomography.iterative.field import ScanLabels
from l2l0ops.tomography.iterative.model import ScanModel
from l2l0ops.tomography.iterative.noise import weighted
from l2l0ops.tomography.iterative.specimen import Specimen
from l2l0ops.tomography.iterative.truncation import (
    COARSE_ROWS,
    Extension,
    slices_beyond,
    widened_detector,
    without_exterior,
)
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tomography.slabbing import Window
from l2l0ops.tuning.candidates import Scales, first_guess
from l2l0ops.tuning.memory import peak_bytes
from l2l0ops.tuning.model import is_bounded
from l2l0ops.tuning.noise import Noise
from l2l0ops.tuning.parameters import Chosen, Parameters

if TYPE_CHECKING:
    import distributed

_REACH_OF_THE_BLUR = 2  # In slices, of that which `ScanModel.as_seen` has along z.


@dataclass(frozen=True, eq=False)
class ConeSlabs:
    """A lazy scan, and what its sample has shown.

    Attributes
    ----------
    whole
        The geometry of all rows and the sample's findings, without samples.
    vol_geom, extension
        The result's grid, and what it needs in order to hold the object.
    """

    volume: Volume
    reader: Reader
    tiles: Tiles
    whole: Scan
    vol_geom: Geometry
    specimen: Specimen
    extension: Extension
    scales: Scales

    def plan(self, parameters: Parameters, recorded: Attrs) -> Plan:
        import dask.array

        whole = self.reader.as_recorded(self.whole, recorded)
        grid, views = read_pair(self.vol_geom, whole.proj_geom)
        near = Window.onto(grid, views, range(grid.shape[0]), corners=False)
        views = near.cut(views)
        extension = _as_far_as_rays_go(self.extension, self.vol_geom, views)
        vol_geom = extension.grid(self.vol_geom)
        if extension.radius:
            views, _ = widened_detector(read_grid(vol_geom), views)
        layout = replace(self.volume.layout, length=grid.shape[0])
        tiling = Tiling(whole, vol_geom, views, layout.thickness)
        chosen = first_guess(parameters, self.scales).strengthened()
        solve = partial(
            _Coupled, self.tiles, near, tiling, extension, self.specimen, chosen, layout
        )

        def graph(name: str) -> Graph:
            root = COUPLED_PREFIX + name, 0
            slabs: Graph = {(name, k): (partial(_one_of, k), [root]) for k in range(len(layout))}
            return {root: (solve(name),), **slabs}

        channels = () if whole.channel is None else (len(whole.values),)
        zeros = dask.array.zeros((*channels, *grid.shape), dtype=np.float32)
        return Plan(
            layout=layout,
            labels=ScanLabels(self.volume.data, whole, self.vol_geom).present(zeros, parameters),
            graph=graph,
            sources=[],
            slab_bytes=task_bytes(tiling),
            unknowns=tiling.sizes[1],
            prepared=self.volume.data.size,
            notes={"margin": extension.before[-1]},
        )


def task_bytes(tiling: Tiling) -> int:
    """The memory of the largest task: a slab's start, from all the rays that meet it."""
    rays = np.array([[len(rows) for rows in reach] for reach in tiling.reach])
    samples = int((list(map(len, tiling.runs)) @ rays).max())
    samples = max(samples, tiling.thickness * len(tiling.views)) * tiling.views.cells[1]
    voxels = tiling.thickness * math.prod(tiling.grid.shape[1:])
    return len(tiling.scan.values) * peak_bytes(voxels, samples)


@dataclass(frozen=True, eq=False)
class _Coupled:
    """The solve for the result of this ``name``. ``near`` has the rays that meet its grid."""

    source: Tiles
    near: Window
    tiling: Tiling
    extension: Extension
    specimen: Specimen
    chosen: Chosen
    layout: Layout
    name: str

    def __call__(self) -> list[Array]:
        """As a task of the result's graph, which has to hold all the slabs."""
        with _client_of_this_task() as client:
            pool = self._pool(client)
            return pool.values(self._slabs(pool, None))

    def tasks(self, folder: Path | None) -> tuple[dict[object, object], list[object]]:
        """Solve now, from this process. Returns tasks that fetch the slabs, and their keys."""
        pool = self._pool(active_client())
        slabs = self._slabs(pool, folder)
        return graph_of(slabs)[0], [slab.key for slab in slabs]  # type: ignore[return-value]

    def _pool(self, client: "distributed.Client | None") -> Pool:
        import dask

        samples, voxels = self.tiling.sizes
        if client is not None or 2 * peak_bytes(voxels, samples) < available_memory():
            return Pool(client)
        return Pool(None, Path(dask.config.get("temporary-directory") or tempfile.gettempdir()))

    def _slabs(self, pool: Pool, folder: Path | None) -> list[Block]:
        tiling, layout = self.tiling, self.layout
        problem = ConeProblem(tiling, self.specimen, self.chosen, *self._data(pool))
        checkpoint = BlockCheckpoint(folder, self.name, pool)
        x = solve_in_stages(problem.stages, problem.objective, problem.start, checkpoint)
        pool.values([])

        below = self.extension.before[0]
        slabs = []
        for index, place in enumerate(places(len(layout))):
            core = range(below + layout.core(index).start, below + layout.core(index).stop)
            extent = widened(core, _REACH_OF_THE_BLUR, tiling.grid.shape[0])
            image = partial(_image, problem.model, self.chosen, self.extension, extent, core)
            slabs.append(later(image, *pieces(x.blocks, tiling.slabs, extent), at=place))
        return slabs

    def _data(self, pool: Pool) -> tuple[Scattered, Scattered]:
        """The line integrals and their weights, in tiles."""
        tiling, near, radius = self.tiling, self.near, self.extension.radius
        noise = Noise.from_parameters(self.chosen, ndim=1, exponential=True)
        tasks = dict(self.source.array.dask)
        bands = []
        for band, place in zip(tiling.bands, places(len(tiling.bands)), strict=True):
            rows = widened(band, COARSE_ROWS if radius else 0, near.height)
            window = Window(near.views, near.first + rows.start, len(rows))
            gather, keys = self.source.under(window, tiling.scan)
            load = partial(_band, gather, noise, tiling.vol_geom, radius, rows, band)
            bands.append(later(load, *(Block(key, tasks) for key in keys), at=place))
        values, weights = (
            Scattered(
                pool,
                (later(_tile, bands[band], kind, tiling.runs[run]) for run, band in tiling.tiles),
                tiling.sizes[0],
            )
            for kind in (0, 1)
        )
        return values, weights


def _as_far_as_rays_go(extension: Extension, vol_geom: Geometry, views: Views) -> Extension:
    """A sample of all rows may ask for slices that no ray through a short grid crosses."""
    (below, *before), (above, *after), _ = extension
    wide = extension._replace(before=(0, *before), after=(0, *after))
    lowest, highest = slices_beyond(read_grid(wide.grid(vol_geom)), views)
    return wide._replace(before=(min(below, lowest), *before), after=(min(above, highest), *after))


def _client_of_this_task() -> "contextlib.AbstractContextManager[distributed.Client | None]":
    """On a worker, this also frees the task's thread for the tasks that it waits for."""
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            distributed.get_worker()
            return distributed.worker_client()  # type: ignore[no-any-return]
    return contextlib.nullcontext()


def _band(
    gather: Gather,
    noise: Noise,
    vol_geom: Geometry,
    radius: float,
    rows: range,
    band: range,
    *tiles: Array,
) -> Array:
    """The values and the weights of a ``band`` of the ``rows`` that are gathered, stacked."""
    scan = weighted(gather(tiles), noise)
    if radius:
        scan = without_exterior(scan, vol_geom, radius)
    weights = np.isfinite(scan.values) * (np.float32(1) if scan.weights is None else scan.weights)
    return np.stack([cut(each, rows, band) for each in (np.nan_to_num(scan.values), weights)])


def _tile(band: Array, kind: int, views: range) -> Array:
    return band[kind, :, :, views.start : views.stop].copy()


def _image(
    model: ScanModel,
    chosen: Chosen,
    extension: Extension,
    extent: range,
    core: range,
    *parts: Array,
) -> Array:
    """A slab of the result, with any channels moved from first to last."""
    rows, columns = extension.window()[1:]
    image = cut(model.as_seen(joined(*parts), chosen), extent, core)[..., rows, columns]
    if is_bounded(model.bounds):
        image = np.clip(image, *model.bounds)
    return np.ascontiguousarray(image if image.ndim == 3 else np.moveaxis(image, 0, -1), np.float32)


def _one_of(index: int, solved: Sequence[Sequence[Array]]) -> Array:
    return solved[0][index]
