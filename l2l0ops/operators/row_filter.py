"""Correlation with a small or separable kernel, one row of the image at a time."""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any

import numba
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from l2l0ops._compile.jit import Kernel, helper, thread_count

# Up to this many products for each pixel, summing shifted rows beats two FFTs.
_MOST_PRODUCTS = 180
# Trailing axes with fewer values than this, such as colour, are too short to be rows.
_LEAST_WIDTH = 16

Factors = tuple[NDArray[Any], NDArray[Any]]
"""A kernel across rows and a kernel along them, standing for their outer product."""


def row_filters(
    kernel: NDArray[Any], sources: Sequence[NDArray[Any]], dtype: np.dtype[Any]
) -> list["RowFilter"]:
    """Filters that in turn do what :class:`FourierFilter` does, or none if that is faster."""
    dims = [len(each) - span + 1 for each, span in zip(sources, kernel.shape, strict=True)]
    axis = max((axis for axis, span in enumerate(kernel.shape) if span > 1), default=0)
    if prod(dims[axis + 1 :]) >= _LEAST_WIDTH:
        axis = len(dims) - 1
    kernel = kernel.reshape(kernel.shape[: axis + 1])

    stages: list[list[Factors]]
    if factors := _separated(kernel, dtype):
        *across, along = factors
        ones = np.ones((1,) * axis)
        *first, last = [each[..., 0] for each in across if each.size > 1] or [ones]
        stages = [[(each, np.ones(1))] for each in first] + [[(last, along.ravel())]]
    else:
        places = np.arange(prod(kernel.shape[:-1])).reshape(kernel.shape[:-1])
        lines = enumerate(kernel.reshape(places.size, -1))
        stages = [[(1.0 * (places == place), line) for place, line in lines if line.any()]]
    products = sum(
        np.count_nonzero(each) + 3 for stage in stages for pair in stage for each in pair
    )
    if products > _MOST_PRODUCTS:
        return []
    return [RowFilter(stage, dims, sources, dtype) for stage in stages]


def _separated(kernel: NDArray[Any], dtype: np.dtype[Any]) -> list[NDArray[Any]]:
    """A factor for each axis, if their product is the kernel up to rounding; otherwise none."""
    peak = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    corner = [slice(index, index + 1) for index in peak]
    factors = [kernel[*corner[:a], :, *corner[a + 1 :]] / kernel[peak] for a in range(kernel.ndim)]
    factors[-1] = factors[-1] * kernel[peak]
    error = np.abs(reduce(np.multiply, factors) - kernel).sum()
    return factors if error <= 4 * np.finfo(dtype).eps * np.abs(kernel).sum() else []


