"""Whether an input goes in slabs, and the check before one is loaded whole."""

import logging
from typing import Any

from l2l0ops._memory import require_memory
from l2l0ops.tuning.samples import is_labelled


def is_chunked(data: Any) -> bool:
    """Whether ``data`` is xarray's, and backed by Dask."""
    return is_labelled(data) and data.__dask_graph__() is not None


def is_lazy(data: Any) -> bool:
    """Whether any values have yet to be computed, or read from a file."""
    if not is_labelled(data):
        return hasattr(data, "__dask_graph__")
    arrays = [data] if hasattr(data, "shape") else data.data_vars.values()
    return not all(array.variable._in_memory for array in arrays)


def keyword_obstacle(checkpoint: Any, full_output: bool, start: object = None) -> str | None:
    """Why the keywords that all recipes share rule out slabs, if they do."""
    if start is not None:
        return "a start holds the whole"
    if full_output:
        return "full_output describes one solve of the whole"
    return None if checkpoint is None else "a checkpoint holds one solve of the whole"


def goes_in_slabs(data: Any, obstacle: str | None, nbytes: float, what: str) -> bool:
    """Decide for lazy ``data``. If it must be loaded, first check that ``nbytes`` are there."""
    if obstacle is None and is_chunked(data):
        return True
    advice = (
        "solve it in slabs, with -o NAME.zarr on the command line, or as a Dask-backed DataArray "
        "such as volume.chunk(z=32) or scan.chunk(row=32)"
    )
    if obstacle is not None:
        advice = f"it cannot go in slabs, since {obstacle}. Crop or bin it (a scan: --rows, --bin)"
    require_memory(nbytes, what=what, advice=advice)
    if is_chunked(data):
        logging.getLogger("l2l0ops").warning("Solving in memory, not in slabs, since %s", obstacle)
    return False
