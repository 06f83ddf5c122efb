"""The objective of an image as a camera recorded it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pylops
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.functions.base import frozen
from l2l0ops.functions.distances import Box
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.functions.potentials import Hyperbolic
from l2l0ops.imaging.collaborative import collaborative_filter
from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.base import ImageOperator
from l2l0ops.tuning.model import Model
from l2l0ops.tuning.noise.spectrum import Spectrum, filtered
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.priors import Prior

Floats = NDArray[np.floating]

_FEWEST_PHOTONS = 0.1
# As a share of the mean count: below this, the penalty grows no further.
_DARKEST = 0.3
# In pixels: the deviation of a neighbourhood whose light is kept.
_WIDE = 8
# A sample with half the usual deviation counts as exact when parameters are chosen.
_MOST_SAY = 4


class Clipping(NamedTuple):
    """A bound on each side of every sample, and the weight of a step beyond it.

    ``is_far`` marks the samples that no highlight reaches. A trial is too short to settle beside
    a highlight, so only they can judge it.
    """

    lower: Floats
    upper: Floats
    weights: Floats
    is_far: NDArray[np.bool_]


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageModel(Model):
    """A `Model` whose noise may be correlated, and some of whose samples only bound the truth.

    Attributes
    ----------
    clipping
        Those bounds. Their samples have no weight in ``weights``, and a guess in ``y``.
    spectrum
        That of the weighted noise, or None if it is white.
    has_growth
        Whether ``weights`` follow noise that grows with the brightness.
    added_variance
        The share by which a perturbation has raised the noise's variance. A threshold that did
        not rise with it would let far more through, and look worse than it is.
    """

    clipping: Clipping | None = None
    spectrum: Spectrum | None = None
    has_growth: bool = False
    added_variance: float = 0.0
    _guides: dict[float, tuple[Floats, Floats]] = field(default_factory=dict, init=False)

    @cached_property
    def gain(self) -> float:
        """As `Model.gain`, for the typical sample: a few exact ones say nothing of the rest."""
        weights = None if self.weights is None else capped_weights(self.weights)
        return Model(self.Op, self.y, weights, self.spacing).gain

    def data_term(self, noise: float, outlier_delta: float) -> Term | Objective:
        if self.spectrum is not None and not self.poisson:
            measured = self._whitened.data_term(noise, outlier_delta)
        elif self.has_growth and not self.poisson and outlier_delta < np.inf:
            measured = self._robust_in_growing_noise(noise, outlier_delta)
        else:
            measured = super().data_term(noise, outlier_delta)
        if self.clipping is None:
            return measured
        lower, upper, weights, _ = self.clipping
        variance = np.maximum(lower, 1) if self.poisson else noise**2
        return measured + Term(self.Op, Box(lower, upper), weight=weights / variance)

    def _robust_in_growing_noise(self, noise: float, outlier_delta: float) -> Term:
        """δ grows with a sample's deviation. A fixed one would let bright objects be erased."""
        assert self.weights is not None
        typical = np.median(self.weights[self.weights > 0])
        widening = np.sqrt(typical / np.where(self.weights > 0, self.weights, typical))
        deltas = outlier_delta * np.maximum(widening, 1)
        weights = self.weights * (deltas / noise) ** 2
        return Term(self.Op, Hyperbolic(deltas), y=self.y, weight=weights)

    def penalty(self, prior: Prior, chosen: Chosen) -> Term | Objective:
        if prior.weight != "texture_weight" or not isinstance(self.Op, pylops.Identity):
            return super().penalty(prior, chosen)
        if chosen.noise not in self._guides:
            self._guides[chosen.noise] = self._guide(chosen.noise)
        guide, precision = self._guides[chosen.noise]
        return Term(self.Op, LeastSquares(), y=guide, weight=chosen.texture_weight * precision)

    def adapted(self, term: Term, prior: Prior, chosen: Chosen) -> Term:
        if not (self.poisson and chosen.brightness_power and prior.term):
            return term
        return replace(term, weight=term.weight * self._leniency(term, chosen))

    def with_its_light(self, x: Floats, *, locally: bool) -> Floats:
        """``x``, scaled so that each plane, or wide neighbourhood, predicts its counts.

        A penalty pulls a bright spot down harder than counts pull it up, so light is lost.
        """
        known = np.ones_like(self.y) if self.weights is None else (self.weights > 0)
        if not locally:
            had, predicted = (
                np.sum(each * known, axis=tuple(self.axes), keepdims=True, dtype=float)
                for each in (self.y, self.predicted(x))
            )
            return x * (had / np.where(predicted > 0, predicted, 1)).astype(x.dtype)
        had, predicted = (
            ndimage.gaussian_filter(each * known, _WIDE, axes=tuple(self.axes))
            for each in (self.y, self.predicted(x))
        )
        return x * np.clip((had + _FEWEST_PHOTONS) / (predicted + _FEWEST_PHOTONS), 0.8, 1.25)

    def _leniency(self, term: Term, chosen: Chosen) -> Floats:
        """Bright counts weigh less, so an even penalty blurs them and leaves dark noise."""
        brightness = self.brightness.squeeze(tuple(self.channel_axes)) / chosen.noise**2
        factors = np.maximum(brightness, _DARKEST) ** -chosen.brightness_power
        if term.group_axis is None:
            factors = np.expand_dims(factors, tuple(self.channel_axes))
        if isinstance(term.Op, pylops.Identity):
            return factors
        is_by_axis = term.group_axis is None or 0 not in np.atleast_1d(term.group_axis)
        return factors[np.newaxis] if is_by_axis else factors

    @cached_property
    def brightness(self) -> Floats:
        """The smoothed mean of the channels."""
        mean = self.y.mean(axis=tuple(self.channel_axes), keepdims=True)
        return ndimage.gaussian_filter(mean, 1.0, axes=range(-len(self.spacing), 0))

    def _guide(self, noise: float) -> tuple[Floats, Floats]:
        """The image after shrinkage in the nonlocal frame, and the data's inverse variance."""
        axes = tuple(self.axes)
        variance = np.array(noise**2, self.dtype)
        if self.poisson:
            variance = np.maximum(ndimage.uniform_filter(self.y, 5, axes=axes), _FEWEST_PHOTONS)
        precision = 1 / variance
        if self.weights is not None:
            precision = precision * self.weights
            # A masked sample is a copy of a neighbour, and so about as noisy as any.
            usual = np.median(precision[precision > 0])
            variance = 1 / np.where(precision > 0, precision, usual)
            variance = np.maximum(ndimage.uniform_filter(variance, 5, axes=axes), variance.min())
        variance = variance * (1 + self.added_variance)
        shape = (-1, self.channels, *self.y.shape[self.axes.start :])
        frames = zip(
            self.y.reshape(shape),
            np.broadcast_to(variance, self.y.shape).reshape(shape),
            strict=True,
        )
        guide = np.array([collaborative_filter(*frame, self.spectrum) for frame in frames])
        return frozen(guide.reshape(self.y.shape)), precision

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


def capped_weights(weights: Floats) -> Floats:
    """The weights, with none above `_MOST_SAY` times their median."""
    return np.minimum(weights, _MOST_SAY * np.median(weights[weights > 0]))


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
