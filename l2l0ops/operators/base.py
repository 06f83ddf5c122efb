"""What this package's own operators share."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np
import pylops
from numpy.typing import DTypeLike, NDArray

from l2l0ops._validation import array_shape, integer


class Products(Protocol):
    """All that an operator needs to have. ``dims``, ``dimsd`` and ``dtype`` are used if present."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def matvec(self, x: NDArray[Any], /) -> NDArray[Any]: ...

    def rmatvec(self, z: NDArray[Any], /) -> NDArray[Any]: ...


class ImageOperator(pylops.LinearOperator):
    """A PyLops operator whose subclasses work on shaped floating-point arrays."""

    def __init__(self, dims: tuple[int, ...], dimsd: tuple[int, ...], dtype: DTypeLike) -> None:
        if np.dtype(dtype).kind not in "fc":
            raise ValueError(f"dtype must be a floating-point type, got {dtype!r}")
        super().__init__(dtype=np.dtype(dtype), dims=dims, dimsd=dimsd, name=type(self).__name__)

    def _forward(self, x: NDArray[Any]) -> NDArray[Any]:
        raise NotImplementedError

    def _backward(self, z: NDArray[Any]) -> NDArray[Any]:
        raise NotImplementedError

    def _matvec(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._forward(self._promoted(x).reshape(self.dims)).ravel()

    def _rmatvec(self, z: NDArray[Any]) -> NDArray[Any]:
        return self._backward(self._promoted(z).reshape(self.dimsd)).ravel()

    def _promoted(self, array: NDArray[Any]) -> NDArray[Any]:
        # Differences of unsigned integers would wrap around.
        return np.ascontiguousarray(array, np.result_type(array, self.dtype))


def dims_and_axes(
    dims: int | Sequence[int], axes: Sequence[int] | None
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Checked ``dims``, and distinct non-negative ``axes``, which default to all."""
    dims = array_shape("dims", dims)
    return dims, tuple(range(len(dims))) if axes is None else checked_axes("axes", axes, dims)


def checked_axes(name: str, axes: int | Sequence[int], shape: tuple[int, ...]) -> tuple[int, ...]:
    """One axis or several, as distinct non-negative indices into ``shape``."""
    given = [
        integer(name, axis)
        for axis in (axes if isinstance(axes, Iterable) and np.ndim(axes) else [axes])
    ]
    wrapped = tuple(axis % len(shape) for axis in given)
    in_range = all(-len(shape) <= axis < len(shape) for axis in given)
    if not given or not in_range or len(set(wrapped)) < len(wrapped):
        raise ValueError(f"{name} must name distinct axes of shape {shape}, got {axes!r}")
    return wrapped
