"""Passing between what users hand in and a plain (angle, row, column) array."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from l2l0ops._validation import float_array, real_number

Array = NDArray[Any]
DIMS = ("angle", "row", "column")
#: The standard error of a median of Gaussian samples, over that of their mean.
MEDIAN_ERROR = (np.pi / 2) ** 0.5


def ordered(name: str, data: Any) -> Any:
    """A view of ``data`` as (angle, row, column), with nothing loaded or converted."""
    if isinstance(data, xr.Dataset):
        raise TypeError(f"{name} must be an array, got a Dataset: call line_integrals on it first")
    if isinstance(data, xr.DataArray):
        if set(data.dims) - {"row"} != {"angle", "column"}:
            raise ValueError(
                f"{name} must have the dimensions angle, column and perhaps row, got {data.dims}"
            )
        data = data.variable.transpose(*DIMS, missing_dims="ignore")
    elif not isinstance(data, np.ndarray):
        data = float_array(name, data, allow_non_finite=True)
    if data.ndim not in (2, 3) or data.size == 0:
        raise ValueError(
            f"{name} must be (angle, column) or (angle, row, column), got shape {data.shape}"
        )
    if data.ndim == 3:
        return data
    return (data.values if isinstance(data, xr.Variable) else data)[:, None]


def as_stack(name: str, data: Any) -> Array:
    """A floating-point copy of ``data`` as (angle, row, column), with NaN for infinities."""
    stack = ordered(name, data)
    if stack.dtype.kind in "iu" and stack.dtype.itemsize <= 2:
        # Exact, and half the memory of the default.
        return float_array(name, stack.astype(np.float32, order="C"), allow_non_finite=True)
    stack = float_array(name, stack, allow_non_finite=True)
    return np.where(np.isfinite(stack), stack, np.nan)


def like(original: Any, stack: Array) -> Any:
    """``stack`` with the number of axes of ``original``, and its labels if it has any."""
    values = stack if np.ndim(original) == 3 else stack[:, 0]
    if not isinstance(original, xr.DataArray):
        return values
    dims = [dim for dim in DIMS if dim in original.dims]
    # A new array, not a copy: the encoding of the file, integer packing included, no longer fits.
    return xr.DataArray(values, original.coords, dims, original.name, dict(original.attrs))


def attribute(data: Any, key: str) -> float | None:
    """A numeric attribute of ``data``, or None where it has none."""
    attrs = data.attrs if isinstance(data, xr.DataArray) else {}
    return real_number(f"the attribute {key}", attrs[key]) if key in attrs else None


def with_lines(attrs: dict[Any, Any], key: str, lines: list[str]) -> dict[Any, Any]:
    """``attrs`` with ``lines`` added to the text under ``key``."""
    if not lines:
        return attrs
    return attrs | {key: "\n".join([*str(attrs.get(key, "")).splitlines(), *lines])}


def median(values: Array, axis: int = 0) -> Array:
    """The median of the samples that are not NaN; faster than NumPy's, and silent on none."""
    ranked = np.sort(values, axis=axis)
    length = ranked.shape[axis]
    if not np.isnan(ranked.take(-1, axis)).any():  # NaN sorts last.
        return np.asarray(
            (ranked.take((length - 1) // 2, axis) + ranked.take(length // 2, axis)) / 2
        )
    count = np.count_nonzero(~np.isnan(values), axis=axis, keepdims=True)
    low = np.take_along_axis(ranked, np.maximum(count - 1, 0) // 2, axis)
    high = np.take_along_axis(ranked, count // 2, axis)
    return ((low + high) / 2).squeeze(axis)


def mean(values: Array, axis: int | tuple[int, ...] = 0) -> Array:
    """The mean of the samples that are not NaN, and NaN without a warning where all are."""
    is_missing = np.isnan(values)
    if values.size and not is_missing.any():
        return np.asarray(values.mean(axis=axis, dtype=np.float64))
    count = np.count_nonzero(~is_missing, axis=axis)
    total = np.nansum(values, axis=axis, dtype=np.float64)
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def deviation(values: Array, axis: int | None = None) -> Array:
    """The standard deviation of zero-mean Gaussian ``values``, unmoved by a minority of others."""
    if values.size == 0:
        return np.zeros(())
    return 1.4826 * median(np.abs(values.ravel() if axis is None else values), axis or 0)


def noise_level(values: Array) -> float:
    """The standard deviation of white noise, from second differences along the last axis."""
    return float(np.nan_to_num(deviation(np.diff(values, 2)))) / 6**0.5


def relief(lines: Array) -> Array:
    """Each sample less the median of the five about it. A steady slope or an edge has none."""
    padded = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(2, 2)], mode="reflect")
    a, b, c, d, e = (padded[..., k : k + lines.shape[-1]] for k in range(5))
    low = np.maximum(np.minimum(a, b), np.minimum(d, e))
    high = np.minimum(np.maximum(a, b), np.maximum(d, e))
    return np.asarray(c - np.clip(c, np.minimum(low, high), np.maximum(low, high)))
