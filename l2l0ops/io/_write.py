"""Write images without ever leaving a partial file or replacing an input."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from l2l0ops._atomic import atomic_path
from l2l0ops._memory import format_bytes, require_memory
from l2l0ops._scheduler import solved_here
from l2l0ops.io import _folder, _mrc, _netcdf, _picture, _resuming, _slices, _tiff, _zarr
from l2l0ops.io._contents import IMAGE_DIMS
from l2l0ops.io._errors import ContentError, PathLike, as_path
from l2l0ops.io._formats import files_read
from l2l0ops.io._h5py import require_h5py
from l2l0ops.io._image_axes import image_dims, unlabelled_dims
from l2l0ops.io._lazy import check_array
from l2l0ops.io._parts import split_part
from l2l0ops.io._regular_grid import on_regular_grid
from l2l0ops.io._store import is_store

_SUFFIXES = (".nc", ".tif", ".tiff", ".npy", ".png", ".zarr")
# The released default of `check_writable` keeps its value, and stands for these too.
_LATER_SUFFIXES = (".mrc", "")


def write_image(
    path: PathLike, image: xr.DataArray | xr.Dataset | ArrayLike, *, force: bool = False
) -> None:
    """Write an image or a volume in the format that the suffix names.

    Parameters
    ----------
    path
        ``.nc`` keeps everything. ``.tif`` is an ImageJ file with the pixel size and attrs,
        and floats in single precision. ``.npy`` keeps only the values. ``.png`` holds one
        slice: in the scale of the 8-bit or 16-bit file that it came from, or else with
        its range spread over 16 bits, which `read_image` undoes. ``.zarr`` is written a slab
        at a time on Dask's current scheduler, so a lazy image need not fit in memory. If that is
        a recipe's result, a second call computes only the slabs that the store lacks.
        Viewers open it as OME-Zarr; with channels, only if it is named ``.ome.zarr``. ``.mrc``
        has the voxel size. A name with no suffix is a folder of TIFF slices, written in turn.
    image
        (y, x) or (z, y, x), perhaps with a last dimension ``channel``; or a dataset with
        such a variable ``image``, whose other variables only netCDF keeps.
    force
        Replace ``path`` if it exists. A store of the same lazy result is continued either way.
        Files that you put in a store or a folder are kept.

    Returns
    -------
    None

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from l2l0ops import io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     io.write_image(slices := pathlib.Path(folder, "slices"), np.zeros((2, 8, 8)))
    ...     sorted(file.name for file in slices.iterdir())
    ['slice_z0000.tif', 'slice_z0001.tif']
    """
    check_writable(path, force=force)
    if Path(path).suffix.lower() == ".zarr":
        with _naming(path):
            _write_store(as_path("path", path), image, force=force)
        return
    if not Path(path).suffix:
        with _naming(path):
            _slices.write(as_path("path", path).resolve(), _regular(_as_dataset(_solved(image))))
        return
    image = _loaded(path, image)
    writers: dict[str, Callable[[Path, xr.Dataset], None]] = {
        ".mrc": lambda file, dataset: _mrc.write(file, _regular(dataset)),
        ".nc": _netcdf.write,
        ".npy": lambda file, dataset: _write_npy(file, dataset["image"]),
        ".png": lambda file, dataset: _picture.write_png(file, dataset["image"]),
        ".tif": lambda file, dataset: _tiff.write(file, _regular(dataset)),
    }
    _write(path, image, writers[Path(path).suffix.lower().replace(".tiff", ".tif")])


def write_preview(
    path: PathLike, image: xr.DataArray | xr.Dataset | ArrayLike, *, force: bool = False
) -> None:
    """Write an 8-bit PNG to look at, of the middle slice if ``image`` is a volume.

    Black and white are the 0.1 and 99.9 percentiles, and NaN is black. The file records
    the window and the slice.

    Parameters
    ----------
    path, image, force
        As for `write_image`.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lo.io.write_preview(Path(folder, "look.png"), np.eye(8))
    ...     print(lo.io.read_image(Path(folder, "look.png")).values.max())
    255
    """
    check_writable(path, force=force, suffixes=(".png",))
    _write(path, image, lambda file, dataset: _picture.write_windowed(file, dataset["image"]))


def check_writable(
    path: PathLike,
    *,
    inputs: Iterable[PathLike | None] = (),
    force: bool = False,
    suffixes: Collection[str] = _SUFFIXES,
    shape: tuple[int, ...] | None = None,
) -> None:
    """Raise now if writing ``path`` would fail later, or would destroy something.

    Parameters
    ----------
    path
        The output. Its folder must exist and accept a new file.
    inputs
        The files, folders and patterns being read, which even ``force`` does not replace,
        under any name or link. Entries that are None are skipped.
    force
        Allow another existing file to be replaced. A Zarr store that a recipe's lazy result
        began passes without it, since only `write_image` can tell whether it is the same job.
    suffixes
        The suffixes allowed; by default, those of `write_image`.
    shape
        The result's (y, x) or (z, y, x), if known. A volume is then refused as PNG, and
        the disk must have room for it in single precision.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import l2l0ops as lo
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lo.io.check_writable(Path(folder, "result.nc"), shape=(512, 512))
    """
    path = as_path("path", path)
    suffix = path.suffix.lower()
    if suffixes is _SUFFIXES:
        suffixes = (*_SUFFIXES, *_LATER_SUFFIXES)
    if suffix not in suffixes:
        endings = ", ".join(filter(None, suffixes))
        folder = ", or have no dot, for a folder of TIFF slices" * ("" in suffixes)
        raise ValueError(f"cannot write {path}: its name must end in {endings}{folder}")
    target = Path(os.path.realpath(path))
    for source in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        if source is not None and _belongs_to(target, as_path("each of inputs", source)):
            raise ValueError(f"cannot write {path}: it is, or would be part of, the input {source}")
    if suffix == ".nc":
        require_h5py()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if suffix == ".zarr":
        with _naming(path):
            _zarr.check_target(path, target, force=force)
    elif not suffix:
        _slices.check_target(path, target, force=force)
    elif target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    elif target.exists() and not force:
        raise FileExistsError(f"cannot write {path}: it exists; pass --force to replace it")
    try:
        # Permission bits do not show a read-only mount, a quota or a full disk.
        with tempfile.TemporaryFile(dir=target.parent, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None
    if shape is not None:
        _check_shape(path, target.parent, shape)


def check_axes(path: Path, image: xr.DataArray) -> None:
    """Raise now if the format of ``path`` cannot hold a result with the axes of ``image``."""
    if path.suffix.lower() == ".mrc":
        with _naming(path):
            _mrc.check_axes(image)


def _check_shape(path: Path, folder: Path, shape: tuple[int, ...]) -> None:
    if path.suffix.lower() == ".png":
        if len(shape) > 2 and shape[0] > 1:
            raise ValueError(
                f"cannot write {path}: PNG cannot hold {shape[0]} slices; write .nc, .tif or .npy"
            )
        return
    needed, free = 4 * np.prod(shape, dtype=float), shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            f"cannot write {path}: it needs {format_bytes(needed)}, "
            f"but the disk has {format_bytes(free)} free"
        )


def _belongs_to(target: Path, source: Path) -> bool:
    """Tell whether ``target`` is ``source``, or would be read with it as one of its frames."""
    source = split_part(source)[0]
    real = Path(os.path.realpath(source))
    if (target.is_dir() and real.is_relative_to(target)) or (
        is_store(real) and target.is_relative_to(real)
    ):
        return True
    is_tiff = target.suffix.lower() in _folder.TIFF_SUFFIXES
    if source.is_dir():
        if is_tiff and target.parent.is_dir() and target.parent.samefile(source):
            return True
        files = _folder.frame_files(source) + list(source.glob("*.npy"))
    else:
        files = [source] if source.exists() else _folder.frame_files(source)
    files += files_read(source) if target.exists() else []
    return target.exists() and any(file.exists() and target.samefile(file) for file in files)


def _write(path: PathLike, image: Any, writer: Callable[[Path, xr.Dataset], None]) -> None:
    with _naming(path):
        dataset = _as_dataset(image)
        with atomic_path(as_path("path", path)) as temporary:
            writer(temporary, dataset)


def _regular(dataset: xr.Dataset) -> xr.DataArray:
    return on_regular_grid(dataset["image"])


def _write_store(path: Path, image: Any, *, force: bool) -> None:
    def arrange(image: Any) -> xr.DataArray:
        return _as_dataset(image)["image"]

    _zarr.write(path, *_resuming.as_begun(path, image, arrange, force=force), force=force)


def _loaded(path: PathLike, image: Any) -> Any:
    """``image`` in memory, if it fits there."""
    is_on_disk = isinstance(image, xr.DataArray) and not image.variable._in_memory
    if not is_on_disk and getattr(image, "__dask_graph__", lambda: None)() is None:
        return image
    what = f"Loading the image for {os.fspath(path)}"
    require_memory(2 * image.nbytes, what=what, advice="write .zarr instead")
    return _solved(image).compute()


def _solved(image: Any) -> Any:
    is_chunked = isinstance(image, xr.DataArray) and image.chunks is not None
    return image.copy(data=solved_here(image.data)) if is_chunked else image


@contextlib.contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except ContentError as error:
        raise ValueError(f"cannot write {os.fspath(path)}: {error}") from None


def _as_dataset(image: Any) -> xr.Dataset:
    """Return a shallow copy whose ``image`` has the standard dimensions and all the attrs."""
    if isinstance(image, xr.Dataset):
        if "image" not in image:
            raise ContentError(f"the dataset has no variable 'image', only {list(image.data_vars)}")
        dataset = image.copy()
    elif isinstance(image, xr.DataArray):
        dataset = image.to_dataset(name="image").copy()
    else:
        array = image if hasattr(image, "__dask_graph__") else np.asanyarray(image)
        values = xr.Variable([f"axis {n}" for n in range(array.ndim)], array)
        dataset = xr.Dataset({"image": (unlabelled_dims(values.shape), values.data)})
    check_array(dataset["image"], "the image")
    dims = tuple(map(str, dataset["image"].dims))
    names = dict(zip(dims, image_dims(dims), strict=True))
    dataset = dataset.rename({old: new for old, new in names.items() if old != new})
    dataset = dataset.transpose(..., *IMAGE_DIMS, missing_dims="ignore")
    if dataset["image"].dtype == np.float16:  # Only npy has half precision.
        dataset["image"] = dataset["image"].astype(np.float32)
    dataset["image"].attrs = {**dataset.attrs, **dataset["image"].attrs}
    return dataset


def _write_npy(path: Path, image: xr.DataArray) -> None:
    values = np.ascontiguousarray(image)
    # np.save goes through C's buffered writes, and loses the cause of a failure.
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(values))
        file.write(values.data)
