"""Runs a loop over an image, on one thread or on Numba's."""

import ctypes
import struct
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from l2l0ops._compile.jit import Kernel, thread_count
from l2l0ops._compile.loops.frame import CACHE_LINE, INDEX, Header, Reach
from l2l0ops._compile.loops.machine import Body, Loop, compiled

_FLAT_WIDTH = 2048


class Layout(NamedTuple):
    """How flat arrays are cut into layers and rows.

    Attributes
    ----------
    size, width
        The pixels in a layer, and in a row. Without a reach, the last row may be short.
    reach, row_shifts
        A *line* is a row at one of the sorted ``row_shifts`` from the current one, which is line 0.
    row_flags
        Booleans as (flag, row), needed with a reach. Flag 0 says that all the others are on, and
        that every line is in the image.
    """

    size: int
    width: int
    reach: Reach = Reach()
    row_shifts: tuple[int, ...] = (0,)
    row_flags: bytes = b""


@lru_cache(maxsize=64)
def flat_layout(size: int) -> Layout:
    """Rows for work that looks at no neighbours."""
    return Layout(size, max(min(size, _FLAT_WIDTH), 1))


class Runner:
    """Runs loops, for one thread at a time.

    It keeps the arrays of its last call, and so repeats a call on the same ones with little work.
    That counts even on large images, because each loop evicts the interpreter from the cache.
    """

    def __init__(self) -> None:
        self._last: tuple[Any, ...] = ()

    def __call__(
        self,
        body: Body,
        structure: Hashable,
        layout: Layout,
        arrays: Sequence[NDArray[Any]],
        numbers: Sequence[float],
        precision: np.dtype[Any],
        work: int,
        wide: bool = False,
    ) -> list[float]:
        """Apply ``body(cursor, structure)`` to every pixel, and total each value that it returns.

        Arithmetic has the type ``precision``, and the totals over rows are double. ``work`` is as
        for :class:`Kernel`. ``wide`` takes 64 bytes at a time even with narrower registers, which
        keeps the processor busy when each step of the body waits for the one before.
        """
        threads, count = thread_count(work), len(numbers)
        call = (body, structure, layout, count, precision, wide, threads, *map(id, arrays))
        if call != self._last:
            signature = tuple([array.dtype for array in arrays]), count, precision, wide
            self._last = ()
            self._prepare(
                _schedule(body, structure, layout, signature, threads), layout, arrays, count
            )
            self._last = call
        loop, bands = self._schedule.loop, self._schedule.header.bands
        self._pack_numbers(self._arguments, self._numbers_start, *numbers)
        if bands == 1:
            loop.call(self._address, 0)
        else:
            _run_bands(loop.address, self._address, bands, work=work)
        # Unlike `sum`, this leaves NaN to the caller.
        return np.einsum("ij->i", self._sums).tolist() if loop.sum_count else []

    def _prepare(
        self, schedule: "_Schedule", layout: Layout, arrays: Sequence[NDArray[Any]], count: int
    ) -> None:
        memory, rows = np.empty(schedule.memory_size), schedule.header.rows
        words = [_address(memory, 0), *schedule.header, *layout.row_shifts]
        words += [_address(array, layout.size) for array in arrays]
        # Holding the arrays keeps their addresses valid, and their ids their own.
        self._schedule, self._held = schedule, (memory, *arrays)
        self._sums = memory[: schedule.loop.sum_count * rows].reshape(-1, rows)
        self._arguments: Any = np.array(words + [0] * count, np.int64)
        self._address, self._numbers_start = _address(self._arguments, 0), 8 * len(words)
        self._pack_numbers = struct.Struct(f"{count}d").pack_into

    def __reduce__(self) -> Any:
        raise TypeError("a solver cannot be copied during a run: save a checkpoint instead")


class _Schedule(NamedTuple):
    loop: Loop
    header: Header
    memory_size: int
    row_flags: bytes  # The header points into these, so they must live as long.


@lru_cache(maxsize=64)
def _schedule(
    body: Body,
    structure: Hashable,
    layout: Layout,
    signature: tuple[Any, ...],
    threads: int,
) -> _Schedule:
    size, width, reach, shifts, flags = layout
    loop, (types, _, precision, _) = compiled(body, structure, reach, *signature), signature
    rows, warm_up = max(-(-size // width), 1), 0
    if loop.scatter_count:  # Results come late, and a band must first fill its delay lines.
        rows, warm_up = rows - shifts[0], shifts[-1] - shifts[0]
    bands = min(threads, max(rows // (warm_up + 1), 1))
    scratch_start = 8 * loop.sum_count * rows + CACHE_LINE
    scratch_rows = 1 + warm_up * loop.scatter_count if warm_up else 0
    itemsize = max(each.itemsize for each in (precision, *types))
    pitch = CACHE_LINE * ((width + reach.left) * itemsize // CACHE_LINE + 1)
    row_flags = np.frombuffer(flags, bool).ctypes.data
    header = Header(
        size, width, rows, bands, warm_up, row_flags, scratch_start, pitch, scratch_rows
    )
    return _Schedule(loop, header, (scratch_start + bands * scratch_rows * pitch) // 8, flags)


def _address(array: NDArray[Any], least_size: int) -> int:
    flags = array.flags
    if array.size < least_size or not flags.c_contiguous:
        raise ValueError(f"expected {least_size} contiguous values, got shape {array.shape}")
    if flags.writeable and array.size:  # The same address, in a third of the time.
        return ctypes.addressof(ctypes.c_char.from_buffer(cast(Any, array)))
    return array.ctypes.data


@intrinsic
def _call(typing: Any, address: Any, arguments: Any, band: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        words = builder.inttoptr(values[1], INDEX.as_pointer())
        prototype = ir.FunctionType(ir.VoidType(), [words.type, INDEX])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), [words, values[2]])

    return numba.void(numba.int64, numba.int64, numba.int64), lower


@Kernel
def _run_bands(address: int, arguments: int, bands: int) -> None:
    for band in numba.prange(bands):
        _call(address, arguments, band)
