"""The error of a picture that was once a JPEG file, from the lattice that its blocks lie on.

Compression wipes the noise from flat blocks and adds error to busy ones, so the flattest blocks
say little of it.
"""

import itertools
import math

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.special import ndtri

from l2l0ops.imaging.unmeasured import quantum_of
from l2l0ops.tuning.noise import Noise, Spectrum
from l2l0ops.tuning.noise.spectrum import KNOTS

_SIDE = 8
_LUMA = (0.299, 0.587, 0.114)
_MOST_BLOCKS = 4096
# In grey levels: rounding the pixels moves no coefficient this far.
_ROUNDING = 1.3
_FEWEST_STEPS = 4
# The three channels share the error in brightness, and that in colour has a fifth of its power.
_OF_CHANNELS = np.array([3.0, 0.6])


def jpeg_noise(image: NDArray[np.floating]) -> Noise | None:
    """The white noise that does the same harm, or None if there is no such lattice.

    ``image`` is (channel, y, x), grey or RGB, with NaN where there is no sample.
    """
    if image.ndim != 3 or len(image) not in (1, 3) or min(image.shape[1:]) < 5 * _SIDE:
        return None
    level = quantum_of(image[0])
    if not level or np.nanmax(image) - np.nanmin(image) > 256 * level:
        return None
    luma = np.tensordot(_LUMA if len(image) == 3 else (1.0,), image, 1) / level
    offsets = itertools.product(range(_SIDE), repeat=2)
    offset = max(offsets, key=lambda at: np.mean(_sizes(luma, at, 200) < _ROUNDING / 2))
    sizes = _sizes(luma, offset, _MOST_BLOCKS)
    steps = np.array([_step(column) for column in sizes.T])
    is_found = steps > 0
    if np.count_nonzero(is_found) < _FEWEST_STEPS:
        return None
    is_kept = sizes > 2 * _ROUNDING
    # Both factors are fitted to photographs compressed at qualities from 50 to 90.
    finest = np.mean(np.sort(steps[is_found])[:5])
    compression = 1.35 * finest * is_kept.mean() ** 0.6
    deviation = level * math.hypot(_earlier_noise(is_kept, steps), compression)
    if len(image) == 1:
        return Noise(deviation, ndim=2)
    mean = np.average(_OF_CHANNELS, weights=[1, 2])
    spectrum = Spectrum(np.multiply.outer(_OF_CHANNELS / mean, np.ones((KNOTS[2],) * 2)))
    return Noise(deviation * math.sqrt(mean), ndim=2, spectrum=spectrum)


def _sizes(luma: NDArray[np.floating], offset: tuple[int, ...], most: int) -> NDArray[np.float64]:
    """(block, frequency): the size of each cosine coefficient but the mean, in a few blocks."""
    rows, columns = (np.subtract(luma.shape, offset) // _SIDE).tolist()
    part = luma[offset[0] :, offset[1] :][: rows * _SIDE, : columns * _SIDE]
    step = math.ceil(math.sqrt(rows * columns / most))
    blocks = part.reshape(rows, _SIDE, columns, _SIDE)[::step, :, ::step].swapaxes(1, 2)
    sizes = np.abs(scipy.fft.dctn(blocks, axes=(2, 3), norm="ortho")).reshape(-1, _SIDE**2)[:, 1:]
    is_whole = np.isfinite(sizes).all(axis=1)
    return sizes[is_whole] if is_whole.any() else np.full_like(sizes, np.inf)


def _step(sizes: NDArray[np.float64]) -> int:
    """The step that one frequency was rounded to, or 0 if it shows none."""
    kept = sizes[(sizes > 2 * _ROUNDING) & (sizes < 2048)]
    if len(kept) < 8:
        return 0
    step = int(np.argmax(np.bincount(np.round(kept).astype(int))))
    if step < 4:
        return 0
    is_near = np.abs(kept - step * np.round(kept / step)) < min(_ROUNDING, step / 5)
    # The edges of a drawing repeat a few sizes too, but they are not on a lattice for long.
    return step if is_near.mean() > 0.75 else 0


def _earlier_noise(is_kept: NDArray[np.bool_], steps: NDArray[np.intp]) -> float:
    """The noise before compression, from how often it got past half a step in the quiet blocks."""
    counts = is_kept.sum(axis=1)
    bounds = []
    for kept, step in zip(is_kept.T[steps > 0], steps[steps > 0], strict=True):
        others = counts - kept
        quiet = kept[others <= np.quantile(others, 0.4)]
        share = (quiet.sum() + 0.2) / (len(quiet) + 1)
        bounds.append(step / 2 / ndtri(1 - share / 2))
    # Texture raises each of them, and the lower frequencies most. Noise is the same in all.
    noise, coarse = np.quantile(bounds, [0.2, 0.9]).tolist()
    noise *= min(1.6 * noise / coarse, 1)
    # Noise well below the finest step left no trace, and the bounds only say so.
    return math.sqrt(max(noise**2 - (steps[steps > 0].min() / 2.5) ** 2, 0))
