"""FITS files, as the cameras of neutron instruments and telescopes write them."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops._validation import import_extra
from l2l0ops.io._calibrated import calibrated
from l2l0ops.io._compressed import open_bytes
from l2l0ops.io._contents import Frames, ImageContents, ScanContents
from l2l0ops.io._coordinates import restore_coords
from l2l0ops.io._errors import ContentError
from l2l0ops.io._lazy import RawArray, Stored, count_bytes
from l2l0ops.io._parts import choose_part
from l2l0ops.io._units import millimetres_in, seconds_in

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header

SUFFIXES = (".fits", ".fit", ".fts", ".fz")

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_MOST_UNITS = 1000


def scan(path: Path, part: str | None = None) -> ScanContents:
    """Take a cube as projections, or a plane as a sinogram."""
    stored, steps = _read(path, part)
    attrs = {"cell_width": steps.get("x"), "cell_height": steps.get("y")}
    return ScanContents(Frames(stored), paged=True, attrs=attrs)


def image(path: Path, part: str | None = None) -> ImageContents:
    """Read an image or a cube, with its rows in the file's order."""
    stored, steps = _read(path, part)
    axes = ("time" if "time" in steps else "z", "y", "x")[-len(stored.shape) :]
    sizes = dict(zip(axes, stored.shape, strict=True))
    return ImageContents(stored, axes, restore_coords(sizes, {}, steps))


def frames(path: Path) -> Stored:
    return _read(path, None)[0]


@contextlib.contextmanager
def _open(path: Path) -> Iterator["HDUList"]:
    fits = import_extra("astropy.io.fits", extra="formats", purpose="Reading FITS")
    # Cameras write untidy cards, and a short file is caught by its size.
    warnings.filterwarnings("ignore", module=r"astropy\.io\.fits")
    with open_bytes(path) as stream, fits.open(stream, do_not_scale_image_data=True) as file:
        yield file


def _read(path: Path, part: str | None) -> tuple[Stored, dict[str, float]]:
    with _open(path) as file:
        # A damaged size can make astropy find the same header for ever.
        units = zip(range(_MOST_UNITS), file, strict=False)
        images = {n: unit for n, unit in units if unit.is_image and len(unit.shape) > 1}
        if not images:
            raise ContentError("holds no image, only tables or headers; name another file")
        chosen = choose_part(path, part, [unit.name for unit in images.values()], "images")
        index, unit = list(images.items())[chosen]
        header = unit.header
        shape = tuple(unit.shape)
        while len(shape) > 2 and shape[0] == 1:
            shape = shape[1:]
        if len(shape) > 3 or min(shape) < 1:
            raise ContentError(f"has the shape {unit.shape}; save one cube of it")
        dtype = np.dtype(_TYPES[header["BITPIX"]])
        stored: Stored
        if hasattr(unit, "tile_shape"):
            stored = _Compressed(path, index, shape, dtype)
        else:
            stored = RawArray(path, unit.fileinfo()["datLoc"], shape, dtype)
        scale = (float(header.get("BZERO", 0)), float(header.get("BSCALE", 1)))
        blank = header.get("BLANK") if dtype.kind != "f" else None
        steps = _steps(header)
    return calibrated(stored, scale, blank=blank), steps


def _steps(header: "Header") -> dict[str, float]:
    """Return the steps in mm or seconds. A third axis of time is listed even with no step."""
    steps = {}
    for n, dim in enumerate("xyz", start=1):
        step = abs(float(header.get(f"CD{n}_{n}", header.get(f"CDELT{n}", 0))))
        unit = header.get(f"CUNIT{n}")
        if dim == "z" and (seconds_in(unit) or header.get("CTYPE3") in ("TIME", "UTC")):
            steps["time"] = step * (seconds_in(unit or "s") or 0)
        elif size := step * (millimetres_in(unit) or 0):
            steps[dim] = size
    return steps


@dataclasses.dataclass(frozen=True)
class _Compressed:
    path: Path
    index: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        plane = count_bytes(self) // (self.shape[0] if len(self.shape) == 3 else 1)
        require_memory(plane, what="decoding a plane", advice="check that it is intact")
        with _open(self.path) as file:
            unit = file[self.index]
            leading = (0,) * (len(unit.shape) - len(key))
            return np.asarray(unit.section[(*leading, *key)])
