"""Interpolation from an oversampled half spectrum, and its exact transpose.

The kernel is Kaiser and Bessel's, in the shape that Beatty, Nishimura and Pauly give for little
oversampling (IEEE Trans. Medical Imaging 24, 2005). A vector holds a few complex samples of one
row of the spectrum, so a point costs two multiplications for each row that it touches.

Points are taken a band of rows at a time, which then stays in the cache. Bands that are not
neighbours share no row, so threads spread without locks, and always add in the same order.
"""

import math
from functools import cache

import numpy as np
from numba import prange
from numpy.typing import NDArray
from scipy import special

from l2l0ops._compile.jit import Kernel, helper
from l2l0ops._compile.simd import LANES, fma, full_like, lane, load, pair_sum, repeated_pair, store
from l2l0ops.tomography.native.layout import aligned_zeros, whole_vectors

Reals = NDArray[np.floating]
Complexes = NDArray[np.complexfloating]
Indices = NDArray[np.intp]

#: The spectrum is sampled this much more finely than the image needs.
OVERSAMPLING = 1.25
#: The samples that are kept beyond each edge of the half spectrum. No kernel reaches further.
HALO = 8

# The kernel's width, and the steps of its table between two samples. They err by 1e-3 and 1e-6.
# Even the first is well below the difference between any two ways to interpolate pixels.
_KERNELS = {"float32": (6, 32), "float64": (12, 1024)}
_BAND = 32
# Places are whole numbers with so many bits of fraction, which are quick to split.
_FRACTION = 40
_LOW_BITS = 2**_FRACTION - 1


