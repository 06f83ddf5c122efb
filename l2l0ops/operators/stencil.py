"""Finite differences as data, so that NumPy and the fused kernels share one description."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pylops
from numpy.typing import DTypeLike, NDArray

from l2l0ops._validation import positive
from l2l0ops.operators.base import ImageOperator

Stencil = dict[tuple[int, ...], float]
"""A coefficient for each shift. The result is zero wherever a shift leaves the image."""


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
            inside = interior(stencil, self.dims)
            for shifts, coefficient in stencil.items():
                source = tuple(
                    slice(span.start + shift, span.stop + shift)
                    for span, shift in zip(inside, shifts, strict=True)
                )
                yield (index, *inside), source, coefficient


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


def checked_sampling(sampling: Any, axes: tuple[int, ...]) -> dict[int, float]:
    """The distance between samples along each of ``axes``."""
    steps = list(sampling) if np.ndim(sampling) else [sampling] * len(axes)
    if len(steps) != len(axes):
        raise ValueError(f"sampling must be one number or {len(axes)}, got {sampling!r}")
    return {axis: positive("sampling", step) for axis, step in zip(axes, steps, strict=True)}


def stencils_of(Op: Any, dims: tuple[int, ...]) -> list[Stencil] | None:
    from l2l0ops.operators import nodes
    from l2l0ops.operators.description import describe

    if not hasattr(Op, "matvec"):
        return None
    node = describe(Op)
    if isinstance(node, nodes.Diagonal) and type(Op) is pylops.Identity:
        return [{(0,) * len(dims): 1.0}]
    members = (
        node.members if type(Op) is pylops.Gradient and isinstance(node, nodes.Stack) else [node]
    )
    if all(isinstance(m, nodes.Stencils) and m.dims == dims for m in members):
        return [s for m in members if isinstance(m, nodes.Stencils) for s in m.stencils]
    return None
