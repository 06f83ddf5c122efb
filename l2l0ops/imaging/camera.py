"""The noise of an image, where more is known of its origin than the general estimator assumes.

Counts have their own variance, and a JPEG file has the error of its compression.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from l2l0ops.imaging.jpeg import jpeg_noise
from l2l0ops.tuning.noise import ALIKE, Growth, Noise, estimate_noise
from l2l0ops.tuning.parameters import Parameters, overlaid

Floats = NDArray[np.floating]

# With fewer counts than this, ties leave no block to measure.
_FEWEST_COUNTS = 3


def image_noise(
    values: Floats,
    weights: Floats | None,
    given: Parameters,
    ndim: int,
    channels: int,
    *,
    poisson: bool,
    is_blurred: bool,
) -> Noise:
    """Of a (..., channel, *spatial) image. Whoever gives its level gives all there is to know."""
    stated = Noise.from_parameters(given, ndim, channels)
    if given.noise:
        return stated
    image = values.reshape(-1, channels, *values.shape[-ndim:])
    if poisson:
        noise = _of_counts(image, weights is None)
    else:
        noise = estimate_noise(values, weights, ndim=ndim, channels=channels > 1)
        # Of what may be texture, a third is left in the image, since overrated noise erases it.
        # Under a blur the danger is the reverse: underrated noise is amplified.
        if not is_blurred:
            noise = replace(noise, level=noise.level * math.sqrt(1 - noise.texture_share / 3))
        compressed = jpeg_noise(image[len(image) // 2]) if weights is None else None
        # Compression hides any coarser noise from its own estimate, but not from the general one.
        if compressed and noise.level < ALIKE * compressed.level:
            noise = compressed
    if stated == Noise(0.0, ndim):
        return noise
    return Noise.from_parameters(overlaid(noise.parameters(), given), ndim, channels)


def _of_counts(image: Floats, is_unweighted: bool) -> Noise:
    """The level is that of the mean count. Growth stands for any gain and offset of the camera."""
    ndim = image.ndim - 2
    channels = image.shape[1]
    counts = Noise(math.sqrt(np.nanmean(image, dtype=float)), ndim)
    # Weights that are not the counts' own say nothing of a gain.
    if not is_unweighted or np.nanmedian(image) < _FEWEST_COUNTS:
        return counts
    as_counts = Noise(1.0, ndim, (Growth(1, 1, 2, 2),)).weights(image)
    found = estimate_noise(image, as_counts, ndim=ndim, channels=True, correlation=False)
    gain = found.level**2
    if found.is_hidden or not gain or 1 / ALIKE**2 < gain < ALIKE**2:
        return counts
    growths = found.growths if found.growths and not found.scales else (Growth(),) * channels
    return replace(counts, growths=tuple(each.times(gain) for each in growths))
