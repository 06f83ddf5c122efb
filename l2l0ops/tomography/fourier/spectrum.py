"""The oversampled half spectrum of a real image."""

import math

import numpy as np
import scipy.fft

from l2l0ops.tomography.fourier.gridding import (
    HALO,
    OVERSAMPLING,
    Complexes,
    Reals,
    attenuation,
    blank,
)
from l2l0ops.tomography.threads import blocks, in_place, in_threads

_ROWS_AT_ONCE = 32


class Spectrum:
    """The transform of an image about its middle, made ready for `Gridding`.

    Attributes
    ----------
    periods
        The sides of the padded image.
    origin
        The pixel whose phase is zero.
    """

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._shape = shape
        self._dtype = dtype
        self.periods = tuple(even_fast_length(max(OVERSAMPLING * n, 4 * HALO)) for n in shape)
        self.origin = tuple(length // 2 for length in shape)
        places = [np.arange(length) - length // 2 for length in shape]
        self._row_gains, self._column_gains = (
            (1 / attenuation(each / period, dtype)).astype(dtype)
            for each, period in zip(places, self.periods, strict=True)
        )
        height, width = self.periods
        self._padded_rows = places[0] % height
        self._core = np.s_[HALO : HALO + height, HALO : HALO + width // 2 + 1]
        # Each part of the halo, and what it copies. X(−f) = X(f)* gives the sides.
        rows = np.arange(height)[:, None]
        steps = np.arange(1, HALO + 1)
        sides = np.concatenate([-steps, width // 2 + steps])
        self._sides = (HALO + rows, HALO + sides), (HALO + -rows % height, HALO + -sides % width)
        ends = np.concatenate([-steps, height - 1 + steps])
        self._ends = HALO + ends, HALO + ends % height

    def zeros(self) -> Complexes:
        return blank(self.periods, self._dtype)

    def of(self, image: Reals, threads: int) -> Complexes:
        spectrum = self.zeros()
        core = spectrum[self._core]
        left = self.origin[1]
        right = self._shape[1] - left

        def transform(rows: slice) -> None:
            scaled = image[rows] * self._column_gains
            scaled *= self._row_gains[rows, None]
            padded = np.zeros((len(scaled), self.periods[1]), self._dtype)
            padded[:, :right] = scaled[:, left:]
            padded[:, self.periods[1] - left :] = scaled[:, :left]
            core[self._padded_rows[rows]] = scipy.fft.rfft(padded)

        in_threads(transform, blocks(len(image), _ROWS_AT_ONCE), threads)
        in_place(scipy.fft.fft, core, axis=0, workers=threads)
        spectrum[self._sides[0]] = spectrum[self._sides[1]].conj()
        spectrum[self._ends[0]] = spectrum[self._ends[1]]
        return spectrum

    def transpose(self, spectrum: Complexes, image: Reals, threads: int) -> None:
        """The transpose of `of`, which fills ``image`` and spoils ``spectrum``."""
        spectrum[self._ends[1]] += spectrum[self._ends[0]]
        spectrum[self._sides[1]] += spectrum[self._sides[0]].conj()
        core = spectrum[self._core]
        # The inverse of a real transform counts every column twice, except these two.
        core[:, [0, -1]] *= 2
        lines = scipy.fft.ifft(core, axis=0, norm="forward", overwrite_x=True, workers=threads)
        left = self.origin[1]
        right = self._shape[1] - left

        def transform(rows: slice) -> None:
            padded = scipy.fft.irfft(lines[self._padded_rows[rows]], norm="forward")
            image[rows, left:] = padded[:, :right]
            image[rows, :left] = padded[:, self.periods[1] - left :]
            image[rows] *= self._column_gains
            image[rows] *= self._row_gains[rows, None] / 2

        in_threads(transform, blocks(len(image), _ROWS_AT_ONCE), threads)


def even_fast_length(least: float) -> int:
    return 2 * scipy.fft.next_fast_len(math.ceil(least / 2), real=True)
