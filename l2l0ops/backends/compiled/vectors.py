"""Long-vector arithmetic: one pass, sums in double precision, and no BLAS threads."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from l2l0ops._arrays import Array
from l2l0ops._compile.loops import Cursor, Lanes, Runner, flat_layout
from l2l0ops.backends.arrays import suits_single
from l2l0ops.objective.backend import Formula

_PAGE = 4096
_STAGGER = 11 * 64
_DOUBLE = np.dtype(np.float64)


def aligned_zeros(count: int, length: int, dtype: DTypeLike) -> Array:
    """``count`` vectors as the rows of one array. Each is contiguous, and starts a cache line.

    Vectors that start at the same place in a page compete for the same places in the cache, which
    halves the speed when sides are powers of two. So they are staggered, also between counts.
    """
    size = length * np.dtype(dtype).itemsize
    pitch = size + -size % _PAGE + _STAGGER
    raw = np.zeros(count * pitch + _PAGE, np.uint8)
    start = (count * _STAGGER - raw.ctypes.data) % _PAGE
    return raw[start : start + count * pitch].reshape(count, pitch)[:, :size].view(dtype)


def dot(a: Array, b: Array) -> float:
    """The real inner product of two flat vectors of one type."""
    pair = [_as_real(np.ascontiguousarray(each)) for each in (a, b)]
    size = pair[0].size
    return Runner()(_product, None, flat_layout(size), pair, [], _DOUBLE, size // 8)[0]


def combine(factors: Sequence[float], vectors: Sequence[Array], out: Array) -> Array:
    """Store Σ factors[i]·vectors[i] in ``out``."""
    _combine(Runner(), _overwrite, [*map(np.ascontiguousarray, vectors), out], factors)
    return out


def pointwise(
    formula: Formula, operands: Sequence[Array | float], outs: Sequence[Array]
) -> list[float]:
    """Store the vectors of ``formula(*operands)`` in ``outs``, and return its dot products."""
    is_number = tuple(isinstance(operand, float) for operand in operands)
    numbers = [operand for operand in operands if isinstance(operand, float)]
    arrays = [*(operand for operand in operands if not isinstance(operand, float)), *outs]
    size = arrays[0].size
    layout = flat_layout(size)
    return Runner()(_formula, (formula, is_number), layout, arrays, numbers, _DOUBLE, size // 4)


class AlignedSlots:
    """Vectors in one block of memory. A slot is the same object each time, as a `Runner` likes."""

    def __init__(self, count: int, length: int, dtype: DTypeLike) -> None:
        self._hold(aligned_zeros(count, length, dtype))

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, slot: int) -> Array:
        return self._rows[slot]

    def __setitem__(self, slot: int, values: Array) -> None:
        if values is not self._rows[slot]:
            self._rows[slot][:] = values

    def reserve(self, count: int) -> None:
        if count > len(self._rows):
            grown = aligned_zeros(count, self._block.shape[1], self._block.dtype)
            grown[: len(self._rows)] = self._block
            self._hold(grown)

    def take_step(
        self, point: Array, active: Sequence[int], sizes: Sequence[float], slot: int
    ) -> Array:
        sources = [self._rows[each] for each in active]
        _combine(self._runner, _step, [*sources, self._rows[slot], point], sizes)
        return point

    def on_host(self) -> Array:
        return self._block

    def _hold(self, block: Array) -> None:
        self._block = block
        self._rows = list(block)
        self._runner = Runner()


def _combine(
    run: Runner,
    body: Callable[[Cursor, None], list[Lanes]],
    arrays: list[Array],
    factors: Sequence[float],
) -> None:
    arrays = [_as_real(array) for array in arrays]
    first = arrays[0]
    precision = first.dtype if suits_single(factors) else _DOUBLE
    run(body, None, flat_layout(first.size), arrays, factors, precision, first.nbytes // 32)


def _as_real(array: Array) -> Array:
    return array.view(array.real.dtype) if array.dtype.kind == "c" else array


def _product(at: Cursor, _: None) -> list[Lanes]:
    return [at.load(0) * at.load(1)]


def _overwrite(at: Cursor, _: None) -> list[Lanes]:
    at.store(len(at.numbers), _combination(at))
    return []


def _step(at: Cursor, _: None) -> list[Lanes]:
    slot = len(at.numbers)
    point = slot + 1
    step = _combination(at)
    moved = at.load(point) + step
    at.store(slot, step)
    at.store(point, moved)
    return []


def _combination(at: Cursor) -> Lanes:
    return sum((factor * at.load(array) for array, factor in enumerate(at.numbers)), at.zero)


def _formula(at: Cursor, structure: tuple[Callable[..., tuple], tuple[bool, ...]]) -> list[Lanes]:
    formula, is_number = structure
    first_out = is_number.count(False)
    numbers = iter(at.numbers)
    arrays = iter(range(first_out))
    results, pairs = formula(*(next(numbers) if n else at.load(next(arrays)) for n in is_number))
    for out, result in enumerate(results, start=first_out):
        at.store(out, result)
    return [at.inside(a.times(b)) for a, b in pairs]
