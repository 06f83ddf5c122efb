"""The oversampled half spectrum of a real image, and the boxes that are cut from it."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from l2l0ops.tomography.fourier.gridding import OVERSAMPLING, attenuation
from l2l0ops.tomography.threads import blocks, in_threads

_ROWS_AT_ONCE = 64


class Spectrum:
    """The transform of an image about its middle, made ready for interpolation.

    Attributes
    ----------
    periods
        The sides of the padded image. The spectrum holds the columns up to half the period.
    origin
        The pixel whose phase is zero.
    """

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._shape = shape
        self._real = dtype
        self.dtype = np.result_type(dtype, np.complex64)
        self.periods = tuple(even_fast_length(OVERSAMPLING * length) for length in shape)
        self.origin = tuple(length // 2 for length in shape)
        places = [np.arange(length) - length // 2 for length in shape]
        self._row_gains, self._column_gains = (
            (1 / attenuation(each / period, self.dtype)).astype(dtype)
            for each, period in zip(places, self.periods, strict=True)
        )
        self._padded_rows = places[0] % self.periods[0]

    def zeros(self) -> NDArray[Any]:
        return np.zeros((self.periods[0], self.periods[1] // 2 + 1), self.dtype)

    def of(self, image: NDArray[Any], threads: int) -> NDArray[Any]:
        spectrum = self.zeros()
        left = self.origin[1]
        right = self._shape[1] - left

        def transform(rows: slice) -> None:
            scaled = image[rows] * self._column_gains
            scaled *= self._row_gains[rows, None]
            padded = np.zeros((len(scaled), self.periods[1]), self._real)
            padded[:, :right] = scaled[:, left:]
            padded[:, self.periods[1] - left :] = scaled[:, :left]
            spectrum[self._padded_rows[rows]] = scipy.fft.rfft(padded)

        in_threads(transform, blocks(len(image), _ROWS_AT_ONCE), threads)
        return scipy.fft.fft(spectrum, axis=0, overwrite_x=True, workers=threads)

    def transpose(self, spectrum: NDArray[Any], image: NDArray[Any], threads: int) -> None:
        """The transpose of `of`, which fills ``image`` and spoils ``spectrum``."""
        # The inverse of a real transform counts every column twice, except these two.
        spectrum[:, [0, -1]] *= 2
        lines = scipy.fft.ifft(spectrum, axis=0, norm="forward", overwrite_x=True, workers=threads)
        left = self.origin[1]
        right = self._shape[1] - left

        def transform(rows: slice) -> None:
            padded = scipy.fft.irfft(lines[self._padded_rows[rows]], norm="forward")
            image[rows, left:] = padded[:, :right]
            image[rows, :left] = padded[:, self.periods[1] - left :]
            image[rows] *= self._column_gains
            image[rows] *= self._row_gains[rows, None] / 2

        in_threads(transform, blocks(len(image), _ROWS_AT_ONCE), threads)


class Box:
    """Some rows and columns of the whole spectrum, which is periodic and has X(−f) = X(f)*."""

    def __init__(self, rows: range, columns: range, periods: tuple[int, ...]) -> None:
        self._shape = len(rows), len(columns)
        self._pieces = []
        wrapped = np.array(columns) % periods[1]
        is_mirrored = wrapped > periods[1] // 2
        for sign in (1, -1):
            stored_rows = sign * np.array(rows) % periods[0]
            stored_columns = np.where(is_mirrored == (sign < 0), sign * wrapped % periods[1], -1)
            for pair in itertools.product(_runs(stored_rows, sign), _runs(stored_columns, sign)):
                in_box, in_spectrum = zip(*pair, strict=True)
                self._pieces.append((in_box, in_spectrum, sign < 0))

    def cut(self, spectrum: NDArray[Any]) -> NDArray[Any]:
        box = np.empty(self._shape, spectrum.dtype)
        for in_box, in_spectrum, is_mirrored in self._pieces:
            if is_mirrored:
                np.conjugate(spectrum[in_spectrum], out=box[in_box])
            else:
                box[in_box] = spectrum[in_spectrum]
        return box

    def add(self, box: NDArray[Any], spectrum: NDArray[Any]) -> None:
        """The transpose of `cut`, which spoils ``box``."""
        for in_box, in_spectrum, is_mirrored in self._pieces:
            piece = box[in_box]
            if is_mirrored:
                np.conjugate(piece, out=piece)
            spectrum[in_spectrum] += piece


def even_fast_length(least: float) -> int:
    return 2 * scipy.fft.next_fast_len(math.ceil(least / 2), real=True)


def _runs(indices: NDArray[np.intp], step: int) -> Iterator[tuple[slice, slice]]:
    """Each stretch that moves by ``step``: where it is, and what it indexes. −1 is left out."""
    is_kept = indices >= 0
    is_joined = (np.diff(indices) == step) & is_kept[1:] & is_kept[:-1]
    ends = [0, *(np.flatnonzero(~is_joined) + 1).tolist(), len(indices)]
    for start, stop in itertools.pairwise(ends):
        if is_kept[start]:
            past = int(indices[stop - 1]) + step
            yield slice(start, stop), slice(int(indices[start]), past if past >= 0 else None, step)
