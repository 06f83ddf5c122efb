"""Adds values into bins on any device. The array API can gather, but it cannot scatter."""

import numpy as np

from l2l0ops._arrays import Array, Device, dtype_of, reshaped


class Gathering:
    """Sums the rows of an array by their ``bins``, of which there are ``count``.

    Bins of like size share a table of their members, so that one large bin wastes no memory.
    """

    def __init__(self, bins: Array, count: int, device: Device) -> None:
        self._device = device
        sizes = np.bincount(bins, minlength=count)
        starts = np.cumsum(sizes) - sizes
        by_bin = np.append(np.argsort(bins, kind="stable"), len(bins))  # The last is a zero.
        widths = 2 ** np.ceil(np.log2(np.maximum(sizes, 1))).astype(int)
        self._tables = []
        for width in np.unique(widths).tolist():
            chosen = widths == width
            places = np.arange(width)
            members = np.where(places < sizes[chosen, None], starts[chosen, None] + places, -1)
            self._tables.append((device.put(by_bin[members].ravel()), width))
        self._order = device.put(np.argsort(np.argsort(widths, kind="stable")))

    def sums(self, values: Array) -> Array:
        xp = self._device.xp
        rest = tuple(values.shape[1:])
        padded = xp.concat([values, self._device.zeros((1, *rest), dtype_of(values))])
        sums = [
            xp.sum(reshaped(xp.take(padded, table, axis=0), (-1, width, *rest)), axis=1)
            for table, width in self._tables
        ]
        return xp.take(xp.concat(sums), self._order, axis=0)
