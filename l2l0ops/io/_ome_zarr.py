"""OME-Zarr: the description by which viewers open a store, and other programs' stores."""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from l2l0ops._validation import import_extra
from l2l0ops.io._contents import Frames, ImageContents, ScanContents
from l2l0ops.io._coordinates import restore_coords, stored_grid
from l2l0ops.io._errors import ContentError
from l2l0ops.io._units import millimetres_in, seconds_in

#: The array of a colour image with its channels before space, as OME demands.
VIEWERS_COPY = "channels_first"

_VERSION = "0.5"
_OME_ORDER = ("time", "channel", "z", "y", "x")
_KINDS = {"time": "time", "channel": "channel"}
_LETTERS = {"t": "time", "c": "channel"}
_OLD_AXES = ("t", "c", "z", "y", "x")  # Before version 0.3, always these.


def viewers_dims(image: xr.DataArray) -> list[str]:
    return [dim for dim in _OME_ORDER if dim in image.dims]


def description(image: xr.DataArray, array: str) -> dict[str, Any]:
    """Return the group's attribute ``ome``, for an ``array`` with the image's `viewers_dims`."""
    grid = stored_grid(image)
    axes = []
    steps = []
    starts = []
    for dim in viewers_dims(image):
        axis = {"name": dim, "type": _KINDS.get(dim, "space")}
        # Viewers draw rows downwards and take no negative step, so a falling axis is negated.
        sign = math.copysign(1, grid[dim]["step"]) if dim in grid else 1
        unit, scale = ("second", 1.0) if dim == "time" else ("micrometer", 1000.0)
        axes.append(axis | {"unit": unit} if dim in grid else axis)
        steps.append(sign * scale * grid[dim]["step"] if dim in grid else 1.0)
        starts.append(sign * scale * grid[dim]["start"] if dim in grid else 0.0)
    placing = [{"type": "scale", "scale": steps}, {"type": "translation", "translation": starts}]
    datasets = [{"path": array, "coordinateTransformations": placing}]
    return {"version": _VERSION, "multiscales": [{"axes": axes, "datasets": datasets}]}


def is_foreign(path: Path) -> bool:
    """Whether a store is OME-Zarr without our own labels, which say more."""
    attrs = _group_attrs(path)
    return "l2l0ops_store" not in attrs and bool(
        {"multiscales", "plate", "well", "bioformats2raw.layout"} & attrs.get("ome", attrs).keys()
    )


def image(path: Path) -> ImageContents:
    """Read the finest level."""
    attrs = _group_attrs(path)
    scales = attrs.get("ome", attrs).get("multiscales")
    if not scales:
        inner = (
            file.parent for depth in range(1, 4) for file in sorted(path.glob("*/" * depth + "*"))
        )
        example = next((each for each in inner if "multiscales" in str(_group_attrs(each))), path)
        raise ContentError(f"is a plate or a set of images; name the folder of one, as {example}")
    level = scales[0]["datasets"][0]
    array = _Array.at(path / level["path"])
    axes = [
        axis if isinstance(axis, Mapping) else {"name": axis}
        for axis in scales[0].get("axes", _OLD_AXES)
    ]
    dims = [_dim(axis) for axis in axes]
    if len(dims) != len(array.shape) or len(set(dims) & set(_OME_ORDER)) < len(dims):
        raise ContentError(f"has the axes {dims} for shape {array.shape}; save it as t, c, z, y, x")
    steps = np.ones(len(dims))
    starts = np.zeros(len(dims))
    key = "coordinateTransformations"
    for change in (*level.get(key, ()), *scales[0].get(key, ())):
        steps = steps * change.get("scale", 1)
        starts = starts * change.get("scale", 1) + change.get("translation", 0)
    grid = {}
    sizes = {d: n for d, n in zip(dims, array.shape, strict=True) if n > 1 or d in ("y", "x")}
    for dim, axis, start, step in zip(dims, axes, starts, steps, strict=True):
        unit = (seconds_in if dim == "time" else millimetres_in)(axis.get("unit"))
        if unit and dim in sizes:
            grid[dim] = {"start": start * unit, "step": step * unit, "count": sizes[dim]}
    names = tuple(dim if dim in sizes else f"single {dim}" for dim in dims)
    return ImageContents(array, names, restore_coords(sizes, grid))


def scan(path: Path) -> ScanContents:
    """Take the planes of a stack as projections."""
    found = image(path)
    if len(found.stored.shape) > 3:
        raise ContentError(f"has the shape {found.stored.shape}; save the projections in 3D")
    return ScanContents(Frames(found.stored), paged=True)


def _dim(axis: Mapping[str, str]) -> str:
    name = axis["name"].lower()
    return _KINDS.get(axis.get("type", "")) or _LETTERS.get(name, name)


def _group_attrs(path: Path) -> dict[str, Any]:
    if (path / "zarr.json").is_file():
        return dict(json.loads((path / "zarr.json").read_bytes()).get("attributes", {}))
    return json.loads((path / ".zattrs").read_bytes()) if (path / ".zattrs").is_file() else {}


@dataclasses.dataclass(frozen=True)
class _Array:
    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @classmethod
    def at(cls, path: Path) -> "_Array":
        zarr = import_extra("zarr", extra="distributed", purpose="Reading a Zarr store")
        array = zarr.open_array(path, mode="r")
        return cls(path, array.shape, array.dtype)

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        zarr = import_extra("zarr", extra="distributed", purpose="Reading a Zarr store")
        return np.asarray(zarr.open_array(self.path, mode="r")[key])
