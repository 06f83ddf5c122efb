"""The width of the blur that an image shows, and whether a given PSF fits it.

A small part is deblurred by total variation with each PSF, and Stein's estimate says how well that
predicts the blurred image without its noise. Too wide a PSF cannot follow the image's detail, and
too narrow a one spends steps on every soft edge, so the true one predicts best. This is blur
identification by cross-validation (Reeves and Mersereau, IEEE TIP 1, 1992), with an
edge-preserving prior. It needs detail of several sizes: a wave under one blur is a weaker wave
under another.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.imaging.forward import model_of
from l2l0ops.imaging.measurement import Measurement
from l2l0ops.imaging.psf import gaussian_psf, shrunk
from l2l0ops.imaging.risk import ImageRisk
from l2l0ops.operators.blur import Blur
from l2l0ops.tuning.candidates import USUAL_SLOPE
from l2l0ops.tuning.model import UNBOUNDED, Bounds, Image
from l2l0ops.tuning.noise import ALIKE, SIGNIFICANT
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.risk import SteinRisk
from l2l0ops.tuning.search import Candidate, Knob, Search

Widths = tuple[float, ...]

_PIXELS = 2**13
_COLD, _WARM = 25, 16  # Iterations, from the data and from the trial before.
# A width that is wrong by less than this factor does little harm.
_STEP = 1.2
_FIRST_WIDTH = 1.5
# The margin holds a Gaussian of this deviation. Beyond it, a mirror image will do.
_MARGIN_WIDTH = 2.5
# In the noise's unit, a δ that is round enough to converge soon.
_DELTA = 0.1
# As shares of the usual weight. That one wears down detail, which a narrower PSF makes up for.
_FINE, _LIGHT = 1 / 2, 1 / 16
# How much the blur's transfer varies over an image's detail: by 0.2 for edges and points.
_NARROW_BAND = 0.1


class Verdict(NamedTuple):
    """What an image says of a PSF.

    Attributes
    ----------
    widths
        The Gaussian that the image shows, if it contradicts the PSF.
    needs_caution
        Whether a lighter penalty than usual might ring.
    is_doubtful
        Whether a narrower PSF predicts better even under such a penalty.
    is_untested
        Whether the image holds nothing that could contradict the PSF.
    """

    widths: Widths | None = None
    needs_caution: bool = False
    is_doubtful: bool = False
    is_untested: bool = False


class _Trial(NamedTuple):
    """A Gaussian of these ``widths``, or else the given PSF shrunk by ``scale``."""

    widths: Widths | None = None
    scale: float = 1.0
    weight: float = 1.0


def gaussian_widths(measurement: Measurement) -> Widths:
    """The deviations of the Gaussian that predicts best, or zeros if no blur clearly shows."""
    ndim = len(measurement.spacing)
    trials = _Trials(measurement, gaussian_psf((_MARGIN_WIDTH,) * ndim))
    return trials.gaussian((_FIRST_WIDTH,) * ndim)


def judged(psf: NDArray[np.float64], measurement: Measurement) -> Verdict:
    """Compare a PSF with narrower copies of it, and with the noisy image itself.

    A wider copy would prove nothing, since the scene itself may be soft.
    """
    trials = _Trials(measurement, psf)
    given = rival = trials.predictions(_Trial())
    is_untested = trials.is_one_wave(given, psf)
    for scale in _STEP ** -np.arange(1.0, 4):
        narrower = trials.predictions(_Trial(scale=scale))
        if trials.risk(narrower) >= trials.risk(rival):
            break
        rival = narrower
    rival = min(rival, trials.noisy, key=trials.risk)
    if not trials.is_worse(given, rival):
        return Verdict(is_untested=is_untested)
    # Fine texture also gains a little from a narrower PSF, but as much from a lighter weight.
    if not trials.is_worse(given, rival, ALIKE):
        narrower, given = (trials.predictions(_Trial(None, k, _FINE)) for k in (1 / _STEP, 1))
        is_doubtful = trials.is_worse(given, min(rival, narrower, key=trials.risk))
        return Verdict(needs_caution=True, is_doubtful=is_doubtful, is_untested=is_untested)
    # And bright points gain much, since total variation wears them down.
    points = trials.as_points()
    if trials.risk(points) * ALIKE**2 < trials.risk(given) and not trials.is_worse(
        points, trials.noisy
    ):
        return Verdict()
    if not trials.is_worse(points, rival, ALIKE):
        return Verdict(needs_caution=True, is_doubtful=True)
    return Verdict(trials.gaussian(tuple(width / _STEP for width in deviations(psf))))


def deviations(psf: NDArray[np.float64]) -> Widths:
    """The PSF's standard deviation along each axis."""
    weights = np.abs(psf).ravel()
    variances = [np.cov(at.ravel(), aweights=weights, bias=True) for at in np.indices(psf.shape)]
    return tuple(math.sqrt(variance) for variance in variances)


def _narrowing(axes: list[int], factor: float, reach: int) -> Knob[_Trial]:
    """Steps up are narrower, so that it is the wider PSF that needs the evidence."""

    def turned(trial: _Trial, steps: float) -> _Trial:
        widths = np.array(trial.widths)
        widths[axes] /= factor**steps
        return trial._replace(widths=tuple(widths.round(2).tolist()))

    return Knob(turned, reach)


