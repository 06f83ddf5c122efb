"""MRC files, as MRC2014 and IMOD's description of the older headers define them."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from l2l0ops.io._compressed import open_bytes
from l2l0ops.io._contents import ImageContents
from l2l0ops.io._coordinates import restore_coords, stored_grid
from l2l0ops.io._errors import ContentError
from l2l0ops.io._lazy import RawArray, check_array
from l2l0ops.io._narrowing import narrowed

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec", ".map")
ANGSTROM = 1e-7  # In mm.

_HEADER_BYTES = 1024
_IMOD_STAMP = 1146047817
_STACK_OF_VOLUMES = 401  # The least space group that means one.
# The bytes that SerialEM writes in a section's record for each of its flags. The tilt is first.
_SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
_FEI_HAS_AXIS = 1 << 12
# Our own label, for the axes whose coordinates fall. MRC's steps are all positive.
_FALLING = "l2l0ops format 1, falling axes:"


@dataclasses.dataclass(frozen=True)
class _Extended:
    """What the microscope put in the extended header, in degrees and mm."""

    tilts: NDArray[Any] | None = None
    tilt_axis: float | None = None
    pixel: float = 0.0


@dataclasses.dataclass(frozen=True)
class File:
    stored: RawArray
    axes: tuple[str, ...]
    #: In mm, for the axes that have a size.
    steps: dict[str, float]
    origin: dict[str, float]
    labels: str
    #: In degrees, if the extended header has them.
    tilts: NDArray[np.float64] | None
    tilt_axis: float | None


def image(path: Path) -> ImageContents:
    """Read an image, a volume, or a series of volumes."""
    file = read(path)
    sizes = dict(zip(file.axes, file.stored.shape, strict=True))
    falling = file.labels.partition(_FALLING)[2].partition("\n")[0]
    grid = {
        dim: {"start": file.origin[dim], "step": -step if dim in falling else step, "count": size}
        for dim, size in sizes.items()
        if (step := file.steps.get(dim))
    }
    return ImageContents(file.stored, file.axes, restore_coords(sizes, grid))


def frames(path: Path) -> RawArray:
    return read(path).stored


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
        file.voxel_size = tuple(abs(grid[d]["step"]) / ANGSTROM if d in grid else 0 for d in "xyz")
        file.header.origin = tuple(grid[d]["start"] / ANGSTROM if d in grid else 0 for d in "xyz")
        file.add_label(f"{_FALLING} {''.join(d for d in grid if grid[d]['step'] < 0)}")


def read(path: Path) -> File:
    """Read the header. mrcfile defines its fields, but would only warn of an older one."""
    with open_bytes(path) as stream:
        start = stream.read(_HEADER_BYTES)
    if len(start) < _HEADER_BYTES:
        raise ContentError("is truncated: it is shorter than an MRC header; copy it again")
    # Older writers leave no stamp of their byte order, but a mode and an axis are small numbers.
    mode, column_axis = (int.from_bytes(start[at : at + 4], "little") for at in (12, 64))
    order = "<" if (mode or column_axis) < 256 else ">"
    header = np.frombuffer(start, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(order))[0]
    shape, axes = _layout(header)
    stored = RawArray(path, _HEADER_BYTES + int(header["nsymbt"]), shape, _dtype(header, order))
    check_array(stored, "the image")
    labels = "\n".join(label.decode("latin-1") for label in header["label"])
    extended = _extended(path, header, order, labels)
    tilts = extended.tilts
    # Headers without the word MAP keep other things where the origin is now.
    origin = np.nan_to_num(header["origin"].item()) * header["map"].startswith(b"MAP")
    return File(
        stored,
        axes,
        _steps(header, extended.pixel),
        dict(zip("xyz", (origin * ANGSTROM).tolist(), strict=True)),
        labels,
        tilts.astype(np.float64) if tilts is not None and np.unique(tilts).size > 1 else None,
        extended.tilt_axis,
    )


def _layout(header: np.void) -> tuple[tuple[int, ...], tuple[str, ...]]:
    shape = tuple(int(header[name]) for name in ("nz", "ny", "nx"))
    if min(shape) < 1 or header["nsymbt"] < 0:
        raise ContentError(f"is damaged: its header declares shape {shape}; copy it again")
    directions = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    directions = directions if sorted(directions) == [1, 2, 3] else [3, 2, 1]
    axes = tuple("xyz"[n - 1] for n in directions)
    if shape[0] == 1 and axes[0] == "z":
        return shape[1:], axes[1:]
    volumes, rest = divmod(shape[0], max(int(header["mz"]), 1))
    if header["ispg"] >= _STACK_OF_VOLUMES and volumes > 1 and not rest:
        return (volumes, shape[0] // volumes, *shape[1:]), ("time", *axes)
    return shape, axes


def _dtype(header: np.void, order: str) -> np.dtype[Any]:
    mode = int(header["mode"])
    try:
        dtype: np.dtype[Any] = mrcfile.utils.dtype_from_mode(mode)
    except ValueError:
        raise ContentError(f"has the MRC mode {mode}; convert it with newstack -mode 2") from None
    if dtype.kind == "i" and _is_unsigned(header, order, dtype):
        return np.dtype(f"{order}u{dtype.itemsize}")
    return np.dtype(order + dtype.str[1:])


def _is_unsigned(header: np.void, order: str, dtype: np.dtype[Any]) -> bool:
    """MRC2014 made modes 0 and 1 signed. Before it, the header's range of values tells."""
    stamp, flags = np.frombuffer(header.tobytes(), f"{order}i4", 2, offset=152)
    if dtype.itemsize == 1 and stamp == _IMOD_STAMP:
        return not flags & 1
    if header["dmin"] < 0:
        return False
    if np.iinfo(dtype).max < header["dmax"] < 2 ** (8 * dtype.itemsize):
        return True
    return dtype.itemsize == 1 and not 20140 <= header["nversion"] < 30000


