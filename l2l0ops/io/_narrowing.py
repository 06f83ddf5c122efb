"""Fit values into the few types that a format has."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._errors import ContentError


def narrowed(values: NDArray[Any], types: tuple[str, ...], format_name: str) -> NDArray[Any]:
    """Return ``values`` in one of ``types``, with no loss beyond float32's rounding."""
    if values.dtype.name in types:
        return np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    if values.dtype.kind in "biu":
        low = int(values.min())
        high = int(values.max())
        ranges = {"uint8": (0, 255), "uint16": (0, 65535), "float32": (-(2**24), 2**24)}
        for dtype, (least, most) in ranges.items():
            if dtype in types and least <= low and high <= most:
                return values.astype(dtype, order="C")
    else:
        largest = np.max(np.abs(values), where=np.isfinite(values), initial=0)
        if largest == 0 or 1e-30 < largest < 3e38:
            return values.astype(np.float32, order="C")
    raise ContentError(f"its values do not fit in {format_name}'s float32; write .nc or .npy")
