"""Stored levels that stand for other values, such as signed ones or Hounsfield units."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._errors import ContentError
from l2l0ops.io._lazy import Stored


def calibrated(
    stored: Stored, coefficients: tuple[float, ...], *, blank: int | None = None
) -> Stored:
    """Return the polynomial ``c0 + c1 x + ...`` of each stored level x, still unread.

    The level ``blank`` becomes NaN.
    """
    if not np.isfinite(coefficients).all() or not any(coefficients[1:]):
        raise ContentError(
            f"is damaged: the scale of its values is {coefficients[1:]}; copy it again"
        )
    if coefficients == (0, 1) and blank is None:
        return stored
    dtype = _holding(stored.dtype, coefficients if blank is None else ())
    return _Calibrated(stored, coefficients, blank, stored.shape, dtype)


def _holding(dtype: np.dtype[Any], coefficients: tuple[float, ...]) -> np.dtype[Any]:
    """An offset that only swaps signed and unsigned keeps integers; all else gives floats."""
    if dtype.kind in "iu" and dtype.itemsize <= 4:
        swapped = np.dtype(f"{'u' if dtype.kind == 'i' else 'i'}{dtype.itemsize}")
        if coefficients == (np.iinfo(swapped).min - np.iinfo(dtype).min, 1):
            return swapped
    return np.result_type(dtype, np.float32)


@dataclasses.dataclass(frozen=True)
class _Calibrated:
    levels: Stored
    coefficients: tuple[float, ...]
    blank: int | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def compressed_block(self) -> tuple[int, ...] | None:
        return getattr(self.levels, "compressed_block", None)

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        levels = self.levels[key]
        values = np.empty(levels.shape, self.dtype)
        # A plane at a time, so that double precision takes little memory.
        for plane in np.ndindex(levels.shape[:-2]):
            values[plane] = np.polyval(self.coefficients[::-1], levels[plane].astype(np.float64))
        if self.blank is not None:
            values[levels == self.blank] = np.nan
        return values
