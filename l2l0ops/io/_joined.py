"""Stacks of frames, end to end."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._errors import ContentError
from l2l0ops.io._lazy import Stored


def joined(stacks: Sequence[Stored]) -> Stored:
    """Return the stacks as one, still unread."""
    shapes = [stack.shape for stack in stacks]
    if len({shape[1:] for shape in shapes}) > 1 or len(shapes[0]) != 3:
        raise ContentError(f"has runs of frames of shapes {shapes}; move the odd ones away")
    shape = (sum(shape[0] for shape in shapes), *shapes[0][1:])
    return _Joined(tuple(stacks), shape, np.result_type(*(stack.dtype for stack in stacks)))


@dataclasses.dataclass(frozen=True)
class _Joined:
    stacks: tuple[Stored, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def files(self) -> list[Path]:
        return [file for stack in self.stacks for file in getattr(stack, "files", ())]

    @property
    def compressed_block(self) -> tuple[int, ...] | None:
        return getattr(self.stacks[0], "compressed_block", None)

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        places = [(stack, n) for stack in self.stacks for n in range(stack.shape[0])]
        frames = [stack[(slice(n, n + 1), *key[1:])] for stack, n in places[key[0]]]
        return np.concatenate(frames, dtype=self.dtype)
