"""The spectrum of an image's flattest blocks, and how much of it is noise."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from l2l0ops.imaging.blocks import Blocks
from l2l0ops.tuning.noise.spectrum import KNOTS, cosines

_FEWEST_BLOCKS = 40
_MEDIAN_SQUARE = 0.455
# The flattest blocks, and those that come next, as shares of all.
_FLAT = 0.2
_NEXT = 0.4
# A spectrum that falls by less than this factor is as good as white.
_LEAST_FALL = 2.0
# With more texture than this, the noise is not told from it.
_MOST_TEXTURE = 0.4
# A blur that passes less than this share of the power leaves only noise.
_STOPPED = 2e-3


@dataclass(frozen=True)
class FlatPower:
    """The power at each frequency in the ``flattest`` blocks, and in those that come ``after``.

    ``spread`` is the variance of the whole image.
    """

    blocks: Blocks
    flattest: NDArray[np.float64]
    after: NDArray[np.float64]
    spread: float

    @classmethod
    def of(cls, blocks: Blocks, spread: float) -> "FlatPower | None":
        """None if the blocks are too few or too small."""
        if len(blocks) < _FEWEST_BLOCKS or len(blocks.radii) < 12:
            return None
        power = blocks.power
        # Even and odd cosines are independent in any steady noise. So ranking the blocks for each
        # kind of frequency by the other kinds cannot favour a block for its luck.
        indices = np.indices(blocks.shape).reshape(len(blocks.shape), -1)[:, 1:]
        kinds = 2 ** np.arange(len(indices)) @ (indices % 2)
        emphasis = 1 / (blocks.radii + 0.1)  # A scene shows most at low frequencies.
        first = round(_FLAT * len(blocks))
        second = round(_NEXT * len(blocks))
        flattest = _robust_mean(power[np.argsort(power @ emphasis**2, kind="stable")[:first]])
        after = np.empty_like(flattest)
        for _ in range(2):
            scale = emphasis / flattest
            for is_own in kinds == np.unique(kinds)[:, np.newaxis]:
                order = np.argsort(power @ (scale * ~is_own), kind="stable")
                flattest[is_own] = _robust_mean(power[order[:first]][:, is_own])
                after[is_own] = _robust_mean(power[order[first:second]][:, is_own])
        return cls(blocks, flattest, after, spread)

    @property
    def texture(self) -> float:
        """The logarithm of the factor by which texture raises the deviation of these blocks.

        Three signs give texture away. Its spectrum falls from the start, where that of noise
        starts level. It varies from block to block. And it is much of the image's variance. Their
        coefficients are a least-squares fit on photographs and drawings with known noise.
        """
        first = self.blocks.radii.min() + 0.075
        early_fall = self._level(0, first) - self._level(first, first + 0.2)
        rise = np.log(self.after / self.flattest)[self.blocks.radii < 0.5].mean()
        share = math.sqrt(self.flattest.mean() / self.spread)
        score = -1.57 + 0.47 * early_fall + 1.49 * min(rise, 0.6) + 1.9 * share
        return float(np.logaddexp(0, 4 * score) / 4)

    @property
    def last_fall(self) -> float:
        """The logarithm of the fall at the highest frequencies, where white noise is level."""
        top = min(0.9, 0.85 * self.blocks.radii.max())
        return self._level(top - 0.25, top) - self._level(top, math.inf)

    def correlated_noise(self, passed: NDArray[np.float64] | None) -> NDArray[np.float64] | None:
        """The power of the noise at each frequency, or None unless it is clearly correlated.

        ``passed`` is the share of the scene's power that a blur lets through at each.
        """
        radii = self.blocks.radii
        fall = self._level(0, 0.45) - self._level(min(0.8, radii.max() - 0.15), math.inf)
        texture = self.texture
        if fall < math.log(_LEAST_FALL) + 3 * min(texture, _MOST_TEXTURE):
            return None
        power = self._without_ridges() * np.exp(-3 * texture * np.exp(-((radii / 0.5) ** 2)))
        if passed is None or np.count_nonzero(passed < _STOPPED) < len(radii) / 3:
            return power if texture < _MOST_TEXTURE else None

        # Where a blur leaves only noise, that shows whatever the texture is.
        is_stopped = passed < _STOPPED
        is_inner = is_stopped & (radii <= np.quantile(radii[is_stopped], 0.25))
        is_outer = is_stopped & (radii >= np.median(radii[is_stopped]))
        inner, outer = (np.log(self.flattest[band]).mean() for band in (is_inner, is_outer))
        # Detail that a wrong PSF rules out lies at the edges, where noise lies everywhere.
        usual = np.log(_robust_mean(self.blocks.power[:, is_inner])).mean()
        if inner - outer < math.log(1.5) or usual - inner > math.log(1.45):
            return power if texture < _MOST_TEXTURE / 2 else None
        # Continue it to the lower frequencies as a bell, and trust no more than that.
        near, far = (np.mean(radii[band] ** 2) for band in (is_inner, is_outer))
        bell = np.exp(inner + 1.5 * (inner - outer) * (near - radii**2) / (far - near))
        return (
            power if texture < _MOST_TEXTURE else np.where(is_stopped, power, np.fmin(power, bell))
        )

    def _without_ridges(self) -> NDArray[np.float64]:
        """The power, capped near the bell that most low frequencies follow.

        Straight lines in a scene put their power on a few frequencies, and noise does not.
        """
        is_low = self.blocks.radii < 0.6
        squares = self.blocks.frequencies[:, is_low].T ** 2
        basis = np.column_stack([np.ones(len(squares)), squares])
        capped = np.log(self.flattest[is_low])
        for _ in range(8):
            capped = np.minimum(capped, basis @ np.linalg.lstsq(basis, capped)[0] + 0.35)
        power = self.flattest.copy()
        power[is_low] = np.exp(capped)
        return power

    def _level(self, start: float, stop: float) -> float:
        radii = self.blocks.radii
        return float(np.log(self.flattest[(radii >= start) & (radii < stop)]).mean())


def knots_of(power: NDArray[np.float64], blocks: Blocks) -> NDArray[np.float64]:
    """A smooth fit. The mean of a block is the scene's, so its neighbours stand in for it."""
    side = KNOTS[len(blocks.shape)]
    nearest = blocks.radii <= blocks.radii.min() * 1.01
    logarithm = np.log(np.append(1.15 * power[nearest].max(), power)).reshape(blocks.shape)
    for length in blocks.shape:
        terms = min(side, (length + 1) // 2)
        # In so short a transform, coefficient k mostly holds the band from k to k + 1.
        to_series = np.linalg.pinv(cosines((np.arange(length) + 0.5) / length, terms))
        matrix = cosines(np.linspace(0, 1, side), terms) @ to_series
        logarithm = np.tensordot(logarithm, matrix, (0, 1))
    return np.exp(logarithm)


def _robust_mean(squares: NDArray[np.float64]) -> NDArray[np.float64]:
    """The mean of squared Gaussians in each column, unmoved by a few that hold an edge."""
    rough = np.median(squares, axis=0) / _MEDIAN_SQUARE
    mean = np.minimum(squares, 5 * rough).mean(axis=0) / 0.955
    return np.maximum(mean, 1e-9 * mean.max() + 1e-150)
