"""Scales each cosine in an image, and avoids the shapes that make its transform slow."""

import math
from functools import partial

import numpy as np
import scipy.fft

from l2l0ops._arrays import Array, Device, dtype_of, is_foreign
from l2l0ops._threads import fft_workers
from l2l0ops.operators.evaluation import by_parts
from l2l0ops.operators.evaluation import padded as zero_padded

_CACHE_LINE = 64
_BLOCKS = 8


def transform_lengths(dims: tuple[int, ...]) -> tuple[int, ...]:
    """The sides to transform. One with a large prime factor would take four times as long."""
    fast = scipy.fft.next_fast_len
    return tuple(length if fast(length) == length else fast(length, real=True) for length in dims)


def cosine_filter(image: Array, gains: Array, scales: Array | float = 1.0) -> Array:
    """Pad with zeros to the shape of ``gains``, filter, and crop. Axes of one gain are left alone.

    The pixels are multiplied by ``scales`` before and after. With positive gains and scales this
    is symmetric and positive definite.
    """
    shape = tuple(map(max, image.shape, gains.shape))
    if is_foreign(image):
        inside = tuple(map(slice, image.shape))
        extended = zero_padded(scales * image, inside, shape)
        return scales * by_parts(partial(_by_mirroring, gains), extended)[inside]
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


def _by_mirroring(gains: Array, image: Array) -> Array:
    """The array API has no cosine transform, so make it of Fourier transforms."""
    axes = [axis for axis, length in enumerate(gains.shape) if length > 1]
    for axis in axes:
        image = _cosine_transform(image, axis, is_inverse=False)
    image = gains * image
    for axis in axes:
        image = _cosine_transform(image, axis, is_inverse=True)
    return image


def _cosine_transform(values: Array, axis: int, is_inverse: bool) -> Array:
    device = Device.of(values)
    xp = device.xp
    length = values.shape[axis]
    shape = [length if each == axis else 1 for each in range(values.ndim)]
    half_shift = np.exp(0.5j * np.pi * np.arange(length) / length).reshape(shape)
    twiddle = device.put(half_shift, np.result_type(dtype_of(values), np.complex64))
    first_half = tuple(
        slice(length) if each == axis else slice(None) for each in range(values.ndim)
    )
    if is_inverse:
        return xp.fft.irfft(twiddle * values, n=2 * length, axis=axis)[first_half]
    mirrored = xp.concat([values, xp.flip(values, axis=axis)], axis=axis)
    return xp.real(xp.fft.rfft(mirrored, axis=axis)[first_half] / twiddle)
