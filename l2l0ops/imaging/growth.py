"""How the variance of the noise follows the brightness, as it does in any photon detector."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops.imaging.blocks import Blocks

_BINS = 10
_FEWEST_IN_BIN = 8
# A bin whose spectrum falls this many times more than the flattest bin's holds edges or texture.
_STEEPEST = 1.5
# Even a large bin is this uncertain, as a share of its variance, because of faint texture.
_UNCERTAINTY = 0.1
_LEAST_RATIO = 1.6


class Growth(NamedTuple):
    """A line through the relative variance at a ``dark`` and at a ``bright`` level."""

    dark: float
    at_dark: float
    bright: float
    at_bright: float

    def __call__(self, brightness: NDArray[np.floating]) -> NDArray[np.floating]:
        slope = (self.at_bright - self.at_dark) / (self.bright - self.dark)
        line = self.at_dark + slope * (brightness - self.dark)
        # The line meets zero somewhere, and no sample there is that exact.
        return np.maximum(line, min(self.at_dark, self.at_bright))

    def checked(self) -> "Growth":
        if not (self.dark < self.bright and min(self.at_dark, self.at_bright) > 0):
            raise ValueError(
                "noise_growth must hold a dark level, its positive variance, a brighter level and "
                f"its positive variance, got {tuple(self)}"
            )
        return self


EVEN = Growth(0.0, 1.0, 1.0, 1.0)


class _Bin(NamedTuple):
    brightness: float
    variance: float
    fall: float
    uncertainty: float


def measure_growth(blocks: Blocks, *, is_white: bool) -> Growth:
    """The line that the flattest blocks of each brightness follow, or `EVEN` if none is clear.

    It is scaled to a mean of 1 over the blocks.
    """
    bins = _bins(blocks)
    flattest = 1.0 if is_white else min((each.fall for each in bins), default=1.0)
    bins = [each for each in bins if each.fall <= _STEEPEST * max(flattest, 1)]
    if len(bins) < 2:
        return EVEN
    brightness, variance, _, uncertainty = np.transpose(bins)
    dark = brightness.min()
    bright = brightness.max()
    share = (brightness - dark) / (bright - dark)
    _, even_misfit = _fit(np.ones((len(bins), 1)), variance, uncertainty)
    ends, misfit = _fit(np.stack([1 - share, share], axis=1), variance, uncertainty)
    # A line that chance or texture made explains little, or leaves as much unexplained.
    is_clear = even_misfit - misfit > max(16, 2 * misfit)
    if not is_clear or ends.min() <= 0 or ends.max() < _LEAST_RATIO * ends.min():
        return EVEN
    mean = Growth(dark, ends[0], bright, ends[1])(blocks.brightness).mean()
    return Growth(float(dark), float(ends[0] / mean), float(bright), float(ends[1] / mean))


def _bins(blocks: Blocks) -> list[_Bin]:
    """Equal ranges of brightness, so that a small bright object has bins of its own."""
    if len(blocks) < 2 * _FEWEST_IN_BIN or len(blocks.radii) < 8:
        return []
    is_high = blocks.radii >= np.quantile(blocks.radii, 0.6)
    is_low = blocks.radii < np.quantile(blocks.radii, 0.35)
    low = blocks.power[:, is_low].mean(axis=1)
    middle = blocks.power[:, ~is_low & ~is_high].mean(axis=1)
    high = blocks.power[:, is_high].mean(axis=1)
    edges = np.linspace(blocks.brightness.min(), blocks.brightness.max(), _BINS + 1)
    number = np.digitize(blocks.brightness, edges[1:-1])
    bins = []
    for members in (np.flatnonzero(number == index) for index in range(_BINS)):
        if len(members) < _FEWEST_IN_BIN:
            continue
        # Noise in the two bands is independent, so choosing by one does not bias the other.
        flat = members[low[members] <= 2 * np.quantile(low[members], 0.1)]
        variance = float(np.median(high[flat]))
        if variance > 0:
            # Where the spectrum falls, a few frequencies make up most of a band's power.
            band = blocks.power[flat][:, is_high].mean(axis=0)
            samples = (1 + len(flat) / blocks.overlap) * band.sum() ** 2 / np.sum(band**2)
            fall = float(np.median(middle[flat])) / variance
            uncertainty = float(np.hypot(np.sqrt(3 / samples), _UNCERTAINTY))
            bins.append(_Bin(float(blocks.brightness[flat].mean()), variance, fall, uncertainty))
    return bins


def _fit(
    basis: NDArray[np.float64], variance: NDArray[np.float64], uncertainty: NDArray[np.float64]
) -> tuple[NDArray[np.floating], float]:
    """Coefficients and χ². Errors count relative to each variance, which favours the lower."""
    rows = basis / (variance * uncertainty)[:, np.newaxis]
    coefficients = np.linalg.lstsq(rows, 1 / uncertainty)[0]
    return coefficients, float(np.sum((rows @ coefficients - 1 / uncertainty) ** 2))
