"""A scan's noise, measured once for all the steps that must tell a defect from chance."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from l2l0ops.tuning.noise import FALSE_ALARM, Noise, estimate_noise

from ._stack import Array, mean, median
from .filling import filled
from .scan import Finding, Scan, Settings
from .turn import Turn

_SAMPLES = 2**14  # They give the level to 1%.
#: As a share of the object's contrast. No image shows less, so even exact data have this noise.
FINEST = 1e-3


@dataclass(frozen=True)
class ScanNoise(Finding):
    """The noise, and the ``contrast``: how far the object's shadow typically rises in a view."""

    model: Noise
    contrast: float

    @classmethod
    def of(cls, scan: Scan) -> "ScanNoise":
        return scan.finding(ScanNoise) or cls.find(scan, Settings())

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self:
        rows = scan.values.reshape(-1, *scan.values.shape[2:])
        return cls.in_rows(rows, Turn.of(scan.proj_geom, scan.values.shape[1]).order)

    @classmethod
    def in_rows(cls, rows: Array, order: Array) -> Self:
        """From (row, view, column) line integrals, whose neighbouring views are in ``order``."""
        count, views, columns = rows.shape
        run = min(views, 3)
        starts = count * (views - run + 1)
        picks = np.unique(np.linspace(0, starts - 1, max(_SAMPLES // columns, 16)).astype(int))
        row, view = np.divmod(picks, views - run + 1)
        lines = rows[row, order[view + np.arange(run)[:, None]]].astype(np.float64)
        if np.isnan(lines).all():
            return cls(Noise(1.0), 0.0)
        # The median of three views has no zingers.
        contrast = float(np.quantile(np.ptp(filled(median(lines)), axis=1), 0.9))
        # What all columns gain from one view to the next is the beam's flicker, and not noise.
        levels = mean(lines, axis=-1)
        lines -= np.nan_to_num(levels - mean(levels))[..., None]
        model = estimate_noise(lines, ndim=1, views=True, exponential=True)
        if model.level <= FINEST * contrast:
            model = Noise(FINEST * contrast or 1.0)
        return cls(replace(model, ndim=1), contrast)

    def of_mean(self, columns: int) -> float:
        """The deviation of the mean of so many typical samples that lie side by side."""
        return self.model.deviation_of(np.ones(columns) / columns)

    def at(self, signal: Array | float) -> Array:
        """The deviation of samples with this line integral, over that of a typical one."""
        signal = np.asarray(signal)
        if not self.model.growths:
            return np.ones(signal.shape)
        return np.asarray(np.sqrt(self.model.growths[0](signal)))


def threshold(tests: float) -> float:
    """How many deviations chance exceeds, either way and in any of so many tests, at our rate."""
    return float(-special.ndtri(FALSE_ALARM / (2 * max(tests, 1))))
