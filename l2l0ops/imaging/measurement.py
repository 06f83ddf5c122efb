"""What is measured before an image is restored: its faulty samples, and then its noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import EllipsisType

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.imaging.camera import image_noise
from l2l0ops.imaging.image import InputImage
from l2l0ops.imaging.outliers import count_outliers, find_outliers
from l2l0ops.imaging.unmeasured import find_unmeasured, originals, picked, sample_of
from l2l0ops.imaging.window import searched_part
from l2l0ops.tuning.model import Bounds
from l2l0ops.tuning.noise import Noise
from l2l0ops.tuning.parameters import Parameters

Floats = NDArray[np.floating]
Mask = NDArray[np.bool_]
Index = tuple[slice | EllipsisType, ...]

#: The least noise that is assumed, given the image's samples and their range.
LeastNoise = Callable[[Floats, float], float]

# Single precision holds the fourth powers of values and weights within this factor of 1.
_SINGLE_RANGE = 1e7
# Gaussian noise that is cut off at its mean had gone this many deviations beyond, on average.
_BEYOND_LIMIT = math.sqrt(2 / math.pi)
_OUTLIER_DEVIATIONS = 3


@dataclass(frozen=True, eq=False)
class Measurement:
    """An image that is ready for its model. Each channel is divided by its noise's scale.

    Attributes
    ----------
    values, weights
        A neighbour's value and a weight of zero wherever a sample is not ``known``. The weights
        include the growth of the noise.
    fill, clipped
        Those of `Unmeasured`, or None if there are no such samples.
    deviation
        That of the noise in a typical sample.
    contrast
        The range of the values, without the extremes.
    counts
        How many samples of each kind are not measurements, by the name of the finding.
    doubtful_spikes
        How many spikes were kept though they may be faults.
    is_clean
        Whether the noise is too faint to measure, and so stands at its floor.
    """

    values: Floats
    weights: Floats | None
    known: Mask
    fill: Mask | None
    clipped: NDArray[np.int8] | None
    noise: Noise
    deviation: float
    contrast: float
    outlier_delta: float
    spacing: tuple[float, ...]
    poisson: bool
    bounds: Bounds
    has_frames: bool
    is_clean: bool
    counts: dict[str, int] = field(default_factory=dict)
    doubtful_spikes: int = 0

    @property
    def units(self) -> Floats | float:
        """What the values were divided by."""
        return _units(self.noise, self.values)

    def sample(self, pixels: int, frames: int) -> "Measurement":
        """A typical part of the object with about so many pixels, in at most so many frames."""
        few = self
        if self.has_frames and len(self.values) > frames:
            step = -(-len(self.values) // frames)
            few = self._part((slice(step // 2, None, step),))
        values = few.values if few.known.all() else np.where(few.known, few.values, np.nan)
        size = pixels // (len(values) if few.has_frames else 1)
        return few._part((..., *searched_part(_planes(values, len(self.spacing)), size)))

    def _part(self, index: Index) -> "Measurement":
        return replace(
            self,
            values=self.values[index],
            weights=None if self.weights is None else self.weights[index],
            known=self.known[index],
            fill=None,
            clipped=None if self.clipped is None else self.clipped[index],
            bounds=changed(self.bounds, lambda side: side[index]),
        )


def measure(
    image: InputImage,
    given: Parameters,
    *,
    poisson: bool,
    psf: NDArray[np.float64] | str | None,
    least_noise: LeastNoise,
) -> Measurement:
    """Measure what ``given`` leaves open. Its own parameters give the same measurement again."""
    ndim = len(image.spacing)
    # An enlarged image is judged by its original samples.
    kept = [originals(image.values, axis) for axis in range(-ndim, 0)]
    is_enlarged = not all(each.all() for each in kept)

    firsts = [np.flatnonzero(each) for each in kept] if is_enlarged else []
    copies = [np.cumsum(each) - 1 for each in kept] if is_enlarged else []
    unmeasured = find_unmeasured(picked(image.values, firsts), ndim, poisson=poisson)
    fill, no_data = picked(unmeasured.fill, copies), picked(unmeasured.no_data, copies)
    values, weights = _in_range(_without(image.values, fill | no_data), image.weights)
    typical = math.sqrt(typical_weight(weights))
    samples = _Samples(
        picked(values, firsts),
        None if weights is None else picked(weights, firsts),
        ndim,
        image.channels,
        poisson,
        psf is not None,
        given,
        least_noise,
    )
    noise, outliers, doubtful = samples.noise_and_outliers(
        None if is_enlarged or isinstance(psf, str) else psf
    )

    inliers = samples.values if outliers is None else _without(samples.values, outliers)
    is_clean = noise.level <= samples.floor(noise, inliers)
    known = np.isfinite(values)
    if outliers is not None:
        outliers = picked(outliers, copies) & known
        known = known & ~outliers
    units = _units(noise, values)
    values = _filled(values / units if noise.scales else values, known, ndim)
    contrast = _contrast(values[known] if not known.all() else values)
    weights = replace(noise, scales=()).weights(values, weights)
    if not known.all():
        weights = known * (values.dtype.type(1) if weights is None else weights)
    clipped = picked(unmeasured.clipped, copies) * known
    if clipped.any():
        shift = _BEYOND_LIMIT * clipped * _deviations(values, weights, noise.level, poisson)
        values = (values + shift).astype(values.dtype)

    deviation = noise.level / typical
    masks = {
        "outlier_samples": outliers,
        "no_data_samples": no_data,
        "fill_samples": fill,
        "clipped_samples": clipped,
    }
    counts = {name: int(np.count_nonzero(m)) for name, m in masks.items() if m is not None}
    delta = math.inf if outliers is None else _OUTLIER_DEVIATIONS * deviation
    return Measurement(
        values,
        weights,
        known,
        fill if fill.any() else None,
        clipped if clipped.any() else None,
        noise,
        deviation,
        contrast or deviation,
        given.outlier_delta or delta,
        image.spacing,
        poisson,
        _divided(image.bounds, units, values.shape) if noise.scales else image.bounds,
        has_frames=bool(image.axes.frames),
        is_clean=is_clean,
        counts={name: count for name, count in counts.items() if count},
        doubtful_spikes=doubtful,
    )


@dataclass(frozen=True)
class _Samples:
    """Those that are measurements or outliers. Each of the two hides the other."""

    values: Floats
    weights: Floats | None
    ndim: int
    channels: int
    poisson: bool
    is_blurred: bool
    given: Parameters
    least_noise: LeastNoise

    def noise_and_outliers(self, psf: NDArray[np.float64] | None) -> tuple[Noise, Mask | None, int]:
        """The noise, the outliers if there are any, and the number of spikes in doubt."""
        noise = self._noise(self.values)
        if self.given.outlier_delta == math.inf:
            return noise, None, 0
        planes = _planes(_filled(self.values, np.isfinite(self.values), self.ndim), self.ndim)
        if not self.given.outlier_delta:
            count, are_faults = count_outliers(planes, self._deviations(planes, noise), psf)
            if not are_faults:
                return noise, None, count

        def outliers() -> Mask:
            found = find_outliers(planes, self._deviations(planes, noise), psf)
            return found.reshape(self.values.shape)

        if not self.given.noise:
            noise = self._noise(_without(self.values, outliers()))
        return noise, outliers(), 0

    def floor(self, noise: Noise, values: Floats) -> float:
        """The least level that is assumed, and at least what the floating-point type makes."""
        scaled = values / _units(noise, values) if noise.scales else values
        size = abs(float(np.median(_some(scaled)))) + (contrast := _contrast(scaled))
        rounding = 8 * float(np.finfo(values.dtype).eps) * size
        least = max(self.least_noise(_planes(scaled, self.ndim), contrast), rounding) or 1.0
        return least * math.sqrt(typical_weight(self.weights))

    def _noise(self, values: Floats) -> Noise:
        noise = image_noise(
            values,
            self.weights,
            self.given,
            self.ndim,
            self.channels,
            poisson=self.poisson,
            is_blurred=self.is_blurred,
        )
        if self.given.noise or noise.level >= (floor := self.floor(noise, values)):
            return noise
        return replace(noise, level=floor, grain=0.0, texture_share=0.0)

    def _deviations(self, planes: Floats, noise: Noise) -> Floats:
        """Of each sample's noise, at the brightness around it rather than its own."""
        ground = planes
        if noise.growths or self.poisson:
            ground = ndimage.median_filter(planes, 3, mode="mirror", axes=range(-self.ndim, 0))
        ground = ground.reshape(self.values.shape)
        deviations = _deviations(
            ground, noise.weights(ground, self.weights), noise.level, self.poisson
        )
        return _planes(deviations, self.ndim) if deviations.ndim else deviations


