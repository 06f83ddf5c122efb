"""Moves slices between blocks that lie one after the other along their third axis from the end."""

from collections.abc import Sequence

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.backends.scattered import Block, later


def pieces(blocks: Sequence[Block], held: Sequence[range], wanted: range) -> list[Block]:
    """What the blocks hold of the ``wanted`` slices. Each is cut where it lies, so little moves."""
    return [
        block if both == own else later(cut, block, own, both)
        for block, own in zip(blocks, held, strict=True)
        if (both := common(own, wanted))
    ]


def joined(*parts: Array) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-3)


def cut(values: Array, held: range, wanted: range) -> Array:
    """A copy, which does not keep the rest in memory."""
    return values[..., wanted.start - held.start : wanted.stop - held.start, :, :].copy()


def common(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def runs(length: int, size: int) -> list[range]:
    """``range(length)`` in runs of at most ``size``."""
    return [range(length)[first : first + size] for first in range(0, length, size)]
