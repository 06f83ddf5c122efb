"""Long-vector arithmetic: one pass, sums in double precision, and no BLAS threads."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from l2l0ops._compile.loops import Cursor, Lanes, Runner, flat_layout

_PAGE, _STAGGER = 4096, 11 * 64
_DOUBLE = np.dtype(np.float64)


def aligned_zeros(count: int, length: int, dtype: DTypeLike) -> NDArray[Any]:
    """``count`` vectors as the rows of one array. Each is contiguous, and starts a cache line.

    Vectors that start at the same place in a page compete for the same places in the cache, which
    halves the speed when sides are powers of two. So they are staggered, also between counts.
    """
    size = length * np.dtype(dtype).itemsize
    pitch = size + -size % _PAGE + _STAGGER
    raw = np.zeros(count * pitch + _PAGE, np.uint8)
    start = (count * _STAGGER - raw.ctypes.data) % _PAGE
    return raw[start : start + count * pitch].reshape(count, pitch)[:, :size].view(dtype)


def inner(a: NDArray[Any], b: NDArray[Any]) -> float:
    """The real inner product of two flat vectors of one type."""
    a, b = _as_real(np.ascontiguousarray(a)), _as_real(np.ascontiguousarray(b))
    return Runner()(_product, None, flat_layout(a.size), [a, b], [], _DOUBLE, a.size // 8)[0]


def add_multiple(
    target: NDArray[Any], factor: float, source: NDArray[Any], keep: float = 1.0
) -> None:
    """target ← keep·target + factor·source."""
    _combine(Runner(), _overwrite, [target, np.ascontiguousarray(source)], [keep, factor])


class Slots:
    """A few vectors of one length. A slot is the same object each time, which a `Runner` notices.

    Attributes
    ----------
    array
        All of them, as rows.
    """

    def __init__(self, count: int, length: int, dtype: DTypeLike) -> None:
        self.array = aligned_zeros(count, length, dtype)
        self._rows, self._runner = list(self.array), Runner()

    def __getitem__(self, slot: int) -> NDArray[Any]:
        return self._rows[slot]

    def reserve(self, count: int) -> None:
        if count > len(self._rows):
            grown = aligned_zeros(count, self.array.shape[1], self.array.dtype)
            grown[: len(self._rows)] = self.array
            self.array, self._rows, self._runner = grown, list(grown), Runner()

    def take_step(
        self, point: NDArray[Any], active: NDArray[Any], sizes: NDArray[Any], slot: int
    ) -> None:
        """Store Σ sizes[i]·self[active[i]] in ``slot``, and add it to ``point``."""
        sources = [self._rows[each] for each in active.tolist()]
        _combine(self._runner, _step, [*sources, self._rows[slot], point], sizes.tolist())


def _combine(run: Runner, body: Any, arrays: list[NDArray[Any]], factors: list[float]) -> None:
    arrays = [_as_real(array) for array in arrays]
    first = arrays[0]
    suits_single = all(1e-30 < abs(factor) < 1e30 for factor in factors if factor)
    precision = first.dtype if suits_single else _DOUBLE
    run(body, None, flat_layout(first.size), arrays, factors, precision, first.nbytes // 32)


def _as_real(array: NDArray[Any]) -> NDArray[Any]:
    return array.view(array.real.dtype) if array.dtype.kind == "c" else array


def _product(at: Cursor, _: None) -> list[Lanes]:
    return [at.load(0) * at.load(1)]


def _overwrite(at: Cursor, _: None) -> list[Lanes]:
    at.store(0, _combination(at))
    return []


def _step(at: Cursor, _: None) -> list[Lanes]:
    step, slot, point = _combination(at), len(at.numbers), len(at.numbers) + 1
    moved = at.load(point) + step
    at.store(slot, step)
    at.store(point, moved)
    return []


def _combination(at: Cursor) -> Lanes:
    return sum((factor * at.load(array) for array, factor in enumerate(at.numbers)), at.zero)
