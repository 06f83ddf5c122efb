"""Recognise a file by its first bytes, whatever its suffix, and hand it to its reader."""

import contextlib
import dataclasses
import errno
import re
from collections.abc import Callable
from pathlib import Path

from l2l0ops.io import (
    _dicom,
    _edf,
    _exchange,
    _fits,
    _folder,
    _hdf5_layouts,
    _matlab,
    _mrc,
    _netcdf,
    _nexus,
    _numpy,
    _ome_zarr,
    _picture,
    _raw,
    _tiff,
    _tilt_series,
)
from l2l0ops.io._compressed import is_compressed, open_bytes, suffix_of
from l2l0ops.io._contents import Frames, ImageContents, ScanContents
from l2l0ops.io._dicom_frames import BARE_START, is_dicom
from l2l0ops.io._errors import ContentError, HoldsScanError, reading
from l2l0ops.io._parts import split_part
from l2l0ops.io._plugins import plugin_for
from l2l0ops.io._scanners import finding, skyscan, zeiss
from l2l0ops.io._scanners.numbered import NoFramesError
from l2l0ops.io._store import is_store
from l2l0ops.io._unreadable import why_unreadable


@dataclasses.dataclass(frozen=True)
class _Format:
    """Readers take a path, and with ``has_parts`` also what follows ``::`` in its name."""

    scan: Callable[..., ScanContents]
    image: Callable[..., ImageContents] | None = None
    has_parts: bool = False


_FORMATS = {
    "Data Exchange": _Format(_exchange.scan),
    "NeXus": _Format(_nexus.scan, has_parts=True),
    "HDF5": _Format(_hdf5_layouts.plain_scan, _hdf5_layouts.plain_image, has_parts=True),
    "netCDF": _Format(_netcdf.scan, _netcdf.image),
    "Zarr": _Format(_netcdf.scan, _netcdf.image),
    "OME-Zarr": _Format(_ome_zarr.scan, _ome_zarr.image),
    "MATLAB": _Format(_matlab.scan, _matlab.image),
    "npy": _Format(_numpy.npy_scan, _numpy.npy_image),
    "npz": _Format(_numpy.npz_scan, _numpy.npz_image),
    "TIFF": _Format(_tiff.scan, _tiff.image, has_parts=True),
    "folder": _Format(_folder.scan, _folder.image, has_parts=True),
    "MRC": _Format(_tilt_series.scan, _tilt_series.image),
    "FITS": _Format(_fits.scan, _fits.image, has_parts=True),
    "EDF": _Format(_edf.scan, _edf.image),
    "CBF": _Format(_edf.scan, _edf.image),
    "DICOM": _Format(_dicom.scan, _dicom.image, has_parts=True),
    "raw": _Format(_raw.scan, _raw.image, has_parts=True),
    "Zeiss": _Format(zeiss.scan, zeiss.image),
    **dict.fromkeys(_picture.FORMATS, _Format(_picture.scan, _picture.image)),
    **{name: _Format(maker.scan) for name, maker in finding.MAKERS.items()},
}
_SIGNATURES = {
    rb"\x89HDF\r\n\x1a\n": "HDF5",
    rb"CDF": "netCDF",
    rb"MATLAB": "MATLAB",
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04": "npz",
    rb".{128}DICM": "DICOM",  # Its preamble may be a TIFF header.
    rb"II[*+]\0|MM\0[*+]": "TIFF",
    rb"\x89PNG\r\n\x1a\n": "PNG",
    rb"\xff\xd8\xff": "JPEG",
    rb"BM.{4}\0{4}": "BMP",
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51": "JPEG 2000",
    rb"RIFF.{4}WEBP": "WebP",
    rb"GIF8[79]a": "GIF",
    rb"###CBF": "CBF",
    rb"SIMPLE  =": "FITS",
    rb"\s{0,2}\{\s+(HeaderID|EDF_\w+|ByteOrder|Dim_1|DataType|Image|Size)\s*=": "EDF",
    rb"\xd0\xcf\x11\xe0": "Zeiss",
    rb".{208}MAP[ \0]": "MRC",
    BARE_START: "DICOM",
}
# Formats that can have no signature.
_SUFFIXES = {
    **dict.fromkeys(_mrc.SUFFIXES, "MRC"),
    **dict.fromkeys(_raw.SUFFIXES, "raw"),
}
# Formats that can be read as a stream, and so from a file that was compressed whole.
_STREAMED = ("MRC", "FITS", "EDF", "npy")
_OTHER_COMPOUND_FILES = (".oib", ".zvi", ".xls")


@dataclasses.dataclass(frozen=True)
class Source:
    """The file that stands for a path, such as the header in a scanner's folder, and its format."""

    kind: str
    format: _Format
    path: Path
    part: str | None = None

    def scan(self) -> ScanContents:
        return self.format.scan(*self._arguments())

    def image(self) -> ImageContents:
        if self.format.image is None:
            raise HoldsScanError
        return self.format.image(*self._arguments())

    def _arguments(self) -> tuple[Path] | tuple[Path, str]:
        if self.part is None:
            return (self.path,)
        if not self.format.has_parts:
            raise ContentError(f"the format {self.kind} has no parts; leave out '::{self.part}'")
        return (self.path, self.part)


