"""Finite differences as data, so that NumPy and the fused kernels share one description."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from l2l0ops._validation import positive
from l2l0ops.operators.base import ImageOperator

Stencil = dict[tuple[int, ...], float]
"""A coefficient for each shift. The result is zero wherever a shift leaves the image."""

_Window = tuple[slice, ...]


class StencilOperator(ImageOperator):
    """Several stencils, with their results stacked along a new first axis."""

    def __init__(self, dims: tuple[int, ...], stencils: list[Stencil], dtype: DTypeLike) -> None:
        super().__init__(dims, (len(stencils), *dims), dtype)
        self.stencils = stencils

    def _forward(self, x: NDArray[Any]) -> NDArray[Any]:
        z = np.zeros(self.dimsd, x.dtype)
        for output, source, coefficient in self._taps():
            z[output] += coefficient * x[source]
        return z

    def _backward(self, z: NDArray[Any]) -> NDArray[Any]:
        x = np.zeros(self.dims, z.dtype)
        for output, source, coefficient in self._taps():
            x[source] += coefficient * z[output]
        return x

    def _taps(self) -> Iterator[tuple[tuple[Any, ...], tuple[slice, ...], float]]:
        for index, stencil in enumerate(self.stencils):
            inside, taps = shifted_interiors(stencil, self.dims)
            for source, coefficient in taps:
                yield (index, *inside), source, coefficient


def shifted_interiors(
    stencil: Stencil, dims: tuple[int, ...]
) -> tuple[_Window, list[tuple[_Window, float]]]:
    """Where the result is defined, and for each coefficient the pixels that it then reads."""
    inside = interior(stencil, dims)
    if any(span.start == span.stop for span in inside):
        return inside, []

    def shifted(shifts: tuple[int, ...]) -> _Window:
        return tuple(slice(s.start + by, s.stop + by) for s, by in zip(inside, shifts, strict=True))

    return inside, [(shifted(shifts), coefficient) for shifts, coefficient in stencil.items()]


def interior(stencil: Stencil, dims: tuple[int, ...]) -> tuple[slice, ...]:
    """The pixels at which every shift stays inside the image."""
    shifts = np.array([*stencil, (0,) * len(dims)], int)
    starts = -shifts.min(axis=0)
    stops = np.maximum(np.array(dims, int) - shifts.max(axis=0), starts)
    return tuple(slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True))


def along(axis: int, ndim: int, coefficients: dict[int, float], scale: float) -> Stencil:
    """A stencil that acts along one axis."""
    return {
        tuple(shift if other == axis else 0 for other in range(ndim)): scale * coefficient
        for shift, coefficient in coefficients.items()
    }


def checked_sampling(sampling: float | Sequence[float], axes: tuple[int, ...]) -> dict[int, float]:
    """The distance between samples along each of ``axes``."""
    steps = (
        list(sampling)
        if isinstance(sampling, Iterable) and np.ndim(sampling)
        else [sampling] * len(axes)
    )
    if len(steps) != len(axes):
        raise ValueError(f"sampling must be one number or {len(axes)}, got {sampling!r}")
    return {axis: positive("sampling", step) for axis, step in zip(axes, steps, strict=True)}
