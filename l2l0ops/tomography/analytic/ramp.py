"""The ramp filter, applied along detector rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

# Each takes the frequency in cycles per cell.
WINDOWS: dict[str, Callable[[NDArray[Any]], NDArray[Any]]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hamming": lambda frequency: 0.54 + 0.46 * np.cos(2 * np.pi * frequency),
    "hann": lambda frequency: np.cos(np.pi * frequency) ** 2,
}


class RampFilter:
    """Filters rows of ``columns`` cells, and returns ``margin`` more cells at each end.

    The filtered rows do not vanish beyond the detector, and pixels that fall there need them.
    Each row is first continued from its end values down to zero, so that an object wider than
    the detector leaves no bright rim. If a ``pixel`` is more than one cell wide, rows are averaged
    to that width, since finer detail would only alias.
    """

    def __init__(self, columns: int, window: str, pixel: float, margin: int) -> None:
        tail = columns // 2
        self._margin = margin
        self._size = scipy.fft.next_fast_len(2 * (columns + tail + margin), real=True)
        self._fade = np.cos(np.pi / 2 * np.arange(1, tail + 1) / (tail + 1)) ** 2
        frequency = scipy.fft.rfftfreq(self._size)
        averaging = np.sinc(frequency * np.sqrt(max(pixel**2 - 1, 0)))
        self._gains = _ramp(self._size) * WINDOWS[window](frequency) * averaging

    def __call__(self, rows: NDArray[Any]) -> NDArray[Any]:
        fade = self._fade.astype(rows.dtype)
        first = max(len(fade), self._margin)
        stop = first + rows.shape[-1]
        padded = np.zeros((*rows.shape[:-1], self._size), rows.dtype)
        padded[..., first - len(fade) : first] = rows[..., :1] * fade[::-1]
        padded[..., first:stop] = rows
        padded[..., stop : stop + len(fade)] = rows[..., -1:] * fade
        spectrum = scipy.fft.rfft(padded)
        spectrum *= self._gains.astype(rows.dtype)
        filtered = scipy.fft.irfft(spectrum, self._size)
        return filtered[..., first - self._margin : stop + self._margin]


def _ramp(size: int) -> NDArray[np.float64]:
    """The spectrum of the band-limited ramp's samples. Sampling |f| would shift the grey level."""
    distance = np.minimum(np.arange(size), size - np.arange(size))
    kernel = -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2
    kernel[0] = 0.25
    return scipy.fft.rfft(kernel).real
