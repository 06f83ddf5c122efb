"""The level of white noise in an image."""

from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

# By the number of axes. Each gives blocks of 32 to 64 samples.
_BLOCK_SIDE = {1: 32, 2: 8, 3: 4}
_MOST_BLOCKS = 20_000
_FEWEST_BLOCKS = 12
_GAUSSIAN_MAD = 0.6745
_LEVELS = 6
# Texture has more power at low frequencies. Noise has the same, in at least this share of blocks.
_WHITE_SHARE = 0.3
_FLAT_SHARE = 0.05
# A variance this many times that of the flattest blocks is not chance.
_UNEVEN = 1.25


def noise_deviation(image: NDArray[Any], weights: NDArray[Any] | None = None) -> float:
    """The deviation σ of white noise whose variance is σ²/weight.

    ``image`` is (channel, ...), with NaN where there is no sample. It is cut into blocks, and
    those with the least energy at low frequencies are taken as flat. Their high frequencies
    give σ. Noise in the two bands is independent, so this choice does not bias the result.
    If σ varies with the channel or the brightness, this is its root mean square.
    """
    side = _BLOCK_SIDE[image.ndim - 1]
    shape = tuple(min(side, length) for length in image.shape[1:])
    blocks = _blocks(image, shape).astype(float)
    channel = np.arange(len(blocks)) * len(image) // len(blocks)
    inner, scale = _inner(blocks), np.ones(len(blocks))
    if weights is not None:
        with np.errstate(divide="ignore"):
            scale = (1 / _blocks(weights, shape)).mean(axis=inner, dtype=float)
    is_whole = np.isfinite(blocks).all(axis=inner)
    blocks, channel, scale = blocks[is_whole], channel[is_whole], scale[is_whole]
    if len(blocks) < _FEWEST_BLOCKS or np.prod(shape) < 8:
        return step_noise(image, weights)

    # Padding and saturation hold no noise. If little else is left, nor does the image.
    ties = np.diff(blocks.reshape(len(blocks), -1)) == 0
    varied = ties.mean(axis=1) < 0.5
    extreme = (blocks == blocks.min()) | (blocks == blocks.max())
    unclipped = varied & (extreme.sum(axis=inner) <= 1)
    if unclipped.mean() < 0.1 and varied.mean() < 0.5:
        return 0.0
    used = unclipped if unclipped.mean() >= 0.1 else varied
    blocks, channel, scale = blocks[used], channel[used], scale[used]

    power = scipy.fft.dctn(blocks, axes=inner, norm="ortho") ** 2
    frequency = np.mean([k / n for k, n in zip(np.indices(shape), shape, strict=True) if n > 1], 0)
    is_high = frequency >= np.quantile(frequency, 0.6)
    bands = (frequency > 0) & ~is_high, is_high
    low, high = (power[:, band].mean(axis=1) / scale for band in bands)
    least = _flat_variance(low, high)
    if np.mean(low < 1.2 * least) < _FLAT_SHARE:
        # Texture is everywhere, but it fades with frequency and noise does not.
        finest = power[:, frequency >= np.quantile(frequency, 0.97)] / scale[:, np.newaxis]
        flattest = np.argsort(low + high, kind="stable")[: max(len(low) // 10, 100)]
        if (variance := np.median(finest[flattest]) / _GAUSSIAN_MAD**2) < least / _UNEVEN:
            return float(np.sqrt(variance))

    # The flattest blocks are also the quietest, so look at each channel and brightness as well.
    order = np.lexsort((blocks.mean(axis=inner), channel))
    variances = []
    for group in np.array_split(order, max(1, min(_LEVELS * len(image), len(order) // 100))):
        variance = _flat_variance(low[group], high[group])
        is_white = np.mean(low[group] < 1.2 * variance) > _WHITE_SHARE
        variances.append(variance if is_white else least)
    mean = np.mean(variances)
    return float(np.sqrt(mean if mean > _UNEVEN * least else least))


def _flat_variance(low: NDArray[Any], high: NDArray[Any]) -> float:
    """The power in the high band of the blocks with the least in the low band."""
    order = np.argsort(low, kind="stable")
    count = max(len(low) // 20, min(len(low) // 2 + 1, 100))
    # Take more blocks than the flattest few wherever noise alone explains their low band.
    count = max(count, int(np.count_nonzero(low < 1.2 * np.median(high[order[:count]]))))
    flat = high[order[:count]]
    return float(flat[flat <= 2.5 * np.median(flat)].mean())


def _blocks(image: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    windows = sliding_window_view(image, shape, axis=tuple(range(1, image.ndim)))
    positions = np.prod(windows.shape[: image.ndim])
    step = max(2, int(np.ceil((positions / _MOST_BLOCKS) ** (1 / len(shape)))))
    return windows[(slice(None), *[slice(None, None, step)] * len(shape))].reshape(-1, *shape)


def _inner(blocks: NDArray[Any]) -> tuple[int, ...]:
    return tuple(range(1, blocks.ndim))


def step_noise(image: NDArray[Any], weights: NDArray[Any] | None) -> float:
    """The same deviation, from the median step. Texture raises it, and outliers hardly do."""
    known = np.isfinite(image)
    steps = np.abs(np.diff(image[known].astype(float)))
    if weights is not None:
        variances = 1 / weights[known]
        steps /= np.sqrt((variances[1:] + variances[:-1]) / 2)
    return float(np.median(steps) / _GAUSSIAN_MAD / np.sqrt(2)) if steps.size else 0.0
