"""Which slices and rays each slab of a cone beam works on.

The rays through a slab climb through other slices too. If those are few, or the orbit has no FDK,
the slab solves for all of them at once and keeps its own. Otherwise it solves a third of that
climb, and the share of the rest is taken out of the data, as the last pass left it.
"""

import itertools
from dataclasses import dataclass
from typing import Any

from l2l0ops.slabs.layout import Layout
from l2l0ops.tomography.coverage import crossed_slices
from l2l0ops.tomography.geometry import Views, Voxels, read_pair
from l2l0ops.tomography.slabbing import Window

# Slices on either side whose rays a slab takes too, since the penalty ties neighbours together.
_OVERLAP = 2
_LEAST_MARGIN = 8
#: After the warm start. Each takes the error of the slabs down by a factor of two or three.
PASSES = 3


@dataclass(frozen=True, eq=False)
class Slab:
    """It gives the slices ``core``, solves ``extent``, and its rays cross ``crossed``."""

    core: range
    extent: range
    crossed: range
    window: Window


def cores_of(layout: Layout, before: int, after: int) -> list[range]:
    """The slabs of ``layout``, in a grid that has more slices before and after, with their own."""
    step = layout.thickness
    ends = {*range(before, 0, -step), 0, before + layout.length + after}
    ends |= {*range(before, before + layout.length, step)}
    ends |= {*range(before + layout.length, before + layout.length + after, step)}
    return [range(*pair) for pair in itertools.pairwise(sorted(ends))]


def slabs_of(
    vol_geom: dict[str, Any], proj_geom: dict[str, Any], cores: list[range], *, may_share: bool
) -> list[Slab]:
    """``may_share`` says that a warm start can give the share of the slices outside a slab."""
    grid, views = read_pair(vol_geom, proj_geom)
    whole = [slab_of(grid, views, core) for core in cores]
    climb = max(len(slab.extent) - len(slab.core) for slab in whole) // 2
    margin = max(climb // 3, max(map(len, cores)) // 2, _LEAST_MARGIN)
    if not may_share or climb <= 2 * margin:
        return whole
    return [slab_of(grid, views, core, margin) for core in cores]


def slab_of(grid: Voxels, views: Views, core: range, margin: int | None = None) -> Slab:
    """The slab that solves a ``margin`` on either side, or else all that its rays cross."""

    def within(first: int, stop: int) -> range:
        return range(max(first, 0), min(stop, grid.shape[0]))

    overlap = margin or _OVERLAP
    seen = within(core.start - overlap, core.stop + overlap)
    window = Window.onto(grid, views, seen, corners=False)
    if not len(window.views):
        return Slab(core, core, core, window)
    reach = crossed_slices(grid, window.cut(views), range(window.height))
    crossed = within(min(reach.start, seen.start), max(reach.stop, seen.stop))
    return Slab(core, seen if margin else crossed, crossed, window)
