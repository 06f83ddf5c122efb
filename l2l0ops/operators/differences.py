"""First and second differences over chosen axes."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

from numpy.typing import DTypeLike

from l2l0ops.operators.base import dims_and_axes
from l2l0ops.operators.stencil import Stencil, StencilOperator, along, checked_sampling

_FORWARD = {0: -1.0, 1: 1.0}
_SECOND = {-1: 1.0, 0: -2.0, 1: 1.0}


class Differences(StencilOperator):
    """Forward differences along chosen axes, stacked along a new first axis.

    Over all axes this is ``pylops.Gradient(dims, kind="forward")``. Leaving an axis out keeps
    channels apart: for a (channel, y, x) image, ``axes=(1, 2)`` with ``group_axis=(0, 1)``
    in the term gives edges that all channels share.

    Parameters
    ----------
    dims
        The shape of the image.
    axes
        The axes to differentiate along; all by default.
    sampling
        The distance between samples: one number, or one for each of ``axes``.
    dtype
        The floating-point type.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> lo.Differences(4) @ np.array([1.0, 2.0, 4.0, 4.0])
    array([[1., 2., 0., 0.]])
    """

    def __init__(
        self,
        dims: int | Sequence[int],
        *,
        axes: Sequence[int] | None = None,
        sampling: float | Sequence[float] = 1.0,
        dtype: DTypeLike = "float64",
    ) -> None:
        dims, axes = dims_and_axes(dims, axes)
        steps = checked_sampling(sampling, axes)
        super().__init__(
            dims, [along(axis, len(dims), _FORWARD, 1 / steps[axis]) for axis in axes], dtype
        )


class Hessian(StencilOperator):
    """The distinct second differences, stacked along a new first axis.

    In 2D they are [hh, √2 hv, vv], where h is the last axis; in 3D, for axes (z, y, x), they
    are [xx, √2 xy, √2 xz, yy, √2 yz, zz]. So their norm, which ``group_axis=0`` takes, is the
    Frobenius norm of the Hessian. A difference that would leave the image is zero, so an
    affine image costs nothing.

    Parameters
    ----------
    dims, axes, sampling, dtype
        As for `Differences`.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> lo.Hessian(4) @ np.array([0.0, 1.0, 4.0, 9.0])
    array([[0., 2., 2., 0.]])
    """

    def __init__(
        self,
        dims: int | Sequence[int],
        *,
        axes: Sequence[int] | None = None,
        sampling: float | Sequence[float] = 1.0,
        dtype: DTypeLike = "float64",
    ) -> None:
        dims, axes = dims_and_axes(dims, axes)
        steps = checked_sampling(sampling, axes)
        pairs = combinations_with_replacement(sorted(axes, reverse=True), 2)
        super().__init__(dims, [_second(*pair, len(dims), steps) for pair in pairs], dtype)


def _second(first: int, second: int, ndim: int, steps: dict[int, float]) -> Stencil:
    scale = 1 / (steps[first] * steps[second])
    if first == second:
        return along(first, ndim, _SECOND, scale)
    return {
        tuple(a + b for a, b in zip(one, other, strict=True)): one_factor * other_factor
        for one, one_factor in along(first, ndim, _FORWARD, math.sqrt(2) * scale).items()
        for other, other_factor in along(second, ndim, _FORWARD, 1.0).items()
    }
