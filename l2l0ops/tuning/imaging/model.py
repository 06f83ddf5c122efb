"""The objective of an image as a camera recorded it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pylops
from numpy.typing import NDArray

from l2l0ops.functions.distances import Box
from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.base import ImageOperator
from l2l0ops.tuning.imaging.clipping import Clipping
from l2l0ops.tuning.imaging.spectrum import Spectrum, filtered
from l2l0ops.tuning.model import Model

Floats = NDArray[np.floating]


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageModel(Model):
    """A `Model` whose noise may be correlated, and some of whose samples only bound the truth.

    Attributes
    ----------
    clipping
        Those bounds. Their samples have no weight in ``weights``, and a guess in ``y``.
    spectrum
        That of the weighted noise, or None if it is white.
    """

    clipping: Clipping | None = None
    spectrum: Spectrum | None = None

    def data_term(self, noise: float, outlier_delta: float) -> Term | Objective:
        if self.spectrum is None or self.poisson:
            measured = super().data_term(noise, outlier_delta)
        else:
            measured = self._whitened.data_term(noise, outlier_delta)
        if self.clipping is None:
            return measured
        lower, upper, weights, _ = self.clipping
        variance = np.maximum(lower, 1) if self.poisson else noise**2
        return measured + Term(self.Op, Box(lower, upper), weight=weights / variance)

    def standard_residual(self, predicted: Floats, noise: float) -> Floats:
        residual = super().standard_residual(predicted, noise)
        if self.spectrum is None:
            return residual
        # Only the strong frequencies are levelled: a model's error is not the floor's noise.
        gains = np.minimum(self.spectrum.gains(self.y.shape, -0.5), 1)
        return np.where(np.isnan(residual), np.nan, filtered(np.nan_to_num(residual), gains))

    def coloured(self, white: Floats) -> Floats:
        """White noise in the shape of the data, given the spectrum of theirs."""
        if self.spectrum is None:
            return white
        return filtered(white, self.spectrum.gains(white.shape, 0.5))

    @cached_property
    def _whitened(self) -> Model:
        """The same measurement after a filter that makes its noise white."""
        assert self.spectrum is not None
        typical = 1.0 if self.weights is None else np.median(self.weights[self.weights > 0])
        roots = None if self.weights is None else np.sqrt(self.weights / typical)
        Op = _Whitened(self.Op, roots, self.spectrum.gains(self.y.shape, -0.5).astype(self.dtype))
        return Model(Op, Op.whiten(self.y), np.array(typical, self.dtype), self.spacing)


class _Whitened(ImageOperator):
    """``Op``, then a weight for each sample, then a gain for each frequency."""

    shift_invariant = True

    def __init__(self, Op: pylops.LinearOperator, roots: Floats | None, gains: Floats) -> None:
        super().__init__(Op.dims, Op.dimsd, Op.dtype)
        self._inner = Op
        self._roots = roots
        self._gains = gains

    def whiten(self, data: Floats) -> Floats:
        return filtered(data if self._roots is None else self._roots * data, self._gains)

    def _forward(self, x: Floats) -> Floats:
        return self.whiten(self._inner.matvec(x.ravel()).reshape(self.dimsd))

    def _backward(self, z: Floats) -> Floats:
        data = filtered(z, self._gains)
        if self._roots is not None:
            data *= self._roots
        return self._inner.rmatvec(data.ravel())
