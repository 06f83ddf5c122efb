"""Convolution with a point-spread function, with a choice of what lies beyond the edge."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from l2l0ops._validation import float_array, one_of
from l2l0ops.operators.base import ImageOperator, dims_and_axes
from l2l0ops.operators.fourier_filter import FourierFilter

_PAD_MODES: dict[str, Any] = {"reflect": "symmetric", "periodic": "wrap", "zero": "constant"}


class _Stage(Protocol):
    def forward(self, x: NDArray[Any]) -> NDArray[Any]: ...

    def backward(self, z: NDArray[Any]) -> NDArray[Any]: ...


class Blur(ImageOperator):
    """Convolution with a point-spread function, keeping the size of the image.

    It equals ``scipy.ndimage.convolve`` with the mode "reflect", "wrap" or "constant", so
    the centre of the PSF is at index ``shape // 2``. The adjoint is exact for any PSF.
    A separable PSF, such as a Gaussian or a box, is found and applied one axis at a time.

    Parameters
    ----------
    dims
        The shape of the image.
    psf
        The point-spread function, with one axis for each of ``axes``. It is not normalised.
    boundary
        "reflect", "periodic" or "zero".
    axes
        The axes to blur along; all by default.
    dtype
        The floating-point type.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> lo.Blur(4, [0.25, 0.5, 0.25]) @ np.array([4.0, 0.0, 0.0, 0.0])
    array([3., 1., 0., 0.])
    """

    shift_invariant = True

    def __init__(
        self,
        dims: int | Sequence[int],
        psf: ArrayLike,
        *,
        boundary: str = "reflect",
        axes: Sequence[int] | None = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        dims, axes = dims_and_axes(dims, axes)
        super().__init__(dims, dims, dtype)
        self.boundary = one_of("boundary", boundary, _PAD_MODES)
        psf = float_array("psf", psf)
        if psf.ndim != len(axes):
            raise ValueError(f"psf must have {len(axes)} axes, got shape {psf.shape}")
        if not psf.any():
            raise ValueError("psf must not be all zeros")
        expanded = psf.reshape(psf.shape + (1,) * (len(dims) - psf.ndim))
        self._psf: NDArray[Any] = np.moveaxis(expanded, range(psf.ndim), axes).astype(np.float64)
        self._stages: dict[np.dtype[Any], Sequence[_Stage]] = {}

    def _forward(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._filter(x, transpose=False)

    def _backward(self, z: NDArray[Any]) -> NDArray[Any]:
        return self._filter(z, transpose=True)

    def _filter(self, array: NDArray[Any], *, transpose: bool) -> NDArray[Any]:
        if array.dtype.kind == "c":
            real, imaginary = (
                self._filter(np.ascontiguousarray(part), transpose=transpose)
                for part in (array.real, array.imag)
            )
            return real + 1j * imaginary
        if array.dtype not in self._stages:
            self._stages[array.dtype] = self._cheapest_stages(array.dtype)
        for stage in self._stages[array.dtype]:  # They act on different axes, and so commute.
            array = stage.backward(array) if transpose else stage.forward(array)
        return array

    @cached_property
    def _correlation(self) -> tuple[NDArray[Any], list[NDArray[Any]]]:
        """The kernel, and the pixel at each place of each axis of the extended image."""
        pairs = zip(self.dims, self._psf.shape, strict=True)
        return np.flip(self._psf), [_sources(length, span, self.boundary) for length, span in pairs]

    def _cheapest_stages(self, dtype: np.dtype[Any]) -> Sequence[_Stage]:
        kernel, sources = self._correlation
        try:
            from l2l0ops.operators.row_filter import row_filters
        except ImportError:  # Without the compiler, the FFT gives the same result.
            return [FourierFilter(kernel, sources, dtype)]
        return row_filters(kernel, sources, dtype) or [FourierFilter(kernel, sources, dtype)]


def _sources(length: int, span: int, boundary: str) -> NDArray[Any]:
    """The pixel at each place of an axis that is extended to fit the PSF, or -1 for a zero."""
    margins = (span - 1) // 2, span // 2
    return np.pad(np.arange(1, length + 1), margins, _PAD_MODES[boundary]) - 1