def rounding_noise(planes: Floats, contrast: float) -> float:
    """A `LeastNoise` that only keeps exact data from dividing by zero."""
    return 1e-6 * contrast


def typical_weight(weights: Floats | None) -> float:
    return 1.0 if weights is None else float(np.median(weights[weights > 0]))


def changed(bounds: Bounds, change: Callable[[Floats], Floats]) -> Bounds:
    """The bounds, with a change to any that is an array."""
    lower, upper = (change(side) if isinstance(side, np.ndarray) else side for side in bounds)
    return lower, upper


def _deviations(signal: Floats, weights: Floats | None, level: float, poisson: bool) -> Floats:
    even = np.sqrt(np.maximum(signal, 1)) if poisson else np.array(level, signal.dtype)
    if weights is None:
        return even
    return even / np.sqrt(np.where(weights > 0, weights, typical_weight(weights)))


def _planes(array: Floats, ndim: int) -> Floats:
    return array.reshape(-1, *array.shape[-ndim:])


def _units(noise: Noise, values: Floats) -> Floats | float:
    if not noise.scales:
        return 1.0
    shape = (-1,) * (len(noise.scales) > 1) + (1,) * noise.ndim
    return np.reshape(noise.scales, shape).astype(values.dtype)


def _divided(bounds: Bounds, units: Floats | float, shape: tuple[int, ...]) -> Bounds:
    """Rounded outwards, so that a value on one of them is clipped exactly onto the user's."""
    every = np.broadcast_to(units, shape)
    lower, upper = (
        side
        if side is None or not np.any(side)
        else np.nextafter(side / every, np.where(side, outwards, 0).astype(every.dtype))
        for side, outwards in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    return lower, upper


def _contrast(values: Floats) -> float:
    """The range without the extremes, unless nothing else differs."""
    low, high = np.quantile(_some(values), [0.005, 0.995]).tolist()
    return high - low or float(np.nanmax(values) - np.nanmin(values))


def _some(values: Floats) -> Floats:
    few = sample_of(values)
    return few if few.size else values[np.isfinite(values)]


def _without(values: Floats, masked: Mask) -> Floats:
    return np.where(masked, np.nan, values) if masked.any() else values


def _filled(values: Floats, known: Mask, ndim: int) -> Floats:
    """The values, with each unknown one copied from the nearest that is known."""
    if known.all():
        return values
    filled = np.where(known, values, np.median(values[known]))
    for index in np.ndindex(values.shape[:-ndim]):
        if known[index].any():
            nearest = ndimage.distance_transform_edt(
                ~known[index], return_distances=False, return_indices=True
            )
            filled[index] = filled[index][tuple(nearest)]
    return filled


def _in_range(values: Floats, weights: Floats | None) -> tuple[Floats, Floats | None]:
    """Both in double precision, if their unit is too large or small for single."""
    size = max(-float(np.nanmin(values)), float(np.nanmax(values))) or 1.0
    sizes = [size] if weights is None else [size, float(weights.max())]
    if all(1 / _SINGLE_RANGE < each < _SINGLE_RANGE for each in sizes):
        return values, weights
    return values.astype(float, copy=False), None if weights is None else weights.astype(float)
