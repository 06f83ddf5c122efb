"""Kernels that apply a bank of small filters, one row of the image at a time.

The few rows under the filters are copied out with their reflected margins. Every filter is then a
short correlation along those copies, and so is the adjoint, with the roles of filter and row
swapped. A row's responses stay in the cache, so a caller may use them without ever storing them.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import prange
from numpy.typing import NDArray

from l2l0ops._compile.jit import Kernel, helper
from l2l0ops._compile.simd import LANES, fma, full_like, load, store

Floats = NDArray[np.floating]
Indices = NDArray[np.intp]

# Five outputs by two vectors are ten sums, which fit the registers and hide the products' latency.
_OUTPUTS, _STRIDE = 5, 2 * LANES
_LEAST_BAND = 16  # In rows. Each band makes its own scratch.


class Rows(NamedTuple):
    """Where the filters' inputs lie in a flat, real image.

    Attributes
    ----------
    starts
        (row, channel, row of a filter): the index of the first pixel of the row that it meets.
    step
        From one pixel to the next: 2 if real and imaginary parts are two channels.
    columns
        The pixel at each place of a row that is extended by reflection.
    taps, adjoint_taps
        (filter, row, column) and (row, filter, column), each padded to whole blocks of outputs.
    width, margin, pitch
        A row's length; the zeros before a row of responses in the scratch; and its length there.
    band
        So many rows that two bands with a third between them share no pixel.
    """

    starts: Indices
    step: int
    columns: Indices
    taps: Floats
    adjoint_taps: Floats
    width: int
    margin: int
    pitch: int
    band: int

    @property
    def work(self) -> int:
        return self.starts[..., 0].size * self.width * self.taps.size // LANES


def rows_of(
    dims: tuple[int, ...], filters: Floats, channel_axes: tuple[int, ...] = (), step: int = 1
) -> Rows:
    """``filters`` has an axis for each of ``dims``, whose length is 1 along ``channel_axes``."""
    count, *kernel, span = filters.shape
    *leading, width = dims
    margins = [((length - 1) // 2, length // 2) for length in filters.shape[1:]]
    numbers = np.arange(math.prod(leading)).reshape(1, *leading)
    extended = np.pad(numbers, [(0, 0), *margins[:-1]], "symmetric")
    sources = np.lib.stride_tricks.sliding_window_view(extended, (1, *kernel))[0]
    sources = np.moveaxis(sources, channel_axes, range(-len(channel_axes) - len(dims), -len(dims)))
    channels = math.prod(dims[axis] for axis in channel_axes)
    sources = sources.reshape(-1, channels, math.prod(kernel))
    starts = np.concatenate([sources * width * step + part for part in range(step)], axis=1)

    others = [axis for axis in range(len(leading)) if axis not in channel_axes]
    reach = sum(
        kernel[axis] // 2 * math.prod(dims[later] for later in others if later > axis)
        for axis in others
    )
    taps = filters.reshape(count, -1, span)[:, ::-1, ::-1]
    margin = _rounded_up(span - 1, LANES)
    return Rows(
        starts=np.ascontiguousarray(starts),
        step=step,
        columns=np.pad(np.arange(width), margins[-1], "symmetric"),
        taps=_in_blocks(taps),
        adjoint_taps=_in_blocks(taps.swapaxes(0, 1)[..., ::-1]),
        width=width,
        margin=margin,
        pitch=_rounded_up(width + span - 1, _STRIDE) + margin,
        band=max(2 * reach, _LEAST_BAND),
    )


def _rounded_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


def _in_blocks(taps: Floats) -> Floats:
    padded = np.zeros((_rounded_up(len(taps), _OUTPUTS), *taps.shape[1:]), taps.dtype)
    padded[: len(taps)] = taps
    return padded


@helper
def _correlate(
    inputs: Floats, first: int, taps: Floats, outputs: Floats, offset: int, width: int
) -> None:
    """outputs[k, offset + p] = Σ taps[k, j, t] · inputs[j, first + p + t], for p below width."""
    count, depth, span = taps.shape
    pitch = inputs.shape[1]
    for k in range(0, count, _OUTPUTS):
        for p in range(0, width, _STRIDE):
            a0 = a1 = a2 = a3 = a4 = b0 = b1 = b2 = b3 = b4 = full_like(inputs, 0)
            for j in range(depth):
                for t in range(span):
                    a = load(inputs, j * pitch + first + p + t)
                    b = load(inputs, j * pitch + first + p + t + LANES)
                    a0, b0 = fma(a, taps[k, j, t], a0), fma(b, taps[k, j, t], b0)
                    a1, b1 = fma(a, taps[k + 1, j, t], a1), fma(b, taps[k + 1, j, t], b1)
                    a2, b2 = fma(a, taps[k + 2, j, t], a2), fma(b, taps[k + 2, j, t], b2)
                    a3, b3 = fma(a, taps[k + 3, j, t], a3), fma(b, taps[k + 3, j, t], b3)
                    a4, b4 = fma(a, taps[k + 4, j, t], a4), fma(b, taps[k + 4, j, t], b4)
            at = k * pitch + offset + p
            for a, b in ((a0, b0), (a1, b1), (a2, b2), (a3, b3), (a4, b4)):
                store(outputs, at, a)
                store(outputs, at + LANES, b)
                at += pitch


@helper
def respond(x: Floats, rows: Rows, starts: Indices, copies: Floats, responses: Floats) -> None:
    """Fill ``responses`` with those of one row. What lies beyond its width has no meaning."""
    before = (rows.taps.shape[2] - 1) // 2
    for j, start in enumerate(starts):
        source, inside = x[start:], copies[j, before:]
        for p in range(np.uintp(rows.width)):
            inside[p] = source[p * np.uintp(rows.step)]
        for edge in (range(before), range(before + rows.width, len(rows.columns))):
            for p in edge:
                copies[j, p] = inside[rows.columns[p]]
    _correlate(copies, 0, rows.taps, responses, rows.margin, rows.width)


@helper
def add_adjoint(responses: Floats, rows: Rows, starts: Indices, sums: Floats, x: Floats) -> None:
    """Add the adjoint of one row's ``responses``, which are zero beyond its width, to ``x``."""
    span = rows.taps.shape[2]
    before = (span - 1) // 2
    _correlate(responses, rows.margin - span + 1, rows.adjoint_taps, sums, 0, len(rows.columns))
    for j, start in enumerate(starts):
        target, inside = x[start:], sums[j, before:]
        for edge in (range(before), range(before + rows.width, len(rows.columns))):
            for p in edge:
                inside[rows.columns[p]] += sums[j, p]
        for p in range(np.uintp(rows.width)):
            target[p * np.uintp(rows.step)] += inside[p]


