"""What is measured before an image is restored: its range, its noise and its faulty samples."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops.imaging.gauge import Floats, Gauge, Levels, Mask, filled_in
from l2l0ops.imaging.image import Picture
from l2l0ops.imaging.noise_model import (
    NoiseModel,
    channel_scales,
    excess_over_counts,
    measure_noise,
)
from l2l0ops.imaging.unmeasured import Unmeasured, find_unmeasured
from l2l0ops.tuning.parameters import Parameters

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
    scales
        What each channel was divided by, so that all have the same noise.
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
    noise: NoiseModel
    scales: tuple[float, ...] | None
    outlier_delta: float
    is_clean: bool


def screen(
    picture: Picture,
    given: Parameters,
    *,
    poisson: bool,
    psf: NDArray[np.float64] | None,
    texture: float,
    levels: Levels | None,
    is_first_version: bool = False,
) -> Screening:
    """Measure what ``given`` leaves open. The mask depends only on the values returned.

    Whoever gives the noise's deviation gives all that there is to know of the noise.
    """
    shape = picture.values.shape
    is_measured = not (given.noise or is_first_version)
    unmeasured = Unmeasured.none(shape)
    if not is_first_version:
        found = find_unmeasured(picture.stacked(picture.values), poisson=poisson)
        unmeasured = Unmeasured._make(mask.reshape(shape) for mask in found)
        picture = _in_range(_without(picture, unmeasured.fill | unmeasured.lost))
    scales = given.noise_scales
    if not scales and is_measured and not poisson:
        scales = channel_scales(picture.nested(picture.values), _nested_weights(picture))
    if scales:
        picture = replace(picture, values=picture.values / scale_array(scales, picture))

    gauge = Gauge(picture, poisson, texture, levels, is_first_version=is_first_version)
    noise, delta, known = gauge.first_look(given, psf)
    model = NoiseModel(noise)
    if is_measured and gauge.contrast:
        model = _measured(picture, gauge, known, psf) or model
    model = model.overlaid(given, picture.nested(picture.values).shape)
    model = replace(model, deviation=given.noise or max(model.deviation, gauge.floor))
    noise = model.deviation
    if delta != math.inf:
        delta = delta or 3 * noise / gauge.typical
        known = gauge.inliers(noise, model)

    filled = gauge.filled if known is gauge.known else filled_in(picture, known)
    weights = model.weighted(picture.nested(filled), _nested_weights(picture))
    weights = None if weights is None else weights.reshape(shape)
    clipped = unmeasured.clipped * known
    if clipped.any():
        local = np.sqrt(filled) if poisson else noise
        if weights is not None:
            local = local / np.sqrt(np.where(known, weights, 1))
        filled = (filled + _BEYOND_LIMIT * local * clipped).astype(filled.dtype)
    if not known.all():
        weights = known * (filled.dtype.type(1) if weights is None else weights)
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
        model,
        scales,
        delta,
        noise <= gauge.floor,
    )


def scale_array(scales: tuple[float, ...], picture: Picture) -> Floats:
    """The channels' scales, in a shape that broadcasts to the picture's."""
    channels = picture.nested(picture.values).shape[1]
    if len(scales) != channels or min(scales) <= 0:
        raise ValueError(f"noise_scales must hold {channels} positive values, got {scales}")
    shape = (channels,) * (channels > 1) + (1,) * len(picture.spacing)
    return np.reshape(scales, shape).astype(picture.values.dtype)


def _measured(
    picture: Picture, gauge: Gauge, known: Mask, psf: NDArray[np.float64] | None
) -> NoiseModel | None:
    """The noise of the ``known`` samples, or None if the first look has said all there is."""
    image = picture.nested(np.where(known, picture.values, np.nan))
    filled = picture.nested(gauge.filled if known is gauge.known else filled_in(picture, known))
    weights = _nested_weights(picture)
    if gauge.poisson:
        return excess_over_counts(image, filled, weights, psf)
    model = measure_noise(image, filled, weights, psf)
    is_plain = model == NoiseModel(model.deviation)
    if model.deviation <= gauge.floor or (is_plain and known is not gauge.known):
        return None
    return model


def _nested_weights(picture: Picture) -> Floats | None:
    return None if picture.weights is None else picture.nested(picture.weights)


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
