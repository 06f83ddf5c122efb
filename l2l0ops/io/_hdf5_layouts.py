"""Which convention an HDF5 file follows, and files that follow none."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from l2l0ops.io import _named
from l2l0ops.io._contents import USUAL_NAMES, ImageContents, ScanContents
from l2l0ops.io._errors import ContentError
from l2l0ops.io._h5py import h5py, is_hdf5
from l2l0ops.io._hdf5 import calibrated_array, follow, groups, units
from l2l0ops.io._units import angle_unit_in


def layout(path: Path) -> str | None:
    """Return the convention that an HDF5 file follows, or None for any other file."""
    if not is_hdf5(path):
        return None
    with h5py.File(path, "r") as file:
        if "exchange" in file:
            return "Data Exchange"
        if any(groups(file, "NXentry")):
            return "NeXus"
        # Damaged attributes must fail here: in h5netcdf they also print a traceback.
        attrs = dict(file["/"].attrs)
        labelled = any("DIMENSION_LIST" in array.attrs for array in _datasets(file).values())
        return "netCDF" if labelled or "_NCProperties" in attrs else "HDF5"


def is_array(path: Path, part: str) -> bool:
    with h5py.File(path, "r") as file:
        return isinstance(file.get(part), h5py.Dataset)


def _datasets(group: h5py.Group) -> dict[str, h5py.Dataset]:
    children = {name: group.get(name) for name in group}
    return {name: child for name, child in children.items() if isinstance(child, h5py.Dataset)}


def _plain_arrays(node: h5py.Group | h5py.Dataset) -> dict[str, Any]:
    if isinstance(node, h5py.Dataset):
        return {"data": calibrated_array(node)}
    for name in node:
        if any(name.lower() in names for names in USUAL_NAMES.values()):
            follow(node, name)
    arrays = {
        name: calibrated_array(dataset) if dataset.ndim else np.asarray(dataset[()])
        for name, dataset in _datasets(node).items()
        if dataset.size and (dataset.dtype.kind in "biuf" or not dataset.ndim)
    }
    if not any(len(array.shape) > 1 for array in arrays.values()):
        deeper = node.visititems(
            lambda _, each: each.name if len(getattr(each, "shape", None) or ()) > 1 else None
        )
        if deeper:
            example = f"{Path(node.file.filename).name}::{deeper}"
            raise ContentError(f"has no array at {node.name}; name one, as in '{example}'")
    return arrays


def _node(file: h5py.File, part: str | None) -> h5py.Group | h5py.Dataset:
    node = follow(file, part or "")
    if node is None:
        raise ContentError(f"has nothing at {part}; its root holds {', '.join(list(file)[:8])}")
    return node


def plain_scan(path: Path, part: str | None = None) -> ScanContents:
    """Read arrays with the usual names from a group, by default the root; or one array."""
    with h5py.File(path, "r") as file:
        node = _node(file, part)
        arrays = _plain_arrays(node)
        scan = _named.scan(arrays)
        if name := _named.angles_name(arrays):
            scan.angle_unit = angle_unit_in(units(node[name])) or scan.angle_unit
    return scan


def plain_image(path: Path, part: str | None = None) -> ImageContents:
    """Read the image in a group, by default the root; or one array."""
    with h5py.File(path, "r") as file:
        return _named.image(_plain_arrays(_node(file, part)))