class RowFilter:
    """A sum of terms, each of which mixes rows and then filters along the result.

    The mixing is a sparse matrix, which takes care of the boundary across rows.
    """

    def __init__(
        self,
        terms: list[Factors],
        dims: list[int],
        sources: Sequence[NDArray[Any]],
        dtype: np.dtype[Any],
    ) -> None:
        axis, span = terms[0][0].ndim, len(terms[0][1])
        self._width, stride = prod(dims[axis:]), prod(dims[axis + 1 :])
        self._before = stride * ((span - 1) // 2)
        mixers = [_mixer(across, dims[:axis], sources) for across, _ in terms]
        along = np.array([line for _, line in terms])
        self._tables = {
            False: (*_table(mixers, self._width, dtype), *_table([along], stride, dtype)),
            True: (
                *_table([mixer.T for mixer in mixers], self._width, dtype),
                *_table([along[:, ::-1]], stride, dtype),
            ),
        }
        # Each place in the margins of an extended row, with the column that it is a copy of.
        columns = sources[axis] if span > 1 else np.arange(dims[axis])
        columns = np.add.outer(stride * columns, np.arange(stride)).ravel()
        places = np.r_[: self._before, self._before + self._width : len(columns)]
        self._margins = np.column_stack([places, columns[places]])[columns[places] >= 0]
        self._extra = len(columns) - self._width

    def forward(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._apply(x, transpose=False)

    def backward(self, z: NDArray[Any]) -> NDArray[Any]:
        return self._apply(z, transpose=True)

    def _apply(self, array: NDArray[Any], *, transpose: bool) -> NDArray[Any]:
        out, tables = np.empty_like(array), self._tables[transpose]
        work = array.nbytes * len(tables[-1]) // 64
        source = array.ravel().view()
        source.flags.writeable = False  # Numba would compile for writable arrays apart.
        scratch = np.zeros((thread_count(work), 2, self._width + 2 * self._extra + 16), array.dtype)
        rows = out.reshape(-1, self._width)
        edges = self._margins, self._before, self._extra
        _filter_rows(source, *tables, *edges, transpose, scratch, rows, work=work)
        return out


def _mixer(kernel: NDArray[Any], dims: list[int], sources: Sequence[NDArray[Any]]) -> Any:
    """Correlation over the leading axes, as a matrix."""
    rows = np.indices(dims).reshape(len(dims), prod(dims))
    matrix = scipy.sparse.csr_array((prod(dims),) * 2)
    for tap in np.argwhere(kernel):
        source, exists = np.zeros(prod(dims), int), np.ones(prod(dims), bool)
        for axis, length in enumerate(dims):
            index = sources[axis][rows[axis] + tap[axis]] if kernel.shape[axis] > 1 else rows[axis]
            source, exists = source * length + index, exists & (index >= 0)
        entries = np.full(exists.sum(), kernel[*tap]), (np.flatnonzero(exists), source[exists])
        matrix += scipy.sparse.csr_array(entries, matrix.shape)
    return matrix


def _table(matrices: list[Any], stride: int, dtype: np.dtype[Any]) -> tuple[NDArray[Any], ...]:
    """Stacked matrices in compressed rows, with each index turned into a flat shift."""
    matrix = scipy.sparse.vstack([scipy.sparse.csr_array(each) for each in matrices], "csr")
    shifts = stride * matrix.indices.astype(np.int64)
    return matrix.indptr.astype(np.int64), shifts, matrix.data.astype(dtype)


@helper
def _add_shifted(source: Any, table: Any, index: int, out: Any) -> None:
    """Add the shifted, scaled copies of ``source`` that one row of a table lists."""
    starts, shifts, factors = table
    k, stop = starts[index], starts[index + 1]
    while k + 5 <= stop and k + 6 != stop:  # Several at a time saves passes over `out`.
        a, b, c = source[shifts[k] :], source[shifts[k + 1] :], source[shifts[k + 2] :]
        d, e = source[shifts[k + 3] :], source[shifts[k + 4] :]
        p, q, r, s, t = factors[k], factors[k + 1], factors[k + 2], factors[k + 3], factors[k + 4]
        for i in range(len(out)):
            out[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i] + t * e[i]
        k += 5
    while k + 3 <= stop:
        a, b, c = source[shifts[k] :], source[shifts[k + 1] :], source[shifts[k + 2] :]
        p, q, r = factors[k], factors[k + 1], factors[k + 2]
        for i in range(len(out)):
            out[i] += p * a[i] + q * b[i] + r * c[i]
        k += 3
    while k < stop:
        a, p = source[shifts[k] :], factors[k]
        for i in range(len(out)):
            out[i] += p * a[i]
        k += 1


@helper
def _filter_row(
    source: Any,
    across: Any,
    along: Any,
    edges: Any,
    transpose: bool,
    scratch: Any,
    out: Any,
    row: int,
) -> None:
    (rows, width), (margins, before, extra) = out.shape, edges
    # The transpose spreads a row over the margins too, and then folds them back in.
    line, total = scratch[0], scratch[1, : width + extra] if transpose else out[row]
    mixed = line[extra : extra + width] if transpose else line[before : before + width]
    total[:] = 0
    for term in range(len(along[0]) - 1):
        mixed[:] = 0
        _add_shifted(source, across, term * rows + row, mixed)
        for k in range(0 if transpose else len(margins)):
            line[margins[k, 0]] = mixed[margins[k, 1]]
        _add_shifted(line, along, term, total)
    if transpose:
        result, inside = out[row], total[before:]
        for k in range(len(margins)):
            inside[margins[k, 1]] += total[margins[k, 0]]
        for i in range(width):
            result[i] = inside[i]


@Kernel
def _filter_rows(
    source: Any,
    row_starts: Any,
    row_shifts: Any,
    row_factors: Any,
    column_starts: Any,
    column_shifts: Any,
    column_factors: Any,
    margins: Any,
    before: int,
    extra: int,
    transpose: bool,
    scratch: Any,
    out: Any,
) -> None:
    rows, bands = len(out), len(scratch)
    for band in numba.prange(bands):
        across = row_starts, row_shifts, row_factors
        along, edges = (column_starts, column_shifts, column_factors), (margins, before, extra)
        for row in range(np.int64(band) * rows // bands, (np.int64(band) + 1) * rows // bands):
            _filter_row(source, across, along, edges, transpose, scratch[band], out, row)
