"""Small blocks of an image, and the power at each of their frequencies."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

# By the number of axes.
_SIDE = {1: 16, 2: 8, 3: 6}
_MOST_SAMPLES = 2**19


@dataclass(frozen=True)
class Blocks:
    """Overlapping blocks that are whole, and hold neither padding nor saturation.

    Attributes
    ----------
    shape
        That of one block.
    power
        (block, frequency): the squared cosine coefficients but the first, for a weight of 1.
    brightness
        The mean of each block.
    overlap
        How many blocks share a sample. Divide a count by it for that of independent blocks.
    """

    shape: tuple[int, ...]
    power: NDArray[np.float64]
    brightness: NDArray[np.float64]
    overlap: float

    @classmethod
    def of(cls, image: NDArray[np.floating], weights: NDArray[np.floating] | None) -> "Blocks":
        """Cut a (frame, *spatial) image, with NaN where there is no sample."""
        ndim = image.ndim - 1
        shape = tuple(min(_SIDE[ndim], length) for length in image.shape[1:])
        size = math.prod(shape)
        axes = tuple(range(1, image.ndim))
        # Only known samples count, so a small object in a masked field is cut finely.
        crowding = np.count_nonzero(np.isfinite(image)) * size / _MOST_SAMPLES
        step = max(2, math.ceil(crowding ** (1 / ndim)))

        def cut(array: NDArray[np.generic]) -> NDArray[np.generic]:
            return sliding_window_view(array, shape, axes)[:, *[slice(None, None, step)] * ndim]

        is_whole = cut(np.isfinite(image)).all(axis=tuple(range(-ndim, 0)))
        blocks = cut(image)[is_whole].astype(float)
        variance = np.ones(len(blocks))
        if weights is not None:
            variance = np.mean(1 / cut(weights)[is_whole].astype(float), axis=axes)

        rows = blocks.reshape(len(blocks), size)
        is_varied = np.count_nonzero(np.diff(rows), axis=1) > size / 2
        is_extreme = (rows == rows.min(initial=np.inf)) | (rows == rows.max(initial=-np.inf))
        is_used = is_varied & (is_extreme.sum(axis=1) <= 1 + size / 20)
        coefficients = scipy.fft.dctn(blocks[is_used], axes=axes, norm="ortho").reshape(-1, size)
        return cls(
            shape,
            coefficients[:, 1:] ** 2 / variance[is_used, np.newaxis],
            rows[is_used].mean(axis=1),
            math.prod(max(side / step, 1) for side in shape),
        )

    def __len__(self) -> int:
        return len(self.brightness)

    @property
    def frequencies(self) -> NDArray[np.float64]:
        """(axis, frequency), as shares of the Nyquist frequency."""
        indices = np.indices(self.shape).reshape(len(self.shape), -1)[:, 1:]
        return indices / np.reshape(self.shape, (-1, 1))

    @property
    def radii(self) -> NDArray[np.float64]:
        """The length of each frequency."""
        return np.linalg.norm(self.frequencies, axis=0)

    def passed_by(self, psf: NDArray[np.float64]) -> NDArray[np.float64]:
        """The largest share of the power that a blur passes around each frequency."""
        lengths = [2 * side * -(-n // side) for n, side in zip(psf.shape, self.shape, strict=True)]
        power = np.abs(scipy.fft.fftn(psf, lengths)) ** 2
        for axis, (length, side) in enumerate(zip(lengths, self.shape, strict=True)):
            half = np.arange(length // 2)
            power = np.maximum(power.take(half, axis), power.take(-half, axis))
            power = np.maximum.reduceat(power, half[:: len(half) // side], axis)
        return power.ravel()[1:]


def pooled(parts: list[Blocks]) -> Blocks:
    """The blocks of several channels as one set."""
    return replace(
        parts[0],
        power=np.concatenate([part.power for part in parts]),
        brightness=np.concatenate([part.brightness for part in parts]),
    )
