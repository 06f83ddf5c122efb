"""An estimate of a restored image's error that needs no true image."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from l2l0ops.imaging.model import ImageModel
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.solvers.symbols import symbol_of
from l2l0ops.tuning.model import Model

# In standard deviations. It must be large enough to tip an l2-l0 edge over, as noise would.
_PERTURBATION = 0.3
# Frequencies that the blur passes with less than this share of the power count for less.
_FAINTEST_BAND = 0.01


class SteinRisk:
    """Stein's unbiased estimate of the mean square error, for an operator that keeps the shape.

        risk = (‖Op x − y‖²_M + 2 E[nᵀM Op (∂x/∂y) n] − E[‖n‖²_M]) / N

    The derivative comes from solving again with a little noise added. M undoes the blur where it
    can, so the estimate follows the error of the image and not that of the data. Only the
    samples that are ``judged`` count, if that is given.
    """

    def __init__(self, model: Model, noise: float, judged: NDArray[np.bool_] | None = None) -> None:
        y, weights = model.y, np.ones(()) if model.weights is None else model.weights
        self._known = weights > 0
        variance = (y if model.poisson else noise**2) / np.where(self._known, weights, np.inf)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], y.shape)
        if isinstance(model, ImageModel):
            signs = model.coloured(signs)
        self._probe = signs * np.sqrt(variance) * self._known
        change = (_PERTURBATION * self._probe).astype(y.dtype)
        perturbed = np.maximum(y + change, 0) if model.poisson else y + change
        other = replace(model, y=perturbed)
        if isinstance(other, ImageModel):
            other = replace(other, added_variance=_PERTURBATION**2)
        self.models: Sequence[Model] = [model, other]
        self.starts: Sequence[NDArray[Any]] = [y, y + change]
        # A sample with little weight is very noisy, and must not drown the estimate.
        self._emphasis = np.sqrt(weights / np.mean(weights))
        if judged is not None:
            self._emphasis = self._emphasis * judged
        power = sum(symbol_of(LinearMap(model.Op), model.Op.dims))
        self._metric = 1 / (power / np.max(power) + _FAINTEST_BAND) / np.max(power)

    def score(self, solutions: Sequence[NDArray[Any]]) -> float:
        model = self.models[0]
        fit, other = (model.Op.matvec(x.ravel()).reshape(model.y.shape) for x in solutions)
        residual, response, probe = (
            scipy.fft.dctn(self._emphasis * each.astype(float), norm="ortho")
            for each in (fit - model.y, (other - fit) / _PERTURBATION, self._probe)
        )
        return float(np.mean(self._metric * (residual**2 + 2 * probe * response - probe**2)))
