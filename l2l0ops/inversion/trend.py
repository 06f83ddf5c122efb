"""The part of an image that a smooth background can vouch for."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike, NDArray

from l2l0ops.operators.base import ImageOperator

Image = NDArray[np.inexact]

# Smoothing weakens even the detail that it keeps, so only far coarser detail is trusted.
_WIDER = 1.75
_WIDEST = 0.125  # Of an axis.


class Trend(ImageOperator):
    """A Gaussian filter, with mirrored borders, that removes what ``background`` is too smooth for.

    A background lacks the fine layers of the truth, so a pull towards all of it would fade them.
    """

    shift_invariant = True

    def __init__(self, background: Image, axes: Sequence[int], dtype: DTypeLike) -> None:
        super().__init__(background.shape, background.shape, dtype)
        self._axes = tuple(axes)
        self._gains = np.ones((), np.finfo(self.dtype).dtype)
        for axis in axes:
            length = background.shape[axis]
            width = min(_WIDER * _smoothing(background, axis), _WIDEST * length)
            bell = np.exp(-0.5 * (width * np.pi * np.arange(length) / length) ** 2)
            self._gains = np.multiply.outer(self._gains, bell.astype(self._gains.dtype))

    def _forward(self, x: Image) -> Image:
        cosines = scipy.fft.dctn(x, axes=self._axes, norm="ortho")
        return scipy.fft.idctn(self._gains * cosines, axes=self._axes, norm="ortho")

    def _backward(self, z: Image) -> Image:
        return self._forward(z)


def _smoothing(background: Image, axis: int) -> float:
    """The deviation of the Gaussian that would make steps as smooth as this, in pixels."""
    slopes, bends = (np.linalg.norm(np.diff(background, order, axis)) for order in (1, 2))
    return float(slopes / bends / np.sqrt(2)) if bends else np.inf
