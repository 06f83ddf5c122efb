"""Bare binary values, whose layout follows the name: ``scan.raw::uint16,180x64x64``."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from l2l0ops.io._contents import Frames, ImageContents, ScanContents
from l2l0ops.io._coordinates import restore_coords
from l2l0ops.io._errors import ContentError
from l2l0ops.io._lazy import RawArray
from l2l0ops.io._units import millimetres_in

SUFFIXES = (".raw", ".bin", ".vol", ".dat", ".img")

_TYPE = re.compile(r"u?int(8|16|32|64)|float(16|32|64)")
_SHAPE = re.compile(r"(\d{1,9}|n)([x×]\d{1,9}){1,2}")
_OFFSET = re.compile(r"offset=(\d{1,15})")
_VOXEL = re.compile(r"voxel=(\d+\.?\d*(?:e-?\d{1,2})?)(\D+)")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The first length is None if the size of the file is to give it."""

    dtype: np.dtype[Any]
    shape: tuple[int | None, ...]
    offset: int
    voxel: float | None

    def frames(self, path: Path) -> RawArray:
        size = path.stat().st_size - self.offset
        rest = tuple(length or 0 for length in self.shape[1:])
        each = math.prod(rest) * self.dtype.itemsize
        shape = (self.shape[0] or max(size // each, 1), *rest)
        if size != shape[0] * each:
            surplus = size - shape[0] * each
            hint = f"add offset={self.offset + surplus} if a header comes first, or " * (
                surplus > 0
            )
            raise ContentError(
                f"holds {max(size, 0):,} bytes, but {self.dtype.name} of shape {shape} takes "
                f"{shape[0] * each:,}; {hint}correct the type or the shape"
            )
        return RawArray(path, self.offset, shape, self.dtype)


def is_layout(part: str | None) -> bool:
    return any(_TYPE.fullmatch(word) or _SHAPE.fullmatch(word) for word in _words(part or ""))


def parse_layout(path: Path, part: str | None) -> Layout:
    """Read the type, the shape with its slowest axis first, and ``big``, ``offset``, ``voxel``."""
    words = _words(part or "")
    types, shapes, offsets, voxels = (
        [match for word in words if (match := pattern.fullmatch(word))]
        for pattern in (_TYPE, _SHAPE, _OFFSET, _VOXEL)
    )
    orders = [word for word in words if word in ("big", "little")]
    counts = [len(types), len(shapes), len(offsets), len(voxels), len(orders)]
    lengths = re.split("[x×]", shapes[0][0]) if shapes else []
    shape = tuple(None if length == "n" else int(length) for length in lengths)
    voxel = float(voxels[0][1]) * (millimetres_in(voxels[0][2]) or 0) if voxels else None
    is_sound = sum(counts) == len(words) and max(counts) == 1
    if not (is_sound and types and shapes) or 0 in shape or voxel == 0:
        raise ContentError(
            f"bare values need their layout, as in '{path.name}::uint16,100x512x512' with the "
            "columns last; n may stand for the first length, and big, offset=BYTES and "
            "voxel=20um may follow"
        )
    dtype = np.dtype(types[0][0]).newbyteorder(">" if orders == ["big"] else "<")
    return Layout(dtype, shape, int(offsets[0][1]) if offsets else 0, voxel)


def scan(path: Path, part: str | None = None) -> ScanContents:
    layout = parse_layout(path, part)
    return ScanContents(Frames(layout.frames(path)), paged=True, attrs={"cell_width": layout.voxel})


def image(path: Path, part: str | None = None) -> ImageContents:
    layout = parse_layout(path, part)
    stored = layout.frames(path)
    axes = ("z", "y", "x")[-len(stored.shape) :]
    sizes = dict(zip(axes, stored.shape, strict=True))
    coords = restore_coords(sizes, {}, dict.fromkeys(axes, layout.voxel or 0.0))
    return ImageContents(stored, axes, coords)


def _words(part: str) -> list[str]:
    return [word for word in re.sub(r"\s", "", part).lower().split(",") if word]
