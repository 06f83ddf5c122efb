"""From the arguments of `reconstruct` to a `Scan`, with nothing corrected yet."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops._validation import float_array, one_of, real_number
from l2l0ops.tomography.angles import checked_angles
from l2l0ops.tomography.geometry import sinogram_shape
from l2l0ops.tuning.samples import channel_index, checked_weights, is_labelled, masked

from .motion import Motion, is_moving
from .orbit import Orbit
from .scan import Remark, Scan

_DIMS = ("row", "angle", "column")


def read_measurement(
    sinogram: Any,
    angles: Any = None,
    center: float | None = None,
    geometry: dict[str, Any] | None = None,
    weights: Any = None,
    channel_axis: int | str | None = None,
) -> Scan:
    """Check the arguments, and copy the samples: the only copy that the steps need."""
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
    remarks = [Remark(line) for line in str(attrs.pop("corrections", "")).splitlines()]
    _, rows, views, columns = values.shape

    if geometry is not None:
        if angles is not None or center is not None:
            raise ValueError("give geometry, or angles and center, but not both")
        has_rows = _check_geometry(geometry, values, np.shape(sinogram)) or has_rows
        remarks += [] if is_labelled(sinogram) else _swapped_axes(values)
        return Scan(
            values, weights, dict(geometry), has_rows, channel, attrs=attrs, findings=(*remarks,)
        )

    orbit = _orbit(angles_of(sinogram, angles, views), center, columns, attrs)
    if not is_labelled(sinogram):
        remarks += _swapped_axes(values)
    elif is_moving(sinogram):
        orbit = replace(orbit, motion=Motion.of(sinogram, attrs))
    attrs.pop("center_from", None)
    return Scan(
        values,
        weights,
        orbit.proj_geom(rows, columns),
        has_rows,
        channel,
        row_pitch=1.0 if orbit.beam == "parallel" or orbit.is_3d(rows) else 1 / orbit.aspect,
        is_mirrored=orbit.is_3d(rows),
        attrs=attrs | {"center": orbit.center},
        orbit=orbit,
        findings=(*remarks, *_rise_out_of_the_slice(orbit, rows, columns)),
    )


def _orbit(
    angles: NDArray[np.float64], center: float | None, columns: int, attrs: dict[str, Any]
) -> Orbit:
    header = attrs.get("center_from") if center is None else None
    center = attrs.get("center") if center is None else center
    if center is None:
        return Orbit.of(angles, (columns - 1) / 2, attrs)
    if not header and not -0.5 <= real_number("center", center) <= columns - 0.5:
        raise ValueError(f"center must be a column from 0 to {columns - 1}, got {center}")
    return replace(
        Orbit.of(angles, float(center), attrs), is_center_given=not header, header=header
    )


def _rise_out_of_the_slice(orbit: Orbit, rows: int, columns: int) -> list[Remark]:
    rise = columns * abs(orbit.tilt) + (0 if orbit.motion is None else np.ptp(orbit.motion.rows))
    if orbit.is_3d(rows) or rise <= 1:
        return []
    doubt = (
        f"the object moves by {rise:.3g} rows between views, which a single slice cannot "
        "follow; reconstruct more rows than that together, as a parallel or a cone beam"
    )
    return [Remark(doubted=doubt)]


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


def _swapped_axes(values: NDArray[np.float32]) -> list[Remark]:
    """Shapes cannot show a swap of equal axes, but every view holds about the same mass."""

    def unevenness(axis: int) -> float:
        others = tuple(k for k in range(4) if k != axis)
        totals = values.sum(axis=others, dtype=float, where=~np.isnan(values))
        return float(totals.std() / (np.abs(totals).mean() or 1))

    return [
        Remark(
            doubted=f"the angle and {name} axes of sinogram look swapped: the views' totals vary "
            f"by {unevenness(2):.0%}, and those of the {name}s by {unevenness(axis):.0%}"
        )
        for axis, name in ((1, "row"), (3, "column"))
        if values.shape[axis] == values.shape[2] > 3
        and unevenness(2) > max(0.25, 5 * unevenness(axis))
    ]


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
