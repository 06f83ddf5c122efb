"""The spectrum of noise that is correlated between pixels or channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray

#: By the number of axes: how many frequencies are kept along each.
KNOTS = {1: 4, 2: 4, 3: 3}
#: Or this many along a single axis, where all frequencies could be measured.
LINE_KNOTS = 17
#: No frequency is trusted to hold less than this share of the mean power. Whitening then raises
#: an error of the model, such as rounding, at most five times.
FLOOR = 1 / 25


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The power of the noise, over its mean.

    Attributes
    ----------
    knots
        (part, *frequency), at even steps from zero to Nyquist. Between them the logarithm is a sum
        of cosines. With two parts, the first is of the channels' mean, and the second of what they
        differ by: compression and demosaicing treat brightness and colour very differently.
    """

    knots: NDArray[np.float64]

    @classmethod
    def from_values(cls, values: Sequence[float], ndim: int, channels: int) -> "Spectrum":
        """From the flattened knots, as `Parameters` keeps them."""
        side = LINE_KNOTS if ndim == 1 and len(values) == LINE_KNOTS else KNOTS[ndim]
        counts = [side**ndim * parts for parts in range(1, min(channels, 2) + 1)]
        if len(values) not in counts or min(values) <= 0:
            raise ValueError(
                f"noise_spectrum must hold {' or '.join(map(str, counts))} positive values for "
                f"this image, got {len(values)}: was it measured on one of another kind?"
            )
        return cls(np.reshape(values, (-1, *(side,) * ndim)))

    @property
    def ndim(self) -> int:
        return self.knots.ndim - 1

    def power(self, shape: Sequence[int]) -> NDArray[np.float64]:
        """(part, *shape): the power at each frequency of a cosine transform."""
        side = self.knots.shape[-1]
        to_series = np.linalg.inv(cosines(np.linspace(0, 1, side), side))
        matrices = [cosines(midpoints(length), side) @ to_series for length in shape]
        return np.exp(through(matrices, np.log(self.knots)))

    def by_component(self, shape: Sequence[int], channels: int) -> NDArray[np.float64]:
        """The same for each term of a cosine transform along the channels."""
        parts = np.minimum(np.arange(channels), len(self.knots) - 1)
        return self.power(shape)[parts]

    def in_blocks(self, shape: Sequence[int], channels: int) -> NDArray[np.float64]:
        """The variance of each cosine coefficient of a small block, by component."""
        bands = [bands_of(scipy.fft.dct(np.eye(side), axis=0, norm="ortho")) for side in shape]
        return through(bands, self.by_component([band.shape[1] for band in bands], channels))

    def gains(self, shape: tuple[int, ...], exponent: float) -> NDArray[np.float64]:
        """The factors for `filtered` on a (..., channel, *spatial) array: ½ colours, −½ whitens."""
        if len(self.knots) == 1:
            return self.power(shape[-self.ndim :])[0] ** exponent
        return self.by_component(shape[-self.ndim :], shape[-self.ndim - 1]) ** exponent


def filtered(array: NDArray[np.floating], gains: NDArray[np.floating]) -> NDArray[np.floating]:
    """``array`` with each cosine frequency of its last axes multiplied by a gain."""
    axes = tuple(range(-gains.ndim, 0))
    coefficients = scipy.fft.dctn(array, axes=axes, norm="ortho")
    coefficients *= gains
    return scipy.fft.idctn(coefficients, axes=axes, norm="ortho", overwrite_x=True)


def midpoints(count: int) -> NDArray[np.float64]:
    """That many frequencies, as shares of the Nyquist frequency."""
    return (np.arange(count) + 0.5) / count


def bands_of(rows: NDArray[np.floating]) -> NDArray[np.float64]:
    """(row, frequency): the share of each row's power at the `midpoints`.

    A short cosine is a wide band, so strong frequencies leak into the weak ones.
    """
    side = rows.shape[1]
    waves = np.exp(1j * np.pi * np.outer(np.arange(side), midpoints(4 * side)))
    return np.abs(rows @ waves) ** 2 / (4 * side)


def through(
    matrices: Sequence[NDArray[np.float64]], array: NDArray[np.float64]
) -> NDArray[np.float64]:
    """A (count, *axes) array, with one matrix applied along each of its axes."""
    for matrix in matrices:  # Each pass moves its axis to the end.
        array = np.tensordot(array, matrix, (1, 1))
    return array


def cosines(frequencies: NDArray[np.floating], terms: int) -> NDArray[np.float64]:
    return np.cos(np.pi * np.outer(frequencies, np.arange(terms)))
