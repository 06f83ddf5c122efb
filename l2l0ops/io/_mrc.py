"""MRC files: volumes, and the tilt series of electron tomography."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from l2l0ops.io._angles import read_angles
from l2l0ops.io._contents import SCAN_DIMS, Frames, ImageContents, ScanContents
from l2l0ops.io._coordinates import restore_coords, stored_grid
from l2l0ops.io._errors import ContentError, HoldsScanError
from l2l0ops.io._lazy import RawArray, check_array
from l2l0ops.io._narrowing import narrowed
from l2l0ops.io._neighbours import beside
from l2l0ops.io._text import read_text

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec", ".map")

_HEADER_BYTES = 1024
_ANGSTROM = 1e-7  # In mm.
_IMOD_STAMP = 1146047817
_TILT_AXIS = re.compile(
    r"tilt\s*axis\s*(?:rotation\s*)?angle\s*=\s*([-+]?\d+\.?\d*)", re.IGNORECASE
)
# Our own label, for the axes whose coordinates fall. MRC's steps are all positive.
_FALLING = "l2l0ops format 1, falling axes:"


@dataclasses.dataclass(frozen=True)
class _File:
    stored: RawArray
    axes: tuple[str, ...]
    #: In mm, for the axes that have a size.
    steps: dict[str, float]
    origin: dict[str, float]
    labels: str
    #: The stage's angles, if the microscope recorded them in the extended header.
    tilts: NDArray[np.float64] | None


def scan(path: Path) -> ScanContents:
    """Read a tilt series, with the angles that lie beside it."""
    file = _read(path)
    axes = SCAN_DIMS[-len(file.stored.shape) :] if len(file.stored.shape) == 3 else None
    found = ScanContents(Frames(file.stored, axes), angle_unit="degrees")
    found.attrs = {"cell_width": file.steps.get("x"), "cell_height": file.steps.get("y")}
    try:
        found.angles = _tilts(path, file)
    except ValueError as error:
        found.why_no_angles = str(error)
    if found.angles is None:
        found.why_no_angles = found.why_no_angles or f"there is no {path.stem}.tlt or .rawtlt"
    else:
        found.attrs["beam"] = "parallel"
        found.usual_quantity = "line_integrals"  # As programs for electron tomography take them.
        found.notes.add("unconfirmed: the sense of the tilts, and so the hand", "angles")
    is_aligned = path.suffix.lower() == ".ali" or re.search(
        "newstack.*transform", file.labels, re.I
    )
    if not is_aligned and axes:
        _add_tilt_axis(file.labels, found)
        if transforms := beside(path, f"{path.stem}.xf"):
            advice = "align the stack first, with IMOD's newstack"
            found.notes.warn(f"the alignment in {transforms.name} is not used; {advice}")
    return found


def image(path: Path) -> ImageContents:
    """Read an image or a volume."""
    file = _read(path)
    try:
        tilts = _tilts(path, file)
    except ValueError:
        raise HoldsScanError from None
    if tilts is not None and tilts.size == file.stored.shape[0]:
        raise HoldsScanError
    sizes = dict(zip(file.axes, file.stored.shape, strict=True))
    falling = file.labels.partition(_FALLING)[2].partition("\n")[0]
    grid = {
        dim: {"start": file.origin[dim], "step": -step if dim in falling else step, "count": size}
        for dim, size in sizes.items()
        if (step := file.steps.get(dim))
    }
    return ImageContents(file.stored, file.axes, restore_coords(sizes, grid))


def frames(path: Path) -> RawArray:
    return _read(path).stored


def check_axes(image: xr.DataArray) -> None:
    if others := [dim for dim in ("time", "channel") if image.sizes.get(dim, 1) > 1]:
        raise ContentError(f"MRC has no {others[0]} axis; write .nc, .tif or .zarr")


def write(path: Path, image: xr.DataArray) -> None:
    """Write the values in their own order, with the voxel's size and the origin in ångströms."""
    check_axes(image)
    image = image.squeeze([dim for dim in ("time", "channel") if dim in image.dims])
    values = narrowed(image.to_numpy(), ("int16", "uint16", "float32"), "MRC")
    grid = stored_grid(image)
    is_finite = np.isfinite(values)
    with mrcfile.new(path, overwrite=True) as file:
        # The header's statistics must be numbers, but the values need not be.
        file.set_data(values if is_finite.all() else np.where(is_finite, values, 0))
        file.data[...] = values
        file.voxel_size = tuple(abs(grid[d]["step"]) / _ANGSTROM if d in grid else 0 for d in "xyz")
        file.header.origin = tuple(grid[d]["start"] / _ANGSTROM if d in grid else 0 for d in "xyz")
        file.add_label(f"{_FALLING} {''.join(d for d in grid if grid[d]['step'] < 0)}")


