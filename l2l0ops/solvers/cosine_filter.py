"""Scales each cosine in an image, and avoids the shapes that make its transform slow."""

import math
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from l2l0ops._threads import fft_workers

_CACHE_LINE = 64
_BLOCKS = 8


def transform_lengths(dims: tuple[int, ...]) -> tuple[int, ...]:
    """The sides to transform. One with a large prime factor would take four times as long."""
    fast = scipy.fft.next_fast_len
    return tuple(length if fast(length) == length else fast(length, real=True) for length in dims)


def cosine_filter(image: NDArray[Any], gains: NDArray[Any], scales: Any = 1.0) -> NDArray[Any]:
    """Pad with zeros to the shape of ``gains``, filter, and crop. Axes of one gain are left alone.

    The pixels are multiplied by ``scales`` before and after. With positive gains and scales this
    is symmetric and positive definite.
    """
    shape = tuple(map(max, image.shape, gains.shape))
    # Rows or planes that lie a power of two apart compete for the same places in the cache.
    spare = [0] + [1] * (len(shape) - 2) + [_CACHE_LINE // image.itemsize] * (len(shape) > 1)
    room = [n + extra * (n % 64 == 0) for n, extra in zip(shape, spare, strict=True)]
    memory = np.empty(math.prod(room), image.dtype)
    padded = memory.reshape(room)[tuple(map(slice, shape))]
    inside = tuple(map(slice, image.shape))
    np.multiply(image, scales, out=padded[inside])
    for axis, length in enumerate(image.shape):
        padded.swapaxes(0, axis)[length:] = 0

    axes = [axis for axis, length in enumerate(gains.shape) if length > 1] or [0]
    options = {"axes": axes, "overwrite_x": True, "workers": fft_workers(image.size)}
    spectrum = scipy.fft.dctn(padded, **options)
    spectrum *= gains
    filtered = scipy.fft.idctn(spectrum, **options)[inside]
    filtered *= scales
    if filtered.flags.c_contiguous:
        return filtered

    # Close the gaps in place. NumPy copies what overlaps, so a block at a time spares memory.
    out, step = memory[: image.size].reshape(image.shape), -(-len(image) // _BLOCKS)
    for first in range(0, len(image), step):
        out[first : first + step] = filtered[first : first + step]
    return out
