"""The tasks that reconstruct a scan's slabs, once its sample has been examined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.slabs import passes
from l2l0ops.slabs.rays import Geometry, Rays, Slab
from l2l0ops.slabs.runner import Attrs, Graph, Key, Plan, on_one_thread
from l2l0ops.slabs.sampling import Reader
from l2l0ops.slabs.tiles import Gather, Tiles
from l2l0ops.slabs.volume import Volume
from l2l0ops.tomography.iterative.field import ScanLabels
from l2l0ops.tomography.iterative.problem import reconstruction_problem
from l2l0ops.tomography.iterative.specimen import Specimen
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.iterative.truncation import Extension
from l2l0ops.tomography.iterative.warm_start import is_dense
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tuning.choice import solve_as_given
from l2l0ops.tuning.memory import peak_bytes
from l2l0ops.tuning.parameters import Parameters


@dataclass(frozen=True, eq=False)
class ScanSlabs:
    """A lazy scan, and all that its slabs share but their parameters.

    Attributes
    ----------
    whole
        The geometry of all rows and the sample's findings, without samples.
    vol_geom, extension
        The result's grid, and what it needs in order to hold the object.
    used
        For each row, the number of samples.
    """

    volume: Volume
    reader: Reader
    tiles: Tiles
    whole: Scan
    vol_geom: Geometry
    specimen: Specimen
    extension: Extension
    used: Array

    def plan(self, parameters: Parameters, recorded: Attrs) -> Plan:
        import dask.array

        whole = self.reader.as_recorded(self.whole, recorded)
        seen = Rays(self.vol_geom, whole.proj_geom, self.reader.rows)
        below, above, margins = _along_and_across(self.extension)
        tall = seen.lengthened(below, above)
        wide = replace(seen, vol_geom=self.extension.grid(self.vol_geom))
        layout = replace(self.volume.layout, length=seen.shape[0])
        slices = range(below, below + layout.length)
        slabs, has_passes = slabs_of(wide, whole, slices, layout.thickness, bool(margins.radius))
        kept = [slab for slab in slabs if slab.core.start in slices]
        channels = () if whole.channel is None else (len(whole.values),)
        given = parameters
        if _is_dense_cone(wide, whole):
            # Few rays see the slices at a slab's ends. They settle slowly, and are thrown away.
            given = replace(given, effort=(given.effort or 1) / 2)
        pose = partial(
            reconstruction_problem, given=given, specimen=self.specimen, extension=margins
        )

        def task(solve: Callable[..., Array | None], slab: Slab) -> tuple[object, list[Key]]:
            gather, keys = self.tiles.under(slab.window, whole)
            own = partial(pose, field=tall.grid_of(slab.extent))
            return partial(on_one_thread, _run, solve, slab, gather, own), keys

        def graph(name: str) -> Graph:
            tasks: Graph = {(name, index): task(_solved, slab) for index, slab in enumerate(kept)}
            if has_passes:
                tasks = passes.in_passes(name, wide, slabs, kept, task)
            for index, slab in enumerate(kept):
                if not len(slab.window.views):  # No ray meets it.
                    shape = (len(slab.core), *seen.shape[1:], *channels)
                    tasks[name, index] = (partial(np.zeros, shape),)
            return tasks

        zeros = dask.array.zeros((*channels, *seen.shape), dtype=np.float32)
        count = passes.PASSES if has_passes else 1
        voxels = len(whole.values) * sum(wide.sizes(each.extent, each.window)[0] for each in slabs)
        tiles = [self.tiles.bytes_under(slab.window) for slab in slabs]
        return Plan(
            layout=replace(layout, overlap=max(slab.overlap for slab in kept)),
            labels=ScanLabels(self.volume.data, whole, self.vol_geom).present(zeros, parameters),
            graph=graph,
            sources=[self.tiles.array],
            slab_bytes=max(slab_bytes(wide, whole, slab) for slab in slabs) + max(tiles),
            unknowns=voxels * (1 + count) / 2,  # A later pass is half as long as the first.
            prepared=self.volume.data.size,
            empty=[index for index, slab in enumerate(kept) if self._is_masked(slab)],
            notes={"margin": margins.before[-1], "passes": count},
        )

    def _is_masked(self, slab: Slab) -> bool:
        return bool(len(slab.window.views)) and not self.used[slab.window.rows].any()


def slabs_of(
    rays: Rays, whole: Scan, slices: range, thickness: int, has_exterior: bool = False
) -> tuple[list[Slab], bool]:
    """The slabs that it takes to give these ``slices``, and whether they go in passes."""
    slabs = [rays.slab(slices[first:][:thickness]) for first in range(0, len(slices), thickness)]
    # Passes begin with a warm start, which only a dense scan has.
    if has_exterior or not _is_dense_cone(rays, whole):
        return slabs, False
    narrow = passes.narrowed(rays, slabs)
    return narrow or slabs, narrow is not None


def slab_bytes(rays: Rays, whole: Scan, slab: Slab) -> int:
    voxels, samples = rays.sizes(slab.extent, slab.window)
    last_pass = rays.sizes(slab.crossed, slab.window)[0] * (slab.crossed != slab.extent)
    return len(whole.values) * (peak_bytes(voxels, samples) + 4 * last_pass)


def _is_dense_cone(rays: Rays, whole: Scan) -> bool:
    return not rays.is_stack and is_dense(Tomogram(whole, rays.vol_geom))


def _along_and_across(extension: Extension) -> tuple[int, int, Extension]:
    """The slices to add below and above, and the rest of an extension, which each slab gets."""
    if len(extension.before) == 2:
        return 0, 0, extension
    (below, *before), (above, *after), _ = extension
    return below, above, extension._replace(before=(0, *before), after=(0, *after))


def _run(
    solve: Callable[..., Array | None],
    slab: Slab,
    gather: Gather,
    pose: passes.Pose,
    tiles: Sequence[Array],
    *earlier: object,
) -> Array | None:
    if not tiles or np.isnan((scan := gather(tiles)).values).all():
        return None
    return solve(slab, scan, pose, *earlier)


def _solved(slab: Slab, scan: Scan, pose: passes.Pose) -> Array:
    return slab.result(solve_as_given(pose(scan)))
