"""The noise of an image as it is: by channel, by brightness and by frequency.

Images are (frame, channel, *spatial), with NaN where there is no sample. Each departure from even,
white noise is kept only if the image shows it clearly.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.imaging.blocks import Blocks, pooled
from l2l0ops.imaging.flat_power import FlatPower, knots_of
from l2l0ops.imaging.growth import EVEN, Growth, measure_growth
from l2l0ops.imaging.jpeg import jpeg_deviation
from l2l0ops.imaging.outliers import spikes
from l2l0ops.imaging.white import noise_deviation, step_noise
from l2l0ops.tuning.noise.spectrum import KNOTS, Spectrum
from l2l0ops.tuning.parameters import Parameters

Floats = NDArray[np.floating]

# Channels whose deviations differ by less than this factor are taken to be alike.
_UNEQUAL = 1.3
# As a share of the mean power. Rounding and compression leave errors at every frequency.
_FLOOR = 0.04
# A spectrum that falls more than this at its end hides the noise under it.
_HIDDEN = 0.5
# With fewer blocks than this, a few edges look like texture.
_FEWEST_TEXTURED = 300
_SMALL = 2**13
# The variance of the channels' mean over that of their differences, beyond what texture gives.
_SHARED = 2.5
# With fewer counts than this, ties leave no block to measure.
_FEWEST_COUNTS = 3


@dataclass(frozen=True)
class NoiseModel:
    """A sample has the variance ``deviation``² · growth(brightness) / weight.

    Attributes
    ----------
    growths
        One for each channel, or None if the variance is even.
    spectrum
        None for white noise.
    is_hidden
        Whether texture hides the noise, so that ``deviation`` is a cautious guess.
    is_compressed
        Whether it stands for the error of JPEG compression.
    """

    deviation: float
    growths: tuple[Growth, ...] | None = None
    spectrum: Spectrum | None = None
    is_hidden: bool = False
    is_compressed: bool = False

    def overlaid(self, given: Parameters, shape: tuple[int, ...]) -> "NoiseModel":
        """The model with what ``given`` says of an image of that shape."""
        model = self
        if given.noise_growth:
            if len(given.noise_growth) != 4 * shape[1]:
                raise ValueError(
                    f"noise_growth must hold 4 values for each of the {shape[1]} channels, got "
                    f"{len(given.noise_growth)}"
                )
            lines = np.reshape(given.noise_growth, (-1, 4)).tolist()
            model = replace(model, growths=tuple(Growth(*line).checked() for line in lines))
        if given.noise_spectrum:
            spectrum = Spectrum.from_values(given.noise_spectrum, len(shape) - 2, shape[1])
            model = replace(model, spectrum=spectrum)
        return model

    def parameters(self) -> Parameters:
        return Parameters(
            noise=self.deviation,
            noise_growth=None if self.growths is None else tuple(np.ravel(self.growths)),
            noise_spectrum=None if self.spectrum is None else tuple(self.spectrum.knots.ravel()),
        )

    def grown(self, factor: float, channels: int) -> "NoiseModel":
        """The model with the variance of each channel's growth multiplied by ``factor``."""
        growths = tuple(
            each._replace(at_dark=factor * each.at_dark, at_bright=factor * each.at_bright)
            for each in self.growths or (EVEN,) * channels
        )
        return replace(self, growths=growths)

    def weighted(self, image: Floats, weights: Floats | None) -> Floats | None:
        """``weights`` over the growth at each sample of a finite image."""
        if self.growths is None:
            return weights
        variance = brightness_of(image)
        for channel, growth in enumerate(self.growths):
            variance[:, channel] = growth(variance[:, channel])
        return (1 if weights is None else weights) / variance


def brightness_of(image: Floats) -> Floats:
    """A sample's own noise must hardly affect its weight, or the result is biased."""
    return ndimage.gaussian_filter(image, 1.0, axes=range(2, image.ndim))


def channel_scales(image: Floats, weights: Floats | None) -> tuple[float, ...] | None:
    """Each channel's deviation over their geometric mean, if they differ."""
    if image.shape[1] == 1 or _as_jpeg(image):
        return None
    deviations = np.zeros(image.shape[1])
    for channel in range(image.shape[1]):
        planes = image[:, channel]
        its_weights = None if weights is None else weights[:, channel]
        if np.isfinite(planes).any():
            by_steps = step_noise(planes, its_weights)
            if its_weights is None:
                planes = np.where(spikes(planes, by_steps, 0.0), np.nan, planes)
            usual = noise_deviation(planes, its_weights)
            deviations[channel] = min(usual, 1.5 * by_steps) or usual  # Despite dense outliers.
    noisy = deviations[deviations > 0]
    if noisy.size < 2 or noisy.max() < _UNEQUAL * noisy.min():
        return None
    mean = math.exp(np.log(noisy).mean())
    return tuple((np.where(deviations > 0, deviations, noisy.min()) / mean).tolist())


