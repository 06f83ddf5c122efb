"""From what a user hands to `reconstruct` to line integrals with their geometry."""

import math
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops._validation import float_array, one_of, positive, real_number
from l2l0ops.tomography import ConeBeam, FanBeam, ParallelBeam, preprocessing
from l2l0ops.tomography.angles import checked_angles
from l2l0ops.tomography.geometry import read_views, sinogram_shape
from l2l0ops.tomography.geometry.views import circular_vectors
from l2l0ops.tomography.preprocessing.columns import in_file
from l2l0ops.tomography.preprocessing.mending import (
    Mending,
    OpenBeam,
    Repairs,
    cell_aspect,
    level_air,
    mask_unusable,
    straighten,
    undo_stated_roll,
)
from l2l0ops.tomography.preprocessing.motion import Motion, confirmed, is_moving, steadied
from l2l0ops.tomography.preprocessing.posing import posed
from l2l0ops.tuning.samples import channel_index, checked_weights, is_labelled, masked

if TYPE_CHECKING:
    import xarray as xr

_DIMS = ("row", "angle", "column")
_HARMLESS_COLUMNS = 0.5
_PROBED_ROWS = 11  # About as many as `find_center` reads, near a cone's source.


@dataclass(frozen=True, eq=False)
class Scan:
    """Line integrals in single precision, as (channel, row, view, column).

    Attributes
    ----------
    values
        NaN where masked. A 2D ``proj_geom`` applies to every row.
    weights
        In the same shape, or None for all ones.
    row_pitch
        The distance between the slices of a 2D ``proj_geom``, in pixels.
    is_mirrored
        Whether y is reversed in a 3D ``proj_geom``, so that slices look like 2D images.
    has_rows, channel
        Whether the result has a z axis, and the index of the input's channel axis, if any.
    attrs
        What is known or was found about the scan.
    repairs
        What was mended, and what could not be.
    is_moving
        Whether ``proj_geom`` holds movements that the scan's labels record.
    """

    values: NDArray[np.float32]
    weights: NDArray[np.float32] | None
    proj_geom: dict[str, Any]
    has_rows: bool
    channel: int | None
    row_pitch: float = 1.0
    is_mirrored: bool = False
    attrs: dict[str, Any] = field(default_factory=dict)
    repairs: Repairs = field(default_factory=Repairs)
    is_moving: bool = False

    @property
    def may_align(self) -> bool:
        """False for the user's own ``proj_geom``, which is taken as exact."""
        return "center" in self.attrs

    @property
    def axis_column(self) -> float:
        """Where the origin typically falls on the detector."""
        axis = read_views(self.proj_geom).matrices()[:, -2:, -1]
        return float(np.median(axis[:, 0] / axis[:, 1]))


def line_integrals(scan: Any) -> Any:
    """The sinogram of a scan that was read from a file."""
    with warnings.catch_warnings():  # Dead samples are counted once, when they are masked.
        warnings.filterwarnings("ignore", ".* samples are dead")
        return preprocessing.line_integrals(scan)


def untimed(scan: "xr.Dataset") -> "xr.Dataset":
    """The scan with its flats to be averaged, as version 0.1.0 did for a run that it began."""
    return scan.drop_vars(["frame_number", "flat_number"], errors="ignore")