def locate(path: Path) -> Source:
    """Find the reader for a file, a folder or a wildcard pattern."""
    path, part = split_part(path)
    path = path.absolute()
    if path.exists() and (plugin := plugin_for(path)):
        name, reader = plugin
        return Source(name, _Format(reader.scan, reader.image), path, part)
    is_inner = False
    if path.is_dir() and not is_store(path) and (main := _main_file(path)):
        path = main
        is_inner = True
    if path.is_dir() and is_store(path):
        kind = "OME-Zarr" if _ome_zarr.is_foreign(path) else "Zarr"
    elif path.is_dir() and _holds_dicom(path):
        kind = "DICOM"
    elif path.is_dir() or (not path.exists() and _folder.matches(path)):
        return _as_folder(path, part)
    else:
        with reading(path) if is_inner else contextlib.nullcontext():
            kind = _file_kind(path, part)
    if is_inner and kind == finding.SKYSCAN:
        return Source(kind, _Format(skyscan.whole_scan), path, part)
    return Source(kind, _FORMATS[kind], path, part)


def scan_contents(path: Path) -> ScanContents:
    """Return what ``path`` holds, taken as a scan."""
    source = locate(path)
    try:
        contents = source.scan()
    except NoFramesError:
        if not path.is_dir() or not _folder.frame_kind(path):
            raise
        source = _as_folder(path.absolute(), None)  # The frames were renamed.
        contents = source.scan()
    folder = source.path if source.path.is_dir() else source.path.parent
    if source.format is _FORMATS["folder"] and folder.is_dir():
        for header in finding.headers_in(folder)[:1]:
            advice = "name it, with the frames under the names that it lists, or give the geometry"
            contents.notes.warn(f"the header {header.name} is not read; {advice}", "beam")
    return contents


def reference_frames(path: Path, role: str) -> Frames:
    """Return the flats or the darks in ``path``: those that it marks so, or else its frames."""
    source = locate(path)
    if source.format is _FORMATS["folder"]:
        return _folder.reference_frames(source.path, role, source.part)
    contents = source.scan()
    return getattr(contents, role) or contents.projections


def image_contents(path: Path) -> ImageContents:
    """Return what ``path`` holds, taken as an image. So a scanner's frames can be denoised."""
    if path.is_dir() and _folder.frame_kind(path) == "TIFF" and finding.headers_in(path):
        return _folder.image(path.absolute())
    return locate(path).image()


def files_read(path: Path) -> list[Path]:
    """Return the frames that a scanner's header stands for."""
    try:
        source = locate(path)
        stored = source.scan().projections.stored if source.kind in finding.MAKERS else None
    except (OSError, ValueError):
        return []
    return list(getattr(stored, "files", ()))


def _as_folder(path: Path, part: str | None) -> Source:
    return Source(f"{_folder.frame_kind(path) or 'raw'} folder", _FORMATS["folder"], path, part)


def _holds_dicom(folder: Path) -> bool:
    is_open = _folder.frame_kind(folder) in ("PNG", "BMP", None)
    return is_open and any(map(is_dicom, folder.iterdir()))


def _main_file(folder: Path) -> Path | None:
    """Return the file that describes or holds the folder's one scan, if there is one."""
    if header := finding.header_of(folder):
        return header
    files = [file for file in folder.iterdir() if not file.name.startswith(".")]
    for suffixes in ((".txrm",), _mrc.SUFFIXES):
        stacks = [file for file in files if suffix_of(file) in suffixes]
        if len(stacks) == 1 and _folder.frame_kind(folder) in ("MRC", "PNG", "BMP", None):
            return stacks[0]
    return None


def _file_kind(path: Path, part: str | None) -> str:
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, "")
    if not path.is_file():
        raise ContentError("is not a regular file; save its data to one")
    with open_bytes(path) as file:
        start = file.read(256)
    if not start:
        raise ContentError("is empty (0 bytes); copy it again")
    if _raw.is_layout(part) and not is_compressed(path):
        return "raw"
    kinds = (kind for magic, kind in _SIGNATURES.items() if re.match(magic, start, re.DOTALL))
    kind = next(kinds, None)
    if is_compressed(path):
        kind = kind or _SUFFIXES.get(suffix_of(path))
        if kind not in _STREAMED:
            raise ContentError("is compressed; unpack it first")
        return kind
    if kind in ("HDF5", None) and (layout := _hdf5_layouts.layout(path)):
        # A path to one array reads it alone, whatever convention the file follows.
        is_plain = part is not None and (layout != "NeXus" or _hdf5_layouts.is_array(path, part))
        return "HDF5" if is_plain else layout
    if kind == "Zeiss" and path.suffix.lower() in _OTHER_COMPOUND_FILES:
        kind = None
    kind = kind or finding.maker_of(path)
    if kind is None and not start.startswith(b"version https:"):
        kind = _SUFFIXES.get(path.suffix.lower())
    if kind is None:
        raise ContentError(why_unreadable(path, start))
    return kind
