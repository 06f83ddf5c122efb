"""Small blocks of the data, and the power at each frequency in the flattest of them.

A signal adds power to some blocks, and mostly at low frequencies. Noise adds the same to all. So
the blocks are ranked by some frequencies and measured at others, whose noise is independent, and
the choice cannot bias the result (Ponomarenko and others, as in Colom and Buades, IPOL 3, 2013).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.special import ndtri

from l2l0ops.tuning.noise.spectrum import FLOOR, through

Floats = NDArray[np.floating]
Doubles = NDArray[np.float64]

#: How often a test may find, in data that are free of it, the thing that it looks for.
FALSE_ALARM = 1e-3
#: The standard errors that a one-sided test at that rate demands.
SIGNIFICANT = float(-ndtri(FALSE_ALARM))
#: Variances within this factor of each other are weighted alike, at a loss of 4% at most.
ALIKE = 1.5

# By the number of axes: the side of a block.
_SIDE = {1: 16, 2: 8, 3: 4}
_MOST_COEFFICIENTS = 2**18
# The mean, slope and curvature of a block are the signal's.
_TREND = 2
# The fewest blocks that are measured, not counting their overlap.
_FEWEST = 2
#: The median size of a standard Gaussian.
MEDIAN_SIZE = float(ndtri(0.75))


class Samples(NamedTuple):
    """Noisy ``values``, NaN where there is none, with their weights and the signal there."""

    values: Floats
    weights: Floats | None
    signal: Floats

    def changed(self, change: Callable[[Floats], Floats]) -> "Samples":
        weights = None if self.weights is None else change(self.weights)
        return Samples(change(self.values), weights, change(self.signal))

    def planes(self) -> "Samples":
        """With the first two axes as one."""
        return self.changed(lambda array: array.reshape(-1, *array.shape[2:]))


class Level(NamedTuple):
    """A variance, its relative standard error, and the blocks in which it was measured."""

    variance: float
    error: float
    flat: NDArray[np.intp]

    @property
    def bound(self) -> float:
        return self.variance * math.exp(2 * self.error)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Overlapping blocks in which every sample is known, and which are not constant.

    Attributes
    ----------
    shape
        That of one block.
    power
        (block, frequency): the squared cosine coefficients for a weight of 1.
    indices
        (axis, frequency): the index of each coefficient.
    texture
        The relative power of a typical signal at each frequency. They are in its falling order.
    signal
        The mean of each block.
    by_steps
        The variance that the median step in each block suggests. An edge hardly raises it.
    overlap
        How many blocks share a sample.
    """

    shape: tuple[int, ...]
    power: Doubles
    indices: NDArray[np.intp]
    texture: Doubles
    signal: Doubles
    by_steps: Doubles
    overlap: float

    @classmethod
    def cut(cls, samples: Samples, trend: int = _TREND) -> Self:
        """From (plane, *axes) samples. Polynomials up to the degree ``trend`` are left out."""
        data, weights = samples.values, samples.weights
        ndim = data.ndim - 1
        long = sum(length > 1 for length in data.shape[1:]) or 1
        shape = tuple(min(_SIDE[long], length) for length in data.shape[1:])
        size = math.prod(shape)
        crowding = np.count_nonzero(np.isfinite(data)) * size / _MOST_COEFFICIENTS
        step = max(2, math.ceil(crowding ** (1 / long)))
        overlap = math.prod(max(side / step, 1) for side in shape)
        inner = tuple(range(-ndim, 0))

        def windows(array: NDArray[np.generic]) -> NDArray[np.generic]:
            return sliding_window_view(array, shape, inner)[:, *[slice(None, None, step)] * ndim]

        is_whole = windows(np.isfinite(data)).all(axis=inner)
        blocks = windows(data)[is_whole].astype(float)
        is_used = _hold_noise(blocks, _FEWEST * overlap)
        blocks = blocks[is_used]
        signal = windows(samples.signal)[is_whole][is_used].mean(axis=inner, dtype=float)
        power = through([basis(side) for side in shape], blocks).reshape(-1, size) ** 2
        by_steps = _by_steps(blocks)
        if weights is not None:
            variances = np.mean(1 / windows(weights)[is_whole][is_used].astype(float), axis=inner)
            power /= variances[:, np.newaxis]
            by_steps /= variances

        indices = np.indices(shape).reshape(ndim, -1)
        # The power of edges and of natural scenes falls as the square of the frequency.
        texture = _radii(indices, shape) ** -2
        order = np.argsort(-texture, kind="stable")
        order = order[indices.sum(axis=0)[order] > trend]
        return cls(
            shape, power[:, order], indices[:, order], texture[order], signal, by_steps, overlap
        )

    def __len__(self) -> int:
        return len(self.signal)

    @property
    def are_enough(self) -> bool:
        return len(self) >= _FEWEST * self.overlap and len(self.texture) >= 4

    @property
    def radii(self) -> Doubles:
        return _radii(self.indices, self.shape)

    def where(self, members: NDArray[np.bool_]) -> "Blocks":
        return replace(
            self,
            power=self.power[members],
            signal=self.signal[members],
            by_steps=self.by_steps[members],
        )

    def over(self, variances: Floats) -> "Blocks":
        """With each block's power divided by its relative variance."""
        return replace(self, power=self.power / variances[:, np.newaxis])

    def whitened(self, spectrum: Doubles) -> "Blocks":
        """With each frequency divided by the spectrum. Texture shows most where that is weak."""
        order = np.argsort(spectrum / self.texture, kind="stable")
        return replace(
            self,
            power=(self.power / spectrum)[:, order],
            indices=self.indices[:, order],
            texture=(self.texture / spectrum)[order],
        )

    def error(self, blocks: float, frequencies: float) -> float:
        """The relative standard error of a mean power over so many of each."""
        return math.sqrt(2 / (max(blocks / self.overlap, 1) * frequencies))

    def level(self, narrowest: int = 30) -> Level:
        """The variance of white noise.

        The signal can only add to it. So of the means over more or fewer of the flattest blocks
        and the highest frequencies, the one with the least upper confidence bound is taken.
        The frequencies are at least one in ``narrowest``.
        """
        frequencies = len(self.texture)
        levels = []
        for band in sorted(
            {max(frequencies // share, 1) for share in (2, 4, 12, 30) if share <= narrowest}
        ):
            order = np.argsort(self.power[:, :-band] @ self.texture[:-band], kind="stable")
            totals = np.cumsum(self.power[order, -band:].mean(axis=1))
            fewest = min(len(self), math.ceil(max(_FEWEST * self.overlap, len(self) / 50)))
            for count in np.unique(np.geomspace(fewest, len(self), 16).round().astype(int)):
                variance = float(totals[count - 1] / count)
                levels.append(Level(variance, self.error(count, band), order[:count]))
        return min(levels, key=lambda level: level.bound)

    def texture_share(self, level: Level, errors: float = 0.0) -> float:
        """The most of a level that may be texture, by the excess of power at lower frequencies.

        A blurred scene falls faster than others, so the nearest band may give the closer bound.
        That is the least certain one, and may be raised by some standard ``errors``.
        """
        power, texture = (quarters(each) for each in (self.power[level.flat].mean(0), self.texture))
        chance = errors * self.error(len(level.flat), len(self.texture) / 8)
        shares = (power[:-1] / power[-1] - 1 + [0, 0, chance]) / (texture[:-1] / texture[-1] - 1)
        return max(float(shares.min()), 0.0)

    def falls(self) -> bool:
        """Whether the flatter half of the blocks have clearly more power at low frequencies."""
        if not self.are_enough:
            return False
        total = self.power.sum(axis=1)
        power = self.power[total <= np.median(total)].mean(axis=0)
        third = len(power) // 3
        return bool(power[:third].mean() > ALIKE * power[-third:].mean())

    def spectra(self, share: float) -> tuple[Doubles, Doubles]:
        """The power at each frequency in this share of the flattest blocks, and in the next.

        Even and odd cosines are independent in any stationary noise, so the blocks are ranked
        for each kind of frequency by the other kinds.
        """
        kinds = 2 ** np.arange(len(self.indices)) @ (self.indices % 2)
        count = math.ceil(share * len(self))
        flattest = _robust_mean(self.power[np.argsort(self.power @ self.texture)[:count]])
        emphasis = self.texture / np.maximum(flattest, FLOOR * flattest.mean())
        following = np.empty_like(flattest)
        for is_own in kinds == np.unique(kinds)[:, np.newaxis]:
            order = np.argsort(self.power @ (emphasis * ~is_own), kind="stable")
            flattest[is_own] = _robust_mean(self.power[order[:count]][:, is_own])
            following[is_own] = _robust_mean(self.power[order[count : 2 * count]][:, is_own])
        return flattest, following


def basis(side: int) -> Doubles:
    """Orthonormal rows: a constant, a line, a parabola, and the higher cosines without those."""
    rows = scipy.fft.dct(np.eye(side), axis=0, norm="ortho")
    trends = min(_TREND + 1, side)
    rows[:trends] = np.vander(np.linspace(-1, 1, side), trends, increasing=True).T
    return np.linalg.qr(rows.T)[0].T


def quarters(values: Doubles) -> Doubles:
    """The mean of each quarter."""
    return np.array([part.mean() for part in np.array_split(values, 4)])


def _radii(indices: NDArray[np.intp], shape: tuple[int, ...]) -> Doubles:
    """The length of each frequency, as a share of the Nyquist frequency."""
    return np.linalg.norm(
        (indices.T + 0.5) / shape * np.greater_equal(shape, min(max(shape), 2)), axis=1
    )


def _hold_noise(blocks: Doubles, enough: float) -> NDArray[np.bool_]:
    """The blocks that padding and clipping have not robbed of their noise."""
    inner = tuple(range(1, blocks.ndim))
    is_varied = np.ones(len(blocks), bool)
    for axis in inner:
        if blocks.shape[axis] > 1:
            is_varied &= np.mean(np.diff(blocks, axis=axis) != 0, axis=inner) > 0.5
    is_extreme = (blocks == blocks.min(initial=np.inf)) | (blocks == blocks.max(initial=-np.inf))
    is_unclipped = is_varied & (is_extreme.sum(axis=inner) <= 1)
    return is_unclipped if np.count_nonzero(is_unclipped) >= enough else is_varied


def _by_steps(blocks: Doubles) -> Doubles:
    """Each block's variance, from the median deviation of the steps along its longest axis."""
    steps = np.diff(blocks, axis=1 + int(np.argmax(blocks.shape[1:])))
    if not steps.size:
        return np.zeros(len(blocks))
    steps = steps.reshape(len(blocks), -1)
    middle = steps.shape[1] // 2
    slope = np.sort(steps)[:, middle, np.newaxis]
    return np.sort((steps - slope) ** 2)[:, middle] / (2 * MEDIAN_SIZE**2)


def _robust_mean(squares: Doubles) -> Doubles:
    """The mean of squared Gaussians in each column, cut at three deviations against edges."""
    rough = np.median(squares, axis=0) / MEDIAN_SIZE**2
    mean = np.minimum(squares, 9 * rough).mean(axis=0)
    return np.maximum(mean, np.finfo(float).eps * mean.max() + np.finfo(float).tiny)
