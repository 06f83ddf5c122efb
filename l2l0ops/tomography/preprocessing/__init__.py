"""Preparing a scan for reconstruction: from counts to clean line integrals and a centre."""

from .binning import bin_detector
from .center import CenterEstimate, find_center
from .filling import fill_missing
from .flat_field import line_integrals, normalize
from .hardening import correct_beam_hardening, estimate_beam_hardening
from .outliers import mask_outliers
from .phase import retrieve_phase
from .stripes import remove_rings
from .truncation import is_truncated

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
