"""Filling the holes that masked samples leave, for methods that cannot leave them out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._stack import Array, as_stack, like


def fill_missing(sinogram: ArrayLike) -> Any:
    """Replace NaN and infinite samples by linear interpolation.

    Holes are bridged along the detector's row. A row that is dead throughout a view is taken
    from the rows around it, and a dead view from the views around it.

    Parameters
    ----------
    sinogram : array_like or xarray.DataArray
        (angle, column) or (angle, row, column), with at least one finite sample.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        A finite copy, equal to ``sinogram`` wherever that is finite.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> lo.preprocessing.fill_missing(np.array([[1.0, np.nan, 3.0]]))
    array([[1., 2., 3.]])
    """
    stack = as_stack("sinogram", sinogram)
    if np.isnan(stack).all():
        raise ValueError(f"sinogram has no finite sample among its {stack.size}")
    return like(sinogram, filled(stack))


def filled(stack: Array) -> Array:
    """A copy of ``stack`` with its NaN interpolated along the last axis that has samples."""
    stack = stack.copy()
    for axis in reversed(range(stack.ndim)):
        lines = np.moveaxis(stack, axis, -1)
        missing = np.isnan(lines)
        for index in np.argwhere(missing.any(axis=-1) & ~missing.all(axis=-1)):
            line, holes = lines[tuple(index)], missing[tuple(index)]
            line[holes] = np.interp(np.flatnonzero(holes), np.flatnonzero(~holes), line[~holes])
    return stack
