"""The ESRF's data format, EDF, and the ``.info`` file of its scans. CBF is read alike."""

import contextlib
import dataclasses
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
from l2l0ops.io._decoder_log import decoder_log
from l2l0ops.io._errors import ContentError, reading
from l2l0ops.io._header import Section, read_header
from l2l0ops.io._lazy import Stored, check_array, count_bytes

if TYPE_CHECKING:
    from fabio.fabioimage import FabioImage

SUFFIXES = (".edf", ".cbf")

_ROTATION_MOTORS = ("srot", "somega", "mrsrot", "hrsrot", "diffrz")


def scan(path: Path) -> ScanContents:
    """Take several frames as projections, or one as a sinogram."""
    stored, header = _read(path)
    steps = _steps(header)
    attrs = {"cell_width": steps.get("x"), "cell_height": steps.get("y")}
    return ScanContents(Frames(stored), paged=True, attrs=attrs)


def image(path: Path) -> ImageContents:
    """Read one frame as an image, or several as a volume."""
    stored, header = _read(path)
    axes = ("z", "y", "x")[-len(stored.shape) :]
    sizes = dict(zip(axes, stored.shape, strict=True))
    return ImageContents(stored, axes, restore_coords(sizes, {}, _steps(header)))


def frames(path: Path) -> Stored:
    return _read(path)[0]


def angle(path: Path) -> float | None:
    """Return the degrees of the rotation motor, if the header lists one."""
    header = _read(path)[1]
    names = header.get("motor_mne", "").lower().split()
    motors = dict(zip(names, header.get("motor_pos", "").split(), strict=False))
    return next((float(motors[name]) for name in _ROTATION_MOTORS if name in motors), None)


def scan_info(folder: Path) -> Section:
    """Return the entries of the one ``.info`` file in a scan's folder, or none."""
    files = list(folder.glob("[!.]*.info"))
    if len(files) != 1:
        return Section("", {})
    with reading(files[0]):
        return read_header(files[0])[""]


@contextlib.contextmanager
def _open(path: Path) -> Iterator["FabioImage"]:
    fabio = import_extra("fabio", extra="formats", purpose="Reading EDF and CBF")
    with open_bytes(path) as stream:
        name = "cbfimage" if stream.read(6) == b"###CBF" else "edfimage"
    with decoder_log(f"fabio.{name}"), fabio.factory(name) as file:
        file.read(str(path))
        if file.incomplete_file or not file.nframes:  # fabio would fill the rest with zeros.
            raise ContentError("is truncated: a frame runs past its end; copy it again")
        yield file


def _read(path: Path) -> tuple[Stored, dict[str, str]]:
    with _open(path) as file:
        each = [file.get_frame(index) for index in range(file.nframes)]
        kinds = {(tuple(frame.shape), np.dtype(frame.dtype)) for frame in each}
        header = {key.lower(): str(value) for key, value in each[0].header.items()}
    if len(kinds) > 1:
        raise ContentError("its frames differ in size or type; save them in separate files")
    shape, dtype = kinds.pop()
    stored = _Frames(path, (len(each), *shape) if len(each) > 1 else shape, dtype, len(each))
    if len(stored.shape) not in (2, 3):
        raise ContentError(f"has the shape {stored.shape}; save one stack of it")
    check_array(stored, "the image")
    is_compressed = header.get("compression", "none").lower() not in ("none", "nocompression")
    size = int(header.get("edf_binarysize", header.get("size", 0)))
    if not is_compressed and 0 < size * len(each) < count_bytes(stored):
        raise ContentError(f"is damaged: {size} bytes cannot hold shape {shape}; copy it again")
    gain = 1 / _frames_summed(path, header)
    return calibrated(stored, (gain * float(header.get("datavalueoffset", 0)), gain)), header


def _frames_summed(path: Path, header: dict[str, str]) -> float:
    """A ``darkend`` file is the sum of several frames. Its header or the ``.info`` counts them."""
    if not path.name.lower().startswith("darkend"):
        return 1
    return max(float(header.get("no_summed") or scan_info(path.parent).number("DARK_N", 1)), 1)


def _steps(header: dict[str, str]) -> dict[str, float]:
    """The sizes are in metres."""
    sizes = {dim: header.get(f"psize_{n}", "0").split()[:1] for n, dim in ((1, "x"), (2, "y"))}
    return {
        dim: 1000 * float(size[0]) for dim, size in sizes.items() if size and float(size[0]) > 0
    }


@dataclasses.dataclass(frozen=True)
class _Frames:
    """fabio decodes a frame whole."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    count: int

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        need = 2 * count_bytes(self) // self.count
        require_memory(need, what="decoding a frame", advice="check that it is intact")
        with _open(self.path) as file:
            if self.count == 1:
                return np.array(file.data[key])
            parts = []
            for index in range(self.count)[key[0]]:
                frame = file.get_frame(index)
                parts.append(np.array(frame.data[key[1:]]))
                frame.data = None  # Or every frame would stay in memory.
            return np.array(parts)
