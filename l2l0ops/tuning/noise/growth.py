"""Whether the variance follows the signal, and how.

The variance is measured in ranges of the signal, and a line or an exponential is fitted through
those values. It is adopted if a likelihood ratio test prefers it to a constant, from only those
ranges in which texture cannot be much of the variance.
"""

import math

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtri

from l2l0ops.tuning.noise.blocks import ALIKE, FALSE_ALARM, Blocks, Doubles, quarters
from l2l0ops.tuning.noise.model import Growth
from l2l0ops.tuning.noise.spectrum import FLOOR

_RANGES = 10
# Texture that is too faint to show leaves any variance this uncertain.
_LEAST_ERROR = 0.1


def fitted_growth(blocks: Blocks, *, exponential: bool, is_white: bool) -> Growth | None:
    """With a mean of 1 over the blocks, or None if the variance may well be even."""
    if not blocks.are_enough:
        return None
    strong = None
    if not is_white:
        spectrum = blocks.spectra(1 / 4)[0]
        strong = max(int(np.count_nonzero(spectrum > FLOOR * spectrum.mean())), 4)
        blocks = blocks.whitened(spectrum)
    # Equal ranges, so that a small bright object has some of its own.
    edges = np.linspace(blocks.signal.min(), blocks.signal.max(), _RANGES + 1)
    ranges = np.digitize(blocks.signal, edges[1:-1])
    parts = [blocks.where(ranges == index) for index in range(_RANGES)]
    measured = [_measured(part, strong) for part in parts if part.are_enough]
    points = [point for point in measured if point]
    if len(points) < 2:
        return None
    signal, logarithm, error = np.transpose(points)
    mean = np.average(logarithm, weights=error**-2)

    def curve(ends: Doubles) -> Growth:
        at_low, at_high = np.exp(ends).tolist()
        return Growth(float(signal[0]), at_low, float(signal[-1]), at_high, exponential)

    def residuals(ends: Doubles) -> Doubles:
        return (np.log(curve(ends)(signal)) + mean - logarithm) / error

    fit = least_squares(residuals, logarithm[[0, -1]] - mean)
    misfit = 2 * fit.cost
    gain = np.sum(residuals(np.zeros(2)) ** 2) - misfit
    # Points that scatter about the curve by more than their errors are trusted that much less.
    if gain < chdtri(1, FALSE_ALARM) * max(misfit / max(len(points) - 2, 1), 1):
        return None
    growth = curve(fit.x)
    return growth.times(1 / float(growth(blocks.signal).mean()))


def _measured(blocks: Blocks, strong: int | None) -> tuple[float, float, float] | None:
    """The signal, the logarithm of the variance, and its error. None if texture may be much of it.

    Whitened blocks come with the number of frequencies at which their noise is ``strong``.
    """
    level = blocks.level(narrowest=4)
    if not level.variance:
        return None
    variance = level.variance
    if strong is None:
        # Points are as white as noise, but they leave most steps alone.
        by_steps = float(np.median(blocks.by_steps[level.flat]))
        variance = min(variance, by_steps)
        share = max(blocks.texture_share(level), 1 - by_steps / level.variance)
    else:  # Texture may then lie at any frequency, but noise would raise all of them alike.
        bands = quarters(blocks.power[level.flat, -strong:].mean(axis=0))
        # And where there is only noise, the usual block holds no more than the flattest.
        usual = np.median(blocks.power[:, -strong:].mean(axis=1))
        share = 1 - min(bands) / max(*bands, usual**2 / np.mean(bands))
    if 1 - share < math.exp(-2 * level.error) / ALIKE:
        return None
    error = math.hypot(level.error, math.log(1 - share), _LEAST_ERROR)
    return float(blocks.signal[level.flat].mean()), math.log(variance), error
