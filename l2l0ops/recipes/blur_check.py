"""The blur that an image shows: its width if that is unknown, and whether a given PSF fits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import Misfit
from l2l0ops.recipes.observed import Observed
from l2l0ops.tuning.imaging.blur_fit import Periodogram
from l2l0ops.tuning.imaging.region import searched_part

_MEASURED_PIXELS = 2**18
_MOST_PLANES = 6
# By this much cost a plain Gaussian must beat the given PSF. The right one seldom loses by 10.
_CLEARLY_BETTER = 13
# Too narrow a PSF leaves some blur, but too wide a one rings.
_CAUTION = 0.95
_LEAST_SEEN = 0.1


class BlurFinding(NamedTuple):
    """The deviations of the Gaussian to use, and what the user is to be told."""

    widths: tuple[float, ...]
    misfit: Misfit | None


def gaussian_found(observed: Observed) -> BlurFinding:
    """The Gaussian blur that best explains an image."""
    periodogram = _periodogram(observed)
    if periodogram is not None:
        fit = periodogram.gaussian()
        if fit.seen >= _LEAST_SEEN:
            return BlurFinding(_rounded(fit.widths), None)
    cause = "The image has too little detail to show its blur, so it was only denoised"
    return BlurFinding((0.0,) * len(observed.spacing), Misfit(cause, "give the PSF"))


def psf_fault(observed: Observed, *, is_replaced: bool) -> BlurFinding | None:
    """A safe Gaussian, if the image has detail that its PSF would have erased."""
    periodogram = _periodogram(observed)
    if observed.psf is None or periodogram is None:
        return None
    # A spectrum of noise that is a little off passes for detail.
    needed = _CLEARLY_BETTER * (1 if observed.spectrum is None else 2)
    if periodogram.misfit_of(observed.psf) < needed:
        return None
    widths = _rounded(_CAUTION * periodogram.gaussian().widths)
    cause = (
        "The psf does not fit: the image has detail that it would have erased, so it is too wide "
        f"or of the wrong shape. Its deviations are {_text(_deviations(observed.psf))} pixels, and "
        f"the image's blur is about {_text(widths)}"
    )
    if is_replaced:
        cause += ", so a Gaussian of that width was used instead"
        remedy = 'check its pixel size, or pass "gaussian". To keep it, give the parameter noise'
    else:
        remedy = 'expect ringing, and check its pixel size or pass "gaussian"'
    return BlurFinding(widths, Misfit(cause, remedy))


def _periodogram(observed: Observed) -> Periodogram | None:
    observed = observed.few_frames(_MOST_PLANES)
    part = observed.part((..., *searched_part(observed.planes(), _MEASURED_PIXELS)))
    shape = (-1, *part.values.shape[-len(part.spacing) :])
    usable = part.known if part.clipped is None else part.known & (part.clipped == 0)
    planes = part.values.reshape(shape) / part.noise
    return Periodogram.of(planes, usable.reshape(shape), part.spectrum)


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