def _read(path: Path) -> _File:
    with path.open("rb") as stream:
        start = stream.read(_HEADER_BYTES)
    # Older writers leave no stamp of their byte order, but a mode is always a small number.
    order = "<" if int.from_bytes(start[12:16], "little") < 256 else ">"
    if start[12:16] == bytes(4) and start[212:213] == b"\x11":
        order = ">"
    if len(start) < _HEADER_BYTES:
        raise ContentError("is truncated: it is shorter than an MRC header; copy it again")
    header = np.frombuffer(start, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(order))[0]
    shape = tuple(int(header[name]) for name in ("nz", "ny", "nx"))
    directions = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    if min(shape) < 1 or header["nsymbt"] < 0:
        raise ContentError(f"is damaged: its header declares shape {shape}; copy it again")
    axes = tuple(
        "xyz"[n - 1] for n in (directions if sorted(directions) == [1, 2, 3] else (3, 2, 1))
    )
    if shape[0] == 1 and axes[0] == "z":
        shape = shape[1:]
        axes = axes[1:]
    dtype = _dtype(header, start, order)
    stored = RawArray(path, _HEADER_BYTES + int(header["nsymbt"]), shape, dtype)
    check_array(stored, "the image")
    steps = {dim: float(header["cella"][dim]) / max(int(header[f"m{dim}"]), 1) for dim in "xyz"}
    # One ångström along every axis is what programs write when they know no size.
    is_known = not np.allclose([steps["x"], steps["y"]], 1, rtol=1e-6)
    return _File(
        stored,
        axes,
        {dim: step * _ANGSTROM for dim, step in steps.items() if is_known and 0 < step < math.inf},
        {dim: float(np.nan_to_num(header["origin"][dim])) * _ANGSTROM for dim in "xyz"},
        "\n".join(label.decode("latin-1") for label in header["label"]),
        _recorded_tilts(path, header),
    )


def _dtype(header: np.void, start: bytes, order: str) -> np.dtype[Any]:
    mode = int(header["mode"])
    try:
        dtype: np.dtype[Any] = mrcfile.utils.dtype_from_mode(mode)
    except ValueError:
        raise ContentError(f"has the MRC mode {mode}; convert it with newstack -mode 2") from None
    stamp, flags = np.frombuffer(start, f"{order}i4", 2, offset=152)
    if mode == 0 and stamp == _IMOD_STAMP and not flags & 1:  # IMOD's bytes were once unsigned.
        return np.dtype("u1")
    return np.dtype(order + dtype.str[1:])


def _recorded_tilts(path: Path, header: np.void) -> NDArray[np.float64] | None:
    if header["exttyp"] not in (b"FEI1", b"FEI2"):
        return None
    record = mrcfile.dtypes.get_ext_header_dtype(header["exttyp"])
    if int(header["nz"]) * record.itemsize > header["nsymbt"]:
        return None
    tilts = np.fromfile(path, record, int(header["nz"]), offset=_HEADER_BYTES)["Alpha tilt"]
    return tilts.astype(np.float64) if np.unique(tilts).size > 1 else None


def _tilts(path: Path, file: _File) -> NDArray[np.float64] | None:
    """The refined angles come first, then those of the stage."""
    stems = [path.stem, path.name, re.sub(r"_(pre)?ali$", "", path.stem)]
    if table := beside(path, *(stem + end for end in (".tlt", ".rawtlt") for stem in stems)):
        return read_angles(table).values
    if record := beside(path, f"{path.name}.mdoc", f"{path.stem}.mdoc"):
        tilts = re.findall(r"^\s*TiltAngle\s*=\s*(\S+)", read_text(record), re.I | re.MULTILINE)
        return np.array([tilt.replace(",", ".") for tilt in tilts], float) if tilts else None
    return file.tilts


def _add_tilt_axis(labels: str, found: ScanContents) -> None:
    """SerialEM gives the axis's angle from the columns' direction. Quarter turns are exact."""
    match = _TILT_AXIS.search(labels)
    if match is None or not (degrees := float(match[1])):
        return
    quarters = round(degrees / 90)
    if quarters % 2:
        found.projections.axes = ("angle", "column", "row")
        attrs = found.attrs
        attrs |= {"cell_width": attrs["cell_height"], "cell_height": attrs["cell_width"]}
    found.mirrored = ((), ("row",), ("column", "row"), ("column",))[quarters % 4]
    found.attrs["axis_roll"] = math.radians(90 * quarters - degrees) or None
    found.notes.add(f"unconfirmed: the tilt axis lies {degrees:g} degrees anticlockwise from y")
