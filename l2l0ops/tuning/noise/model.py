"""Gaussian noise whose variance may follow the signal, and whose samples may be correlated.

With white noise e of unit variance, and a filter C whose power is the spectrum, the noise is::

    level · scale · √(growth(signal / scale) / weight) · C e

Arrays are (..., channel, *axes), or have no channel axis. C acts along the last ``ndim`` axes, and
the noise is independent along those in front. A variance that is linear in the signal is the
Poisson-Gaussian model of Foi, Trimeche, Katkovnik and Egiazarian (IEEE TIP 17, 2008). One that is
exponential is that of line integrals, as in Sauer and Bouman (IEEE TSP 41, 1993).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from l2l0ops.tuning.noise.spectrum import Spectrum, filtered
from l2l0ops.tuning.parameters import Parameters

Floats = NDArray[np.floating]

# A sample this many times as noisy as the fit has seen has no say; more would overflow.
_GREATEST_GROWTH = 1e6
_FREQUENCIES = 256


@dataclass(frozen=True)
class Growth:
    """The relative variance, as a line or an exponential through a low and a high signal."""

    low: float = 0.0
    at_low: float = 1.0
    high: float = 1.0
    at_high: float = 1.0
    exponential: bool = False

    def __post_init__(self) -> None:
        if not (self.low < self.high and min(self.at_low, self.at_high) > 0):
            raise ValueError(
                "noise_growth must hold a dark level, its positive variance, a brighter level and "
                f"its positive variance, got {self.values}"
            )

    @property
    def values(self) -> tuple[float, float, float, float]:
        return self.low, self.at_low, self.high, self.at_high

    def __call__(self, signal: Floats) -> Floats:
        share = (signal - self.low) / (self.high - self.low)
        if self.exponential:
            exponent = float(np.log(self.at_high / self.at_low)) * share
            curve = self.at_low * np.exp(np.minimum(exponent, float(np.log(_GREATEST_GROWTH))))
        else:
            curve = self.at_low + (self.at_high - self.at_low) * share
        # Either curve falls to zero somewhere, and no sample there is that exact.
        return np.maximum(curve, min(self.at_low, self.at_high))

    def times(self, factor: float) -> "Growth":
        return Growth(
            self.low, factor * self.at_low, self.high, factor * self.at_high, self.exponential
        )


@dataclass(frozen=True)
class Noise:
    """The noise of some data.

    Attributes
    ----------
    level
        The standard deviation of a typical sample of weight 1. It is 0 for exact data.
    ndim
        The number of axes, at the end, along which neighbours are alike.
    growths
        One for each channel, or none if the variance is even.
    spectrum
        None if the noise is white.
    scales
        Each channel's deviation over ``level``, or none if the channels are alike.
    grain
        The deviation of any even, fine variation that the data cannot tell from correlated
        noise. It is no part of the noise: it was left to the signal.
    texture_share
        How much of the variance may be texture, where none of the data are flat.
    """

    level: float
    ndim: int = 1
    growths: tuple[Growth, ...] = ()
    spectrum: Spectrum | None = None
    scales: tuple[float, ...] = ()
    grain: float = 0.0
    texture_share: float = 0.0

    @property
    def is_hidden(self) -> bool:
        """Whether texture hides the noise, so that ``level`` is only a bound."""
        return self.texture_share > 0.5

    @classmethod
    def from_parameters(
        cls, given: Parameters, ndim: int, channels: int = 1, *, exponential: bool = False
    ) -> Self:
        """The noise that ``given`` describes. What it leaves open is white, even, or 0."""
        scales = given.noise_scales or ()
        if scales and (len(scales) != channels or min(scales) <= 0):
            raise ValueError(f"noise_scales must hold {channels} positive values, got {scales}")
        points = given.noise_growth or ()
        if points and len(points) != 4 * channels:
            raise ValueError(
                f"noise_growth must hold 4 values for each of the {channels} channels, got "
                f"{len(points)}"
            )
        growths = tuple(
            Growth(low, at_low, high, at_high, exponential)
            for low, at_low, high, at_high in np.reshape(points, (-1, 4)).tolist()
        )
        knots = given.noise_spectrum
        spectrum = Spectrum.from_values(knots, ndim, channels) if knots else None
        return cls(given.noise or 0.0, ndim, growths, spectrum, scales)

    def parameters(self) -> Parameters:
        """The values from which `from_parameters` makes this noise again."""
        return Parameters(
            noise=self.level or None,
            noise_scales=self.scales or None,
            noise_growth=tuple(value for each in self.growths for value in each.values) or None,
            noise_spectrum=None if self.spectrum is None else tuple(self.spectrum.knots.ravel()),
        )

    def weights(self, signal: Floats, weights: Floats | None = None) -> Floats | None:
        """``level``² over the variance of each sample, or None if that is 1 everywhere.

        ``signal`` may be the data themselves, with NaN where there is no sample. It is smoothed
        first, since a weight that followed its own sample's noise would bias the result.
        """
        if not (self.growths or self.scales):
            return weights
        channels = len(self.growths or self.scales)
        smooth = _smoothed(signal, self.ndim).reshape(-1, channels, *signal.shape[-self.ndim :])
        variance = np.empty_like(smooth)
        growths = self.growths or (Growth(),) * channels
        for channel, scale in enumerate(self.scales or (1.0,) * channels):
            variance[:, channel] = scale**2 * growths[channel](smooth[:, channel] / scale)
        return (1 if weights is None else weights) / variance.reshape(signal.shape)

    def whiten(self, residual: Floats, weights: Floats | None = None) -> Floats:
        """The residual as white noise of unit variance, given the `weights` of this noise."""
        standard = residual / self.level
        if weights is not None:
            standard = np.where(weights > 0, standard, 0) * np.sqrt(weights)
        if self.spectrum is None:
            return standard
        return filtered(standard, self.spectrum.gains(residual.shape, -0.5))

    def sample(
        self, rng: np.random.Generator, shape: tuple[int, ...], weights: Floats | None = None
    ) -> Floats:
        """A draw, given the `weights` of this noise. It is 0 where the weight is."""
        draw: Floats = self.level * rng.standard_normal(shape)
        if self.spectrum is not None:
            draw = filtered(draw, self.spectrum.gains(shape, 0.5))
        return draw if weights is None else draw / np.sqrt(np.where(weights > 0, weights, np.inf))

    def autocorrelation(self, lags: ArrayLike) -> NDArray[np.float64]:
        """The correlation of samples that lie ``lags`` apart along the last axis."""
        if self.spectrum is None:
            return np.asarray(np.equal(lags, 0), float)
        power = self.spectrum.power((16,) * (self.ndim - 1) + (_FREQUENCIES,))[0]
        along = power.reshape(-1, _FREQUENCIES).mean(axis=0)
        frequencies = np.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
        return np.asarray(np.cos(np.multiply.outer(lags, frequencies)) @ along / along.sum())

    def deviation_of(self, kernel: ArrayLike) -> float:
        """The deviation of this weighted sum of typical neighbours along the last axis."""
        taps = np.asarray(kernel, float)
        lags = np.arange(1 - len(taps), len(taps))
        variance = np.correlate(taps, taps, "full") @ self.autocorrelation(lags)
        return self.level * float(np.sqrt(variance))


def _smoothed(signal: Floats, ndim: int) -> Floats:
    """The mean of the known samples within about a pixel."""
    axes = range(-ndim, 0)
    known = np.isfinite(signal)
    if known.all():
        return ndimage.gaussian_filter(signal, 1.0, axes=axes)
    total = ndimage.gaussian_filter(np.where(known, signal, 0), 1.0, axes=axes)
    share = ndimage.gaussian_filter(known.astype(signal.dtype), 1.0, axes=axes)
    return total / np.where(share > 0, share, 1)
