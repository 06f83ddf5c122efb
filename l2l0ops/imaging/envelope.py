"""Bounds that keep a result from ringing when its PSF is only an estimate."""

import numpy as np
import pylops
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.tuning.model import Bounds

_STEPS = 3


def within_envelope(
    bounds: Bounds, y: NDArray[np.floating], blur: pylops.LinearOperator, reach: list[int]
) -> Bounds:
    """``bounds``, narrowed to the range that a mildly sharpened image has around each pixel.

    A few steps of Van Cittert's iteration cannot ring much, whatever the PSF. An edge can still
    become as sharp as it likes within their range, but no spike can grow out of it.
    """
    axes = range(-len(reach), 0)
    smooth = ndimage.gaussian_filter(y, 0.5, axes=axes)
    sharpened = smooth
    for _ in range(_STEPS):
        sharpened = sharpened + smooth - blur.matvec(sharpened.ravel()).reshape(y.shape)
    sides = [2 * each + 1 for each in reach]
    lower = ndimage.minimum_filter(np.minimum(sharpened, y), sides, axes=axes)
    upper = ndimage.maximum_filter(np.maximum(sharpened, y), sides, axes=axes)
    if bounds[0] is None and bounds[1] is None:
        return lower, upper
    return np.clip(lower, *bounds), np.clip(upper, *bounds)
