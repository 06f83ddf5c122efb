"""Moving data between ASTRA's layouts and the padded, aligned ones that the kernels use."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._compile.jit import helper
from l2l0ops._compile.lookup import WINDOW
from l2l0ops._compile.simd import LANES, full_like, store, transpose_tile

Array = NDArray[Any]

_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Zeros that start on a cache line, so that no whole vector straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + _CACHE_LINE // dtype.itemsize, dtype)
    skip = -spare.ctypes.data % _CACHE_LINE // dtype.itemsize
    return spare[skip : skip + size].reshape(shape)


def whole_vectors(length: Any) -> Any:
    """``length`` rounded up to a multiple of ``LANES``."""
    return -(-length // LANES) * LANES


def line_buffers(tasks: int, count: int, width: int, dtype: np.dtype[Any]) -> Array:
    """For each task, room for ``count`` lines with a window of zeros before and after each.

    Line ``i`` is the start of row ``i + 1``. Rows are an odd number of vectors long, so that they
    do not compete for the same cache sets.
    """
    return aligned_zeros((tasks, count + 1, whole_vectors(width + WINDOW) | LANES), dtype)


@helper
def transpose(
    source: Array,
    rows: tuple[int, int],
    target: Array,
    columns: tuple[int, int],
    shape: tuple[int, int],
    add: bool,
) -> None:
    """Write, or ``add``, the transpose of a block of ``source`` that has the given ``shape``.

    ``rows`` is the block's (first flat index, pitch), and ``columns`` the same in ``target``.
    """
    height, width = shape
    for top in range(0, height, LANES):
        for left in range(0, width, LANES):
            read, write = rows[0] + top * rows[1] + left, columns[0] + left * columns[1] + top
            if top + LANES <= height and left + LANES <= width:
                transpose_tile(source, (read, rows[1]), target, (write, columns[1]), add)
                continue
            for i in range(min(LANES, height - top)):
                for j in range(min(LANES, width - left)):
                    value, at = source.flat[read + i * rows[1] + j], write + j * columns[1] + i
                    target.flat[at] = target.flat[at] + value if add else value


@helper
def clear(buffer: Array) -> None:
    """Zero a buffer that holds a whole number of vectors."""
    for index in range(0, buffer.size, LANES):
        store(buffer, index, full_like(buffer, 0))
