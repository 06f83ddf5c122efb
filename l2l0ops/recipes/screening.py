"""What is measured before an image is restored: its range, its noise and its faulty samples."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.recipes.picture import Picture
from l2l0ops.tuning.imaging.unmeasured import Unmeasured, find_unmeasured
from l2l0ops.tuning.noise import noise_deviation, step_noise
from l2l0ops.tuning.outliers import spikes, spots, strays
from l2l0ops.tuning.parameters import Parameters

Levels = tuple[float, float]
Floats = NDArray[np.floating]
Mask = NDArray[np.bool_]

# Spikes in more than this share of the samples are outliers, and not fine detail.
_OUTLIER_SHARE = 1e-3
_FEW = 4
# The noise that clipping cut off reached this many deviations beyond the limit, on average.
_BEYOND_LIMIT = 0.7
# Single precision holds the fourth powers of values and weights within this factor of 1.
_SINGLE_RANGE = 1e7


class Screening(NamedTuple):
    """An image that is ready for its model.

    Attributes
    ----------
    filled, weights
        A neighbour's value and a weight of zero wherever a sample is not ``known``.
    fill, clipped
        Those of `Unmeasured`, or None if there are no such samples.
    counts
        How many samples of each kind are not measurements, by the name of the finding.
    is_clean
        Whether the noise is too faint to measure, and so stands at its floor.
    """

    filled: Floats
    weights: Floats | None
    known: Mask
    fill: Mask | None
    clipped: NDArray[np.int8] | None
    counts: dict[str, int]
    contrast: float
    noise: float
    outlier_delta: float
    is_clean: bool


def screen(
    picture: Picture,
    given: Parameters,
    *,
    poisson: bool,
    is_blurred: bool,
    texture: float,
    levels: Levels | None,
    is_first_version: bool = False,
) -> Screening:
    """Measure what ``given`` leaves open. The mask depends only on the values returned."""
    shape = picture.values.shape
    unmeasured = Unmeasured.none(shape)
    if not is_first_version:
        found = find_unmeasured(picture.stacked(picture.values), poisson=poisson)
        unmeasured = Unmeasured._make(mask.reshape(shape) for mask in found)
        picture = _in_range(_without(picture, unmeasured.fill | unmeasured.lost))
    gauge = _Gauge(picture, poisson, texture, levels, keeps_spots=not is_first_version)
    known = gauge.known
    noise = given.noise or gauge.noise(known)
    delta = given.outlier_delta
    if delta != math.inf and (delta or not poisson):
        rough = given.noise or gauge.robust_noise(known, noise) or noise
        if delta or gauge.has_outliers(rough, is_blurred):
            if levels is None:
                gauge.level_by_medians()
            if not given.noise:
                rest = gauge.inliers(rough)
                noise = max(gauge.robust_noise(rest, gauge.noise(rest)), gauge.floor)
            delta = delta or 3 * noise / gauge.typical
            known = gauge.inliers(noise)
    noise = given.noise or max(noise, gauge.floor)
    is_clean = noise <= gauge.floor

    filled = gauge.filled if known is gauge.known else _filled(picture, known)
    weights = picture.weights
    if not known.all():
        weights = known * (filled.dtype.type(1) if weights is None else weights)
    clipped = unmeasured.clipped * known
    if clipped.any():
        local = np.sqrt(filled) if poisson else gauge.local(noise)
        local = local.reshape(shape) if local.ndim else local
        filled = (filled + _BEYOND_LIMIT * local * clipped).astype(filled.dtype)
    masks = {
        "outlier_samples": gauge.known & ~known,
        "no_data_samples": unmeasured.lost,
        "fill_samples": unmeasured.fill,
        "clipped_samples": clipped,
    }
    return Screening(
        filled,
        weights,
        known,
        unmeasured.fill if unmeasured.fill.any() else None,
        clipped if clipped.any() else None,
        {name: int(np.count_nonzero(mask)) for name, mask in masks.items() if mask.any()},
        gauge.contrast or noise / gauge.typical,
        noise,
        delta or math.inf,
        is_clean,
    )


def typical_weight(picture: Picture) -> float:
    weights = picture.weights
    return 1.0 if weights is None else float(np.median(weights[weights > 0]))


def grey_levels(values: Floats) -> Levels:
    """The dark and bright levels, without the extremes unless nothing else differs."""
    low, high = np.nanquantile(values, [0.005, 0.995]).tolist()
    return (low, high) if high > low else (float(np.nanmin(values)), float(np.nanmax(values)))


class _Gauge:
    """Measures one picture's noise and outliers, each of which hides the other.

    Attributes
    ----------
    typical
        The noise in a sample of weight 1, over that in a typical sample.
    """

    def __init__(
        self,
        picture: Picture,
        poisson: bool,
        texture: float,
        levels: Levels | None,
        *,
        keeps_spots: bool,
    ) -> None:
        self.known = np.isfinite(picture.values)
        self.filled = _filled(picture, self.known)
        self.typical = math.sqrt(typical_weight(picture))
        self._picture = picture
        self._weights = None if picture.weights is None else picture.stacked(picture.weights)
        self._poisson = poisson
        self._texture = texture
        self._levels = levels or grey_levels(picture.values)
        self._keeps_spots = keeps_spots

    @property
    def contrast(self) -> float:
        return self._levels[1] - self._levels[0]

    @property
    def floor(self) -> float:
        """The least noise that is assumed."""
        low, high = self._levels
        rounding = 8 * float(np.finfo(self.filled.dtype).eps) * max(-low, high)
        return (max(self._texture * self.contrast, rounding) or 1.0) * self.typical

    def level_by_medians(self) -> None:
        """A median of neighbours has the range that the image would have without outliers."""
        size = (1,) + (3,) * len(self._picture.spacing)
        medians = ndimage.median_filter(self._picture.stacked(self.filled), size, mode="mirror")
        self._levels = grey_levels(medians)

    def noise(self, used: Mask) -> float:
        if self._poisson:
            return math.sqrt(np.nanmean(self._planes(used), dtype=float))
        return noise_deviation(self._planes(used), self._weights)

    def robust_noise(self, used: Mask, usual: float) -> float:
        """Outliers inflate the usual estimate, and would hide in the noise that they make."""
        return usual if self._poisson else min(usual, step_noise(self._planes(used), self._weights))

    def local(self, noise: float) -> Floats:
        """The deviation of each sample, by planes."""
        if self._weights is None:
            return np.array(noise, self.filled.dtype)
        return noise / np.sqrt(np.where(self._weights, self._weights, 1))

    def has_outliers(self, noise: float, is_blurred: bool) -> bool:
        """Whether the spikes are too many, or too wild, to be fine detail."""
        spiked = self.filled[self._find(spikes, noise)]
        wild = np.count_nonzero(np.abs(spiked - np.mean(self._levels)) > 1.5 * self.contrast)
        are_many = len(spiked) > max(_FEW, _OUTLIER_SHARE * np.count_nonzero(self.known))
        return bool(are_many or wild > (0 if is_blurred else _FEW))

    def inliers(self, noise: float) -> Mask:
        rest = self.known & ~self._find(strays, noise)
        return rest if rest.any() else self.known

    def _find(self, test: Callable[[Floats, Floats, float], Mask], noise: float) -> Mask:
        planes = self._picture.stacked(self.filled)
        local = self.local(noise)
        found = test(planes, local, self.contrast)
        if self._keeps_spots:
            found &= ~spots(planes, local, found)
        return self.known & found.reshape(self.known.shape)

    def _planes(self, used: Mask) -> Floats:
        values = self._picture.values
        return self._picture.stacked(
            values if used is self.known else np.where(used, values, np.nan)
        )


def _without(picture: Picture, masked: Mask) -> Picture:
    if not masked.any():
        return picture
    return replace(picture, values=np.where(masked, np.nan, picture.values))


def _in_range(picture: Picture) -> Picture:
    """The picture in double precision, if its unit is too large or small for single."""
    size = max(-float(np.nanmin(picture.values)), float(np.nanmax(picture.values))) or 1.0
    sizes = [size] if picture.weights is None else [size, float(picture.weights.max())]
    if all(1 / _SINGLE_RANGE < each < _SINGLE_RANGE for each in sizes):
        return picture
    weights = None if picture.weights is None else picture.weights.astype(float, copy=False)
    return replace(picture, values=picture.values.astype(float, copy=False), weights=weights)


def _filled(picture: Picture, known: Mask) -> Floats:
    """The values, with each unknown one copied from the nearest that is known."""
    if known.all():
        return picture.values
    values = np.where(known, picture.values, np.nanmedian(picture.values))
    for channel, is_known in zip(picture.stacked(values), picture.stacked(known), strict=True):
        if is_known.any():
            nearest = ndimage.distance_transform_edt(
                ~is_known, return_distances=False, return_indices=True
            )
            channel[...] = channel[tuple(nearest)]
    return values
