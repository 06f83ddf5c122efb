"""The one model of the noise: its level, its growth with the signal, and its correlation."""

from l2l0ops.tuning.noise.blocks import ALIKE, FALSE_ALARM, MEDIAN_SIZE, SIGNIFICANT
from l2l0ops.tuning.noise.estimate import estimate_noise
from l2l0ops.tuning.noise.model import Growth, Noise
from l2l0ops.tuning.noise.spectrum import Spectrum, filtered

__all__ = [
    "ALIKE",
    "FALSE_ALARM",
    "MEDIAN_SIZE",
    "SIGNIFICANT",
    "Growth",
    "Noise",
    "Spectrum",
    "estimate_noise",
    "filtered",
]
