"""The size of a TIFF file's pixel: from its maker's own tag, from ImageJ, or its resolution."""

import contextlib
import math
import re
from collections.abc import Callable

import numpy as np
import tifffile

from l2l0ops.io import _imagej
from l2l0ops.io._units import millimetres_in

#: In mm, by dimension.
Steps = dict[str, float]

_RESOLUTION_UNITS = {2: 25.4, 3: 10.0, 4: 1.0, 5: 1e-3}
# Resolutions for printing, which some programs convert to dots per centimetre.
_PRINT_DPI = (1, 72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600, 1200)


def steps(file: tifffile.TiffFile) -> Steps:
    """Return the steps in mm and seconds. ImageJ's count first: it keeps tags that it outdates."""
    tags = file.series[0].keyframe.tags
    sizes = {}
    for dim in "yx":
        count, length = tags.valueof(f"{dim.upper()}Resolution", (0, 0))
        if count and length:
            sizes[dim] = length / count
    if (imagej := file.imagej_metadata) and (stated := _imagej.steps(imagej, sizes)):
        return stated
    for maker in _MAKERS:
        # Most files lack the tag, and its layout varies between versions.
        with contextlib.suppress(LookupError, TypeError, ValueError):
            if stated := {dim: step for dim, step in maker(file).items() if 0 < step < math.inf}:
                return stated
    scale = _RESOLUTION_UNITS.get(tags.valueof("ResolutionUnit", 1))
    if imagej or not scale or "x" not in sizes or _is_for_display(sizes["x"] * scale, scale):
        return {}
    return {dim: size * scale for dim, size in sizes.items()}


def _is_for_display(size: float, unit: float) -> bool:
    """Screens and printers have whole dots per inch. So do 0.2 mm and 0.1 mm, at 127 and 254."""
    dpi = 25.4 / size
    is_whole = unit == 25.4 and math.isclose(dpi, round(dpi)) and round(dpi) % 127 != 0
    return (is_whole and dpi <= max(_PRINT_DPI)) or bool(np.isclose(dpi, _PRINT_DPI, 2e-3).any())


def _in_mm(unit: object, **sizes: float) -> Steps:
    return {dim: float(size) * (millimetres_in(unit) or 0) for dim, size in sizes.items()}


def _fei(file: tifffile.TiffFile) -> Steps:
    scan = (file.fei_metadata or {})["Scan"]
    return _in_mm("m", x=scan["PixelWidth"], y=scan["PixelHeight"])


def _zeiss_sem(file: tifffile.TiffFile) -> Steps:
    """The fourth unnamed value is the pixel of an image 1024 wide, in metres."""
    size = (file.sem_metadata or {})[""][3] * 1024 / file.series[0].keyframe.imagewidth
    return _in_mm("m", x=size, y=size)


def _zeiss_lsm(file: tifffile.TiffFile) -> Steps:
    info = file.lsm_metadata or {}
    sizes = _in_mm("m", **{dim: info[f"VoxelSize{dim.upper()}"] for dim in "xyz"})
    return sizes | {"time": float(info.get("TimeIntervall", 0))}


def _tvips(file: tifffile.TiffFile) -> Steps:
    info = file.tvips_metadata or {}
    return _in_mm("nm", x=info["PixelSizeX"], y=info["PixelSizeY"])


def _olympus(file: tifffile.TiffFile) -> Steps:
    info = file.sis_metadata or {}
    return _in_mm("m", x=info["pixelsizex"], y=info["pixelsizey"])


def _tescan(file: tifffile.TiffFile) -> Steps:
    block = bytes(file.series[0].keyframe.tags[50431].value)
    sizes = re.findall(rb"PixelSize([XY])=([-+.\deE]+)", block)
    return _in_mm("m", **{axis.decode().lower(): float(size) for axis, size in sizes})


def _gatan(file: tifffile.TiffFile) -> Steps:
    """DigitalMicrograph has a tag for each axis's unit, and one for its step."""
    tags = file.series[0].keyframe.tags
    found: Steps = {}
    for offset, dim in enumerate("xy"):
        found |= _in_mm(tags[65003 + offset].value, **{dim: tags[65009 + offset].value})
    return found


_MAKERS: tuple[Callable[[tifffile.TiffFile], Steps], ...] = (
    _fei,
    _zeiss_sem,
    _zeiss_lsm,
    _tvips,
    _olympus,
    _tescan,
    _gatan,
)
