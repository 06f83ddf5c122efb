"""A picture's range, its noise and its outliers, each of which hides the others."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.imaging.image import Picture
from l2l0ops.imaging.noise_model import NoiseModel
from l2l0ops.imaging.outliers import spikes, spots, strays
from l2l0ops.imaging.white import noise_deviation, step_noise
from l2l0ops.tuning.parameters import Parameters

Levels = tuple[float, float]
Floats = NDArray[np.floating]
Mask = NDArray[np.bool_]

# Spikes in more than this share of the samples are outliers, and not fine detail.
_OUTLIER_SHARE = 1e-3
_FEW = 4
# No detail passes a PSF with a lower peak than this as a spike.
_WIDE_PEAK = 0.25


def typical_weight(picture: Picture) -> float:
    weights = picture.weights
    return 1.0 if weights is None else float(np.median(weights[weights > 0]))


def grey_levels(values: Floats) -> Levels:
    """The dark and bright levels, without the extremes unless nothing else differs."""
    low, high = np.nanquantile(values, [0.005, 0.995]).tolist()
    return (low, high) if high > low else (float(np.nanmin(values)), float(np.nanmax(values)))


class Gauge:
    """Measures one picture.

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
        is_first_version: bool,
    ) -> None:
        self.known = np.isfinite(picture.values)
        self.filled = filled_in(picture, self.known)
        self.typical = math.sqrt(typical_weight(picture))
        self._picture = picture
        self._weights = None if picture.weights is None else picture.stacked(picture.weights)
        self.poisson = poisson
        self._texture = texture
        self._levels = levels or grey_levels(picture.values)
        self._has_given_levels = levels is not None
        self._axes = range(-len(picture.spacing), 0)
        self._is_first_version = is_first_version

    @property
    def contrast(self) -> float:
        return self._levels[1] - self._levels[0]

    @property
    def rounding(self) -> float:
        """The noise that the floating-point type alone would make."""
        low, high = self._levels
        return 8 * float(np.finfo(self.filled.dtype).eps) * max(-low, high) * self.typical

    @property
    def floor(self) -> float:
        """The least noise that is assumed."""
        return max(self._texture * self.contrast * self.typical, self.rounding) or self.typical

    def first_look(
        self, given: Parameters, psf: NDArray[np.float64] | None
    ) -> tuple[float, float | None, Mask]:
        """The noise if it is white, the outliers' δ, and the samples that are not outliers.

        δ is None if there are outliers and the user left it open.
        """
        noise = given.noise or self._noise(self.known)
        delta = given.outlier_delta
        if delta == math.inf or (self.poisson and not delta and self._is_first_version):
            return noise, math.inf, self.known
        rough = given.noise or self._robust_noise(self.known, noise) or noise
        if not (delta or self._has_outliers(rough, psf is not None and psf.max() < _WIDE_PEAK)):
            return noise, math.inf, self.known
        if not self._has_given_levels:
            # A median of neighbours has the range that the image would have without outliers.
            size = (1,) + (3,) * len(self._picture.spacing)
            planes = self._picture.stacked(self.filled)
            self._levels = grey_levels(ndimage.median_filter(planes, size, mode="mirror"))
        if given.noise:
            return noise, delta, self.known
        rest = self.inliers(rough)
        noise = max(self._robust_noise(rest, self._noise(rest)), self.floor)
        return noise, delta, self.inliers(noise)

    def inliers(self, noise: float, model: NoiseModel | None = None) -> Mask:
        rest = self.known & ~self._find(strays, noise, model)
        return rest if rest.any() else self.known

    def _noise(self, used: Mask) -> float:
        if self.poisson:
            return math.sqrt(np.nanmean(self._planes(used), dtype=float))
        return noise_deviation(self._planes(used), self._weights)

    def _robust_noise(self, used: Mask, usual: float) -> float:
        """Outliers inflate the usual estimate, and would hide in the noise that they make."""
        return usual if self.poisson else min(usual, step_noise(self._planes(used), self._weights))

    def _has_outliers(self, noise: float, is_blurred: bool) -> bool:
        """Whether the spikes are too many, or too wild, to be fine detail."""
        spiked = self.filled[self._find(spikes, noise, None)]
        are_many = len(spiked) > max(_FEW, _OUTLIER_SHARE * np.count_nonzero(self.known))
        if are_many or self._count_wild(spiked) > (0 if is_blurred else _FEW):
            return True
        if self._is_first_version or not (is_blurred and self._count_wild(self.filled)):
            return False
        # Neighbours hide each other from the test for spikes, but no blur leaves such a cluster.
        return self._count_wild(self.filled[self._find(strays, noise, None)]) > 0

    def _count_wild(self, values: Floats) -> int:
        return int(np.count_nonzero(np.abs(values - np.mean(self._levels)) > 1.5 * self.contrast))

    def _find(
        self, test: Callable[[Floats, Floats, float], Mask], noise: float, model: NoiseModel | None
    ) -> Mask:
        planes = self._picture.stacked(self.filled)
        local = np.array(noise, planes.dtype)
        if self.poisson and not self._is_first_version:
            local = np.sqrt(np.maximum(ndimage.maximum_filter(planes, 3, axes=self._axes), 1))
        weights = self._weights
        if model is not None and model.growths is not None:
            nested = self._picture.nested(self.filled)
            grown = model.weighted(
                nested, None if weights is None else weights.reshape(nested.shape)
            )
            weights = np.reshape(np.asarray(grown), planes.shape)
        if weights is not None:
            local = local / np.sqrt(np.where(weights, weights, 1))
        found = test(planes, local, self.contrast)
        if not self._is_first_version:
            found &= ~spots(planes, local, found)
        return self.known & found.reshape(self.known.shape)

    def _planes(self, used: Mask) -> Floats:
        values = self._picture.values
        return self._picture.stacked(
            values if used is self.known else np.where(used, values, np.nan)
        )


def filled_in(picture: Picture, known: Mask) -> Floats:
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
