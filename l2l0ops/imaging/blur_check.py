"""The blur that an image shows: its width if that is unknown, and whether a given PSF fits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import Misfit
from l2l0ops.imaging.blur_fit import Fit, Periodogram, gaussian_psf
from l2l0ops.imaging.noise_model import NoiseModel
from l2l0ops.imaging.observed import Observed
from l2l0ops.imaging.region import searched_part
from l2l0ops.imaging.sharpness import Sharpness

_MEASURED_PIXELS = 2**18
_MOST_PLANES = 6
# By this much cost a plain Gaussian must beat the given PSF. The right one seldom loses by 10.
_CLEARLY_BETTER = 13
# The same for the spread of the gradient, which the right one seldom raises by 0.06.
_CLEARLY_SHARPER = 0.085
_CLEAR_TOGETHER = 1.2  # The two as shares of those, added up. The right one seldom reaches 0.7.
_NEARLY_AS_WIDE = 0.9
_SHARPENED_PIXELS = 2**14
# The power at the frequencies that a blur weakens, over what is expected there.
_USUAL_UNEXPLAINED = 1.25
_MOST_UNEXPLAINED = 2.0
# The share of a streak's fitted width that a Gaussian can undo without ringing.
_OF_STREAK = 0.55
_LEAST_SEEN = 0.1


class BlurFinding(NamedTuple):
    """What an image says of its blur.

    Attributes
    ----------
    widths
        The deviations of the Gaussian to use, or None to keep the given PSF.
    error
        The factor by which the PSF's own error raises the noise.
    """

    widths: tuple[float, ...] | None = None
    error: float = 1.0
    misfit: Misfit | None = None


def gaussian_found(observed: Observed, noise: NoiseModel) -> BlurFinding:
    """The Gaussian blur that best explains an image."""
    periodogram = _periodogram(observed, noise)
    fit = None if periodogram is None else periodogram.gaussian()
    if periodogram is None or fit is None or fit.seen < _LEAST_SEEN:
        cause = "The image has too little detail to show its blur, so it was only denoised"
        return BlurFinding((0.0,) * len(observed.spacing), misfit=Misfit(cause, "give the PSF"))
    widths, error, is_gaussian = _safe_gaussian(observed, noise, periodogram, fit)
    if is_gaussian:
        return BlurFinding(widths, error)
    cause = f"The blur is not Gaussian, so only a part of it, {_text(widths)} pixels, was undone"
    return BlurFinding(widths, error, Misfit(cause, "give the PSF"))


def psf_checked(observed: Observed, noise: NoiseModel, *, is_replaced: bool) -> BlurFinding:
    """A safe Gaussian, if the image has detail that its PSF would have erased."""
    periodogram = _periodogram(observed, noise)
    if observed.psf is None or periodogram is None:
        return BlurFinding()
    fit = periodogram.gaussian()
    if _fits(observed.psf, observed, noise, periodogram, fit):
        return BlurFinding(error=_error(periodogram.unexplained(observed.psf, fit)))
    widths, error, _ = _safe_gaussian(observed, noise, periodogram, fit)
    cause = (
        "The psf does not fit: undoing it would make the image ring, so it is too wide "
        f"or of the wrong shape. Its deviations are {_text(_deviations(observed.psf))} pixels, and "
        f"the image bears a Gaussian of {_text(widths)}"
    )
    if not is_replaced:
        remedy = 'expect ringing, and check its pixel size or pass "gaussian"'
        return BlurFinding(misfit=Misfit(cause, remedy))
    remedy = 'check its pixel size, or pass "gaussian". To keep it, give the parameter noise'
    return BlurFinding(widths, error, Misfit(f"{cause}, which was used instead", remedy))


def _fits(
    psf: NDArray[np.float64],
    observed: Observed,
    noise: NoiseModel,
    periodogram: Periodogram,
    fit: Fit,
) -> bool:
    """Whether neither the spectrum nor the edges speak against the PSF, alone or together."""
    # A spectrum of noise that is a little off passes for detail.
    needed = _CLEARLY_BETTER * (1 if observed.spectrum is None else 2)
    by_spectrum = periodogram.misfit_of(psf) / needed
    if by_spectrum >= 1:
        return False
    # Stars have no edges to judge by, but their spectrum gives the width closely.
    if fit.is_points and np.all(fit.widths > _NEARLY_AS_WIDE * np.array(_deviations(psf))):
        return True
    by_edges = _sharpness(observed, noise).gain_by_narrowing(psf) / _CLEARLY_SHARPER
    return by_edges < 1 and by_spectrum + by_edges < _CLEAR_TOGETHER


def _safe_gaussian(
    observed: Observed, noise: NoiseModel, periodogram: Periodogram, fit: Fit
) -> tuple[tuple[float, ...], float, bool]:
    """The sharpest widths, their error, and whether they left little enough unexplained.

    If they did not, they are narrowed until they do.
    """
    widest = replace(observed, psf=gaussian_psf(_rounded(fit.widths)))
    widths = _sharpness(widest, noise).best_widths(fit.widths)
    is_streak = periodogram.is_streak(fit)
    if is_streak:
        widths = _OF_STREAK * widths
    first = unexplained = periodogram.unexplained(gaussian_psf(_rounded(widths)), fit)
    while unexplained > _MOST_UNEXPLAINED:
        widths = 0.85 * widths
        unexplained = periodogram.unexplained(gaussian_psf(_rounded(widths)), fit)
    return _rounded(widths), _error(unexplained), first <= _MOST_UNEXPLAINED and not is_streak


def _sharpness(observed: Observed, noise: NoiseModel) -> Sharpness:
    observed = observed.few_frames(1)
    part = observed.part((..., *searched_part(observed.planes(), _SHARPENED_PIXELS)))
    return Sharpness(part.model("unknown")[0], noise.deviation, observed.noise)


def _error(unexplained: float) -> float:
    """The error lies at the edges, so it is there far above its mean: hence no square root."""
    return max(unexplained / _USUAL_UNEXPLAINED, 1.0)


def _periodogram(observed: Observed, noise: NoiseModel) -> Periodogram | None:
    observed = observed.few_frames(_MOST_PLANES)
    part = observed.part((..., *searched_part(observed.planes(), _MEASURED_PIXELS)))
    shape = (-1, *part.values.shape[-len(part.spacing) :])
    usable = part.known if part.clipped is None else part.known & (part.clipped == 0)
    variance = noise.deviation**2
    if part.poisson:  # The window favours the middle, which is often the brightest part.
        middle = tuple(slice(length // 7, length - length // 7) for length in shape[1:])
        variance = float(part.values.reshape(shape)[(slice(None), *middle)].mean()) or variance
    weights = usable * (1.0 if part.weights is None else part.weights) / variance
    periodogram = Periodogram.of(part.values.reshape(shape), weights.reshape(shape), part.spectrum)
    if periodogram is None or not noise.is_compressed:
        return periodogram
    # Compression empties the high frequencies, and its own edges would pass for detail.
    return replace(periodogram, power=np.maximum(periodogram.power, periodogram.noise))


def _deviations(psf: NDArray[np.float64]) -> tuple[float, ...]:
    variances = [
        np.cov(place.ravel(), aweights=np.abs(psf).ravel(), bias=True)
        for place in np.indices(psf.shape)
    ]
    return _rounded(np.sqrt(variances))


def _rounded(widths: NDArray[np.floating]) -> tuple[float, ...]:
    return tuple(np.round(widths, 2).tolist())


def _text(widths: tuple[float, ...]) -> str:
    return " x ".join(f"{width:.2g}" for width in widths)
