"""Nearly the total-variation reconstruction, from a ramp FBP and with no further projection.

With enough views, RᵀR is a convolution with the symbol c/|ν|, and the FBP f holds all that the
data say. So the image nearly minimises

    ½ xᵀC x − xᵀB f + slope · Σ ‖∇x‖ + sparsity · Σ |x|,   B = c/|ν|,  C = B · sinc⁴(0.9 ν),

where the sinc is the blur of a pixel. The cosine transform diagonalises B, C and ∇ᵀ∇, so ADMM
takes two transforms and one pass for an iteration: a sixth of an iteration on the data. Unless the
beam is a cone, only ∇ᵀ∇ ties the slices together, and elimination replaces the transforms along z.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numba import prange
from numpy.typing import NDArray

from l2l0ops._compile.jit import Kernel, helper
from l2l0ops._compile.simd import LANES, full_like, load, maximum, minimum, sqrt, store
from l2l0ops._threads import fft_workers
from l2l0ops.tomography.native.layout import aligned_zeros, whole_vectors
from l2l0ops.tomography.threads import in_place

Array = NDArray[np.float32]
_Three = tuple[Array, Array, Array]
_Numbers = tuple[np.float32, ...]

_SINGLE = np.dtype(np.float32)
_STRIP = 16  # Rows.
# ADMM's penalty in each iteration, over slope^¾. A low one finds the edges soon, and a high one
# flattens what lies between them. Fitted to the quickest convergence, from 500 to 100,000 photons.
_PENALTIES = np.geomspace(1, 12, 12)
ITERATIONS = len(_PENALTIES)
_RELAXATION = np.float32(1.7)
# ADMM's penalty on the values, over that on the differences.
_VALUES_SHARE = np.float32(0.3)


class Surrogate(NamedTuple):
    """The problem above, over c.

    Attributes
    ----------
    contrast
        The height of a large edge, which sets ADMM's penalty.
    cutoff
        The detector's Nyquist frequency, in cycles per pixel.
    thickness
        Of a slice, in pixels.
    blur
        The deviation of any Gaussian blur G in the model, in pixels. B gains G, and C gains G².
    cone
        For a cone beam, the tangent of the angle about the z axis within which it sees no
        frequency. B and C are zero there, so the penalty fills in what FDK left out.
    """

    slope: float
    sparsity: float
    contrast: float
    cutoff: float
    thickness: float
    blur: float = 0.0
    cone: float | None = None


def regularised(ramp_fbp: NDArray[Any], problem: Surrogate) -> Array:
    """The solution for an image or a volume that has square pixels."""
    volume = ramp_fbp.reshape(-1, *ramp_fbp.shape[-2:])
    admm = Admm.of(volume.shape, problem)
    slices, height, width = admm.shape
    padded = admm.room(slices)
    x = padded[:, :height, :width]
    padding = [(0, fast - n) for fast, n in zip(admm.shape, volume.shape, strict=True)]
    x[...] = volume if admm.shape == volume.shape else np.pad(volume, padding, mode="symmetric")
    x /= problem.contrast  # Keeps squares within single precision.

    is_cone = problem.cone is not None
    options = {"axes": (0, 1, 2) if is_cone else (1, 2), "workers": fft_workers(x.size)}
    symbols = admm.symbols()
    solve = symbols.divide if is_cone else partial(symbols.eliminate, problem.thickness)
    in_place(scipy.fft.dctn, x, **options)
    data = symbols.data(x)
    x[...] = 0
    splits = admm.splits(slices)
    for iteration in range(ITERATIONS):
        if iteration:
            admm.advance(padded, splits, iteration)
            in_place(scipy.fft.dctn, x, **options)
        solve(padded, data, admm.penalty(iteration))
        in_place(scipy.fft.idctn, x, **options)
    del data, splits
    return np.reshape(x[tuple(map(slice, volume.shape))] * problem.contrast, ramp_fbp.shape)


class Symbols(NamedTuple):
    """B, and the linear system's factors in a slice and along z.

    The factors are (|ν|, C, ∇ᵀ∇) in a slice, and (the least |ν| that is seen, C, ∇ᵀ∇) along z.
    """

    ramp: Array
    in_plane: Array
    along_z: Array

    def data(self, spectrum: Array) -> Array:
        """B f, from the transform of f."""
        data = np.empty(spectrum.shape, np.float32)
        for plane, own, least in zip(data, spectrum, self.along_z[0], strict=True):
            np.multiply(own, self.ramp * (self.in_plane[0] >= least), out=plane)
        return data

    def divide(self, spectrum: Array, data: Array, penalty: float) -> None:
        """Solve the linear system, in place of the penalties' side of it."""
        weight = np.float32(1 / penalty)
        _divide(spectrum, data, self.in_plane, self.along_z, weight, work=data.size)

    def eliminate(self, thickness: float, spectra: Array, data: Array, penalty: float) -> None:
        """The same for the spectra of the slices, if C ignores z."""
        numbers = np.float32(1 / penalty), np.float32(thickness**-2)
        _eliminate(spectra, data, self.in_plane, *numbers, work=data.size)