class Gridding:
    """Values of a spectrum along lines from its origin, which may run through several periods.

    Each line has ``count`` points, and a row of ``steps`` gives their spacing as (y, x), in
    samples. A spectrum comes from `blank`. It has the columns up to half the period, and a `HALO`.
    """

    def __init__(self, steps: Reals, count: int, periods: tuple[int, ...], dtype: np.dtype) -> None:
        self._table = _table(dtype)
        width = _KERNELS[dtype.name][0]
        self._taps = (0,) * width  # A tuple's length is known to the compiler.
        band = periods[0] / (periods[0] // _BAND)
        line, first, stop = _pieces(steps, count, (band, periods[1] / 2))

        # The spectrum is periodic, and X(−f) = X(f)*.
        middle = (first + stop - 1)[:, None] / 2
        step = steps[line]
        sign = np.where(middle * step[:, 1:] % periods[1] > periods[1] / 2, -1, 1)
        step *= sign
        folded = middle * step % periods
        corner = folded + (first[:, None] - middle) * step + HALO + 1 - width / 2
        fixed = np.rint(np.ldexp([corner, step], _FRACTION)).astype(np.int64)
        runs = np.column_stack([line * count + first, line * count + stop, sign, *fixed])
        bands = (folded[:, 0] // band).astype(np.intp)
        self._runs = runs[np.argsort(bands, kind="stable")]
        self._firsts = np.cumsum([0, *np.bincount(bands)])

    def interpolate(self, spectrum: Complexes, values: Complexes, threads: int) -> None:
        """Fill ``values``, which has one for each point."""
        _interpolate(*self._arguments(spectrum, values), work=_work(values, threads))

    def spread(self, values: Complexes, spectrum: Complexes, threads: int) -> None:
        """The transpose of `interpolate`, which is added to ``spectrum``."""
        for parity in (0, 1):
            _spread(*self._arguments(spectrum, values), parity, work=_work(values, threads))

    def _arguments(self, spectrum: Complexes, values: Complexes) -> tuple[object, ...]:
        real = self._table.dtype
        pairs = values.view(real).reshape(-1, 2)
        plan = self._runs, self._firsts, self._table, self._taps
        return spectrum.view(real), pairs, *plan


def blank(periods: tuple[int, ...], dtype: np.dtype) -> Complexes:
    """Zeros. Rows are an odd number of vectors long, so they do not compete in the cache."""
    numbers = 2 * (periods[1] // 2 + 1 + 2 * HALO)
    shape = periods[0] + 2 * HALO + 1, whole_vectors(numbers + LANES) | LANES
    return aligned_zeros(shape, dtype).view(np.result_type(dtype, np.complex64))


def attenuation(places: Reals, dtype: np.dtype) -> Reals:
    """How much interpolation dims the pixels at these places, in shares of the padded length."""
    width, steps = _KERNELS[dtype.name]
    shape = _shape(width)
    root = np.sqrt(shape**2 - (np.pi * width * places) ** 2)
    transform = width * (np.sinh(root) / root - np.sinc(width * places)) / special.i0(shape)
    return transform * np.sinc(places / steps) ** 2  # The table is interpolated linearly.


def _shape(width: int) -> float:
    return math.pi * math.sqrt((width * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)


@cache
def _table(dtype: np.dtype) -> Reals:
    """For each step, the weights and their change to the next step.

    Each weight stands twice, for a complex number's two parts, between whole vectors of zeros.
    """
    width, steps = _KERNELS[dtype.name]
    shape = _shape(width)
    distances = np.arange(width) + 1 - width / 2 - np.arange(steps + 1)[:, None] / steps
    heights = special.i0(shape * np.sqrt(1 - (2 * distances / width) ** 2))
    weights = np.repeat((heights - 1) / special.i0(shape), 2, axis=1)  # It ends at zero.
    table = aligned_zeros((steps, 2, whole_vectors(2 * width) + 2 * LANES), dtype)
    table[..., LANES : LANES + 2 * width] = np.stack([weights[:-1], np.diff(weights, axis=0)], 1)
    return table


def _work(values: Complexes, threads: int) -> int:
    return values.size if threads > 1 else 0


def _pieces(steps: Reals, count: int, cell: tuple[float, float]) -> tuple[Indices, ...]:
    """The line, first point and stop of each stretch that lies within one ``cell`` of a grid."""
    cuts = [np.zeros((len(steps), 1))]
    for rate in np.abs(steps / cell).T:
        edges = np.arange(1, count * rate.max() + 2)
        cuts.append(np.ceil(edges / np.maximum(rate, 1 / count)[:, None]))
    ends = np.sort(np.hstack(cuts)).clip(max=count).astype(np.intp)
    line, piece = np.nonzero(np.diff(ends))
    return line, ends[line, piece], ends[line, piece + 1]


@helper
def _place(coordinate: int, table: Reals) -> tuple[int, int, np.float32]:
    """The first sample that a kernel touches, where its weights are, and the share of a step."""
    fine = (coordinate & _LOW_BITS) * len(table)
    share = np.float32(fine & _LOW_BITS) * np.float32(2.0**-_FRACTION)
    return coordinate >> _FRACTION, 2 * (fine >> _FRACTION) * table.shape[2] + LANES, share


@helper
def _weight(table: Reals, index: int, share: np.float32, tap: int) -> np.floating:
    part, place = divmod(2 * tap, LANES)
    return lane(_weights(table, index + part * LANES, share), place)


@helper
def _weights(table: Reals, index: int, share: np.floating) -> object:
    return fma(load(table, index + table.shape[2]), share, load(table, index))


@Kernel
def _interpolate(
    spectrum: Reals,
    values: Reals,
    runs: Indices,
    firsts: Indices,
    table: Reals,
    taps: tuple[int, ...],
) -> None:
    for band in prange(len(firsts) - 1):
        for run in range(firsts[band], firsts[band + 1]):
            _interpolate_run(spectrum, values, runs[run], table, taps)


@helper
def _interpolate_run(
    spectrum: Reals, values: Reals, run: Indices, table: Reals, taps: tuple[int, ...]
) -> None:
    pitch = spectrum.shape[1]
    first, stop, sign, y, x, y_step, x_step = run
    for k in range(np.uint64(first), np.uint64(stop)):
        row, down, down_share = _place(y, table)
        column, across, across_share = _place(x, table)
        y += y_step
        x += x_step
        total = full_like(spectrum, 0)
        for part in range(0, 2 * len(taps), LANES):
            at = row * pitch + 2 * column + part
            sums = full_like(spectrum, 0)
            for tap in range(len(taps)):
                weight = _weight(table, down, down_share, tap)
                sums = fma(load(spectrum, at + tap * pitch), weight, sums)
            total = fma(sums, _weights(table, across + part, across_share), total)
        real, imaginary = pair_sum(total)
        values[k, 0] = real
        values[k, 1] = np.float32(sign) * imaginary


@Kernel
def _spread(
    spectrum: Reals,
    values: Reals,
    runs: Indices,
    firsts: Indices,
    table: Reals,
    taps: tuple[int, ...],
    parity: int,
) -> None:
    for half in prange((len(firsts) - parity) // 2):
        band = 2 * np.int64(half) + parity
        for run in range(firsts[band], firsts[band + 1]):
            _spread_run(spectrum, values, runs[run], table, taps)


@helper
def _spread_run(
    spectrum: Reals, values: Reals, run: Indices, table: Reals, taps: tuple[int, ...]
) -> None:
    """Vectors are aligned, since a load that straddles two recent stores has to wait for both."""
    pitch = spectrum.shape[1]
    first, stop, sign, y, x, y_step, x_step = run
    for k in range(np.uint64(first), np.uint64(stop)):
        row, down, down_share = _place(y, table)
        column, across, across_share = _place(x, table)
        y += y_step
        x += x_step
        value = repeated_pair(values[k, 0], np.float32(sign) * values[k, 1])
        skip = 2 * column & (LANES - 1)
        for part in range(0, 2 * len(taps) + LANES - 2, LANES):
            at = row * pitch + 2 * column - skip + part
            line = value * _weights(table, across - skip + part, across_share)
            for tap in range(len(taps)):
                weight = _weight(table, down, down_share, tap)
                store(spectrum, at, fma(line, weight, load(spectrum, at)))
                at += pitch
