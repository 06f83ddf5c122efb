"""Samples that only bound the truth, in the form that a data term needs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

# A highlight is guessed to go on rising for this many pixels.
_RISE = 2.5
_LEAST_WEIGHT = 1e-3


class Clipping(NamedTuple):
    """A bound on each side of every sample, and the weight of a step beyond it.

    ``is_far`` marks the samples that no highlight reaches. A trial is too short to settle beside
    a highlight, so only they can judge it.
    """

    lower: NDArray[np.floating]
    upper: NDArray[np.floating]
    weights: NDArray[np.floating]
    is_far: NDArray[np.bool_]


def continued(
    image: NDArray[np.floating], sides: NDArray[np.int8], ndim: int, noise: float
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """A guess at the image before it was clipped, and a weight for each sample's bound.

    A flat top is a start from which the solver would have to undo a ring. A bound far from the
    guess will hardly be reached, and with its full weight would only shorten the steps.
    """
    shape = (-1, *image.shape[-ndim:])
    excess = np.zeros_like(image).reshape(shape)
    for plane, side, beyond in zip(image.reshape(shape), sides.reshape(shape), excess, strict=True):
        is_clipped = side != 0
        if is_clipped.any() and not is_clipped.all():
            depth, nearest = ndimage.distance_transform_edt(is_clipped, return_indices=True)
            slope = ndimage.morphological_gradient(plane, 3)[tuple(nearest)] / 2
            rise = np.maximum(slope - 2 * noise, 0) * np.minimum(depth, _RISE)
            beyond[...] = is_clipped * ndimage.gaussian_filter(rise, 1.0)
    excess = excess.reshape(image.shape)
    weights = (sides != 0) * np.maximum(1 / (1 + (excess / noise) ** 2), _LEAST_WEIGHT)
    return image + sides * excess, weights
