"""The pixels that a reconstruction returns, and their labels."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops._misfit import users_stacklevel
from l2l0ops._validation import integer
from l2l0ops.tomography import Grid
from l2l0ops.tomography.coverage import field_radius, resized, view_directions
from l2l0ops.tomography.geometry import default_grid, grid_coordinates, read_grid, read_views
from l2l0ops.tomography.preprocessing.orbit import over_the_whole_rise
from l2l0ops.tomography.preprocessing.plate import Plate
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tomography.projector import require_suitable
from l2l0ops.tuning.parameters import Parameters, recorded
from l2l0ops.tuning.samples import is_labelled


class Field(NamedTuple):
    """The default grid's pixels, over another width, and then cut to a ``region`` of (y, x)."""

    size: int | Literal["whole"] | None = None
    region: tuple[slice, slice] | None = None


@dataclass(frozen=True, eq=False)
class ScanLabels:
    """What a reconstruction inherits from ``source``, the user's sinogram, and from its grid."""

    source: Any
    scan: Scan
    vol_geom: dict[str, Any]

    def present(self, x: NDArray[Any], parameters: Parameters) -> Any:
        """``x`` with its channels last, and with labels if the source has any."""
        source = self.source
        scan = self.scan
        image = x if scan.channel is None else np.moveaxis(x, 0, -1)
        if not is_labelled(source):
            return image
        coordinates = grid_coordinates(self.vol_geom)
        if scan.is_mirrored:
            coordinates["y"] = -coordinates["y"]
        if scan.has_rows and "z" not in coordinates:
            rows, pixel = len(image), abs(np.diff(coordinates["x"][:2]).sum()) or 1.0
            coordinates = {
                "z": (np.arange(rows) - (rows - 1) / 2) * scan.row_pitch * pixel
            } | coordinates
        unit = "mm" if "cell_width" in scan.attrs else "pixel"
        coords: dict[Any, Any] = {
            dim: (dim, at, {"units": unit}) for dim, at in coordinates.items()
        }
        dims = list(coordinates)
        if scan.channel is not None:
            dims.append(source.dims[scan.channel])
            coords |= {dim: source[dim].variable for dim in dims[-1:] if dim in source.coords}
        if "row" in source.coords and "z" in dims and source["row"].size == len(image):
            coords["row"] = ("z", source["row"].values)
        attrs = {key: value for key, value in scan.described().items() if key != "quantity"}
        attrs = recorded(attrs | {"units": f"1/{unit}"}, parameters)
        return type(source)(image, coords, dims, "image", attrs)


def as_field(grid: object) -> Field | dict[str, Any]:
    """The argument ``grid`` of `reconstruct`, checked."""
    if isinstance(grid, Field):
        return grid
    if isinstance(grid, Mapping):
        return dict(grid)
    if grid is None:
        return Field()
    if isinstance(grid, int | np.integer):
        return Field(integer("grid", grid, minimum=1))
    if isinstance(grid, str) and grid == "whole":
        return Field("whole")
    raise ValueError(f"grid must be a number of pixels, 'whole' or ASTRA's vol_geom, got {grid!r}")


def with_engine(scan: Scan, field: Field | dict[str, Any], engine: str) -> Scan:
    """``scan`` with its ``engine``, which is refused now if it cannot take this geometry."""
    views = read_views(scan.proj_geom)
    # Every `Field` has the same pixels, and its size may turn on a centre that is yet to be found.
    grid = read_grid(grid_of(Field() if isinstance(field, Field) else field, scan))
    require_suitable(engine, grid, views)
    return replace(scan, engine=engine)


def grid_of(field: Field | dict[str, Any], scan: Scan) -> dict[str, Any]:
    """ASTRA's ``vol_geom`` for the scan's own ``proj_geom``."""
    if not isinstance(field, Field):
        voxels = read_grid(field)
        is_flipped = scan.is_mirrored and len(voxels.shape) == 3
        offset = voxels.middle() * ((1, -1, 1) if is_flipped else 1)
        return Grid(voxels.shape, spacing=np.abs(voxels.step).tolist(), offset=offset.tolist())
    grid = default_grid(scan.proj_geom)
    if scan.is_moving:
        grid = over_the_whole_rise(grid, scan.proj_geom)
    voxels = read_grid(grid)
    if field.size is not None:
        size = _whole_size(scan) if field.size == "whole" else field.size
        shape = (*voxels.shape[:-2], size, size)
        grid = Grid(shape, spacing=np.abs(voxels.step).tolist(), offset=voxels.middle().tolist())
    elif scan.has_rows and (plate := scan.finding(Plate)):
        grid = resized(grid, *plate.margins(voxels, across=False))
    return grid if field.region is None else _cut(grid, field.region)


def warn_if_cropped(scan: Scan, peak: float) -> None:
    """Say so if the scan measured a part of the object that the default grid leaves out."""
    columns = scan.values.shape[-1]
    whole = _whole_size(scan)
    views = read_views(scan.proj_geom)
    directions = np.sort(view_directions(views))
    widest_gap = np.diff(directions, append=directions[0] + 2 * np.pi).max()
    if whole < 1.1 * columns or widest_gap > np.pi / 2:
        return
    is_beyond = np.abs(np.arange(columns) - scan.axis_column) > columns / 2
    shadow = ndimage.minimum_filter1d(np.nan_to_num(scan.values[..., is_beyond]), 3)
    if (shadow > 0.1 * peak).any(axis=(0, 1, 3)).mean() > 0.02:
        warnings.warn(
            f"the axis is off the detector's middle, so the scan saw a field {whole} pixels wide, "
            f"and the image is cropped to {columns}; for all of it, use grid='whole' or "
            "--grid whole",
            stacklevel=users_stacklevel(),
        )


def _whole_size(scan: Scan) -> int:
    """The width of the circle that the rays cover, on the pixels of the default grid."""
    voxels = read_grid(default_grid(scan.proj_geom))
    columns = voxels.shape[-1]
    radius = field_radius(voxels, read_views(scan.proj_geom)) / abs(voxels.step[-1]) + 0.5
    return columns + 2 * max(0, math.ceil(radius - columns / 2 - 1e-6))


def _cut(grid: dict[str, Any], region: tuple[slice, slice]) -> dict[str, Any]:
    shape = read_grid(grid).shape
    before = [0] * len(shape)
    after = [0] * len(shape)
    for axis, part in zip((-2, -1), region, strict=True):
        kept = range(shape[axis])[part]
        if not kept or kept.step != 1 or (part.stop or 0) > shape[axis]:
            raise ValueError(
                f"the region must be a run of the image's {shape[-2]} rows and one of its "
                f"{shape[-1]} columns, got {part.start}:{part.stop}; a wider image needs --grid"
            )
        before[axis] = -kept.start
        after[axis] = kept.stop - shape[axis]
    return resized(grid, before, after)
