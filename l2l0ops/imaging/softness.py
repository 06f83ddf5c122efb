"""How much of a blur that was found from the image to leave in the result.

A scene's own softness cannot be told from blur, and undoing it turns lines and spots into spikes.
Edges between flat regions are safe, and they show: sharpening them adds no total variation.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.operators.differences import Differences
from l2l0ops.tuning.model import Model

# The factors by which deblurring raises the total variation of sharp scenes, and of soft lines.
_OF_EDGES, _OF_DETAIL = 1.35, 1.55
_MOST_KEPT = 0.5


def share_to_keep(model: Model, sharp: NDArray[np.floating]) -> float:
    """Of the Gaussian's deviation, given the ``sharp`` image that undoes all of it."""
    gradient = Differences(model.y.shape, axes=model.axes, dtype=model.dtype)
    known = True if model.weights is None else model.weights > 0
    after, before = (
        np.sum(np.linalg.norm(gradient @ image, axis=0), where=known, dtype=float)
        for image in (sharp, model.predicted(sharp))
    )
    doubt = np.interp(after / before, [_OF_EDGES, _OF_DETAIL], [0, 1]) if before else 0.0
    return round(_MOST_KEPT * math.sqrt(doubt), 1)


def softened(
    image: NDArray[np.floating], widths: tuple[float, ...], share: float
) -> NDArray[np.floating]:
    """``image`` under this share of a Gaussian, whose ``widths`` are along its last axes."""
    if not (widths and share):
        return image
    return ndimage.gaussian_filter(image, share * np.array(widths), axes=range(-len(widths), 0))
