"""The likely cause when a restored image fails the check of the fit."""

import math

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import Misfit
from l2l0ops.tuning.fit_check import Sign, Symptom
from l2l0ops.tuning.misfits import rests_on_bounds
from l2l0ops.tuning.problem import Evidence

_UNDERSHOOT = 2  # Times the recorded range. A sharpened star rings by about one.
_NEARLY_POSITIVE = 0.1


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