def measure_noise(
    image: Floats, filled: Floats, weights: Floats | None, psf: NDArray[np.float64] | None
) -> NoiseModel:
    """Measure an image that ``psf`` may have blurred. ``filled`` is a finite copy of it."""
    compressed = None if weights is not None else _as_jpeg(image)
    image, weights = _with_holes_patched(image, weights)
    blocks = _blocks_by_channel(image, weights)

    # Texture that follows the brightness passes for growth, unless it passes for noise too.
    growths = _growths(blocks, is_white=False)
    levelled = NoiseModel(1.0, growths).weighted(filled, weights)
    parts = _parts(image, levelled, blocks if growths is None else None)
    found = _spectrum(parts, image.shape[1], psf)
    # Compression also hides any coarser noise from its own estimate, but not from this one.
    is_plain = psf is None and parts[0].flat is not None and parts[0].flat.texture < 0.1
    if compressed and not (found and is_plain and found[0] > 1.5 * compressed.deviation):
        return compressed
    if found:
        return NoiseModel(found[0], growths, found[1])

    growths = _growths(blocks, is_white=True)
    levelled = NoiseModel(1.0, growths).weighted(filled, weights)
    deviation = _white_deviation(image, levelled)
    flat = parts[0].flat
    # Under a blur the danger is the reverse: noise that is underrated gets amplified.
    is_textured = flat is not None and len(flat.blocks) > _FEWEST_TEXTURED and flat.texture > 0.3
    if psf is None and flat is not None and is_textured and flat.last_fall > 0.4:
        caution = max(math.exp(-2.5 * (flat.last_fall - 0.4)), 0.4)
        return NoiseModel(caution * deviation, growths, is_hidden=flat.last_fall > _HIDDEN)
    return NoiseModel(deviation, growths)


def excess_over_counts(
    image: Floats, filled: Floats, weights: Floats | None, psf: NDArray[np.float64] | None
) -> NoiseModel | None:
    """For values that were given as counts: a model of their variance over that of counts.

    None unless they clearly have a gain or an offset. The deviation is that of true counts.
    """
    brightness = brightness_of(filled)
    # Weights that are not the counts' own say nothing of a gain.
    if weights is not None or np.nanmedian(image) < _FEWEST_COUNTS:
        return None
    as_counts = 1 / np.maximum(brightness, 1)
    found = measure_noise(image, filled, as_counts, psf)
    # Edges and texture add to the estimate, and not in all parts of an image alike.
    if found.is_hidden or found.spectrum or found.deviation == 0:
        return None
    least = min(found.deviation, step_noise(image[:, 0], as_counts[:, 0]))
    if found.deviation > 0.7 and least < _UNEQUAL:
        return None
    counts = NoiseModel(math.sqrt(np.nanmean(image, dtype=float)), found.growths)
    return counts.grown(found.deviation**2, image.shape[1])