def with_open_beam(scan: Any, open_beam: OpenBeam) -> tuple[Any, OpenBeam]:
    """The scan and ``open_beam``, once a number in the scan's own unit is a line integral."""
    if not isinstance(open_beam, float) or "projections" not in getattr(scan, "data_vars", ()):
        return scan, open_beam
    quantity = {**scan["projections"].attrs, **scan.attrs}.get("quantity", "counts")
    if quantity == "line_integrals":
        return scan, open_beam
    level = positive("open_beam", open_beam)
    if quantity == "transmission":
        return scan, -math.log(level)
    cells = {"row": scan.sizes["row"], "column": scan.sizes["column"]}
    if "flats" not in scan:
        flats = (("flat", *cells), np.full((1, *cells.values()), level, np.float32))
        return scan.assign(flats=flats), "flats"
    middle = scan.isel(row=cells["row"] // 2)
    dark = float(np.nanmedian(middle["darks"])) if "darks" in scan else 0.0
    if level <= dark:
        raise ValueError(f"open_beam must be above the darks' {dark:g} counts, got {level:g}")
    return scan, math.log((float(np.nanmedian(middle["flats"])) - dark) / (level - dark))


def read_measurement(
    sinogram: Any,
    angles: Any,
    center: Any,
    geometry: Any,
    weights: Any,
    channel_axis: Any,
    mending: Mending = Mending(),  # noqa: B008 (it is immutable)
) -> Scan:
    """Check the arguments of `reconstruct`, mend the samples, and find the centre if need be."""
    attrs = dict(sinogram.attrs) if is_labelled(sinogram) else {}
    if attrs.get("quantity", "line_integrals") != "line_integrals":
        raise ValueError(
            f"sinogram must hold line integrals, but its quantity is {attrs['quantity']!r}. "
            "Pass the whole scan, as a Dataset"
        )
    array = float_array("sinogram", sinogram, allow_non_finite=True)
    channel = channel_index(sinogram, channel_axis)
    order = _axis_order(sinogram, channel, geometry is not None)
    attrs["weights"] = "none" if weights is None else "given"
    if isinstance(weights, str):
        attrs["weights"] = one_of("weights", weights, ("transmission",))
        # A weight that followed its own sample's noise would bias the image.
        depth = ndimage.gaussian_filter1d(np.nan_to_num(array).clip(0, 20), 1.5, order[-1])
        weights = np.exp(-depth / 2)
    elif weights is not None:
        weights = checked_weights(weights, sinogram, channel)
    values = _arranged(_single(masked("sinogram", array, weights)), order)
    weights = None if weights is None else _arranged(_single(weights), order)
    has_rows = order[1] is not None and not (is_labelled(sinogram) and values.shape[1] == 1)
    if not is_labelled(sinogram):
        _warn_if_transposed(values)
    repairs = Repairs(str(attrs.pop("corrections", "")).splitlines())
    if not mending.is_first_version:
        mask_unusable(values, repairs, is_moving=is_labelled(sinogram) and is_moving(sinogram))
        level_air(values, mending.open_beam, repairs)

    if geometry is not None:
        if angles is not None or center is not None:
            raise ValueError("give geometry, or angles and center, but not both")
        has_rows = _check_geometry(geometry, values, np.shape(sinogram)) or has_rows
        return Scan(
            values, weights, dict(geometry), has_rows, channel, attrs=attrs, repairs=repairs
        )

    angles = angles_of(sinogram, angles, values.shape[2])
    motion = None
    pose = dict(attrs)
    if mending.is_first_version:
        pose = {}
        if attrs.pop("center_from", None):
            del attrs["center"]
    elif is_labelled(sinogram) and is_moving(sinogram):
        motion = confirmed(Motion.of(sinogram, attrs), values[0], angles, repairs.notes)
    elif not attrs.get("axis_tilt"):
        # A part of a scan cannot be turned on its own, so there the roll stays in the geometry.
        if (mending.tilt or values.shape[1] == 1) and undo_stated_roll(values, weights, attrs):
            del pose["axis_roll"]
        if mending.align and mending.tilt and not pose.get("axis_roll"):
            straighten(values, weights, angles, attrs, repairs)
    attrs |= _center_of(values, angles, attrs, center, motion, pose, repairs.notes)
    proj_geom, row_pitch = _beam(angles, values.shape[1], values.shape[3], attrs)
    proj_geom = posed(proj_geom, angles, motion, pose)
    is_3d = len(sinogram_shape(proj_geom)) == 3
    proj_geom = _mirrored(proj_geom) if is_3d else proj_geom
    return Scan(
        values,
        weights,
        proj_geom,
        has_rows,
        channel,
        row_pitch,
        is_3d,
        attrs,
        repairs,
        motion is not None,
    )


def _axis_order(sinogram: Any, channel: int | None, is_astra: bool) -> list[int | None]:
    """Where the input has its channels, rows, views and columns."""
    others = [axis for axis in range(np.ndim(sinogram)) if axis != channel]
    if is_labelled(sinogram):
        dims = {sinogram.dims[axis]: axis for axis in others}
        if dims.keys() - {"row"} != {"angle", "column"}:
            raise ValueError(
                "sinogram must have the dimensions angle, column and perhaps row, got "
                f"{tuple(dims)}"
            )
        return [channel, *(dims.get(dim) for dim in _DIMS)]
    if len(others) not in (2, 3):
        raise ValueError(
            f"sinogram must be (angle, column) or (angle, row, column), got shape "
            f"{np.shape(sinogram)}"
        )
    if len(others) == 2:
        return [channel, None, *others]
    return [channel, *others] if is_astra else [channel, others[1], others[0], others[2]]


def _arranged(array: NDArray[Any], order: list[int | None]) -> NDArray[np.float32]:
    present = array.transpose([axis for axis in order if axis is not None])
    absent = [place for place, axis in enumerate(order) if axis is None]
    return np.array(np.expand_dims(present, absent), order="C")


def _single(array: NDArray[Any]) -> NDArray[np.float32]:
    largest = max(np.nanmax(array), -np.nanmin(array))
    if largest and not 1e-20 < largest < 1e20:
        raise ValueError(
            f"sinogram and weights must fit single precision with room to spare, but the largest "
            f"value is {largest:.3g}. Rescale it to between 1e-20 and 1e20"
        )
    return array.astype(np.float32, copy=False)


def _warn_if_transposed(values: NDArray[Any]) -> None:
    """Shapes cannot show a swap of equal axes, but every view holds about the same mass."""
    values = np.nan_to_num(values)

    def unevenness(axis: int) -> float:
        totals = values.sum(axis=tuple(k for k in range(4) if k != axis), dtype=float)
        return float(totals.std() / (np.abs(totals).mean() or 1))

    for axis, name in ((1, "row"), (3, "column")):
        is_alike = values.shape[axis] == values.shape[2] > 3
        if is_alike and unevenness(2) > 0.25 and unevenness(2) > 5 * unevenness(axis):
            warnings.warn(
                f"the angle and {name} axes of sinogram look swapped: the views' totals vary by "
                f"{unevenness(2):.0%}, and those of the {name}s by {unevenness(axis):.0%}",
                stacklevel=4,
            )


def _check_geometry(geometry: Any, values: NDArray[Any], given_shape: tuple[int, ...]) -> bool:
    """Return whether ``geometry`` is 3D."""
    if not hasattr(geometry, "keys") or "GridColCount" in geometry:
        raise TypeError(
            f"geometry must be ASTRA's proj_geom dictionary, got {type(geometry).__name__}; "
            "a vol_geom goes in grid"
        )
    shape = sinogram_shape(geometry)
    if values.shape[-len(shape) :] != shape:
        raise ValueError(
            f"with geometry, sinogram must be ({', '.join(_DIMS[-len(shape) :])}) as in ASTRA, "
            f"with shape {shape}; got {given_shape}"
        )
    return len(shape) == 3


def angles_of(sinogram: Any, angles: Any, views: int) -> NDArray[np.float64]:
    if angles is None and is_labelled(sinogram) and "angle" in sinogram.coords:
        angles = sinogram["angle"]
    if angles is None:
        raise ValueError("angles must be given in radians, one for each view, got None")
    unit = str(getattr(angles, "attrs", {}).get("units", "")).lower()
    if unit.startswith(("deg", "rad")):  # Several turns in a stated unit need no warning.
        stated = float_array("angles", angles).astype(np.float64)
        angles = (np.deg2rad(stated) if unit.startswith("deg") else stated) % (2 * np.pi)
    radians = checked_angles(angles)
    if len(radians) != views:
        raise ValueError(
            f"angles has {len(radians)} values, but sinogram has {views} views: its shape is "
            f"{np.shape(sinogram)}, and its first axis must be the angle"
        )
    return radians % (2 * np.pi)  # So that nothing warns of degrees a second time.


def _center_of(
    values: NDArray[Any],
    angles: NDArray[Any],
    attrs: dict[str, Any],
    center: Any,
    motion: Motion | None,
    pose: dict[str, float],
    notes: list[str],
) -> dict[str, Any]:
    """The centre as given, or else as found. One from a file's header must agree with the views."""
    columns = values.shape[3]
    header = attrs.pop("center_from", None)
    is_given = center is not None or not header
    center = attrs.get("center") if center is None else center
    if center is not None and is_given:
        if not -0.5 <= real_number("center", center) <= columns - 0.5:
            raise ValueError(f"center must be a column from 0 to {columns - 1}, got {center}")
        return {"center": float(center)}
    expected = (columns - 1) / 2 if center is None else float(center)
    if np.nanmax(values) == np.nanmin(values):
        return {"center": expected}
    with warnings.catch_warnings():
        if center is not None:  # Where the views cannot tell, the header stands.
            warnings.simplefilter("ignore", UserWarning)
        found, uncertainty = _find_center(values.mean(axis=0), angles, attrs, motion)
    if center is None:
        # Many scans are aligned or simulated exactly, and an estimate would only add its error.
        center = expected if abs(found - expected) <= 2 * uncertainty else found
        return {"center": center, "center_uncertainty": uncertainty}
    lean = _lean_at_probed_rows(pose, values.shape[1])
    if abs(found - expected) <= max(3 * uncertainty, _HARMLESS_COLUMNS) + abs(lean):
        return {"center": expected}
    column, _ = in_file(attrs, expected, 0)
    notes.append(f"{header} puts the axis on column {column:.2f}, but the views overrule it")
    return {"center": found, "center_uncertainty": uncertainty}


def _lean_at_probed_rows(pose: dict[str, float], rows: int) -> float:
    """The columns by which a rolled axis may bias the centre, in the rows where it is sought."""
    if not (roll := pose.get("axis_roll")):
        return 0.0
    middle = (rows - 1) / 2
    level = pose.get("center_row", middle)
    margin = min(middle, _PROBED_ROWS / 2)
    probed = np.clip(level, margin, rows - 1 - margin) if pose.get("beam") == "cone" else middle
    return float(math.tan(roll) / cell_aspect(pose) * (probed - level))


def _find_center(
    stack: NDArray[Any], angles: NDArray[Any], attrs: dict[str, Any], motion: Motion | None
) -> tuple[float, float]:
    import xarray

    if motion is not None:
        source_row = attrs.get("center_row", (len(stack) - 1) / 2)
        is_cone = attrs.get("beam") == "cone"
        stack, is_shown = steadied(motion, stack, source_row if is_cone else None)
        angles = angles[is_shown]
        attrs = attrs | {"center_row": (len(stack) - 1) / 2}
    return preprocessing.find_center(xarray.DataArray(stack, dims=_DIMS, attrs=attrs), angles)


def _beam(
    angles: NDArray[Any], rows: int, columns: int, attrs: dict[str, Any]
) -> tuple[dict[str, Any], float]:
    """The geometry, and the distance between its slices in pixels."""
    beam = one_of("the attribute beam", attrs.get("beam", "parallel"), ("parallel", "fan", "cone"))
    width = attrs.get("cell_width", 1.0)
    height = attrs.get("cell_height", width)
    line = {"columns": columns, "cell_width": width, "center": attrs["center"]}
    panel = {"rows": rows, "cell_height": height} if rows > 1 else {}
    if beam == "parallel":
        return ParallelBeam(angles, **line, **panel), 1.0
    if missing := {"cell_width", "source_origin", "origin_detector"} - attrs.keys():
        raise ValueError(f"a {beam} beam needs the attributes {sorted(missing)}, in one unit")
    line |= {name: attrs[name] for name in ("source_origin", "origin_detector")}
    if beam == "fan" or rows == 1:
        return FanBeam(angles, **line), height / width
    return ConeBeam(angles, **line, **panel, center_row=attrs.get("center_row")), 1.0


def _mirrored(proj_geom: dict[str, Any]) -> dict[str, Any]:
    kind = proj_geom["type"]
    vectors = proj_geom["Vectors"] if kind.endswith("_vec") else circular_vectors(proj_geom)
    counts = {key: value for key, value in proj_geom.items() if key.endswith("Count")}
    return {
        "type": f"{kind.removesuffix('_vec')}_vec",
        "Vectors": vectors * np.tile([1, -1, 1], 4),
        **counts,
    }
