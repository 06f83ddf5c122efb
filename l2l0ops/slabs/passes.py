"""A wide cone, whose rays climb through so many slices that no slab could solve them all.

A slab then solves only a third of the climb. The share of the other slices is taken out of its
data, as the last pass over all slabs left them: a block Jacobi iteration, with the separable
surrogate of De Pierro (IEEE Transactions on Medical Imaging 14, 1995) to keep it from overshooting.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.slabs.layout import part_of, widened
from l2l0ops.slabs.rays import Rays, Slab
from l2l0ops.slabs.runner import Graph, Key
from l2l0ops.tomography.geometry.pairing import shadow
from l2l0ops.tomography.iterative.problem import Reconstruction
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.iterative.warm_start import warm_start
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tuning.schedule import trial_solution

#: After the warm start. Each takes the error of the slabs down by a factor of two or three.
PASSES = 3
_LEAST_MARGIN = 8
_OVERLAP_OF_A_START = 6
_LEAST_SHARE = 0.05

#: Gives a slab's problem, for the rays that it has gathered.
Pose = Callable[[Scan], Reconstruction]
#: Makes a slab's task from a function of the slab, its scan, its `Pose` and any further inputs.
Task = Callable[[Callable[..., Array], Slab], tuple[object, list[Key]]]


def narrowed(rays: Rays, slabs: Sequence[Slab]) -> list[Slab] | None:
    """Slabs for passes, over the whole grid of ``rays``; or None if they would save too little."""
    thickness = len(slabs[0].core)
    climb = max(len(slab.extent) - len(slab.core) for slab in slabs) // 2
    margin = max(climb // 3, thickness // 2, _LEAST_MARGIN)
    if climb <= 2 * margin:
        return None
    length = rays.shape[0]
    first, stop = slabs[0].core.start, slabs[-1].core.stop
    ends = {0, *range(first % thickness, stop, thickness), *range(stop, length, thickness), length}
    cores = itertools.starmap(range, itertools.pairwise(sorted(ends)))
    return [
        replace(rays.slab(core, margin), extent=widened(core, margin, length)) for core in cores
    ]


def in_passes(
    name: str, rays: Rays, slabs: Sequence[Slab], kept: Sequence[Slab], task: Task
) -> Graph:
    """A task for each slab in each pass. The last has only those that are ``kept``."""
    graph: Graph = {}
    for index, slab in enumerate(slabs):
        extent = widened(slab.core, _OVERLAP_OF_A_START, rays.shape[0])
        alone = Slab(slab.core, extent, extent, rays.window(extent, corners=True))
        graph[f"pass0-{name}", index] = task(_started, alone)
        near = [k for k, other in enumerate(slabs) if _common(other.core, slab.crossed)]
        places = [slabs[k].core for k in near]
        for number in range(1, PASSES + (slab in kept)):
            is_last = number == PASSES
            key = (name, kept.index(slab)) if is_last else (f"pass{number}-{name}", index)
            earlier = [(f"pass{number - 1}-{name}", k) for k in near]
            graph[key] = (*task(partial(_improved, rays, places, is_last), slab), earlier)
    return graph


def _started(slab: Slab, scan: Scan, pose: Pose) -> Array:
    problem = pose(scan)
    start = warm_start(problem.tomogram, problem.guess.strengthened(), problem.scales.contrast)
    return part_of(start, slab.extent, slab.core, -3)


def _improved(
    rays: Rays,
    places: Sequence[range],
    is_last: bool,
    slab: Slab,
    scan: Scan,
    pose: Pose,
    cores: Sequence[Array | None],
) -> Array:
    """A slab's core, after the last pass left these ``cores`` at these ``places``."""
    channels = () if scan.channel is None else (len(scan.values),)

    def earlier(slices: range) -> Array:
        values = np.zeros((*channels, len(slices), *rays.shape[1:]), np.float32)
        for core, place in zip(cores, places, strict=True):
            if core is not None and (both := _common(place, slices)):
                inner = slice(both.start - slices.start, both.stop - slices.start)
                values[..., inner, :, :] = part_of(core, place, both, -3)
        return values

    problem = pose(_own_share(scan, rays, slab, earlier))
    chosen = problem.guess.strengthened()
    x = trial_solution(problem.model, chosen, earlier(slab.extent), problem.effort(chosen))
    if is_last:
        return slab.result(problem.image(x, chosen))
    return part_of(x, slab.extent, slab.core, -3)


def _own_share(scan: Scan, rays: Rays, slab: Slab, earlier: Callable[[range], Array]) -> Scan:
    """The scan with the share of all other slices taken out.

    Every slab along a ray would explain all of its residual, and together they would overshoot.
    So a slab that holds the part f of a ray is asked for f of the residual, with a weight of 1/f.
    That majorises the whole data term, and has the same gradient.
    """
    tomogram = Tomogram(scan, rays.grid_of(slab.extent))
    start = earlier(slab.extent)
    own = tomogram.projected(start)
    inside = tomogram.projected(np.ones_like(start))
    residual = scan.values - own
    length = inside.copy()
    below = range(slab.crossed.start, slab.extent.start)
    above = range(slab.extent.stop, slab.crossed.stop)
    step = len(slab.extent)
    for run in (
        side[at : at + step] for side in (below, above) for at in range(0, len(side), step)
    ):
        other = Tomogram(scan, rays.grid_of(run))
        if _is_seen(other):
            values = earlier(run)
            residual -= other.projected(values)
            length += other.projected(np.ones_like(values))
    share = np.divide(inside, length, out=np.ones_like(inside), where=length > 0)
    share = share.clip(_LEAST_SHARE, 1, out=share)
    weights = np.divide(1 if scan.weights is None else scan.weights, share, dtype=np.float32)
    return replace(scan, values=own + share * residual, weights=weights)


def _is_seen(tomogram: Tomogram) -> bool:
    views = tomogram.views
    low, high = shadow(tomogram.grid, views)
    return bool(((high > 0) & (low < np.array(views.cells) - 1)).all(axis=1).any())


def _common(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))
