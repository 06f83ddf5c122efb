"""Labelled arrays, through xarray: netCDF files and Zarr stores."""

import contextlib
import dataclasses
import io
import sys
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops._validation import import_extra
from l2l0ops.io import _attributes, _named, _store
from l2l0ops.io._contents import (
    Frames,
    ImageContents,
    ScanContents,
    find_name,
    main_array,
)
from l2l0ops.io._coordinates import spacing
from l2l0ops.io._errors import ContentError, HoldsScanError
from l2l0ops.io._image_axes import image_dims
from l2l0ops.io._lazy import Stored, check_array
from l2l0ops.io._scan_axes import axes_from_labels
from l2l0ops.io._units import angle_unit_in, millimetres_in
from l2l0ops.io._view_labels import DETECTOR_MOTION, SAMPLE_MOTION


def scan(path: Path) -> ScanContents:
    """Read a scan or a sinogram that xarray saved, with its axes found by their names."""
    if (array := _bare_zarr_array(path)) is not None:
        return ScanContents(Frames(array))
    with _open(path) as dataset:
        data = dataset[main_array("projections", _shapes(dataset))]
        axes = axes_from_labels(data.dims)
        contents = ScanContents(Frames(_stored(path, data), axes), attrs=_attrs(dataset, data))
        labels = dict(zip(data.dims, axes or (), strict=False))
        for role in ("flats", "darks"):
            if name := find_name(role, _shapes(dataset)):
                frames = dataset[name]
                order = tuple(labels.get(dim, "angle") for dim in frames.dims)
                known = axes and len(set(order)) == len(order)
                setattr(contents, role, Frames(_stored(path, frames), order if known else None))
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


def image(path: Path) -> ImageContents:
    """Read the variable ``image``, or the only one that could be an image."""
    if (array := _bare_zarr_array(path)) is not None:
        return ImageContents(array)
    with _open(path) as dataset:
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
        axes = tuple(names.values())
        return ImageContents(_stored(path, data), axes, coords, _attrs(dataset, data))


def write(path: Path, dataset: xr.Dataset) -> None:
    """Write ``dataset``, with the attrs of its image repeated as the file's own."""
    dataset = dataset.drop_encoding()
    for variable in dataset.variables.values():
        variable.attrs = _attributes.to_netcdf(variable.attrs)
    dataset.attrs = {**dataset["image"].attrs, _attributes.VERSION_KEY: _attributes.FORMAT_VERSION}
    # HDF5 cannot recover from a failed write, and may crash when it closes the file.
    # So it writes to memory, and only Python meets a full disk.
    require_memory(dataset.nbytes, what="writing netCDF", advice="write .npy or .tif instead")
    buffer = io.BytesIO()
    encoding = {name: {"_FillValue": None} for name in dataset.coords}
    # Beside a Dask cluster, xarray would ask it for a lock on the buffer, which fails.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else contextlib.nullcontext():
        dataset.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)  # type: ignore[call-overload]
    path.write_bytes(buffer.getvalue())


@dataclasses.dataclass(frozen=True)
class _Variable:
    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        with _open(self.path) as dataset:
            return dataset.variables[self.name][key].to_numpy()


def _stored(path: Path, data: xr.DataArray) -> Stored:
    if _is_classic(path):
        return data.to_numpy()
    return _Variable(path, str(data.name), data.shape, data.dtype)


def _is_classic(path: Path) -> bool:
    return path.is_file() and not h5py.is_hdf5(path)


def _shapes(dataset: xr.Dataset) -> dict[str, tuple[int, ...]]:
    return {str(name): variable.shape for name, variable in dataset.data_vars.items()}


def _attrs(dataset: xr.Dataset, data: xr.DataArray) -> dict[str, Any]:
    attrs = _attributes.from_netcdf(dataset.attrs)
    if attrs.pop(_store.RECORD_KEY, None):  # These two describe the store, and not its image.
        attrs.pop("complete", None)
    return attrs | _attributes.from_netcdf(data.attrs)


def _refuse_unfinished(attrs: Any) -> None:
    # Zarr reads a chunk that was never written as zeros.
    if attrs.get("complete") in (False, "false"):
        raise ContentError("is marked as unfinished; run the job that writes it again")


def _bare_zarr_array(path: Path) -> Any:
    """Return the array of a Zarr store that has no group around it, and so no labels."""
    if not path.is_dir():
        return None
    zarr = import_extra("zarr", extra="distributed", purpose="Reading a Zarr store")
    node = zarr.open(path, mode="r")
    # The array within one of our stores is no more finished than the store.
    root = path if _store.store_attrs(path) else path.parent
    if ours := _store.store_attrs(root):
        _refuse_unfinished(ours)
        if lost := _store.Store(root, ours[_store.RECORD_KEY]["job"]).missing(verify=False):
            raise ContentError(
                f"has lost files of {len(lost)} slabs; run the job that writes it again"
            )
    if isinstance(node, zarr.Group):
        _refuse_unfinished(node.attrs)
    return node if isinstance(node, zarr.Array) else None


def _open(path: Path) -> xr.Dataset:
    options: dict[str, Any] = {"engine": "h5netcdf", "phony_dims": "access"}
    if path.is_dir():
        options = {"engine": "zarr", "consolidated": False}
        # A user's notes in a store do no harm. A filter that is undone is not safe in threads.
        warnings.filterwarnings("ignore", "Object at .* is not recognized as a component")
    elif _is_classic(path):
        # Read whole, since SciPy cannot release its map of a damaged file.
        require_memory(3 * path.stat().st_size, what="loading it", advice="save it as netCDF-4")
        options = {"engine": "scipy", "mmap": False}
    # Building an index would load its coordinate before the length is checked.
    dataset = xr.open_dataset(
        path,
        cache=False,
        create_default_indexes=False,
        decode_times=False,
        decode_timedelta=False,
        **options,
    )
    try:
        for name, variable in dataset.variables.items():
            if variable.ndim and variable.size and variable.dtype.kind in "biuf":
                check_array(variable, str(name))
    except MemoryError:
        dataset.close()
        raise
    return dataset
