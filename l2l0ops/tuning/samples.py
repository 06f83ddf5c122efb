"""The samples that a user hands to a recipe: their labels, their weights and their gaps."""

import sys
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._validation import float_array, integer, refuse_where
from l2l0ops.functions.base import broadcast

Axis = int | str


def is_labelled(data: Any) -> bool:
    """Whether ``data`` is xarray's. Importing xarray to ask would slow every start-up."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def channel_index(data: Any, channel_axis: int | str | None) -> int | None:
    """The non-negative index of the channels: as given, or else a dimension named "channel"."""
    dims = list(data.dims) if is_labelled(data) else []
    if channel_axis is None:
        return dims.index("channel") if "channel" in dims else None
    return axis_index("channel_axis", data, channel_axis)


def axis_index(name: str, data: Any, axis: Axis) -> int:
    dims = list(data.dims) if is_labelled(data) else []
    if isinstance(axis, str) and axis in dims:
        return dims.index(axis)
    if isinstance(axis, str) or not -np.ndim(data) <= integer(name, axis) < np.ndim(data):
        axes = f"the dimensions {tuple(dims)}" if dims else f"the {np.ndim(data)} axes"
        raise ValueError(f"{name} must be one of {axes}, got {axis!r}")
    return axis % np.ndim(data)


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
        origin = " (as dead and saturated pixels become)" if name == "sinogram" else ""
        warnings.warn(
            f"{unknown} of the {size} samples in {name} are NaN or infinite{origin}, "
            "and are masked",
            stacklevel=stacklevel,
        )