@helper
def band_count(rows: Rows) -> int:
    return -(-len(rows.starts) // rows.band)


@helper
def in_band(rows: Rows, band: int) -> range:
    return range(band * rows.band, min((band + 1) * rows.band, len(rows.starts)))


@Kernel
def forward(x: Floats, rows: Rows, out: Floats) -> None:
    """``out`` is (filter, row, column)."""
    for band in prange(band_count(rows)):
        copies = np.zeros((len(rows.adjoint_taps), rows.pitch), x.dtype)
        responses = np.empty((len(rows.taps), rows.pitch), x.dtype)
        for row in in_band(rows, band):
            respond(x, rows, rows.starts[row, 0], copies, responses)
            for k in range(len(out)):
                _copy(responses[k, rows.margin :], out[k, row], rows.width)


@Kernel
def adjoint(z: Floats, rows: Rows, parity: int, out: Floats) -> None:
    """Add the share of the even bands or of the odd ones, so that no two threads meet."""
    for half in prange((band_count(rows) + 1 - parity) // 2):
        sums = np.empty((len(rows.adjoint_taps), rows.pitch), z.dtype)
        responses = np.zeros((len(rows.taps), rows.pitch), z.dtype)
        for row in in_band(rows, 2 * half + parity):
            for k in range(len(z)):
                _copy(z[k, row], responses[k, rows.margin :], rows.width)
            add_adjoint(responses, rows, rows.starts[row, 0], sums, out)


@helper
def _copy(source: Floats, target: Floats, count: int) -> None:
    for p in range(np.uintp(count)):
        target[p] = source[p]
