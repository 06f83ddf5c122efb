"""The Fourier projector, for a parallel beam in 2D or with a detector row for each slice."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from l2l0ops._threads import fft_workers
from l2l0ops.tomography.fourier.gridding import Gridding, is_installed
from l2l0ops.tomography.fourier.spectrum import Box, Spectrum, even_fast_length
from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.geometry.pairing import shadow
from l2l0ops.tomography.native.stack import is_stack
from l2l0ops.tomography.threads import blocks, in_threads

# Views are grouped by direction, in the same way for any number of threads.
_SECTORS = 8
# Cells between the detector and the shadow's next period, in which its ringing dies down.
_GUARD = 16
_VIEWS_AT_ONCE = 32
# Times for a pixel of the image and for a cell of a padded view, in steps of a traced ray. They
# are 1.4 times what was measured.
_COST_OF_A_PIXEL = 90
_COST_OF_A_CELL = 260


def is_parallel(grid: Voxels, views: Views) -> bool:
    """Whether `Fourier` can handle this geometry."""
    return not views.divergent and (len(grid.shape) == 2 or is_stack(grid, views))


def is_faster(grid: Voxels, views: Views) -> bool:
    """Whether `Fourier` clearly beats tracing rays. Sizes alone decide, so all machines agree."""
    if not is_parallel(grid, views) or not is_installed():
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
        if not is_installed():
            raise ImportError(
                "engine='fourier' needs finufft: pip install finufft. Where it has no wheel (macOS "
                "before 14, Windows on Arm), that takes a C++ compiler and CMake. "
                "engine='native' works without it."
            )
        self.dtype = dtype
        self._image_shape = grid.shape
        self._sinogram_shape = views.shape
        if len(grid.shape) == 3:
            grid = grid.plane()
            views = views.plane()
        self._spectrum = Spectrum(grid.shape, dtype)
        period = _period(grid, views)
        to_column = views.in_indices(grid).matrices()[:, 0]
        slopes = to_column[:, :2]
        offsets = to_column @ (*self._spectrum.origin, 1)
        if smears:
            reaches = areas = np.ones(len(views))
        else:
            reaches = np.abs(slopes).max(axis=1)
            areas = np.abs(grid.step.prod()) * np.linalg.norm(slopes / grid.step, axis=1)
        shadows = np.column_stack([slopes, offsets, reaches, areas])

        # The small turn keeps a half turn that starts on an axis out of a fifth sector.
        turns = np.arctan2(*slopes.T) / (2 * np.pi) - 1e-9
        sectors = np.floor(turns * _SECTORS) % _SECTORS
        groups = [np.flatnonzero(sectors == sector) for sector in np.unique(sectors)]
        self._sectors = in_threads(
            lambda group: _Sector(group, shadows[group], period, self._spectrum),
            groups,
            fft_workers(len(views) * period),
        )

    def forward(self, image: NDArray[Any]) -> NDArray[Any]:
        sinogram = np.empty(self._sinogram_shape, self.dtype)
        self._for_each_slice(self._project, image, sinogram)
        return sinogram

    def adjoint(self, sinogram: NDArray[Any]) -> NDArray[Any]:
        image = np.empty(self._image_shape, self.dtype)
        self._for_each_slice(self._back_project, sinogram, image)
        return image

    def _for_each_slice(
        self,
        product: Callable[[NDArray[Any], NDArray[Any], int], None],
        operand: NDArray[Any],
        result: NDArray[Any],
    ) -> None:
        """Threads take whole slices while there are enough, and share each of the rest."""
        threads = fft_workers(operand.size + result.size)
        pairs = list(zip(operand, result, strict=True)) if result.ndim == 3 else [(operand, result)]
        whole = len(pairs) - len(pairs) % threads
        in_threads(lambda pair: product(pair[0], pair[1], 1), pairs[:whole], threads)
        for source, target in pairs[whole:]:
            product(source, target, threads)

    def _project(self, image: NDArray[Any], sinogram: NDArray[Any], threads: int) -> None:
        spectrum = self._spectrum.of(image, threads)
        in_threads(lambda sector: sector.project(spectrum, sinogram), self._sectors, threads)

    def _back_project(self, sinogram: NDArray[Any], image: NDArray[Any], threads: int) -> None:
        spectrum = self._spectrum.zeros()
        for turn in blocks(len(self._sectors), threads):
            sectors = self._sectors[turn]
            boxes = in_threads(lambda sector: sector.spread(sinogram), sectors, threads)
            for sector, box in zip(sectors, boxes, strict=True):
                sector.box.add(box, spectrum)
        self._spectrum.transpose(spectrum, image, threads)


class _Sector:
    """The views in one range of directions, whose lines lie in one box of the spectrum."""

    def __init__(
        self, views: NDArray[np.intp], shadows: NDArray[np.float64], period: int, spectrum: Spectrum
    ) -> None:
        self._views = views
        self._period = period
        y_slope, x_slope, offset, reach, area = shadows.T[..., None]
        # Pixels that span several cells show nothing past the first zero of their triangle.
        widest = np.maximum(np.abs(y_slope), np.abs(x_slope)).min()
        frequency = np.arange(int(period * min(0.5, 1 / widest)) + 1) / period
        y = y_slope * spectrum.periods[0] * frequency
        x = x_slope * spectrum.periods[1] * frequency
        self._gridding = Gridding(y, x, spectrum.dtype)
        self.box = Box(self._gridding.rows, self._gridding.columns, spectrum.periods)

        real = np.finfo(spectrum.dtype).dtype
        cycles = offset * frequency
        phase = (2 * np.pi * (np.rint(cycles) - cycles)).astype(real)
        height = np.sinc(reach.astype(real) * frequency.astype(real)) ** 2 * area.astype(real)
        self._factors = np.empty(phase.shape, spectrum.dtype)
        self._factors.real = height * np.cos(phase)
        self._factors.imag = height * np.sin(phase)
        # The inverse of a real transform counts all but the first and last frequency twice.
        self._counts = (np.where(frequency % 0.5 == 0, 1, 2) / period).astype(real)

    def project(self, spectrum: NDArray[Any], sinogram: NDArray[Any]) -> None:
        lines = self._gridding.interpolate(self.box.cut(spectrum)).reshape(self._factors.shape)
        for some in blocks(len(lines), _VIEWS_AT_ONCE):
            padded = scipy.fft.irfft(lines[some] * self._factors[some], self._period)
            sinogram[self._views[some]] = padded[:, : sinogram.shape[1]]

    def spread(self, sinogram: NDArray[Any]) -> NDArray[Any]:
        """The transpose of `project`, as far as the box."""
        lines = np.empty_like(self._factors)
        for some in blocks(len(lines), _VIEWS_AT_ONCE):
            transform = scipy.fft.rfft(sinogram[self._views[some]], self._period)
            np.multiply(transform[:, : lines.shape[1]], self._counts, out=lines[some])
            lines[some] *= self._factors[some].conj()
        return self._gridding.spread(lines)


def _period(grid: Voxels, views: Views) -> int:
    """The length of a padded view, for no other period of the shadow to reach the detector."""
    low, high = (bound[:, -1] for bound in shadow(grid, views))
    columns = views.cells[-1]
    return even_fast_length(max(high.max(), columns - low.min(), columns) + _GUARD)
