"""Between the image that a user hands in and the plain array that a recipe works on."""

import sys
import warnings
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._validation import float_array, integer, positive, refuse_where
from l2l0ops.functions.base import broadcast
from l2l0ops.tuning.parameters import ATTRIBUTE, Parameters, as_record, given_in

SLABS_ATTRIBUTE = "l2l0ops_slabs"
# Beyond this, the penalties' weights along the coarse axis vanish in single precision.
_GREATEST_ANISOTROPY = 1e9


def is_labelled(data: Any) -> bool:
    """Whether ``data`` is xarray's. Importing xarray to ask would slow every start-up."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def channel_index(data: Any, channel_axis: int | str | None) -> int | None:
    """The non-negative index of the channels: as given, or else a dimension named "channel"."""
    dims = list(data.dims) if is_labelled(data) else []
    if channel_axis is None:
        return dims.index("channel") if "channel" in dims else None
    if isinstance(channel_axis, str) and channel_axis in dims:
        return dims.index(channel_axis)
    if isinstance(channel_axis, str) or not (
        -np.ndim(data) <= integer("channel_axis", channel_axis) < np.ndim(data)
    ):
        axes = f"the dimensions {tuple(dims)}" if dims else f"the {np.ndim(data)} axes"
        raise ValueError(f"channel_axis must be one of {axes}, got {channel_axis!r}")
    return channel_axis % np.ndim(data)


def spatial_axes(image: ArrayLike, channel_axis: int | str | None) -> tuple[int, ...]:
    """The axes along which neighbouring samples are alike."""
    if is_labelled(image) and not hasattr(image, "shape"):
        raise TypeError(f"image must be one array, got a Dataset of {list(cast(Any, image))}")
    if not np.ndim(image):
        float_array("image", image)  # Says what it is instead, such as a file's name.
    channel = channel_index(image, channel_axis)
    axes = tuple(axis for axis in range(np.ndim(image)) if axis != channel)
    if not 1 <= len(axes) <= 3:
        raise ValueError(
            f"image must have 1 to 3 axes besides any channel_axis, got shape {np.shape(image)}"
        )
    return axes


def check_weight_dims(weights: Any, data: Any) -> None:
    if not set(weights.dims) <= set(data.dims):
        raise ValueError(f"weights must have dimensions among {data.dims}, got {weights.dims}")


def checked_weights(weights: Any, data: Any, channel: int | None) -> NDArray[Any]:
    """``weights`` in the shape of ``data``. One set may serve all channels."""
    shape = np.shape(data)
    if is_labelled(weights) and is_labelled(data):
        check_weight_dims(weights, data)
        weights = weights.variable.set_dims(data.dims)
    array = float_array("weights", weights)
    refuse_where("weights", array, array < 0, "must not be negative")
    if channel is not None and array.ndim == len(shape) - 1:
        array = np.expand_dims(array, channel)
    return broadcast("weights", array, shape)


def masked(
    name: str, values: NDArray[Any], weights: NDArray[Any] | None, stacklevel: int = 5
) -> NDArray[Any]:
    """``values`` with NaN wherever they are not finite or have no weight."""
    unused = np.zeros((), bool) if weights is None else weights == 0
    unknown = ~np.isfinite(values)
    left_out, count = unknown | unused, int(np.count_nonzero(unknown & ~unused))
    report_masking(name, values.size, count, any_left=not left_out.all(), stacklevel=stacklevel + 1)
    return np.where(left_out, np.nan, values) if left_out.any() else values


def report_masking(name: str, size: int, unknown: int, *, any_left: bool, stacklevel: int) -> None:
    """Refuse data that have no sample left, and warn of ``unknown`` ones that were wanted."""
    if not any_left:
        raise ValueError(f"{name} has no finite sample with a weight above zero")
    if unknown:
        warnings.warn(
            f"{unknown} of the {size} samples in {name} are NaN or infinite, and are masked",
            stacklevel=stacklevel,
        )


def recorded(attrs: dict[Any, Any], parameters: Parameters) -> dict[Any, Any]:
    """``attrs`` with a record of the parameters, in place of that of any earlier recipe."""
    others = {key: value for key, value in attrs.items() if key not in (ATTRIBUTE, SLABS_ATTRIBUTE)}
    return others | {ATTRIBUTE: as_record(parameters)} if given_in(parameters) else others


@dataclass(frozen=True, eq=False)
class Picture:
    """An image with its channels, if any, first.

    Attributes
    ----------
    values
        Floating point, with NaN for masked samples.
    weights
        In the same shape and type, or None for all ones.
    """

    values: NDArray[Any]
    weights: NDArray[Any] | None
    spacing: tuple[float, ...]
    _source: Any
    _channel: int | None

    @classmethod
    def read(cls, image: Any, channel_axis: Any, spacing: Any, weights: Any) -> "Picture":
        axes = spatial_axes(image, channel_axis)
        values = float_array("image", image, allow_non_finite=True)
        if np.asarray(image).dtype.itemsize <= 2:  # Single precision holds these exactly.
            values = values.astype(np.float32, copy=False)
        channel = channel_index(image, channel_axis)
        is_plain = channel is None and spacing is None and not is_labelled(image)
        if is_plain and _looks_like_colour(values.shape):
            warnings.warn(
                f"image of shape {values.shape} is taken as a volume; if it is a colour picture, "
                "pass channel_axis=-1, and otherwise pass spacing to silence this",
                stacklevel=3,
            )
        if spacing is None:
            spacing = _spacing_of(image, axes) if is_labelled(image) else 1.0
        steps = list(spacing) if np.ndim(spacing) else [spacing]
        steps *= len(axes) if len(steps) == 1 else 1
        if len(steps) != len(axes):
            raise ValueError(f"spacing must be one number or {len(axes)}, got {spacing!r}")
        steps = [positive("spacing", step) for step in steps]
        if max(steps) > _GREATEST_ANISOTROPY * min(steps):
            raise ValueError(
                f"the steps of spacing, {steps}, differ by more than {_GREATEST_ANISOTROPY:g} "
                "times; give them in one unit"
            )
        if weights is not None:
            weights = checked_weights(weights, image, channel).astype(values.dtype)
        values = masked("image", values, weights, stacklevel=4)
        if channel is not None:
            values = np.ascontiguousarray(np.moveaxis(values, channel, 0))
            weights = None if weights is None else np.moveaxis(weights, channel, 0)
        return cls(values, weights, tuple(steps), image, channel)

    def stacked(self, array: NDArray[Any]) -> NDArray[Any]:
        """``array`` as (plane, *spatial), with one plane for each channel of each frame."""
        return array.reshape(-1, *array.shape[-len(self.spacing) :])

    def nested(self, array: NDArray[Any]) -> NDArray[Any]:
        """``array`` as (frame, channel, *spatial), even if those have length one."""
        ndim = len(self.spacing)
        channels = 1 if self._channel is None else array.shape[-ndim - 1]
        return array.reshape(-1, channels, *array.shape[-ndim:])

    def present(self, x: NDArray[Any], parameters: Parameters) -> Any:
        """``x`` in the layout of the input, and with its labels."""
        values = x if self._channel is None else np.moveaxis(x, 0, self._channel)
        if not is_labelled(self._source):
            return values
        # A new array, not a copy: the file's encoding may pack values into integers.
        source = self._source
        attrs = recorded(source.attrs, parameters)
        return type(source)(values, source.coords, source.dims, source.name, attrs)

    def present_map(self, values: NDArray[Any], name: str) -> Any:
        """One value for each pixel, with the input's coordinates if it has any."""
        if not is_labelled(self._source):
            return values
        source = self._source
        if self._channel is not None:
            source = source.isel({source.dims[self._channel]: 0}, drop=True)
        return type(source)(values, source.coords, source.dims, name)


def _looks_like_colour(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[-1] in (3, 4) and min(shape[:2]) > 4


def _spacing_of(image: Any, axes: tuple[int, ...]) -> list[float] | float:
    """The steps of the coordinates, if they are all lengths in one unit."""
    dims = [image.dims[axis] for axis in axes]
    coordinates = [image[dim] for dim in dims if dim in image.coords and image[dim].size > 1]
    units = {coordinate.attrs.get("units") for coordinate in coordinates}
    is_spatial = units != {None} or set(dims) <= {"z", "y", "x"}
    is_numeric = all(coordinate.dtype.kind in "iuf" for coordinate in coordinates)
    long = [dim for dim in dims if image.sizes[dim] > 1]
    if not (is_spatial and is_numeric and len(units) == 1 and len(coordinates) == len(long)):
        return 1.0
    steps = {
        coordinate.name: float(np.median(np.abs(np.diff(coordinate.values.astype(float)))))
        for coordinate in coordinates
    }
    return [steps.get(dim, min(steps.values())) for dim in dims]
