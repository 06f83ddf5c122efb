"""An array whose planes lie in one file each."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._errors import ContentError, reading
from l2l0ops.io._lazy import Stored, shape_of_part

#: Opens the frames of one file. It must be a module's own function, to be pickled.
FrameReader = Callable[[Path], Stored]


def stack_files(
    files: Sequence[Path], reader: FrameReader, leading: tuple[int, ...] | None = None
) -> Stored:
    """Stack the files, along one axis or along several of the lengths ``leading``."""
    with reading(files[0]):
        frame = reader(files[0])
    if len(frame.shape) != 2:
        raise ContentError(f"{files[0].name} is a stack of shape {frame.shape}; name one such file")
    shape = (*(leading or [len(files)]), *frame.shape)
    assert math.prod(shape[:-2]) == len(files)
    # A reader that gives an array has decoded the whole frame.
    block = (
        frame.shape if isinstance(frame, np.ndarray) else getattr(frame, "compressed_block", None)
    )
    block = block and (1,) * (len(shape) - 2) + block
    return _FileStack(tuple(files), reader, shape, frame.dtype, block)


@dataclasses.dataclass(frozen=True)
class _FileStack:
    files: tuple[Path, ...]
    reader: FrameReader
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    compressed_block: tuple[int, ...] | None

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        values = np.empty(shape_of_part(self.shape, key), self.dtype)
        numbers = np.arange(len(self.files)).reshape(self.shape[:-2])[key[:-2]]
        for place, number in np.ndenumerate(numbers):
            with reading(self.files[number]):
                frame = self.reader(self.files[number])
                if (frame.shape, frame.dtype.name) != (self.shape[-2:], self.dtype.name):
                    raise ContentError(
                        f"is {frame.dtype.name} of shape {frame.shape}, but {self.files[0].name} "
                        f"is {self.dtype.name} of shape {self.shape[-2:]}; "
                        "move it out of the folder, or use a pattern"
                    )
                values[place] = frame[key[-2:]]
        return values
