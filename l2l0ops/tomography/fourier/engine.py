"""The Fourier projector, for a parallel beam in 2D or with a detector row for each slice."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from l2l0ops._threads import fft_workers
from l2l0ops.tomography.fourier.gridding import Complexes, Gridding, Reals
from l2l0ops.tomography.fourier.spectrum import Spectrum, even_fast_length
from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.geometry.pairing import shadow
from l2l0ops.tomography.native.stack import is_stack
from l2l0ops.tomography.threads import blocks, in_threads

# Cells between the detector and the shadow's next period, in which its ringing dies down.
_GUARD = 16
_VIEWS_AT_ONCE = 32
# Times for a pixel of the image and for a cell of a padded view, in steps of a traced ray. They
# are about three times what was measured, so that only a clear gain changes the model.
_COST_OF_A_PIXEL = 90
_COST_OF_A_CELL = 260


def is_parallel(grid: Voxels, views: Views) -> bool:
    """Whether `Fourier` can handle this geometry."""
    return not views.divergent and (len(grid.shape) == 2 or is_stack(grid, views))


def is_faster(grid: Voxels, views: Views) -> bool:
    """Whether `Fourier` clearly beats tracing rays. Sizes alone decide, so all machines agree."""
    if not is_parallel(grid, views):
        return False
    pixels = math.prod(grid.shape[-2:])
    cells = len(views) * _period(grid, views)
    return _COST_OF_A_PIXEL * pixels + _COST_OF_A_CELL * cells < pixels * len(views)


class Fourier:
    """Joseph's projector without the aliasing: each view is cut off at the detector's Nyquist.

        p̂(ν) = area · sinc²(ν · reach) · exp(−2πi ν b) · x̂(ν a)

    Pixel k falls on column a·k + b, and its shadow is a triangle that has that area and reach.
    With ``smears``, the triangle is one cell each way and one high. The adjoint then interpolates
    linearly on the detector, as filtered back-projection wants.
    """

    def __init__(
        self, grid: Voxels, views: Views, dtype: np.dtype[Any], *, smears: bool = False
    ) -> None:
        if not is_parallel(grid, views):
            raise ValueError(
                "engine='fourier' needs a parallel beam: in 2D, or with level rays and a detector "
                "row through the middle of each slice. engine='native' takes every geometry."
            )
        self.dtype = dtype
        self._image_shape = grid.shape
        self._sinogram_shape = views.shape
        if len(grid.shape) == 3:
            grid = grid.plane()
            views = views.plane()
        self._spectrum = Spectrum(grid.shape, dtype)
        self._period = period = _period(grid, views)
        to_column = views.in_indices(grid).matrices()[:, 0]
        slopes = to_column[:, :2]
        offsets = to_column @ (*self._spectrum.origin, 1)
        if smears:
            reaches = areas = np.ones(len(views))
        else:
            reaches = np.abs(slopes).max(axis=1)
            areas = np.abs(grid.step.prod()) * np.linalg.norm(slopes / grid.step, axis=1)

        # Pixels that span several cells show nothing past the first zero of their triangle.
        widest = np.abs(slopes).max(axis=1).min()
        frequency = np.arange(int(period * min(0.5, 1 / widest)) + 1) / period
        periods = self._spectrum.periods
        self._gridding = Gridding(slopes * periods / period, len(frequency), periods, dtype)
        self._factors = _factors(frequency, offsets, reaches, areas, dtype)
        # The inverse of a real transform counts all but the first and last frequency twice.
        self._counts = (np.where(frequency % 0.5 == 0, 1, 2) / period).astype(dtype)

    def forward(self, image: NDArray[Any]) -> NDArray[Any]:
        sinogram = np.zeros(self._sinogram_shape, self.dtype)
        self._for_each_slice(self._project, image, sinogram)
        return sinogram

    def adjoint(self, sinogram: NDArray[Any]) -> NDArray[Any]:
        image = np.zeros(self._image_shape, self.dtype)
        self._for_each_slice(self._back_project, sinogram, image)
        return image

    def _for_each_slice(
        self,
        product: Callable[[NDArray[Any], NDArray[Any], int], None],
        operand: NDArray[Any],
        result: NDArray[Any],
    ) -> None:
        """Threads take whole slices while there are enough, and share each of the rest.

        Empty slices are skipped. The preconditioner's probe has only one that is not.
        """
        threads = fft_workers(operand.size + result.size)
        pairs = list(zip(operand, result, strict=True)) if result.ndim == 3 else [(operand, result)]
        pairs = [(source, target) for source, target in pairs if source.any()]
        whole = len(pairs) - len(pairs) % threads
        in_threads(lambda pair: product(pair[0], pair[1], 1), pairs[:whole], threads)
        for source, target in pairs[whole:]:
            product(source, target, threads)

    def _project(self, image: NDArray[Any], sinogram: NDArray[Any], threads: int) -> None:
        lines = np.empty_like(self._factors)
        self._gridding.interpolate(self._spectrum.of(image, threads), lines, threads)

        def transform(views: slice) -> None:
            padded = scipy.fft.irfft(lines[views] * self._factors[views], self._period)
            sinogram[views] = padded[:, : sinogram.shape[1]]

        in_threads(transform, blocks(len(lines), _VIEWS_AT_ONCE), threads)

    def _back_project(self, sinogram: NDArray[Any], image: NDArray[Any], threads: int) -> None:
        lines = np.empty_like(self._factors)

        def transform(views: slice) -> None:
            whole = scipy.fft.rfft(sinogram[views], self._period)
            np.multiply(whole[:, : lines.shape[1]], self._counts, out=lines[views])
            lines[views] *= self._factors[views].conj()

        in_threads(transform, blocks(len(lines), _VIEWS_AT_ONCE), threads)
        spectrum = self._spectrum.zeros()
        self._gridding.spread(lines, spectrum, threads)
        self._spectrum.transpose(spectrum, image, threads)


def _factors(
    frequency: Reals, offsets: Reals, reaches: Reals, areas: Reals, dtype: np.dtype
) -> Complexes:
    """The transform of the shadow of the pixel at the origin, as (view, frequency)."""
    cycles = np.outer(offsets, frequency)
    phase = (2 * np.pi * (np.rint(cycles) - cycles)).astype(dtype)
    height = np.sinc(np.outer(reaches.astype(dtype), frequency.astype(dtype))) ** 2
    height *= areas[:, None]
    factors = np.empty(phase.shape, np.result_type(dtype, np.complex64))
    factors.real = height * np.cos(phase)
    factors.imag = height * np.sin(phase)
    return factors


def _period(grid: Voxels, views: Views) -> int:
    """The length of a padded view, for no other period of the shadow to reach the detector."""
    low, high = (bound[:, -1] for bound in shadow(grid, views))
    columns = views.cells[-1]
    return even_fast_length(max(high.max(), columns - low.min(), columns) + _GUARD)
