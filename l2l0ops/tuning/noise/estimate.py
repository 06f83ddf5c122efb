"""The one estimator of the noise, for signals, images, volumes and sinograms.

All is measured in the flattest small blocks of the data. The noise is taken to be white, even and
alike in all channels, unless a test at the rate `FALSE_ALARM` shows that it is not.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from l2l0ops.tuning.noise.blocks import (
    ALIKE,
    MEDIAN_SIZE,
    SIGNIFICANT,
    Blocks,
    Floats,
    Level,
    Samples,
)
from l2l0ops.tuning.noise.correlation import fitted_correlation, measured_knots, shows_a_scene
from l2l0ops.tuning.noise.growth import fitted_growth
from l2l0ops.tuning.noise.model import Growth, Noise
from l2l0ops.tuning.noise.spectrum import FLOOR, KNOTS, Spectrum
from l2l0ops.tuning.noise.views import air_refutes, arranged, smoothest

_AROUND_CLIPPING = 9
# In fewer separate blocks than this, a few edges look like texture.
_FEWEST_TEXTURED = 16


def estimate_noise(
    data: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ndim: int | None = None,
    channels: bool = False,
    views: bool = False,
    exponential: bool = False,
    correlation: bool = True,
    growths: Sequence[Growth] | None = None,
) -> Noise:
    """Measure the noise of real data, in which NaN or a weight of 0 marks a missing sample.

    Parameters
    ----------
    weights
        Inverse variances, up to a factor. What is measured comes on top of them.
    ndim
        The number of axes, at the end, along which the signal is smooth and the noise may be
        correlated. By default all but the channels', and at most 3.
    channels
        Whether the axis before those holds channels.
    views
        Whether the first axis holds views of one object, each with noise of its own.
    exponential
        Whether a variance that grows does so as an exponential of the signal, or as a line.
    correlation
        Whether to look for correlation. Without, the level is that of the highest frequencies.
    growths
        Those of `Noise`, if they are known.
    """
    values = np.atleast_1d(data)
    ndim = ndim or min(values.ndim - channels, 3)
    runs = arranged(values, weights, ndim, channels, views)
    samples = smoothest(runs)
    by_channel = [_channel(samples, index) for index in range(samples.values.shape[1])]
    blocks = [_blocks(each) for each in by_channel]

    def measured(*, is_white: bool) -> tuple[Noise, list[Level]]:
        curves: list[Growth | None] = list(growths) if growths else [None] * len(blocks)
        if growths is None:
            curves = [fitted_growth(b, exponential=exponential, is_white=is_white) for b in blocks]
        levels = [_white_level(*each) for each in zip(by_channel, blocks, curves, strict=True)]
        return _combined(ndim, curves, levels), levels

    white, levels = measured(is_white=True)
    pairs = zip(blocks, levels, strict=True)
    shares = [
        each.texture_share(level, errors=1)
        for each, level in pairs
        if len(level.flat) and level.variance and len(each) >= _FEWEST_TEXTURED * each.overlap
    ]
    white = replace(white, texture_share=min([*shares, 1.0]) if shares else 0.0)
    is_plain = len(blocks) == 1 and not blocks[0].falls()
    if is_plain or not (correlation and white.level):
        return white

    # Under correlated noise, texture only shows against that noise's own spectrum.
    noise = _with_correlation(samples, measured(is_white=False)[0], white, views)
    return white if views and noise.spectrum and air_refutes(noise, runs) else noise


def _channel(samples: Samples, index: int) -> Samples:
    return samples.changed(lambda array: array[:, index])


def _in_a_line(samples: Samples) -> Samples:
    known = np.isfinite(samples.values)
    return samples.changed(lambda array: array[known][np.newaxis])


def _blocks(samples: Samples) -> Blocks:
    """Where missing samples leave too few blocks whole, the known ones are put in a line."""
    blocks = Blocks.cut(samples)
    if blocks.are_enough or not np.isfinite(samples.values).any():
        return blocks
    return Blocks.cut(_in_a_line(samples))


def _white_level(samples: Samples, blocks: Blocks, growth: Growth | None) -> Level:
    """By the blocks or by the median, whichever bounds it lower."""
    by_median = _median_level(samples, growth)
    if not blocks.are_enough:
        return by_median
    by_blocks = (blocks if growth is None else blocks.over(growth(blocks.signal))).level()
    if not by_median.variance and blocks.falls():
        return by_median  # A drawing: most of it is constant, and the rest is edges.
    return by_median if 0 < ALIKE * by_median.variance < by_blocks.variance else by_blocks


def _median_level(samples: Samples, growth: Growth | None) -> Level:
    """From the median step, for when edges or outliers leave no block flat."""
    line = _in_a_line(samples).changed(lambda array: array[0].astype(float))
    variances = np.ones_like(line.values) if line.weights is None else 1 / line.weights
    if growth is not None:
        variances = variances * growth(line.signal)
    nowhere = np.zeros(0, np.intp)
    steps = np.diff(line.values)
    if 2 * np.count_nonzero(steps) <= len(steps):
        return Level(0.0, 0.0, nowhere)
    is_varied = np.convolve(steps != 0, [1, 1, 1])[1:-1] > 0  # A constant run holds no noise.
    # Nor does clipping leave the steps around it whole.
    is_extreme = np.isin(line.values[1:], [line.values.min(), line.values.max()])
    is_clear = is_varied & ~ndimage.maximum_filter1d(is_extreme, _AROUND_CLIPPING)
    if np.count_nonzero(is_clear) > _AROUND_CLIPPING**2:
        is_varied = is_clear
    squares = (steps**2 / (variances[1:] + variances[:-1]))[is_varied]
    error = math.sqrt(2 / (0.37 * len(squares)))  # The median is 37% as efficient as the mean.
    return Level(float(np.median(squares)) / MEDIAN_SIZE**2, error, nowhere)


def _differ(more: Level, less: Level) -> bool:
    margin = math.exp(SIGNIFICANT * math.hypot(more.error, less.error))
    return more.variance > ALIKE * margin * less.variance


def _combined(ndim: int, growths: list[Growth | None], levels: list[Level]) -> Noise:
    """The white noise of all channels, from that of each."""
    noisy = sorted((each for each in levels if each.variance), key=lambda each: each.variance)
    if not noisy:
        return Noise(0.0, ndim)
    level = math.exp(np.mean([math.log(each.variance) for each in noisy]) / 2)
    scales: tuple[float, ...] = ()
    if _differ(noisy[-1], noisy[0]):
        scales = tuple(math.sqrt(each.variance or noisy[0].variance) / level for each in levels)
    if not any(growths):
        return Noise(level, ndim, scales=scales)
    scaled = tuple(
        Growth() if each is None else replace(each, low=each.low / scale, high=each.high / scale)
        for each, scale in zip(growths, scales or [1.0] * len(growths), strict=True)
    )
    return Noise(level, ndim, scaled, scales=scales)


def _with_correlation(samples: Samples, noise: Noise, white: Noise, views: bool) -> Noise:
    """``noise`` with a spectrum, or ``white`` if there is no evidence for one."""
    evened = [each.planes() for each in _parts(samples, noise)]
    parts = [Blocks.cut(each) for each in evened]
    if not all(part.are_enough for part in parts):
        return white
    found = [fitted_correlation(part) for part in parts]
    levels = [part.level() for part in parts]
    is_shared = _differ(levels[0], levels[-1]) and parts[0].texture_share(levels[0]) < 1 - 1 / ALIKE
    if found[0] is None and not is_shared:
        return white

    shape = (KNOTS[noise.ndim],) * noise.ndim
    knots = np.array(
        [
            np.full(shape, level.variance) if each is None else each.knots
            for each, level in zip(found, levels, strict=True)
        ]
    )
    count = samples.values.shape[1]
    if views and noise.ndim == count == 1 and samples.signal is not samples.values:
        whole = measured_knots(Blocks.cut(evened[0], trend=-1))
        knots = knots if whole is None else whole[np.newaxis]
    knots = np.maximum(knots, FLOOR * _mean_power(np.maximum(knots, np.finfo(float).tiny), count))
    variance = _mean_power(knots, count)
    # Unless views say otherwise, what stands on a white floor or alone may be the signal's grain.
    if found[0] and not views:
        grain = math.sqrt(max(variance - white.level**2, 0))
        if found[0].floor > ALIKE * _rounding(samples.values):
            return replace(white, grain=grain * found[0].is_even)
        if not shows_a_scene(evened[0], parts[0].shape, _mean_power(knots[:1], 1)):
            return replace(white, grain=grain)
    return replace(noise, level=math.sqrt(variance), spectrum=Spectrum(knots / variance))


def _parts(samples: Samples, noise: Noise) -> list[Samples]:
    """The channels' mean and what they differ by, with weights that make the noise even."""
    scales = np.reshape(noise.scales or 1.0, (-1,) + (1,) * noise.ndim)
    values, signal = samples.values, samples.signal
    if noise.scales:
        values, signal = values / scales, signal / scales
    weights = replace(noise, scales=()).weights(signal, samples.weights)
    if values.shape[1] == 1:
        return [Samples(values, weights, signal)]
    if weights is not None:
        weights = np.broadcast_to(1 / np.mean(1 / weights, axis=1, keepdims=True), values.shape)
    mixed = Samples(scipy.fft.dct(values, axis=1, norm="ortho"), weights, signal)
    return [mixed.changed(lambda array: array[:, :1]), mixed.changed(lambda array: array[:, 1:])]


def _mean_power(knots: NDArray[np.float64], channels: int) -> float:
    return float(Spectrum(knots).by_component((32,) * (knots.ndim - 1), channels).mean())


def _rounding(values: Floats) -> float:
    """The variance that rounding to whole numbers has added, if it has."""
    return 1 / 12 if np.array_equal(values, np.round(values), equal_nan=True) else 0.0
