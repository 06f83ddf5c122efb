"""Tell counts, transmission and line integrals apart by what the air beside the object reads."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._errors import ContentError

QUANTITIES = ("counts", "transmission", "line_integrals")

# No detector measures a transmission of exp(-20), so larger values are not such logarithms.
_LARGEST_LOGARITHM = 20


def infer_quantity(sample: NDArray[Any], usual: str | None = None) -> tuple[str, str]:
    """Return the quantity in an (angle, row, column) sample, and the evidence for it.

    Air is the brightest thing in counts and transmission, and zero in line integrals.
    """
    lines = sample.reshape(-1, sample.shape[-1])
    lines = np.where(np.isfinite(lines), lines, np.nan)[:, np.isfinite(lines).any(axis=0)]
    if not lines.size:
        raise ContentError("the projections hold no finite value; choose other --rows or --views")
    finite = lines[np.isfinite(lines)]
    low, high = np.percentile(finite, [0.5, 99.5])
    profile = np.nanmedian(lines, axis=0)
    margin, quarter = max(profile.size // 25, 1), profile.size // 4
    dimmer, brighter = sorted([np.median(profile[:margin]), np.median(profile[-margin:])])
    middle = profile[quarter : profile.size - quarter].mean()
    whole = bool(np.all(finite == np.round(finite)))
    near_one = 0.85 <= high <= 1.3

    # A detector offset to one side has air at one edge only.
    if brighter >= middle and dimmer > 0.02 * high and brighter - low >= 0.6 * (high - low):
        if near_one and brighter >= 0.85:
            return "transmission", f"the detector's edge reads {brighter:.3g}, near 1"
        if high > _LARGEST_LOGARITHM:
            return "counts", f"the detector's edge is bright, at {brighter:.5g}"
    could_be_light = near_one or high > _LARGEST_LOGARITHM
    if abs(dimmer) < 0.1 * high and (brighter < middle or not (could_be_light or whole)):
        # A collimator's shadow also darkens the edges, but ends in a step up to the open beam.
        step = np.max(profile[margin:] - profile[:-margin]) > 0.7 * high
        if not could_be_light or not (whole or step):
            return "line_integrals", f"the detector's edge reads {dimmer:.2g}, near 0"
    if usual:
        return usual, "that is usual in this format, and they show nothing else"
    raise ContentError(
        f"cannot tell counts from logarithms: there are no flats, and values from {low:.4g} to "
        f"{high:.4g} with {dimmer:.4g} and {brighter:.4g} at the detector's edges do not settle "
        "it; pass --flats, or --quantity counts, transmission or line_integrals"
    )
