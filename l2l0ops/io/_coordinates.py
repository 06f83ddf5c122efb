"""Carry an image's coordinates through formats that hold at most a pixel size."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from l2l0ops.io._units import millimetres_in, seconds_in

#: For each evenly spaced axis, its start, step and count.
Grid = dict[str, dict[str, float]]
#: Coordinates along z, of slices that are not on a regular grid: what each adds to x and to y.
SLICE_OFFSETS = {"x": "x_offset", "y": "y_offset"}


def _scale(coord: xr.DataArray) -> float | None:
    size_of = seconds_in if coord.name == "time" else millimetres_in
    return size_of(coord.attrs.get("units"))


def spacing(coord: xr.DataArray) -> float | None:
    """Return the signed step, in mm or seconds, of an evenly spaced coordinate with a unit."""
    scale = _scale(coord)
    if scale is None or coord.size < 2:
        return None
    positions = coord.to_numpy().astype(float)
    step = (positions[-1] - positions[0]) / (coord.size - 1)
    even = step and np.allclose(np.diff(positions), step, rtol=1e-2, atol=0)
    return float(step * scale) if even else None


def stored_grid(image: xr.DataArray) -> Grid:
    """Return the start and step in mm or s, and the count, of each evenly spaced coordinate."""
    grid: Grid = {}
    for dim in ("time", "z", "y", "x"):
        if dim in image.dims and (step := spacing(image[dim])):
            start = float(image[dim][0]) * (_scale(image[dim]) or 1)
            grid[dim] = {"start": start, "step": step, "count": image.sizes[dim]}
    return grid


def restore_coords(
    sizes: Mapping[str, int],
    grid: Mapping[str, Mapping[str, float]],
    pixel_size: Mapping[str, float] | None = None,
) -> dict[str, Any]:
    """Return coordinates in mm from a stored ``grid``, or from 0 in steps of ``pixel_size``.

    An editor that crops or rescales a file keeps our record but updates the pixel size, so
    the grid counts only where it still agrees with the file.
    """
    coords = {}
    for dim, count in sizes.items():
        start = 0.0
        step = (pixel_size or {}).get(dim)
        stored = grid.get(dim)
        intact = stored and stored["count"] == count
        if (
            stored
            and intact
            and (not step or math.isclose(abs(stored["step"]), step, rel_tol=1e-4))
        ):
            start = stored["start"]
            step = stored["step"]
        if step:
            unit = "s" if dim == "time" else "mm"
            coords[dim] = (dim, start + step * np.arange(count), {"units": unit})
    return coords
