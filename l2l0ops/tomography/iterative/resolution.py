"""The blur of a scan: in its model, and in the image that is returned."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray
from scipy import ndimage, optimize

from l2l0ops.operators.base import ImageOperator

#: A pixel's width and the projector's interpolation blur a view by this variance, in pixels².
PIXEL_BLUR = 0.25
# Further variances that are tried on predicted views. The negative ones undo the pixels' blur.
_VARIANCES = (-0.25, -0.16, -0.08, 0.0, 0.04, 0.08, 0.16, 0.3, 0.45, 0.65, 0.9, 1.2)
_START = _VARIANCES.index(0.0)
# Exact line integrals of a sharp object match the views of its best image at this variance.
_SHARP = -0.08
# Of two images that predict views about as well, the softer claims less. This is a share of the
# error that is not noise.
_TOLERANCE = 0.08
# The floor is known only this well, and from many views it is nearly all of the error.
_FLOOR_DOUBT = 1.15
# There a blur must gain this share of the floor, or it only averages the image's own noise.
_CHANCE = 0.005
_MOST_DOUBT = 0.31
_LEAST_VARIANCE = 0.05
#: The variance that cancels ringing at the edges of an object that is sharper than its pixels, and
#: the most that any does.
OVERSHOOT, MOST_OVERSHOOT = 0.11, 0.2
# Of the change that the first makes: the share that is undershoot in air, where it is just right.
_USUAL_UNDERSHOOT = 0.15
# An image that is more negative than this share of its norm is meant to be.
_MOST_NEGATIVE = 0.25


class BlurredViews(ImageOperator):
    """``projector``, and then a Gaussian blur of ``variance`` cells² along the detector's rows."""

    shift_invariant = True

    def __init__(self, projector: pylops.LinearOperator, variance: float) -> None:
        super().__init__(projector.dims, projector.dimsd, projector.dtype)
        self._projector = projector
        self._variance = variance
        if hasattr(projector, "proj_geom"):  # It lets the preconditioner pad its transforms.
            self.proj_geom = projector.proj_geom

    def _forward(self, x: NDArray[Any]) -> NDArray[Any]:
        return blurred(self._projector.matvec(x.ravel()).reshape(self.dimsd), self._variance)

    def _backward(self, z: NDArray[Any]) -> NDArray[Any]:
        return self._projector.rmatvec(blurred(z, self._variance).ravel())


def blurred(values: NDArray[Any], variance: float, axis: int = -1) -> NDArray[Any]:
    """A Gaussian filter, which is its own adjoint. A small negative variance sharpens."""
    return ndimage.correlate1d(values, _kernel(variance), axis) if variance else values


def best_blur(error: Callable[[float], float], floor: float) -> tuple[float, float]:
    """The further variance with the least ``error``, and the one that the image should get.

    That is the largest one which the views cannot tell from the best. ``floor`` is the error
    that noise alone would give.
    """
    error = lru_cache(error)
    best = _START
    step = 1 if error(_VARIANCES[best + 1]) < error(_VARIANCES[best]) else -1
    while 0 <= best + step < len(_VARIANCES):
        if error(_VARIANCES[best + step]) >= error(_VARIANCES[best]):
            break
        best += step
    least = error(_VARIANCES[best])
    if least < _FLOOR_DOUBT * floor and error(_SHARP) - least < _CHANCE * floor:
        return _VARIANCES[best], 0.0
    tolerated = least + _TOLERANCE * max(least - _FLOOR_DOUBT * floor, 0)
    softest = _VARIANCES[best]
    for variance in _VARIANCES[best + 1 :]:
        if variance > _VARIANCES[best] + _MOST_DOUBT or error(variance) > tolerated:
            break
        softest = variance
    return _VARIANCES[best], softest - _SHARP


def overshoot_in(image: NDArray[Any]) -> float:
    """The variance of the blur that would cancel the ringing in ``image``.

    The projector interpolates, so only ringing edges can explain views that are sharper than that.
    Such an image predicts views well, but it dips below zero where the object meets air.
    """
    softer = blurred(blurred(image, OVERSHOOT, -1), OVERSHOOT, -2)
    before, after = (np.linalg.norm(np.minimum(each, 0)) for each in (image, softer))
    if not after < before < _MOST_NEGATIVE * np.linalg.norm(image):
        return 0.0
    share = float((before - after) / np.linalg.norm(image - softer))
    return min(OVERSHOOT * math.sqrt(share / _USUAL_UNDERSHOOT), MOST_OVERSHOOT)


def modelled_variance(resolution: float) -> float:
    """The part of a scan's blur that the projector does not have already."""
    variance = resolution**2 - PIXEL_BLUR
    return variance if variance > _LEAST_VARIANCE else 0.0


def resolution_of(variance: float) -> float:
    return round(math.sqrt(variance), 2) if variance > _LEAST_VARIANCE else 0.0


@lru_cache(maxsize=64)
def _kernel(variance: float) -> NDArray[np.float64]:
    """Samples of a Gaussian have too little variance when it is narrow, so its width is fitted."""
    if variance <= 0.25:
        return np.array([variance / 2, 1 - variance, variance / 2])
    reach = math.ceil(3.5 * math.sqrt(variance))
    squares = np.arange(-reach, reach + 1) ** 2

    def samples(spread: float) -> NDArray[np.float64]:
        heights = np.exp(-squares / (2 * spread))
        return np.asarray(heights / heights.sum())

    return samples(optimize.brentq(lambda v: samples(v) @ squares - variance, 0.1, 2 * variance))
