"""Recognise a file by its first bytes, whatever its suffix, and hand it to its reader."""

import errno
from collections.abc import Callable
from pathlib import Path

from l2l0ops.io import (
    _exchange,
    _folder,
    _hdf5_layouts,
    _matlab,
    _netcdf,
    _nexus,
    _numpy,
    _picture,
    _tiff,
)
from l2l0ops.io._contents import Frames, ImageContents, ScanContents
from l2l0ops.io._errors import ContentError, HoldsScanError
from l2l0ops.io._parts import split_part
from l2l0ops.io._store import is_store

_SIGNATURES = {
    b"\x89HDF\r\n\x1a\n": "HDF5",
    b"CDF": "netCDF",
    b"MATLAB": "MATLAB",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"II*\0": "TIFF",
    b"MM\0*": "TIFF",
    b"II+\0": "TIFF",
    b"MM\0+": "TIFF",
    b"\x89PNG\r\n\x1a\n": "PNG",
    b"\xff\xd8\xff": "JPEG",
}


def identify(path: Path) -> str:
    """Return the name of the format of a file, a folder or a wildcard pattern."""
    if path.is_dir():
        return "Zarr" if is_store(path) else "TIFF folder"
    if not path.exists():
        if _folder.matches(path):
            return "TIFF folder"
        raise FileNotFoundError(errno.ENOENT, "")
    if not path.is_file():
        raise ContentError("is not a regular file")
    with path.open("rb") as file:
        start = file.read(64)
    if not start:
        raise ContentError("is empty (0 bytes)")
    kind = next((kind for magic, kind in _SIGNATURES.items() if start.startswith(magic)), None)
    if kind in ("HDF5", None) and (layout := _hdf5_layouts.layout(path)):
        return layout
    if kind:
        return kind
    if start.startswith(b"version https://git-lfs"):
        raise ContentError("is a Git LFS pointer, not the data; run git lfs pull")
    raise ContentError(
        "is not in a known format (HDF5, NeXus, netCDF, MATLAB, npy, npz, TIFF, PNG, JPEG, Zarr): "
        f"it starts with {start[:12]!r}"
    )


def _picture_scan(path: Path) -> ScanContents:
    picture = _picture.image(path)
    if picture.axes != ("y", "x"):
        raise ContentError("is a colour picture, not a sinogram")
    return ScanContents(Frames(picture.stored), notes=picture.notes)


_Readers = tuple[Callable[..., ScanContents], Callable[..., ImageContents] | None]
_READERS: dict[str, _Readers] = {
    "Data Exchange": (_exchange.scan, None),
    "NeXus": (_nexus.scan, None),
    "HDF5": (_hdf5_layouts.plain_scan, _hdf5_layouts.plain_image),
    "netCDF": (_netcdf.scan, _netcdf.image),
    "Zarr": (_netcdf.scan, _netcdf.image),
    "MATLAB": (_matlab.scan, _matlab.image),
    "npy": (_numpy.npy_scan, _numpy.npy_image),
    "npz": (_numpy.npz_scan, _numpy.npz_image),
    "TIFF": (_tiff.scan, _tiff.image),
    "TIFF folder": (_folder.scan, _folder.image),
    "PNG": (_picture_scan, _picture.image),
    "JPEG": (_picture_scan, _picture.image),
}


# The formats whose readers take a part as a second argument.
_WITH_PARTS = ("TIFF", "NeXus", "HDF5")


def scan_contents(path: Path) -> ScanContents:
    """Return what ``path`` holds, taken as a scan."""
    kind, arguments = _locate(path)
    return _READERS[kind][0](*arguments)


def reference_frames(path: Path, role: str) -> Frames:
    """Return the flats or the darks in ``path``: those that it marks so, or else its frames."""
    if _locate(path)[0] == "TIFF folder":
        return _folder.reference_frames(path.absolute(), role)
    contents = scan_contents(path)
    return getattr(contents, role) or contents.projections


def image_contents(path: Path) -> ImageContents:
    """Return what ``path`` holds, taken as an image."""
    kind, arguments = _locate(path)
    reader = _READERS[kind][1]
    if reader is None:
        raise HoldsScanError
    return reader(*arguments)


def _locate(path: Path) -> tuple[str, tuple[Path] | tuple[Path, str]]:
    """Return the format, and the arguments for its readers."""
    file, part = split_part(path)
    kind = identify(file)
    if part is None:
        return kind, (file.absolute(),)
    if kind not in _WITH_PARTS:
        raise ContentError(f"the format {kind} has no parts; leave out '::{part}'")
    return kind, (file.absolute(), part)
