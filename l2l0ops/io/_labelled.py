"""Find a scan or an image in xarray's labelled data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from l2l0ops.io import _attributes, _named, _store
from l2l0ops.io._contents import Frames, ImageContents, ScanContents, find_name, main_array
from l2l0ops.io._coordinates import SLICE_OFFSETS, spacing
from l2l0ops.io._errors import HoldsScanError
from l2l0ops.io._image_axes import image_dims
from l2l0ops.io._lazy import Stored
from l2l0ops.io._scan_axes import axes_from_labels
from l2l0ops.io._units import angle_unit_in, millimetres_in
from l2l0ops.io._view_labels import DETECTOR_MOTION, SAMPLE_MOTION

#: Gives a handle on a variable that outlives the dataset's open file.
Handle = Callable[[xr.DataArray], Stored]


def scan(dataset: xr.Dataset, stored: Handle) -> ScanContents:
    """Return a scan or a sinogram, with its axes found by their names."""
    data = dataset[main_array("projections", _shapes(dataset))]
    axes = axes_from_labels(data.dims)
    contents = ScanContents(Frames(stored(data), axes), attrs=_attrs(dataset, data))
    labels = dict(zip(data.dims, axes or (), strict=False))
    for role in ("flats", "darks"):
        if name := find_name(role, _shapes(dataset)):
            frames = dataset[name]
            order = tuple(labels.get(dim, "angle") for dim in frames.dims)
            known = axes and len(set(order)) == len(order)
            setattr(contents, role, Frames(stored(frames), order if known else None))
    coords = {axis: data[dim] for dim, axis in labels.items() if dim in data.coords}
    name = _named.angles_name([str(name) for name in dataset.variables])
    if (angles := dataset[name] if name else coords.get("angle")) is not None:
        contents.angles = angles.to_numpy()
        contents.angle_unit = angle_unit_in(angles.attrs.get("units", angles.name))
    for label in {*SAMPLE_MOTION, *DETECTOR_MOTION} & dataset.variables.keys():
        contents.motion[str(label)] = dataset[label].to_numpy().astype(np.float64).ravel()
    if {"frame_number", "flat_number"} <= dataset.variables.keys():
        contents.frame_numbers = dataset["frame_number"].to_numpy().ravel()
        contents.flat_numbers = dataset["flat_number"].to_numpy().ravel()
    for axis, size in (("row", "cell_height"), ("column", "cell_width")):
        if (coord := coords.get(axis)) is None:
            continue
        if millimetres_in(coord.attrs.get("units")):
            contents.attrs.setdefault(size, abs(spacing(coord) or 0) or None)
        elif coord.name == axis:
            contents.coords[axis] = coord.to_numpy()
    return contents


def image(dataset: xr.Dataset, stored: Handle) -> ImageContents:
    """Return the variable ``image``, or the only one that could be an image."""
    data = dataset[main_array("image", _shapes(dataset))]
    if "angle" in (axes_from_labels(data.dims) or data.dims):
        raise HoldsScanError
    dims = tuple(map(str, data.dims))
    names = dict(zip(dims, image_dims(dims), strict=True))
    coords = {
        names[dim]: (names[dim], data[dim].to_numpy(), _attributes.from_netcdf(data[dim].attrs))
        for dim in dims
        if dim in data.coords
    }
    for name in SLICE_OFFSETS.values():
        if name in data.coords and data[name].dims == ("z",):
            coords[name] = ("z", data[name].to_numpy(), _attributes.from_netcdf(data[name].attrs))
    axes = tuple(names.values())
    return ImageContents(stored(data), axes, coords, _attrs(dataset, data))


def _shapes(dataset: xr.Dataset) -> dict[str, tuple[int, ...]]:
    return {str(name): variable.shape for name, variable in dataset.data_vars.items()}


def _attrs(dataset: xr.Dataset, data: xr.DataArray) -> dict[str, Any]:
    attrs = _attributes.from_netcdf(dataset.attrs)
    if attrs.pop(_store.RECORD_KEY, None):  # These describe the store, and not its image.
        attrs.pop("complete", None)
        attrs.pop("ome", None)
    return attrs | _attributes.from_netcdf(data.attrs)
