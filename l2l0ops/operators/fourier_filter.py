"""Correlation with a large kernel, by FFT."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from l2l0ops._threads import fft_workers


class FourierFilter:
    """Σ kernel[k]·extended[i + k], where ``sources`` gives each axis of the extended image.

    A source is the index of a pixel, or -1 for a zero.
    """

    def __init__(
        self, kernel: NDArray[Any], sources: Sequence[NDArray[Any]], dtype: np.dtype[Any]
    ) -> None:
        self._axes = [axis for axis, span in enumerate(kernel.shape) if span > 1]
        self._extended = tuple(len(each) for each in sources)
        self._lengths = [scipy.fft.next_fast_len(self._extended[a], real=True) for a in self._axes]
        self._spectrum = scipy.fft.rfftn(kernel.astype(dtype), self._lengths, self._axes)
        self._image = tuple(
            slice((span - 1) // 2, length - span // 2)
            for span, length in zip(kernel.shape, self._extended, strict=True)
        )
        # Each margin's slice of the extended image, with the slice that it is a copy of.
        self._copies: list[tuple[Any, Any]] = [
            ((*[slice(None)] * axis, place), (*[slice(None)] * axis, inside.start + source))
            for axis, inside in enumerate(self._image)
            for place, source in enumerate(sources[axis].tolist())
            if source >= 0 and not inside.start <= place < inside.stop
        ]

    def forward(self, x: NDArray[Any]) -> NDArray[Any]:
        extended = np.zeros(self._extended, x.dtype)
        extended[self._image] = x
        for margin, source in self._copies:
            extended[margin] = extended[source]
        return self._filtered(extended, self._spectrum.conj(), x.shape)

    def backward(self, z: NDArray[Any]) -> NDArray[Any]:
        extended = self._filtered(z, self._spectrum, self._extended)
        for margin, source in self._copies:
            extended[source] += extended[margin]
        return extended[self._image]

    def _filtered(
        self, array: NDArray[Any], spectrum: NDArray[Any], shape: tuple[int, ...]
    ) -> NDArray[Any]:
        options = {"s": self._lengths, "axes": self._axes, "workers": fft_workers(array.size)}
        product = scipy.fft.rfftn(array, **options)
        product *= spectrum
        return scipy.fft.irfftn(product, overwrite_x=True, **options)[tuple(map(slice, shape))]
