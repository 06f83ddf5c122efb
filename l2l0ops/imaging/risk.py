"""Stein's estimate of a restored image's error."""

from dataclasses import replace

import numpy as np
import scipy.fft

from l2l0ops.imaging.model import ImageModel, capped_weights
from l2l0ops.imaging.unmeasured import originals, picked
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.solvers.symbols import symbol_of
from l2l0ops.tuning.model import Image
from l2l0ops.tuning.risk import PERTURBATION, SteinRisk, probe_signs

# Frequencies that the blur passes with less than this share of the power count for less.
_FAINTEST_BAND = 0.01


class ImageRisk(SteinRisk[Image]):
    """The metric undoes any blur where it can, so that the estimate is of the image's error.

    Samples beside a clipped highlight do not count.
    """

    def __init__(self, model: ImageModel, noise: float) -> None:
        y = model.y
        weights = np.ones(()) if model.weights is None else model.weights
        variance = (y if model.poisson else noise**2) / np.where(weights > 0, weights, np.inf)
        self.probe = probe = _like_the_noise(model) * np.sqrt(variance)
        noisier = y + (PERTURBATION * probe).astype(y.dtype)
        counts = np.maximum(noisier, 0) if model.poisson else noisier
        self.models = [model, replace(model, y=counts, added_variance=PERTURBATION**2)]
        # A sample with little weight is very noisy, and must not drown the estimate.
        capped = capped_weights(weights)
        emphasis = np.sqrt(capped / np.mean(capped)) * (
            True if model.clipping is None else model.clipping.is_far
        )
        power = sum(symbol_of(LinearMap(model.Op), model.Op.dims))
        gains = (power + _FAINTEST_BAND * np.max(power)) ** -0.5

        def metric(errors: Image) -> Image:
            spectrum = scipy.fft.dctn(emphasis * errors.astype(float), norm="ortho")
            return np.asarray(scipy.fft.idctn(gains * spectrum, norm="ortho"))

        super().__init__(model.predicted, y, probe, metric, [y, noisier])


def _like_the_noise(model: ImageModel) -> Image:
    """Signs with the noise's correlation, which in an enlarged image is that of its copies."""
    sources = [np.cumsum(originals(model.y, axis)) - 1 for axis in model.axes]
    return picked(model.coloured(probe_signs(model.y.shape).real), sources)