def _steps(header: np.void, recorded: float) -> dict[str, float]:
    steps = {dim: float(header["cella"][dim]) / max(int(header[f"m{dim}"]), 1) for dim in "xyz"}
    # One ångström is what programs write when they know no size, and binning multiplies it.
    if recorded and steps["x"] == steps["y"] in (0, 1, 2, 3, 4):
        return dict.fromkeys("xy", recorded * max(steps["x"], 1))
    if np.allclose([steps["x"], steps["y"]], 1, rtol=1e-6):
        return {}
    return {dim: step * ANGSTROM for dim, step in steps.items() if 0 < step < math.inf}


def _extended(path: Path, header: np.void, order: str, labels: str) -> _Extended:
    def records(dtype: np.dtype[Any]) -> NDArray[Any] | None:
        size = int(header["nz"]) * dtype.itemsize
        if not 0 < size <= header["nsymbt"]:
            return None
        with open_bytes(path) as stream:
            return np.frombuffer(stream.read(_HEADER_BYTES + size), dtype, offset=_HEADER_BYTES)

    if header["exttyp"] in (b"FEI1", b"FEI2"):
        fei = records(mrcfile.dtypes.get_ext_header_dtype(header["exttyp"]))
        if fei is None:
            return _Extended()
        # Early versions wrote radians, and no series spans only three degrees.
        unit = math.degrees(1) if 0 < np.ptp(fei["Alpha tilt"]) <= math.pi else 1.0
        has_axis = fei["Bitmask 1"][0] & _FEI_HAS_AXIS
        axis = -unit * float(fei["Tilt axis angle"][0]) if has_axis else None
        return _Extended(unit * fei["Alpha tilt"], axis, _pixel(fei["Pixel size X"][0]))
    # These count each section's integers and reals, or are SerialEM's bytes and flags.
    first, second = np.frombuffer(header.tobytes(), f"{order}u2", 2, offset=128).tolist()
    if first == sum(size for bit, size in enumerate(_SERIALEM_BYTES) if second >> bit & 1):
        shorts = records(np.dtype((f"{order}i2", (first // 2,)))) if second & 1 else None
        return _Extended(None if shorts is None else shorts[:, 0] / 100)
    words = records(np.dtype((f"{order}f4", (first + second,)))) if second else None
    if words is None:
        return _Extended()
    reals = words[:, first:]
    if second < 12:
        return _Extended(reals[:, 0])
    axis = float(reals[0, 10]) * (-1 if labels.lstrip().startswith("Fei ") else 1)
    return _Extended(reals[:, 0], axis if 0 < abs(axis) <= 360 else None, _pixel(reals[0, 11]))


def _pixel(stated: float) -> float:
    """FEI writes metres, and other programs ångströms."""
    size = float(stated) * (ANGSTROM if stated > 0.05 else 1000)
    return size if 0 < size < math.inf else 0.0