class Admm(NamedTuple):
    """The steps of `regularised`, which also take parts of a volume that is padded to ``shape``."""

    shape: tuple[int, ...]
    problem: Surrogate

    @classmethod
    def of(cls, shape: tuple[int, ...], problem: Surrogate) -> "Admm":
        return cls(tuple(scipy.fft.next_fast_len(n, real=True) for n in shape), problem)

    def penalty(self, iteration: int) -> float:
        return float(_PENALTIES[iteration] * (self.problem.slope / self.problem.contrast) ** 0.75)

    def symbols(self, rows: slice = slice(None)) -> Symbols:
        """For these of the frequencies along y."""
        return _symbols(self.shape, self.problem, rows)

    def room(self, slices: int) -> Array:
        """Zeros, of which x is the first rows and columns."""
        return aligned_zeros((slices, *self._pitches), _SINGLE)

    def splits(self, slices: int) -> Array:
        height, width = self._pitches
        return aligned_zeros((slices, height, 4 if self.shape[0] > 1 else 3, width), _SINGLE)

    def advance(self, room: Array, splits: Array, iteration: int) -> None:
        """Step the ``splits``, and replace x by their side of the linear system.

        In a part of the volume, that is right except in the slice next to each cut.
        """
        problem, (_, height, width) = self.problem, self.shape
        before = self.penalty(iteration - 1)
        limits = np.array([problem.slope, problem.sparsity / _VALUES_SHARE]) / problem.contrast
        numbers = *(limits / before), before / self.penalty(iteration), 1 / problem.thickness
        room[..., width:] = room[..., width - 1 : width]
        _advance(room, height, splits, tuple(map(np.float32, numbers)), work=room.size)

    @property
    def _pitches(self) -> tuple[int, int]:
        # Rows and planes that lie a power of two apart would compete for places in the cache.
        return self.shape[1] + 1 | 1, whole_vectors(self.shape[2] + 1) | LANES


def _symbols(shape: tuple[int, ...], problem: Surrogate, rows: slice) -> Symbols:
    z, y, x = (np.arange(length, dtype=np.float32) / (2 * length) for length in shape)
    y = y[rows]
    radius = np.hypot(y[:, None], x).clip(1 / (4 * max(shape[1:])))
    ramp = (radius < problem.cutoff) / radius
    laplacian = 4 * np.sin(np.pi * y[:, None]) ** 2 + 4 * np.sin(np.pi * x) ** 2
    is_cone = problem.cone is not None
    pixel = _folded_blur(radius, 0.9) if is_cone else np.sinc(0.9 * radius) ** 4
    blur = np.exp(-2 * np.square(np.pi * problem.blur * radius))
    in_plane = (radius, ramp * pixel * np.square(blur), laplacian + _VALUES_SHARE)
    along_z = (
        z * (problem.cone or 0.0) / problem.thickness,
        # A cone's rays are interpolated between slices, and FDK interpolates between rows.
        _folded_blur(z, 1.0) if is_cone else np.ones_like(z),
        (2 * np.sin(np.pi * z) / problem.thickness) ** 2,
    )
    return Symbols(ramp * blur, np.stack(in_plane), np.stack(along_z))


def _folded_blur(frequency: NDArray[np.floating], width: float) -> NDArray[np.floating]:
    """Two linear interpolations. Traced rays also pass the frequency that folds onto each."""
    return np.sinc(width * frequency) ** 4 + np.sinc(width * (1 - frequency)) ** 4


@Kernel
def _divide(
    spectrum: Array, data: Array, in_plane: Array, along_z: Array, weight: np.float32
) -> None:
    slices, height, width = data.shape
    for n in prange(slices * height):
        z, y = divmod(np.int64(n), height)
        least = along_z[0, z]
        blur = weight * along_z[1, z]
        z_laplacian = along_z[2, z]
        for k in range(width):
            seen = in_plane[1, y, k] * blur if in_plane[0, y, k] >= least else np.float32(0)
            system = seen + in_plane[2, y, k] + z_laplacian
            spectrum[z, y, k] = (spectrum[z, y, k] + weight * data[z, y, k]) / system


