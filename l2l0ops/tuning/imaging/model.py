"""The objective of an image as a camera recorded it."""

from dataclasses import dataclass

import numpy as np

from l2l0ops.functions.distances import Box
from l2l0ops.objective.term import Objective, Term
from l2l0ops.tuning.imaging.clipping import Clipping
from l2l0ops.tuning.model import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageModel(Model):
    """A `Model` some of whose samples only bound the truth.

    Attributes
    ----------
    clipping
        Those bounds. Their samples have no weight in ``weights``, and a guess in ``y``.
    """

    clipping: Clipping | None = None

    def data_term(self, noise: float, outlier_delta: float) -> Term | Objective:
        measured = super().data_term(noise, outlier_delta)
        if self.clipping is None:
            return measured
        lower, upper, weights, _ = self.clipping
        variance = np.maximum(lower, 1) if self.poisson else noise**2
        return measured + Term(self.Op, Box(lower, upper), weight=weights / variance)
