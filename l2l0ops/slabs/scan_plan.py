"""The tasks that reconstruct a stack's slabs, once its sample has been examined."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.slabs.layout import OVERLAP
from l2l0ops.slabs.rays import Geometry, Rays, Slab
from l2l0ops.slabs.runner import Attrs, Graph, Plan, on_one_thread
from l2l0ops.slabs.sampling import Reader
from l2l0ops.slabs.tiles import Gather, Tiles
from l2l0ops.slabs.volume import Volume
from l2l0ops.tomography.iterative.field import ScanLabels
from l2l0ops.tomography.iterative.problem import Reconstruction, reconstruction_problem
from l2l0ops.tomography.iterative.specimen import Specimen
from l2l0ops.tomography.iterative.truncation import Extension
from l2l0ops.tomography.iterative.warm_start import is_dense_geometry
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tuning.choice import solve_as_given
from l2l0ops.tuning.memory import peak_bytes
from l2l0ops.tuning.parameters import Parameters

# Many views hold each slice in place, so the pull of a cut halves with each slice. After three it
# is under a tenth of the image's own error, down to 300 photons.
_DENSE_OVERLAP = 3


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
        slabs = slabs_of(wide, slices, layout.thickness)
        channels = () if whole.channel is None else (len(whole.values),)
        pose = partial(
            reconstruction_problem, given=parameters, specimen=self.specimen, extension=margins
        )

        def graph(name: str) -> Graph:
            tasks: Graph = {}
            for index, slab in enumerate(slabs):
                gather, keys = self.tiles.under(slab.window, whole)
                own = partial(pose, field=tall.grid_of(slab.extent))
                tasks[name, index] = partial(on_one_thread, _solved, slab, gather, own), keys
            return tasks

        zeros = dask.array.zeros((*channels, *seen.shape), dtype=np.float32)
        voxels = len(whole.values) * sum(wide.sizes(each.extent, each.window)[0] for each in slabs)
        tiles = [self.tiles.bytes_under(slab.window) for slab in slabs]
        return Plan(
            layout=replace(layout, overlap=max(slab.overlap for slab in slabs)),
            labels=ScanLabels(self.volume.data, whole, self.vol_geom).present(zeros, parameters),
            graph=graph,
            sources=[self.tiles.array],
            slab_bytes=max(slab_bytes(wide, whole, slab) for slab in slabs) + max(tiles),
            unknowns=voxels,
            prepared=self.volume.data.size,
            empty=[index for index, slab in enumerate(slabs) if self._is_masked(slab)],
            notes={"margin": margins.before[-1]},
        )

    def _is_masked(self, slab: Slab) -> bool:
        return not self.used[slab.window.rows].any()


def slabs_of(rays: Rays, slices: range, thickness: int) -> list[Slab]:
    """The slabs that it takes to give these ``slices``."""
    is_dense = is_dense_geometry(*rays.pair, thickness * math.prod(rays.shape[1:]))
    overlap = _DENSE_OVERLAP if is_dense else OVERLAP
    firsts = range(0, len(slices), thickness)
    return [rays.slab(slices[first:][:thickness], overlap) for first in firsts]


def slab_bytes(rays: Rays, whole: Scan, slab: Slab) -> int:
    return len(whole.values) * peak_bytes(*rays.sizes(slab.extent, slab.window))


def _along_and_across(extension: Extension) -> tuple[int, int, Extension]:
    """The slices to add below and above, and the rest of an extension, which each slab gets."""
    if len(extension.before) == 2:
        return 0, 0, extension
    (below, *before), (above, *after), _ = extension
    return below, above, extension._replace(before=(0, *before), after=(0, *after))


def _solved(
    slab: Slab, gather: Gather, pose: Callable[[Scan], Reconstruction], tiles: Sequence[Array]
) -> Array | None:
    if np.isnan((scan := gather(tiles)).values).all():
        return None
    return slab.result(solve_as_given(pose(scan)))
