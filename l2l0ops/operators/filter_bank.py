"""Convolution with each of several small filters."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from l2l0ops._validation import array_shape, float_array
from l2l0ops.operators.base import ImageOperator

Values = NDArray[np.inexact]


class FilterBank(ImageOperator):
    """Convolves x with each of ``filters``, and stacks the results along a new first axis.

    Each result equals ``scipy.ndimage.convolve`` with the mode "reflect", and the adjoint is exact.
    Under a stock potential with one δ, the solver stores none of them.

    Parameters
    ----------
    dims
        The shape of x: a signal, an image or a volume, real or complex.
    filters
        Real, and shaped (count, \\*kernel). A kernel with fewer axes than x acts on the last ones,
        so that leading channels or frames are filtered one by one.
    dtype
        The floating-point type.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> lo.FilterBank(4, [[1, 1, 1], [1, 0, -1]]) @ np.array([1.0, 2.0, 4.0, 8.0])
    array([[ 4.,  7., 14., 20.],
           [ 1.,  3.,  6.,  4.]])
    """

    def __init__(
        self, dims: int | Sequence[int], filters: ArrayLike, *, dtype: DTypeLike = "float64"
    ) -> None:
        dims = array_shape("dims", dims)
        given = float_array("filters", filters)
        if not 1 < given.ndim <= len(dims) + 1:
            raise ValueError(
                f"filters must be shaped (count, *kernel), with a kernel of at most {len(dims)} "
                f"axes for dims {dims}, got shape {given.shape}"
            )
        super().__init__(dims, (len(given), *dims), dtype)
        leading = range(1, len(dims) + 2 - given.ndim)
        self.filters = np.expand_dims(np.array(given, float), tuple(leading))
        self.filters.flags.writeable = False

    def _forward(self, x: Values) -> Values:
        from l2l0ops.operators import bank_rows  # It loads the compiler.

        if x.dtype.kind == "c":
            return self._forward(x.real.copy()) + 1j * self._forward(x.imag.copy())
        rows = bank_rows.rows_of(self.dims, self.filters.astype(x.dtype))
        z = np.empty((len(self.filters), len(rows.starts), rows.width), x.dtype)
        bank_rows.forward(x.ravel(), rows, z, work=rows.work)
        return z

    def _backward(self, z: Values) -> Values:
        from l2l0ops.operators import bank_rows

        if z.dtype.kind == "c":
            return self._backward(z.real.copy()) + 1j * self._backward(z.imag.copy())
        rows = bank_rows.rows_of(self.dims, self.filters.astype(z.dtype))
        x = np.zeros(self.shape[1], z.dtype)
        for parity in (0, 1):
            bank_rows.adjoint(z.reshape(len(z), -1, rows.width), rows, parity, x, work=rows.work)
        return x
