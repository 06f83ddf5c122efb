"""NumPy's npy and npz files. Nothing is ever unpickled."""

import dataclasses
import zipfile
from io import BufferedIOBase
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops.io import _named
from l2l0ops.io._compressed import open_bytes
from l2l0ops.io._contents import Frames, ImageContents, ScanContents
from l2l0ops.io._lazy import RawArray, check_array, count_bytes


def npy_scan(path: Path) -> ScanContents:
    """Take the array as projections."""
    return ScanContents(Frames(_npy_array(path)))


def npy_image(path: Path) -> ImageContents:
    """Take the array as an image."""
    return ImageContents(_npy_array(path))


def npz_scan(path: Path) -> ScanContents:
    """Find the parts of a scan by their names."""
    return _named.scan(_members(path))


def npz_image(path: Path) -> ImageContents:
    """Find the image by its name."""
    return _named.image(_members(path))


@dataclasses.dataclass(frozen=True)
class _Member:
    """An array in a zip archive, which can only be read whole."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        advice = "save it as .npy, which can be read in part"
        require_memory(count_bytes(self), what=f"unpacking {self.name}", advice=advice)
        with zipfile.ZipFile(self.path) as archive, archive.open(self.name) as file:
            whole = npy_format.read_array(file, allow_pickle=False)
        part = np.asarray(whole[key])
        return part if part.size == whole.size else part.copy()


def _header(file: IO[bytes] | BufferedIOBase) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    if npy_format.read_magic(file) == (1, 0):
        return npy_format.read_array_header_1_0(file)
    return npy_format.read_array_header_2_0(file)


def _npy_array(path: Path) -> RawArray:
    with open_bytes(path) as file:
        shape, fortran_order, dtype = _header(file)
        check_array(_Member(path, "", shape, dtype), "the array")
        return RawArray(path, file.tell(), shape, dtype, fortran_order)


def _members(path: Path) -> dict[str, _Member]:
    members = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    shape, _, dtype = _header(file)
                members[name.removesuffix(".npy")] = _Member(path, name, shape, dtype)
    return members
