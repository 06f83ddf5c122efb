"""Nearly the total-variation reconstruction, from a ramp FBP and with no further projection.

With enough views, RᵀR is a convolution with the symbol c/|ν|, and the FBP f holds all that the
data say. So the image nearly minimises

    ½ xᵀC x − xᵀB f + slope · Σ ‖∇x‖ + sparsity · Σ |x|,   B = c/|ν|,  C = B · sinc⁴(0.9 ν),

where the sinc is the blur of a pixel. The cosine transform diagonalises B, C and ∇ᵀ∇, so ADMM
takes two transforms and two passes for an iteration: a fifth of an iteration on the data.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numba import prange
from numpy.typing import NDArray

from l2l0ops._compile.jit import Kernel, helper
from l2l0ops._threads import fft_workers

Array = NDArray[np.float32]

_ITERATIONS = 16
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
    padding = [(0, scipy.fft.next_fast_len(n, real=True) - n) for n in volume.shape]
    x = np.pad(volume, padding, mode="symmetric").astype(np.float32, copy=False)
    x /= problem.contrast  # Keeps squares within single precision.
    slope = problem.slope / problem.contrast
    # Fitted to the quickest convergence, from 500 to 100,000 photons.
    penalty = 4 * slope**0.75

    axes = (0, 1, 2) if len(x) > 1 else (1, 2)
    transform = {"axes": axes, "overwrite_x": True, "workers": fft_workers(x.size)}
    ramp, in_plane, along_z = _symbols(x.shape, problem, penalty)
    data = scipy.fft.dctn(x, **transform)
    for plane, least in zip(data, along_z[0], strict=True):
        plane *= ramp * (in_plane[0] >= least)
    differences = np.zeros((len(axes), *x.shape), np.float32)
    values = np.zeros_like(data)
    factors = np.empty_like(data)
    x = np.zeros_like(data)
    limit = np.float32(slope / penalty)
    values_limit = np.float32(problem.sparsity / problem.contrast / _VALUES_SHARE / penalty)
    z_step = np.float32(1 / problem.thickness)
    for iteration in range(_ITERATIONS):
        if iteration:
            _advance(x, differences, values, factors, limit, values_limit, z_step, work=x.size)
            _gather(x, differences, values, factors, values_limit, z_step, work=x.size)
            x = scipy.fft.dctn(x, **transform)
        _divide(x, data, in_plane, along_z, work=x.size)
        x = scipy.fft.idctn(x, **transform)
    x *= problem.contrast
    return x[tuple(map(slice, volume.shape))].reshape(ramp_fbp.shape)


def _symbols(
    shape: tuple[int, ...], problem: Surrogate, penalty: float
) -> tuple[Array, Array, Array]:
    """Over the penalty: B, and the linear system's factors in a slice and along z.

    The factors are (|ν|, C, ∇ᵀ∇) in a slice, and (the least |ν| that is seen, C, ∇ᵀ∇) along z.
    """
    z, y, x = (np.arange(length, dtype=np.float32) / (2 * length) for length in shape)
    radius = np.hypot(y[:, None], x)
    radius[0, 0] = 1 / (4 * max(shape[1:]))
    ramp = (radius < problem.cutoff) / (penalty * radius)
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
    return ramp * blur, np.stack(in_plane), np.stack(along_z)


def _folded_blur(frequency: NDArray[np.floating], width: float) -> NDArray[np.floating]:
    """Two linear interpolations. Traced rays also pass the frequency that folds onto each."""
    return np.sinc(width * frequency) ** 4 + np.sinc(width * (1 - frequency)) ** 4


@Kernel
def _divide(spectrum: Array, data: Array, in_plane: Array, along_z: Array) -> None:
    slices, height, width = spectrum.shape
    for n in prange(slices * height):
        z, y = divmod(np.int64(n), height)
        least = along_z[0, z]
        blur = along_z[1, z]
        z_laplacian = along_z[2, z]
        for k in range(width):
            seen = in_plane[1, y, k] * blur if in_plane[0, y, k] >= least else np.float32(0)
            system = seen + in_plane[2, y, k] + z_laplacian
            spectrum[z, y, k] = (spectrum[z, y, k] + data[z, y, k]) / system


@Kernel
def _advance(
    x: Array,
    differences: Array,
    values: Array,
    factors: Array,
    limit: np.float32,
    values_limit: np.float32,
    z_step: np.float32,
) -> None:
    """ADMM's step in the Douglas-Rachford form, which keeps v, the split variable plus its dual.

    The dual is v clipped to the limit, so v += α (∇x − v + clip v). ``factors`` gets the ratio of
    v − 2 clip v to v, for `_gather`.
    """
    slices, height, _ = x.shape
    for n in prange(slices * height):
        z, y = divmod(np.int64(n), height)
        line = x[z, y]
        factor = factors[z, y]
        _clip_factors(differences, z, y, limit, factor)
        _relax(differences[0, z, y], factor, line[1:], line, np.float32(1))
        _relax(differences[1, z, y], factor, x[z, min(y + 1, height - 1)], line, np.float32(1))
        if slices > 1:
            _relax(differences[2, z, y], factor, x[min(z + 1, slices - 1), y], line, z_step)
        _clip_factors(differences, z, y, limit, factor)
        value = values[z, y]
        for k in range(len(line)):
            factor[k] = np.float32(1) - np.float32(2) * factor[k]
        for k in range(len(line)):
            value[k] += _RELAXATION * (line[k] - value[k] + _clip(value[k], values_limit))


@helper
def _clip_factors(differences: Array, z: int, y: int, limit: np.float32, factor: Array) -> None:
    factor[:] = 0
    for axis in range(len(differences)):
        line = differences[axis, z, y]
        for k in range(len(line)):
            factor[k] += line[k] * line[k]
    for k in range(len(factor)):
        factor[k] = limit / max(np.sqrt(factor[k]), limit)


@helper
def _relax(state: Array, factor: Array, ahead: Array, here: Array, step: np.float32) -> None:
    for k in range(len(ahead)):
        state[k] += _RELAXATION * (step * (ahead[k] - here[k]) - state[k] + factor[k] * state[k])


@helper
def _clip(value: np.float32, limit: np.float32) -> np.float32:
    return min(max(value, -limit), limit)


@Kernel
def _gather(
    out: Array,
    differences: Array,
    values: Array,
    factors: Array,
    limit: np.float32,
    z_step: np.float32,
) -> None:
    """The penalties' side of the linear system: ∇ᵀ(v − 2 clip v), and the same for the values."""
    slices, height, _ = out.shape
    one = np.float32(1)
    for n in prange(slices * height):
        z, y = divmod(np.int64(n), height)
        line = out[z, y]
        value = values[z, y]
        for k in range(len(line)):
            line[k] = _VALUES_SHARE * (value[k] - np.float32(2) * _clip(value[k], limit))
        for axis in range(len(differences)):
            _add(line, differences[axis, z, y], factors[z, y], -z_step if axis == 2 else -one)
        _add(line[1:], differences[0, z, y], factors[z, y], one)
        if y > 0:
            _add(line, differences[1, z, y - 1], factors[z, y - 1], one)
        if z > 0:
            _add(line, differences[2, z - 1, y], factors[z - 1, y], z_step)


@helper
def _add(line: Array, state: Array, factor: Array, scale: np.float32) -> None:
    for k in range(len(line)):
        line[k] += scale * state[k] * factor[k]
