"""Stacks of frames that are corrected as they are read, for what their file says of them."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.io._lazy import Stored


@dataclasses.dataclass(frozen=True)
class _Corrected:
    frames: Stored

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frames.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(self.frames.dtype, np.float32)

    @property
    def compressed_block(self) -> tuple[int, ...] | None:
        return getattr(self.frames, "compressed_block", None)


@dataclasses.dataclass(frozen=True)
class Masked(_Corrected):
    """NaN wherever a mask has one of ``bits``. A mask is of one frame, or of every frame."""

    masks: tuple[Stored, ...]
    bits: int

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        values = self.frames[key].astype(self.dtype)
        for mask in self.masks:
            flags = mask[key[-len(mask.shape) :]].astype(np.int64)
            np.copyto(values, np.nan, where=flags & self.bits != 0)
        return values


@dataclasses.dataclass(frozen=True)
class Exposed(_Corrected):
    """Each frame as another exposure would give it: ``dark + gain (frame - dark)``.

    The dark level is mostly the camera's offset, which does not grow with the exposure.
    """

    gains: NDArray[np.float64]
    darks: Stored | None
    dark_indices: NDArray[np.intp]

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        dark = self._mean_dark(key[1:])
        values = self.frames[key].astype(self.dtype)
        values -= dark
        values *= self.gains[key[0], None, None]
        values += dark
        return values

    def _mean_dark(self, cells: tuple[slice, ...]) -> NDArray[Any] | float:
        if self.darks is None or not self.darks.shape:
            return 0.0 if self.darks is None else self.darks[()]
        if len(self.darks.shape) == 2:
            return self.darks[cells]
        frames = (self.darks[(slice(n, n + 1), *cells)].astype(float) for n in self.dark_indices)
        return sum(frames) / self.dark_indices.size


@dataclasses.dataclass(frozen=True)
class Aligned(_Corrected):
    """Each frame moved by its affine map about its middle, with cubic splines.

    A point p of a frame goes to ``matrices[n] @ p + shifts[n]``, as (row, column). Cells that no
    point reaches are NaN.
    """

    matrices: NDArray[np.float64]
    shifts: NDArray[np.float64]

    @property
    def shape(self) -> tuple[int, ...]:
        count, rows, columns = self.frames.shape
        along, across = np.abs(self.matrices[:, 0]).mean(axis=0)
        return (count, columns, rows) if across > along else (count, rows, columns)

    @property
    def compressed_block(self) -> tuple[int, ...]:
        return (1, *self.shape[1:])

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        return np.array([self._frame(n)[key[1:]].copy() for n in range(self.shape[0])[key[0]]])

    def _frame(self, n: int) -> NDArray[Any]:
        frame = self.frames[slice(n, n + 1), slice(None), slice(None)][0].astype(self.dtype)
        back = np.linalg.inv(self.matrices[n])
        middle = (np.array(frame.shape) - 1) / 2
        offset = middle - back @ ((np.array(self.shape[1:]) - 1) / 2 + self.shifts[n])
        # A spline would spread one NaN over the whole frame.
        is_known = np.isfinite(frame)
        frame[~is_known] = frame[is_known].mean() if is_known.any() else 0
        moved = ndimage.affine_transform(frame, back, offset, self.shape[1:], mode="nearest")
        is_reached = ndimage.affine_transform(
            is_known, back, offset, self.shape[1:], order=0, mode="grid-constant"
        )
        return np.where(is_reached, moved, np.nan)
