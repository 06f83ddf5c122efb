"""A Dask array from tasks that each need several tiles of a scan."""

from typing import Any

import numpy as np

from l2l0ops.slabs.layout import Layout
from l2l0ops.slabs.tiles import Key, Tiles

#: Each task is a function, and then lists of the keys whose results it takes.
Graph = dict[Key, tuple[object, ...]]


def as_array(graph: Graph, name: str, tiles: Tiles, layout: Layout, shape: tuple[int, ...]) -> Any:
    """The Dask array whose slab ``k`` is the task ``(name, k)``."""
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    zeros = (0,) * (len(shape) - 1)
    tasks: Any = {(*key, *zeros) if key[0] == name else key: task for key, task in graph.items()}
    layers = HighLevelGraph.from_collections(name, tasks, dependencies=[tiles.array])
    thicknesses = tuple(len(layout.core(slab)) for slab in range(len(layout)))
    chunks = (thicknesses, *((length,) for length in shape[1:]))
    return dask.array.Array(layers, name, chunks, meta=np.empty((0,) * len(shape), np.float32))