@Kernel
def _eliminate(
    spectra: Array, data: Array, in_plane: Array, weight: np.float32, tie: np.float32
) -> None:
    """Thomas's algorithm, for a row of frequencies at a time. ``tie`` joins neighbouring slices."""
    slices, height, width = data.shape
    for y in prange(height):
        own = weight * in_plane[1, y] + in_plane[2, y]
        ratios = np.zeros((slices + 1, width), np.float32)
        carried = np.zeros(width, np.float32)
        for z in range(slices):
            line, given, before, ratio = spectra[z, y], data[z, y], ratios[z], ratios[z + 1]
            ties = tie * np.float32((z > 0) + (z < slices - 1))
            for k in range(width):
                inverse = np.float32(1) / (own[k] + ties - tie * before[k])
                ratio[k] = tie * inverse
                carried[k] = (line[k] + weight * given[k] + tie * carried[k]) * inverse
                line[k] = carried[k]
        for z in range(slices - 2, -1, -1):
            line, above, ratio = spectra[z, y], spectra[z + 1, y], ratios[z + 1]
            for k in range(width):
                line[k] += ratio[k] * above[k]


@Kernel
def _advance(x: Array, height: int, splits: Array, numbers: _Numbers) -> None:
    """Take ADMM's step in the ``splits``, and replace x by their side of the linear system.

    It is one pass through memory, a strip of rows at a time. What a line hands on to the next row
    and the next slice waits in the cache. Strips meet only before and after, so threads share them.
    """
    slices, _, pitch = x.shape
    strips = -(-height // _STRIP)
    below = np.empty((strips, slices, pitch), np.float32)
    to_row = np.zeros((strips, slices, pitch), np.float32)
    for strip in range(strips):
        for z in range(slices):
            _copy(x[z, min((strip + 1) * _STRIP, height - 1)], below[strip, z])
    for n in prange(strips):
        first = int(np.int64(n)) * _STRIP
        stop = min(first + _STRIP, height)
        to_column = np.zeros(pitch + 1, np.float32)
        to_slice = np.zeros((_STRIP, pitch), np.float32)
        for z in range(slices):
            for y in range(first, stop):
                lines = (
                    x[z, y],
                    x[z, y + 1] if y + 1 < stop else below[n, z],
                    x[min(z + 1, slices - 1), y],
                )
                handed = to_column, to_row[n, z], to_slice[y - first]
                _advance_line(lines, splits[z, y], handed, numbers)
    for strip in range(1, strips):
        for z in range(slices):
            for k in range(pitch):
                x[z, strip * _STRIP, k] += to_row[strip - 1, z, k]


@helper
def _copy(source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@helper
def _advance_line(lines: _Three, splits: Array, handed: _Three, numbers: _Numbers) -> None:
    """The Douglas-Rachford form keeps v, the split variable plus its dual, which is v clipped.

    So v += α (∇x − v + clip v), and the linear system gets ∇ᵀ(v − 2 clip v). The values go the
    same way. ``splits`` holds v for them, and for the differences along x, y and any z. The dual
    shrinks by ``ratio`` as the penalty grows.
    """
    here, next_row, next_slice = lines
    to_column, to_row, to_slice = handed
    limit, values_limit, ratio, z_step = numbers
    pitch = len(here)
    has_z = len(splits) == 4
    for k in range(0, pitch, LANES):
        pixels = load(here, k)
        value = load(splits, k)
        value += _RELAXATION * (pixels - value + _clip(value, values_limit))
        dual = _clip(value, values_limit)
        store(splits, k, value - (1 - ratio) * dual)

        across, down = load(splits, pitch + k), load(splits, 2 * pitch + k)
        deep = load(splits, 3 * pitch + k) if has_z else full_like(here, 0)
        kept = 1 - _RELAXATION * (1 - _clipped_share(across, down, deep, limit))
        across = kept * across + _RELAXATION * (load(here, k + 1) - pixels)
        down = kept * down + _RELAXATION * (load(next_row, k) - pixels)
        deep = kept * deep + _RELAXATION * z_step * (load(next_slice, k) - pixels)
        share = _clipped_share(across, down, deep, limit)
        rescaled = 1 - (1 - ratio) * share
        store(splits, pitch + k, rescaled * across)
        store(splits, 2 * pitch + k, rescaled * down)
        if has_z:
            store(splits, 3 * pitch + k, rescaled * deep)

        reflected = 1 - (1 + ratio) * share
        across, down, deep = reflected * across, reflected * down, reflected * z_step * deep
        total = _VALUES_SHARE * (value - (1 + ratio) * dual) - across - down - deep
        store(here, k, total + load(to_row, k) + load(to_slice, k))
        store(to_column, k + 1, across)
        store(to_row, k, down)
        store(to_slice, k, deep)
    for k in range(0, pitch, LANES):
        store(here, k, load(here, k) + load(to_column, k))


@helper
def _clipped_share(across: Any, down: Any, deep: Any, limit: np.float32) -> Any:
    return limit / maximum(sqrt(across * across + down * down + deep * deep), limit)


@helper
def _clip(value: Any, limit: np.float32) -> Any:
    return minimum(maximum(value, -limit), limit)
