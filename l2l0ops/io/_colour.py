"""Reduce a picture's samples to grey or to red, green and blue."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._notes import Notes


def simplify_colour(
    pixels: NDArray[Any], notes: Notes, *, alpha: bool, premultiplied: bool = False
) -> NDArray[Any]:
    """Lay channel-last ``pixels`` on white if they have ``alpha``, and merge equal channels.

    Dropping alpha instead would expose whatever colour hides under the clear parts: black
    text on a clear background is often black everywhere.
    """
    if alpha:
        white = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
        pixels, opacity = pixels[..., :-1], pixels[..., -1:]
        if np.any(opacity != white):
            notes.add("the transparent parts are laid on white")
            opacity = opacity / np.float32(white)
            blend = pixels * (1 if premultiplied else opacity) + white * (1 - opacity)
            pixels = (blend if white == 1 else np.rint(blend).clip(0, white)).astype(pixels.dtype)
    if pixels.shape[-1] > 1 and np.all(pixels == pixels[..., :1]):
        notes.add("the colour channels are equal, so the image is read as grey")
        return pixels[..., 0]
    return pixels[..., 0] if pixels.shape[-1] == 1 else pixels