class _Trials:
    """Deblurs one small part with any PSF. Each solve starts from the one before."""

    def __init__(self, measurement: Measurement, psf: NDArray[np.float64]) -> None:
        self._psf = psf
        self._part = replace(measurement.sample(_PIXELS, frames=1), bounds=UNBOUNDED)
        risk = ImageRisk(model_of(self._part, psf, "unknown")[0], self._part.noise.level)
        self._models = risk.models
        self.noisy = risk.starts
        self._latest: list[Image] | None = None
        # Each PSF makes its own prediction, so it is the predictions that are compared.
        self._risk: SteinRisk[Image] = SteinRisk(
            lambda predicted: predicted, self._models[0].y, risk.probe, self._whitened, []
        )

    def gaussian(self, guess: Widths) -> Widths:
        lengths = self._part.values.shape[-len(guess) :]
        axes = [axis for axis, length in enumerate(lengths) if length > 1]
        start = _Trial(tuple(round(guess[k], 2) * (k in axes) for k in range(len(guess))))
        # A smooth scene gains a little from any width, so each large step needs evidence.
        rough = self._walked(start, [_narrowing(axes, _STEP, reach=12)], evidence=1)
        # The first axes are fitted beside a wrong width of the last, so they go again.
        knobs = [_narrowing([axis], _STEP**0.5, reach=6) for axis in axes + axes[:-1]]
        fine = [knob._replace(is_fine=True) for knob in knobs]
        best = self._walked(rough._replace(weight=_FINE), fine, evidence=0)
        blurred = self.predictions(best)
        # Any blur smooths the noise, but so does a heavier weight.
        no_blur = (0.0,) * len(guess)
        sharp = min((self.predictions(_Trial(no_blur, weight=w)) for w in (1, 4)), key=self.risk)
        widths = best.widths or ()
        shows = self.is_worse(sharp, blurred) and not self.is_one_wave(
            blurred, gaussian_psf(widths)
        )
        return widths if shows else no_blur

    def is_one_wave(self, predictions: list[Image], psf: NDArray[np.float64]) -> bool:
        """Whether the blur clearly weakens the image's detail, and all of it by the same factor."""
        model = self._models[0]
        Op = Blur(model.y.shape, psf, axes=model.axes, dtype=model.dtype)
        is_seen = True if model.weights is None else model.weights > 0
        detail = predictions[0] - Op @ predictions[0]
        detail, weaker = is_seen * detail, is_seen * (Op @ detail)
        power = float(np.vdot(detail, detail))
        transfer = float(np.vdot(detail, weaker)) / (power or 1)
        rest = float(np.sum((weaker - transfer * detail) ** 2))
        return transfer < 1 / _STEP and rest < _NARROW_BAND**2 * power

    def risk(self, predictions: list[Image]) -> float:
        """The estimated sum of squared errors, in variances of the noise."""
        return float(self._risk.losses(None, predictions).sum())

    def is_worse(self, these: list[Image], others: list[Image], factor: float = 1) -> bool:
        """Whether these predictions err ``factor`` times as much as the others, beyond chance."""
        risk, other = self.risk(these), self.risk(others)
        # Noise enters the difference of the risks through that of the predictions.
        error = 2 * float(np.linalg.norm(self._whitened(these[0] - others[0])))
        return risk > factor * max(other, 0) and risk - other > SIGNIFICANT * error

    def predictions(self, trial: _Trial) -> list[Image]:
        psf = shrunk(self._psf, trial.scale) if trial.widths is None else gaussian_psf(trial.widths)
        return self._solved(psf, trial.weight, UNBOUNDED, _WARM if self._latest else _COLD)

    def as_points(self) -> list[Image]:
        """With the given PSF and a light weight, but nowhere below the image's local minimum.

        Stars can then be as bright as they like, while the rings of a wrong PSF cannot form.
        """
        y = self._models[0].y
        ground = ndimage.minimum_filter(y, self._psf.shape, axes=self._models[0].axes)
        return self._solved(self._psf, _LIGHT, (ground, None), 4 * _COLD)

    def _walked(self, start: _Trial, knobs: list[Knob[_Trial]], evidence: float) -> _Trial:
        search: Search[_Trial, Image] = Search(self._risk, lambda t: iter([self.predictions(t)]))
        row = Candidate("Gaussian", lambda _: start, knobs, leads=True, evidence=evidence)
        return search.run([row])

    def _solved(
        self, psf: NDArray[np.float64], weight: float, bounds: Bounds, niter: int
    ) -> list[Image]:
        first = self._models[0]
        Op = Blur(first.y.shape, psf, axes=first.axes, dtype=first.dtype)
        unit = self._part.deviation * math.sqrt(first.channels) / float(np.linalg.norm(psf))
        chosen = Chosen(
            noise=self._part.noise.level,
            convex_delta=_DELTA * unit,
            convex_weight=_DELTA * USUAL_SLOPE * first.channels * weight,
        )
        models = [replace(model, Op=Op, bounds=bounds) for model in self._models]
        starts = self._latest or [model.y for model in models]
        self._latest = [
            np.asarray(model.solver(chosen).solve(x, niter=niter, tol=0).x)
            for model, x in zip(models, starts, strict=True)
        ]
        return [m.predicted(x) for m, x in zip(models, self._latest, strict=True)]

    def _whitened(self, errors: Image) -> Image:
        model = self._models[0]
        weights = model.weights
        if model.poisson:
            weights = (1 if weights is None else weights) / np.maximum(model.brightness, 1)
        white = self._part.noise.whiten(errors, weights)
        return white if model.clipping is None else white * model.clipping.is_far
