"""The blur of a scan: in its model, and in the image that is returned.

The model is a sharp object whose views are blurred by a Gaussian, so that the penalty acts on sharp
edges. The result is that object under the same blur, and is as sharp as the scan and no sharper.
This is the method of sieves of Snyder and Miller (IEEE Trans. Nuclear Science 32, 1985).
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray
from scipy import ndimage, optimize

from l2l0ops.operators.base import ImageOperator
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.schedule import is_convex

#: A pixel's width and the projector's interpolation blur a view by this variance, in pixels².
PIXEL_BLUR = 0.25
_INTERPOLATION = 1 / 6  # The part of that which is linear interpolation's.
_LEAST_VARIANCE = 0.05  # No image shows less.
_LEAST_IN_A_CONE = 0.015  # The same amount of ringing gives a cone only this.
# The variance that cancels ringing at the edges of an object that is sharper than its pixels.
_OVERSHOOT = 0.11
# Of the change that the first makes: the share that is undershoot in air, where it is just right.
_USUAL_UNDERSHOOT = 0.15
# An image that is more negative than this share of its norm is meant to be.
_MOST_NEGATIVE = 0.25


class BlurredViews(ImageOperator):
    """``projector``, and then a Gaussian blur of ``variance`` columns² along each row."""

    shift_invariant = True

    def __init__(self, projector: pylops.LinearOperator, variance: float) -> None:
        super().__init__(projector.dims, projector.dimsd, projector.dtype)
        self._projector = projector
        self._variance = variance
        self.has_exact_adjoint = getattr(projector, "has_exact_adjoint", True)
        if hasattr(projector, "proj_geom"):  # It lets the preconditioner pad its transforms.
            self.proj_geom = projector.proj_geom

    def _forward(self, x: NDArray[Any]) -> NDArray[Any]:
        return blurred(self._projector.matvec(x.ravel()).reshape(self.dimsd), self._variance)

    def _backward(self, z: NDArray[Any]) -> NDArray[Any]:
        return self._projector.rmatvec(blurred(z, self._variance).ravel())


def blurred(values: NDArray[Any], variance: float, axis: int = -1) -> NDArray[Any]:
    """A Gaussian filter, which is its own adjoint. A small negative variance sharpens."""
    return ndimage.correlate1d(values, _kernel(variance), axis) if variance else values


def resolution_for(
    chosen: Chosen, softness: float, convex: NDArray[Any], *, is_cone: bool
) -> float:
    """The blur of the result, in pixels.

    Parameters
    ----------
    chosen
        The best choice. Its resolution is 0 if no blur earned a place in the model.
    softness
        The variance by which held-out views are softer than that model's.
    convex
        A total-variation image, in which any ringing shows.
    is_cone
        Whether rays are interpolated between slices. The blur then acts along three axes.
    """
    ringing = _ringing(convex)
    # Errors of too few views pass for softness, so only that within a pixel is believed.
    believed = min(softness, _INTERPOLATION)
    if chosen.resolution:
        variance = chosen.resolution**2 + softness
    elif is_cone:
        # Any cone's views seem sharp, and its few searched slices ring a little at any weight.
        variance = max(believed, min(2 / 3 * _OVERSHOOT * ringing, PIXEL_BLUR))
    else:
        # Views that are sharper than the projector's have made the image's edges too steep,
        # and the more so if its penalty lets them fall between pixels.
        steepness = -softness / (4 if is_convex(chosen) else 2)
        if chosen.experts_weight:  # They keep edges soft by themselves.
            steepness = 0
        variance = max(believed, steepness, min(_OVERSHOOT * math.sqrt(ringing), PIXEL_BLUR))
    least = _LEAST_IN_A_CONE if is_cone else _LEAST_VARIANCE
    return round(math.sqrt(variance), 2) if variance > least else 0.0


def _ringing(image: NDArray[Any]) -> float:
    """How much ``image`` rings, as a multiple of what a blur by `_OVERSHOOT` just cancels.

    The projector interpolates, so only ringing edges can explain views that are sharper than that.
    Such an image predicts views well, but it dips below zero where the object meets air.
    """
    softer = blurred(blurred(image, _OVERSHOOT, -1), _OVERSHOOT, -2)
    before, after = (np.linalg.norm(np.minimum(each, 0)) for each in (image, softer))
    if not after < before < _MOST_NEGATIVE * np.linalg.norm(image):
        return 0.0
    share = float((before - after) / np.linalg.norm(image - softer))
    return share / _USUAL_UNDERSHOOT


def modelled_variance(resolution: float) -> float:
    """The part of a scan's blur that the projector does not have already."""
    variance = resolution**2 - PIXEL_BLUR
    return variance if variance > _LEAST_VARIANCE else 0.0


@lru_cache(maxsize=64)
def _kernel(variance: float) -> NDArray[np.float64]:
    """Samples of a Gaussian have too little variance when it is narrow, so its width is fitted."""
    if variance <= 0.25:
        return np.array([variance / 2, 1 - variance, variance / 2])
    radius = math.ceil(3.5 * math.sqrt(variance))
    squares = np.arange(-radius, radius + 1) ** 2

    def samples(spread: float) -> NDArray[np.float64]:
        heights = np.exp(-squares / (2 * spread))
        return np.asarray(heights / heights.sum())

    return samples(optimize.brentq(lambda v: samples(v) @ squares - variance, 0.1, 2 * variance))
