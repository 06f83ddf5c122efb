"""Preparing a scan for reconstruction: from counts to clean line integrals and a centre."""

from ._binning import bin_detector
from ._center import CenterEstimate, find_center
from ._defects import fill_missing, mask_outliers
from ._hardening import correct_beam_hardening, estimate_beam_hardening
from ._normalization import line_integrals, normalize
from ._rings import remove_rings
from ._truncation import is_truncated
from .phase import retrieve_phase

__all__ = [
    "CenterEstimate",
    "bin_detector",
    "correct_beam_hardening",
    "estimate_beam_hardening",
    "fill_missing",
    "find_center",
    "is_truncated",
    "line_integrals",
    "mask_outliers",
    "normalize",
    "remove_rings",
    "retrieve_phase",
]
