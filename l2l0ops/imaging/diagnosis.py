"""What the user is told: the samples set aside, the doubts, and the cause of a failed check."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import Misfit
from l2l0ops.imaging.measurement import Measurement
from l2l0ops.tuning.fit_check import Sign, Symptom
from l2l0ops.tuning.misfits import rests_on_bounds
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.problem import Evidence

_UNDERSHOOT = 2  # Times the recorded range. A sharpened star rings by about one.
_NEARLY_POSITIVE = 0.1

SET_ASIDE = {
    "outlier_samples": "are sharper than any optics allow, and are masked as outliers (if they "
    "are real, pass parameters={'outlier_delta': math.inf})",
    "no_data_samples": "hold a no-data value, and are masked",
    "fill_samples": "lie in regions of one constant value, and are left as they are",
    "clipped_samples": "are clipped, and only bound the result, which is a guess there",
}
NO_BLUR = Misfit(
    "The image has too little detail to show its blur, so it was only denoised", "give the PSF"
)
PSF_DOUBT = Misfit(
    "The psf may be a little too wide, or else the scene's detail is very fine. It was kept, with "
    "the usual penalty, since a lighter one might ring",
    'narrow it or pass "gaussian"; or if it is exact, give the parameter noise',
)
PSF_UNTESTED = Misfit(
    "The image's detail is nearly one wave, so it cannot test the psf, and the result's contrast "
    "rests on the psf's width alone",
    "check that width on an edge or a bead; if it is exact, give the parameter noise",
)


def doubts_of(measurement: Measurement, *, is_blurred: bool) -> list[Misfit]:
    """Where one image cannot tell a defect from the scene, and so the data were kept."""
    noise = measurement.noise
    doubts = []
    if count := measurement.doubtful_spikes:
        cause = f"Spikes of one pixel ({count}) may be the scene or faults, and were kept"
        delta = f"{3 * measurement.deviation:.2g}"
        doubts.append(Misfit(cause, f"to mask them, set the parameter outlier_delta to {delta}"))
    if is_blurred:
        return doubts
    if noise.grain:
        cause = "An even, fine grain may be texture or correlated noise, and was kept"
        level = f"{math.hypot(noise.level, noise.grain):.2g}"
        doubts.append(Misfit(cause, f"to remove it, set the parameter noise to {level}"))
    elif noise.is_hidden:
        cause = "Texture is everywhere and hides the noise, so its level is a guess"
        remedy = "if you know the noise's standard deviation, give it as the parameter noise"
        doubts.append(Misfit(cause, remedy))
    return doubts


def gain_misfit(measurement: Measurement) -> Misfit:
    factor = np.mean([(each.at_low + each.at_high) / 2 for each in measurement.noise.growths])
    cause = f"The variance is {factor:.2g} times that of photon counts, which was allowed for"
    return Misfit(cause, "remove the camera's offset and gain, or leave out poisson=True")


def psf_misfit(own: tuple[float, ...], found: tuple[float, ...], *, is_replaced: bool) -> Misfit:
    """For a PSF whose deviations are ``own``, where the image shows a Gaussian of ``found``."""
    given, shown = (" x ".join(f"{width:.2g}" for width in each) for each in (own, found))
    cause = (
        "The psf does not fit: undoing it would make the image ring, so it is too wide or of the "
        f"wrong shape. Its standard deviations are {given} pixels, and the image supports a "
        f"Gaussian of {shown}"
    )
    if not is_replaced:
        return Misfit(cause, 'expect ringing, and check its pixel size or pass "gaussian"')
    remedy = 'check its pixel size, or pass "gaussian". To keep it, give the parameter noise'
    return Misfit(f"{cause}, which was used instead", remedy)


def range_under(psf: NDArray[np.floating] | None, low: float, high: float) -> tuple[float, float]:
    """What a scene can span if it was recorded from ``low`` to ``high``, with as much to spare.

    A blur lowers a single bright or dark pixel by its own peak, and no scene is hidden better.
    """
    if psf is None or high == low:
        return -math.inf, math.inf
    hidden = 2 * (high - low) / min(float(psf.max()), 1.0)
    if low > -_NEARLY_POSITIVE * (high - low):  # Then so is the scene.
        return -_UNDERSHOOT * (high - low), low + hidden
    return high - hidden, low + hidden


def explained(
    symptom: Symptom, evidence: Evidence, *, is_blurred: bool, has_margin: bool
) -> Misfit | None:
    if symptom.sign is not Sign.RANGE and rests_on_bounds(evidence):
        cause = "and the result rests on its bounds, which may shut the true values out"
        return Misfit(f"{symptom.seen}, {cause}", "widen the bounds")
    if not is_blurred:
        return None  # With no blur to be wrong, the residual is only what was removed.
    if not has_margin:
        cause = "so the blur probably saw something else beyond the border than boundary says"
        return Misfit(f"{symptom.seen}, {cause}", 'use boundary="unknown", or check the PSF')
    return Misfit(
        f"{symptom.seen}, so the PSF is probably not the image's, or the noise is understated",
        'check the PSF\'s width, or pass "gaussian" to have it found; or raise noise',
    )


def image_methods(measurement: Measurement, chosen: Chosen, *, has_psf: bool) -> Iterator[str]:
    """Sentences for a paper on how the image was prepared and modelled."""
    if "outlier_samples" in measurement.counts:
        yield "Hot pixels were found by their sharpness, after [van Dokkum 2001], and masked."
    if "clipped_samples" in measurement.counts:
        yield "Clipped samples were treated as one-sided bounds."
    if chosen.noise_growth:
        yield "The noise was modelled as Poisson-Gaussian [Foi et al. 2008]."
    if chosen.noise_spectrum:
        yield "The residual was whitened to allow for correlated noise."
    if any(chosen.psf_width):
        yield (
            "The image was deconvolved with a Gaussian whose width was estimated from it, "
            "after [Reeves and Mersereau 1992]."
        )
    elif has_psf and not chosen.psf_width:
        yield "The image was deconvolved with a given point-spread function."
