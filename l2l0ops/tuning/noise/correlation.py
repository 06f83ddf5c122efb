"""Whether neighbouring samples share their noise, and with what spectrum.

In the flattest blocks, both texture and correlated noise have more power at low frequencies. But
texture varies from place to place, so the next flattest blocks hold more of it, where stationary
noise is the same in all. Correlation is adopted if the power falls by more than chance and that
rise can explain. Its spectrum is fitted as that of a Gaussian filter, over a white floor.

An even texture is just like such noise. But a texture belongs to a part of a scene, and only noise
runs on unchanged across all parts. So where no scene shows, the data cannot tell the two apart.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.optimize import least_squares
from scipy.special import ndtri

from l2l0ops.tuning.noise.blocks import ALIKE, SIGNIFICANT, Blocks, Doubles, Samples, basis
from l2l0ops.tuning.noise.spectrum import FLOOR, KNOTS, LINE_KNOTS, bands_of, midpoints, through

# The shares of the blocks that are tried as flat.
_SHARES = (1 / 4, 1 / 10, 1 / 25)
# Texture's fall over its rise, both as logarithms, in the evenest that we know: a bed of gravel.
_EVENEST = 7
# Even in a busy scene, this share of the steps crosses no edge.
_QUIET = 1 / 4
_MOST_SAMPLES = 2**18


class Correlation(NamedTuple):
    """The power of correlated noise.

    Attributes
    ----------
    knots
        As in `Spectrum`, but in the data's unit squared.
    is_even
        Whether it is the same in all flat blocks, as no natural texture is.
    floor
        The power at the highest frequencies if it is level there, as under white noise. Else 0.
    """

    knots: Doubles
    is_even: bool
    floor: float


def fitted_correlation(blocks: Blocks) -> Correlation | None:
    """None if the noise may well be white."""
    third = len(blocks.radii) // 3
    if not blocks.are_enough or third < 2:
        return None
    low, middle, high = slice(third), slice(third, -third), slice(-third, None)
    for share in _SHARES:
        flattest, following = np.log(blocks.spectra(share))
        error = math.sqrt(2) * blocks.error(share * len(blocks), third)
        rise = following - flattest
        falls = [flattest[band].mean() - flattest[high].mean() for band in (low, middle)]
        if falls[0] < math.log(ALIKE):
            return None  # Flatter blocks would only be whiter.
        # Chance and texture are unrelated, so their margins add as squares.
        by_texture = [_EVENEST * (max(rise[band].mean(), 0) + error) for band in (low, middle)]
        if np.any(falls > math.log(ALIKE) + np.hypot(SIGNIFICANT * error, by_texture)):
            upper, top = np.array_split((flattest + following)[high] / 2, 2)
            is_level = upper.mean() - top.mean() < SIGNIFICANT * error
            # What rises from one share to the next is texture, and is taken out once more.
            texture = np.maximum(ndimage.uniform_filter1d(rise, third) - error, 0)
            errors = np.hypot(error * math.sqrt(third), 2 * texture)
            knots = _bell(blocks, np.exp(flattest - texture), errors)
            is_even = rise[low].mean() < SIGNIFICANT * error
            return Correlation(knots, is_even, math.exp(top.mean()) if is_level else 0.0)
    return None


def shows_a_scene(samples: Samples, block: tuple[int, ...], variance: float) -> bool:
    """Whether the samples, or their means over a block, vary as no even texture does.

    ``variance`` is that of the texture, if it were noise, for a weight of 1.
    """
    some = samples.changed(lambda planes: planes[:: max(planes.size // _MOST_SAMPLES, 1)])
    means = values = some.values.astype(float)
    for axis, side in enumerate(block, 1):
        means = sliding_window_view(means, side, axis).mean(axis=-1)
    if some.weights is not None:
        variance /= float(np.median(some.weights))
    regions = _squares_over_sill(means, max(block), 0)
    points = _squares_over_sill(values, max(block), variance)
    return bool(max(regions.mean(), points.mean()) > ALIKE or points.max() > (2 * SIGNIFICANT) ** 2)


def _squares_over_sill(planes: Doubles, side: int, least: float) -> Doubles:
    """The squared deviations from the mean, over the variogram at a distance of one block.

    An even texture differs as much at that distance as at any, so they average to 1.
    """
    lines = np.moveaxis(planes, 1 + int(np.argmax(planes.shape[1:])), 0)
    # A weave repeats itself at some lags, but not at most of them.
    steps = np.concatenate([lines[lag:] - lines[:-lag] for lag in range(side, 3 * side // 2 + 1)])
    steps = np.abs(steps[np.isfinite(steps)])
    if not steps.any():
        return np.zeros(1)
    sill = (np.quantile(steps[steps > 0], _QUIET) / ndtri((1 + _QUIET) / 2)) ** 2 / 2
    known = planes[np.isfinite(planes)]
    return np.asarray((known - known.mean()) ** 2 / max(sill, least))


def measured_knots(blocks: Blocks) -> Doubles | None:
    """The knots of a line's spectrum from blocks that hold no signal even in their mean.

    Nothing is extrapolated then, so the spectrum may have any shape. None if there is signal.
    """
    flattest, following = blocks.spectra(_SHARES[0])
    if np.max(following / flattest) > ALIKE:
        return None
    power = np.maximum((flattest + following) / 2, FLOOR * flattest.mean())
    return np.interp(np.linspace(0, 1, LINE_KNOTS), blocks.indices[0] / blocks.shape[0], power)


def _bell(blocks: Blocks, power: Doubles, errors: Doubles) -> Doubles:
    """The knots of the Gaussian and the floor that would leave ``power`` in the blocks."""
    bands = [bands_of(basis(side)) for side in blocks.shape]
    unit = power.mean()

    def spectrum(logarithms: Doubles, frequencies: list[Doubles]) -> Doubles:
        height, floor, *widths = np.exp(logarithms)
        lines = [np.exp(-((np.pi * w * f) ** 2)) for w, f in zip(widths, frequencies, strict=True)]
        return height * functools.reduce(np.multiply.outer, lines) + floor

    fine = [midpoints(band.shape[1]) for band in bands]

    def residuals(logarithms: Doubles) -> Doubles:
        seen = through(bands, spectrum(logarithms, fine)[np.newaxis])[0][*blocks.indices]
        return np.log((seen + FLOOR) / (power / unit + FLOOR)) / errors

    # A block cannot show a filter that is wider than a quarter of its side.
    widest = np.log(np.maximum(blocks.shape, 4) / 4)
    start = np.array([1.0, -2.0, *np.minimum(widest - 0.1, -0.3)])
    upper = np.array([np.inf, np.inf, *widest])
    fit = least_squares(residuals, start, bounds=(-20, upper), xtol=1e-3, ftol=1e-4).x
    ndim = len(bands)
    knots = spectrum(fit, [np.linspace(0, 1, KNOTS[ndim])] * ndim)
    return unit * np.maximum(knots, FLOOR * spectrum(fit, fine).mean())
