"""Merging detector pixels, with the geometry kept right."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from l2l0ops._validation import integer

from ._stack import DIMS, as_stack, attribute, like, mean


def bin_detector(sinogram: ArrayLike, *, columns: int = 1, rows: int = 1) -> Any:
    """Average blocks of ``rows`` x ``columns`` detector pixels.

    Cells left over at the far end are dropped. A position c along an axis binned by k becomes
    (c − (k − 1)/2)/k.

    Parameters
    ----------
    sinogram : array_like or xarray.DataArray
        Line integrals as (angle, column) or (angle, row, column). NaN are left out of each
        mean, and a block with nothing else stays NaN.
    columns, rows : int
        The size of a block.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        The binned sinogram. A DataArray's ``cell_width``, ``cell_height``, ``center`` and
        ``center_row`` follow, and its coordinates are the means over each block. An unknown
        ``center`` stays unknown.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> lo.preprocessing.bin_detector(np.array([[1.0, 3.0, 5.0, 9.0]]), columns=2)
    array([[2., 7.]])
    """
    stack = as_stack("sinogram", sinogram)
    views, height, width = stack.shape
    rows, columns = _factor("rows", rows, height), _factor("columns", columns, width)
    height, width = height // rows, width // columns
    blocks = stack[:, : height * rows, : width * columns].reshape(views, height, rows, width, -1)
    binned = mean(blocks, axis=(2, 4)).astype(stack.dtype)
    if not isinstance(sinogram, xr.DataArray):
        return like(sinogram, binned)

    factors = {"row": rows, "column": columns}
    factors = {dim: factor for dim, factor in factors.items() if factor > 1}
    dims = [dim for dim in DIMS if dim in sinogram.dims]
    labels = sinogram.coords.to_dataset()
    coords = labels.coarsen(
        {dim: factor for dim, factor in factors.items() if dim in labels.dims},
        boundary="trim",
    )
    attrs = dict(sinogram.attrs)
    for size, position, factor in (
        ("cell_width", "center", columns),
        ("cell_height", "center_row", rows),
    ):
        if (value := attribute(sinogram, size)) is not None:
            attrs[size] = value * factor
        if (value := attribute(sinogram, position)) is not None:
            attrs[position] = (value - (factor - 1) / 2) / factor
    # The middle is the default for a cone's source, and dropping rows would move it.
    if attrs.get("beam") == "cone" and "center_row" not in attrs and stack.shape[1] % rows:
        attrs["center_row"] = (stack.shape[1] - rows) / (2 * rows)
    values = binned if np.ndim(sinogram) == 3 else binned[:, 0]
    return xr.DataArray(values, coords.mean().coords, dims, sinogram.name, attrs)  # type: ignore[attr-defined]


def _factor(name: str, value: int, length: int) -> int:
    factor = integer(name, value, minimum=1)
    if factor > length:
        raise ValueError(f"{name} must be at most the sinogram's {length} {name}, got {value}")
    return factor
