"""Whether an input goes in slabs, and the check before one is loaded whole."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from l2l0ops._memory import require_memory
from l2l0ops.tuning.memory import peak_bytes
from l2l0ops.tuning.samples import is_labelled

PERIODIC_OBSTACLE = "a periodic blur joins the two ends"
SEGMENT_OBSTACLE = "a region may reach through all of them"


def is_chunked(data: Any) -> bool:
    """Whether ``data`` is xarray's, and backed by Dask."""
    return is_labelled(data) and data.__dask_graph__() is not None


def is_lazy(data: Any) -> bool:
    """Whether any values have yet to be computed, or read from a file."""
    if not is_labelled(data):
        return hasattr(data, "__dask_graph__")
    arrays = [data] if hasattr(data, "shape") else data.data_vars.values()
    return not all(array.variable._in_memory for array in arrays)


def frames_of(scan: Any) -> Any:
    """The projections of a scan, or a sinogram itself."""
    return scan if hasattr(scan, "shape") else scan.get("projections")


def crosses_slices(scan: Any) -> bool:
    """Whether the labels of a scan or sinogram say that a detector row sees several slices."""
    # Here, so that the recipes for images load no tomography.
    from l2l0ops.tomography.preprocessing.motion import is_moving

    attrs = {**frames_of(scan).attrs, **scan.attrs}
    leans = attrs.get("axis_tilt") or attrs.get("axis_roll")
    return bool(attrs.get("beam") == "cone" or leans or is_moving(scan))


def keyword_obstacle(checkpoint: object, full_output: bool, start: object) -> str | None:
    """Why the keywords that all recipes share rule out slabs, if they do."""
    if start is not None:
        return "a start holds the whole"
    if full_output:
        return "full_output describes one solve of the whole"
    return None if checkpoint is None else "a checkpoint holds one solve of the whole"


def scan_obstacle(
    scan: Any,
    geometry: object = None,
    grid: object = None,
    support: object = None,
    *,
    has_materials: bool = False,
    has_denoiser: bool = False,
) -> str | None:
    """Why a scan, or these arguments of `reconstruct`, rule out slabs, if they do."""
    if not is_labelled(scan) or frames_of(scan) is None:
        return None
    is_3d = isinstance(geometry, Mapping) and "DetectorRowCount" in geometry
    is_cone = is_3d or (geometry is None and crosses_slices(scan))
    if scan.sizes.get("row", 1) == 1:
        return "it has one row"
    if not is_cone and (geometry is not None or isinstance(grid, Mapping)):
        return "it has its own geometry or grid"
    if np.ndim(support) == 3:  # type: ignore[arg-type]
        return "its support is a volume"
    if is_cone and (has_materials or support is not None):
        return "slabs of a cone beam take no materials and no support"
    if is_cone and has_denoiser:
        return "a denoiser needs a cone beam's whole volume"
    return None


def image_in_slabs(image: Any, obstacle: str | None) -> bool:
    """Whether to call `restore_in_slabs`. A lazy image that must be loaded has to fit."""
    if not is_lazy(image) or not hasattr(image, "shape"):
        return False
    size = math.prod(image.shape)
    nbytes = image.nbytes + peak_bytes(size, 0, float_size(image.dtype))
    return _goes_in_slabs(image, obstacle, nbytes, f"An image of shape {image.shape}")


def scan_in_slabs(scan: Any, obstacle: str | None) -> bool:
    """Whether to call `reconstruct_in_slabs`. A lazy scan that must be loaded has to fit."""
    frames = frames_of(scan) if is_lazy(scan) else None
    if not getattr(frames, "shape", ()) or frames is None or not frames.size:
        return False
    sizes = frames.sizes if is_labelled(frames) else {}
    views, columns = sizes.get("angle", frames.shape[0]), sizes.get("column", frames.shape[-1])
    nbytes = frames.nbytes + peak_bytes(frames.size // views * columns, frames.size)
    return _goes_in_slabs(scan, obstacle, nbytes, f"Reconstructing a scan of shape {frames.shape}")


def float_size(dtype: np.dtype[Any]) -> int:
    """The bytes of the floating-point type in which such values are solved."""
    return np.result_type(dtype, np.float32).itemsize


def _goes_in_slabs(data: Any, obstacle: str | None, nbytes: float, what: str) -> bool:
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
