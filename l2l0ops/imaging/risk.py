"""Stein's estimate of a restored image's error."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from l2l0ops.imaging.model import ImageModel, capped_weights
from l2l0ops.imaging.unmeasured import originals, picked
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.solvers.symbols import symbol_of
from l2l0ops.tuning.model import Image
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.risk import PERTURBATION, SteinRisk, probe_signs
from l2l0ops.tuning.schedule import Efforts, is_convex, trial_solution

# Frequencies that the blur passes with less than this share of the power count for less.
_FAINTEST_BAND = 0.01
# How far a trial may stray, as a share of the square of what deblurring has changed so far.
_TRUSTED_CONVEX = 0.1
_TRUSTED_NONCONVEX = 0.3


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


class DeblurringRisk(ImageRisk):
    """The estimate, plus a charge for straying far from a cautious total variation.

    The estimate trusts the PSF. If that is a little wrong, spikes and ringing fit the data best.
    They move the image further than total variation moved it from the data, which no real gain
    does. ``usual`` is total variation at its usual weight.
    """

    def __init__(self, model: ImageModel, usual: Chosen) -> None:
        super().__init__(model, usual.noise)
        self._usual = usual

    def losses(self, point: object, solutions: Sequence[Image]) -> NDArray[np.floating]:
        assert isinstance(point, Chosen)
        losses = super().losses(point, solutions)
        if point == self._usual:
            self.__dict__["_usual_image"] = solutions[0]
            return losses
        model = self.models[0]
        known = np.broadcast_to(True if model.weights is None else model.weights > 0, model.y.shape)
        # A wrong PSF draws the weight down in many steps, each of which is small.
        is_lighter = point.start_weight < self._usual.start_weight
        cautious = self._usual_image if is_lighter else self.starts[0]
        moved = np.mean((solutions[0] - cautious)[known] ** 2, dtype=float)
        restored = np.mean((cautious - model.y)[known] ** 2, dtype=float)
        return losses + max(float(moved - self._trusted(point) * restored), 0.0)

    def _trusted(self, chosen: Chosen) -> float:
        # Data that ask for half the usual weight or less hold more than noise beyond the blur.
        is_doubtful = chosen.start_weight <= self._usual.start_weight / 2
        return _TRUSTED_CONVEX if is_doubtful or is_convex(chosen) else _TRUSTED_NONCONVEX

    @cached_property
    def _usual_image(self) -> Image:
        model = self.models[0]
        return trial_solution(model, self._usual, model.y, Efforts().first_trial)