def _as_jpeg(image: Floats) -> NoiseModel | None:
    deviation = jpeg_deviation(image[len(image) // 2])
    if deviation is None or image.shape[1] == 1:
        return None if deviation is None else NoiseModel(deviation, is_compressed=True)
    # The three channels share the error in brightness, and that in colour is smaller.
    powers = np.array([3.0, 0.6])
    mean = (powers[0] + 2 * powers[1]) / 3
    spectrum = Spectrum(np.multiply.outer(powers / mean, np.ones((KNOTS[2],) * 2)))
    return NoiseModel(deviation * math.sqrt(mean), spectrum=spectrum, is_compressed=True)


class _Part(NamedTuple):
    """The channels' mean, or what they differ by."""

    image: Floats
    weights: Floats | None
    flat: FlatPower | None


def _parts(image: Floats, weights: Floats | None, blocks: list[Blocks] | None) -> list[_Part]:
    """One part for a single channel and otherwise two. ``blocks`` are the image's, if known."""
    spans = [slice(0, 1)]
    if image.shape[1] > 1 and np.isfinite(image).all(axis=1).any():
        spans.append(slice(1, None))
        image = scipy.fft.dct(image, axis=1, norm="ortho")
        blocks = None
        if weights is not None:
            with np.errstate(divide="ignore"):
                weights = np.broadcast_to(1 / np.mean(1 / weights, 1, keepdims=True), image.shape)
    parts = []
    for span in spans:
        part = image[:, span]
        its_weights = None if weights is None else weights[:, span]
        cut = pooled(blocks or _blocks_by_channel(part, its_weights))
        flat = FlatPower.of(cut, _spread(part, its_weights)) if len(cut) else None
        parts.append(_Part(part, its_weights, flat))
    return parts


def _spectrum(
    parts: list[_Part], channels: int, psf: NDArray[np.float64] | None
) -> tuple[float, Spectrum] | None:
    """The deviation and the spectrum, unless the noise is white and each channel's own."""
    if parts[0].flat is None:
        return None
    blocks = parts[0].flat.blocks
    passed = None if psf is None else blocks.passed_by(psf)
    powers = [None if p.flat is None else p.flat.correlated_noise(passed) for p in parts]
    if len(parts) == 1 and powers[0] is None:
        return None
    if powers[0] is None and parts[-1].flat and parts[-1].flat.texture > 0.1:
        powers[-1] = None  # Channels may differ by their texture, where nothing else is amiss.
    is_white = all(power is None for power in powers)
    levels = [
        np.full(len(blocks.radii), _white_deviation(*part[:2]) ** 2) if power is None else power
        for part, power in zip(parts, powers, strict=True)
    ]
    means = [float(level.mean()) for level in levels]
    is_shared = means[0] > _SHARED * means[-1] and parts[0].flat.texture < 0.3
    if max(means) == 0 or (is_white and not is_shared):
        return None
    shares = [1.0] if len(parts) == 1 else [1 / channels, 1 - 1 / channels]
    ndim = len(blocks.shape)
    knots = np.array(
        [
            np.full((KNOTS[ndim],) * ndim, max(mean, _FLOOR * max(means)))
            if power is None
            else knots_of(np.maximum(power, _FLOOR * np.dot(shares, means)), blocks)
            for power, mean in zip(powers, means, strict=True)
        ]
    )
    variance = np.dot(shares, Spectrum(knots).power((16,) * ndim).reshape(len(parts), -1).mean(1))
    return math.sqrt(variance), Spectrum(knots / variance)


def _blocks_by_channel(image: Floats, weights: Floats | None) -> list[Blocks]:
    return [
        Blocks.of(image[:, channel], None if weights is None else weights[:, channel])
        for channel in range(image.shape[1])
    ]


def _growths(blocks: list[Blocks], *, is_white: bool) -> tuple[Growth, ...] | None:
    found = tuple(measure_growth(each, is_white=is_white) for each in blocks)
    return None if set(found) == {EVEN} else found


def _white_deviation(image: Floats, weights: Floats | None) -> float:
    shape = (-1, *image.shape[2:])
    planes = image.swapaxes(0, 1).reshape(shape)
    weights = None if weights is None else weights.swapaxes(0, 1).reshape(shape)
    by_blocks = noise_deviation(planes, weights)
    # In a small image every block may hold an edge, though few steps do. Ties make them too small.
    by_steps = 1.1 * step_noise(planes, weights)
    return by_steps if by_blocks / 2 < by_steps < by_blocks and planes.size < _SMALL else by_blocks


def _spread(image: Floats, weights: Floats | None) -> float:
    """The variance of the samples about their channel's mean, for a weight of 1."""
    known = np.isfinite(image)
    channels = [image[:, k][known[:, k]] for k in range(image.shape[1]) if known[:, k].any()]
    typical = 1.0 if weights is None else float(np.median(weights[known]))
    return float(np.mean([each.var(dtype=float) for each in channels])) * typical or 1.0


def _with_holes_patched(image: Floats, weights: Floats | None) -> tuple[Floats, Floats | None]:
    """Scattered missing samples would leave no block whole, so give them their neighbours' mean.

    A patch has next to no noise, which a larger weight makes up for.
    """
    known = np.isfinite(image)
    if known.all():
        return image, weights
    axes = range(2, image.ndim)
    present = ndimage.uniform_filter(known.astype(image.dtype), 3, axes=axes)
    is_patched = ~known & (present > 0.6)
    if np.count_nonzero(is_patched) < 0.01 * np.count_nonzero(known):
        return image, weights
    total = ndimage.uniform_filter(np.where(known, image, 0), 3, axes=axes)
    patched = np.where(is_patched, total / np.maximum(present, 0.5), image)
    typical = 1.0 if weights is None else np.median(weights[known])
    weights = np.where(known, 1.0 if weights is None else weights, 100 * typical)
    return patched, weights.astype(image.dtype)
