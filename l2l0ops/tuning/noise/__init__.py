"""The one model of the noise: its level, its growth with the signal, and its correlation."""

from l2l0ops.tuning.noise.blocks import FALSE_ALARM
from l2l0ops.tuning.noise.estimate import estimate_noise
from l2l0ops.tuning.noise.model import Growth, Noise
from l2l0ops.tuning.noise.spectrum import Spectrum, filtered

__all__ = ["FALSE_ALARM", "Growth", "Noise", "Spectrum", "estimate_noise", "filtered"]
