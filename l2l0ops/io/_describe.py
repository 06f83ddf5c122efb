"""Describe a scan or an image in words, without loading all of it."""

import math
from typing import Any

import numpy as np
import xarray as xr

from l2l0ops._memory import available_memory, format_bytes
from l2l0ops.io._coordinates import stored_grid
from l2l0ops.io._errors import HoldsScanError, PathLike, as_path, reading
from l2l0ops.io._formats import Source, locate
from l2l0ops.io._image import open_image
from l2l0ops.io._lazy import count_bytes
from l2l0ops.io._scan import open_scan
from l2l0ops.io._view_labels import DETECTOR_MOTION, SAMPLE_MOTION

_LENGTHS = ("cell_width", "cell_height", "source_origin", "origin_detector")
_UNITS = dict.fromkeys((*_LENGTHS, "axis_offset", "propagation_distance"), " mm")
_UNITS |= {"energy": " keV", "axis_roll": " rad", "axis_tilt": " rad"}
_LARGEST_SURVEY = 2**26
_SAMPLE_FRAMES, _SAMPLE_SIDE = 5, 512


def describe(path: PathLike, scan_options: dict[str, Any]) -> str:
    """Return a table of what ``path`` holds. With ``scan_options``, it is read as a scan."""
    path = as_path("path", path)
    with reading(path):
        source = locate(path)
        kind = source.kind
        is_scan = bool(scan_options) or _holds_scan(source)
    data = open_scan(path, **scan_options) if is_scan else open_image(path)
    with reading(path):
        table = [("file", str(path)), ("holds", f"{'a scan' if is_scan else 'an image'} ({kind})")]
        table += _scan_rows(data) if isinstance(data, xr.Dataset) else _image_rows(data)
    for name, value in data.attrs.items():
        if name != "assumptions" and (name, value) != ("source", path.absolute().name):
            text = f"{value:.6g}" if isinstance(value, float) else str(value)
            table.append((str(name), text + _UNITS.get(str(name), "")))
    table += [("assumed", note) for note in data.attrs.get("assumptions", "").splitlines()]
    if isinstance(data, xr.DataArray) and data.dims[0] in ("z", "y") and _may_be_scan(source, data):
        table.append(("if a scan", "add --angles, such as --angles 0:180, to read it as one"))
    width = max(len(name) for name, _ in table)
    return "\n".join(_printable(f"{name:{width}}  {text}") for name, text in table)


def _holds_scan(source: Source) -> bool:
    try:
        source.image()
    except HoldsScanError:
        return True
    return False


def _may_be_scan(source: Source, image: xr.DataArray) -> bool:
    """Whether the format leaves it open, and we did not write the file."""
    is_labelled = source.kind in ("netCDF", "Zarr", "Zeiss") or "l2l0ops_parameters" in image.attrs
    return not is_labelled and "channel" not in image.dims


def _scan_rows(scan: xr.Dataset) -> list[tuple[str, str]]:
    rows = [(str(name), _layout(frames)) for name, frames in scan.data_vars.items()]
    degrees = np.rad2deg(scan["angle"].to_numpy())
    angles = f"{degrees[0]:.6g} to {degrees[-1]:.6g} degrees"
    if (steps := np.diff(degrees)).size:
        even = np.allclose(steps, steps.mean(), rtol=0.01)
        spread = f"{steps.mean():.4g}" if even else f"{steps.min():.4g} to {steps.max():.4g}"
        angles += f", in steps of {spread}"
    rows.append(("angles", angles))
    for name in (*SAMPLE_MOTION, *DETECTOR_MOTION):
        if name in scan.coords:
            path = scan[name]
            rows.append((name, f"{path.min():.4g} to {path.max():.4g} {path.attrs['units']}"))
    return [*rows, ("values", _values(scan["projections"]))]


def _image_rows(image: xr.DataArray) -> list[tuple[str, str]]:
    sizes = [
        f"{dim} {abs(axis['step']):.6g} {'s' if dim == 'time' else 'mm'}"
        for dim, axis in stored_grid(image).items()
    ]
    pixel = ", ".join(sizes) or "not given"
    return [("image", _layout(image)), ("pixel size", pixel), ("values", _values(image))]


def _layout(array: xr.DataArray) -> str:
    size = count_bytes(array)
    shape, dims = " x ".join(map(str, array.shape)), ", ".join(map(str, array.dims))
    warning = ", more than the free memory" if size > available_memory() else ""
    return f"{shape} ({dims}), {array.dtype}, {format_bytes(size)}{warning}"


def _values(array: xr.DataArray) -> str:
    """Return the range of the values; for a large array, in the middle of a few frames."""
    sample = array
    if count_bytes(array) > _LARGEST_SURVEY:
        # A stride across a frame would touch every one of its chunks.
        sample = array.isel({dim: _part(str(dim), size) for dim, size in array.sizes.items()})
    values = sample.to_numpy()
    finite = values[np.isfinite(values)]
    text = f"{finite.min():.6g} to {finite.max():.6g}" if finite.size else "none finite"
    if finite.size < values.size:
        text += f"; {values.size - finite.size} NaN or infinite"
    if sample.shape != array.shape:
        text += f" (in a sample of {' x '.join(map(str, sample.shape))})"
    return text


def _part(dim: str, size: int) -> slice:
    if dim in ("angle", "time", "z"):
        return slice(None, None, math.ceil(size / _SAMPLE_FRAMES))
    return slice(max(size - _SAMPLE_SIDE, 0) // 2, (size + _SAMPLE_SIDE) // 2)


def _printable(line: str) -> str:
    """Escape control characters in a file's metadata, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
