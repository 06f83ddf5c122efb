"""Labelled arrays, through xarray: netCDF files and Zarr stores."""

import contextlib
import dataclasses
import io
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops._validation import import_extra
from l2l0ops.io import _attributes, _labelled, _store
from l2l0ops.io._contents import (
    Frames,
    ImageContents,
    ScanContents,
)
from l2l0ops.io._errors import ContentError
from l2l0ops.io._h5py import is_hdf5
from l2l0ops.io._lazy import Stored, check_array


def scan(path: Path) -> ScanContents:
    """Read a scan or a sinogram that xarray saved, with its axes found by their names."""
    if (array := _bare_zarr_array(path)) is not None:
        return ScanContents(Frames(array))
    with _open(path) as dataset:
        return _labelled.scan(dataset, partial(_stored, path))


def image(path: Path) -> ImageContents:
    """Read the variable ``image``, or the only one that could be an image."""
    if (array := _bare_zarr_array(path)) is not None:
        return ImageContents(array)
    with _open(path) as dataset:
        return _labelled.image(dataset, partial(_stored, path))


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
    return path.is_file() and not is_hdf5(path)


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
