"""Resample slices that lie unevenly or askew, for the formats that hold only a voxel's size."""

import logging
import math

import numpy as np
import xarray as xr
from scipy import ndimage

from l2l0ops._memory import require_memory
from l2l0ops.io._coordinates import SLICE_OFFSETS, spacing

_logger = logging.getLogger("l2l0ops")


def on_regular_grid(image: xr.DataArray) -> xr.DataArray:
    """Return ``image`` upright and in its usual step, by linear interpolation, if it has offsets.

    The grid grows to hold every slice. What a slice does not cover takes the least value.
    """
    is_placed = all(
        name in image.coords and image[name].dims == ("z",) for name in SLICE_OFFSETS.values()
    )
    if not is_placed or image.sizes["z"] < 2:
        return image
    heights = image["z"].to_numpy()
    count = round(np.ptp(heights) / np.median(np.abs(np.diff(heights)))) + 1
    coords = {"z": ("z", np.linspace(heights.min(), heights.max(), count), image["z"].attrs)}
    shifts = {}
    for dim, name in SLICE_OFFSETS.items():
        step = spacing(image[dim]) or 1.0
        cells = image[name].to_numpy() / step
        first = math.floor(cells.min() + 0.5)
        length = image.sizes[dim] + math.floor(cells.max() + 0.5) - first
        positions = float(image[dim][0]) + step * (first + np.arange(length))
        coords[dim] = (dim, positions, image[dim].attrs)
        shifts[dim] = cells - first
    growth = math.prod(len(coord[1]) / image.sizes[dim] for dim, coord in coords.items())
    require_memory(24 * growth * image.size, what="resampling the slices", advice="write .zarr")
    _logger.warning("The slices are resampled onto a regular grid; .nc and .zarr keep them as read")

    values = xr.DataArray(image.variable.astype(np.float32).compute())
    background = float(values.min())
    margins = {dim: (0, len(coords[dim][1]) - image.sizes[dim]) for dim in shifts}
    values = values.pad(margins, constant_values=background)
    for index, plane in enumerate(values.transpose("z", ...)):
        shift = [shifts[str(dim)][index] if dim in shifts else 0 for dim in plane.dims]
        plane[...] = ndimage.shift(plane, shift, order=1, mode="grid-constant", cval=background)
    even = values.assign_coords(z=heights).interp(z=coords["z"][1]).astype(np.float32)
    others = {dim: image[dim] for dim in image.dims if dim in image.coords}
    return even.assign_coords(others | coords).assign_attrs(image.attrs).rename(image.name)
