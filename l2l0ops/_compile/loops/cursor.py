"""What the body of a loop can do at one vector of pixels."""

from collections.abc import Iterable, Mapping
from typing import Any

from llvmlite import ir

from l2l0ops._compile.emit import call_for_vectors, shuffle, spread
from l2l0ops._compile.loops.frame import BYTE, INDEX, Frame
from l2l0ops._compile.loops.lanes import ELEMENTS, Lanes

_WORD = ir.IntType(32)
_PREFETCH_BYTES = 2048


class Cursor:
    """A few neighbouring pixels of one row. Arrays are named by their place in the arguments.

    A body is traced twice: with masks for the edges of the image, and without for the middle.

    Attributes
    ----------
    numbers
        The loop's scalar arguments.
    zero
        Zero in every lane.
    """

    def __init__(self, frame: Frame, builder: Any, column: Any, at_edge: bool) -> None:
        self._frame, self._builder, self._column, self._at_edge = frame, builder, column, at_edge
        self._lanes, self._precision = frame.signature.lanes, frame.signature.precision
        self._vector = ir.VectorType(ELEMENTS[self._precision], self._lanes)
        self.numbers = [Lanes(builder, number) for number in frame.numbers]
        self.zero = Lanes(builder, self._vector(None))
        self._carries = self._scatters = 0
        self._loaded: dict[tuple[int, ...], Lanes] = {}
        self._prefetched: set[tuple[int, ...]] = set()

    def load(self, array: int, layer: int = 0, line: int = 0, column: int = 0) -> Lanes:
        """An array's values at a shift from these pixels, or zero outside the image."""
        key, builder = (array, layer, line, column), self._builder
        if key not in self._loaded:
            start = self._frame.array_row(array, layer, line)
            vector = ir.VectorType(ELEMENTS[self._frame.signature.array_types[array]], self._lanes)
            pointer = self._pointer(start, column, vector)
            if self._at_edge:
                arguments = [pointer, _WORD(4), self._mask(line, column), vector(None)]
                value = call_for_vectors(builder, "masked.load", vector, arguments)
            else:
                value = builder.load(pointer, align=4)
                self._prefetch(pointer, (array, layer, line))
            self._loaded[key] = Lanes(builder, value).astype(self._precision)
        return self._loaded[key]

    def store(self, array: int, value: Lanes) -> None:
        """Overwrite an array at these pixels."""
        self._store(value, array, 0, 0, 0)

    def inside(self, value: Lanes, columns: Iterable[int] = (), flag: int | None = None) -> Lanes:
        """Zero beyond the image, where a shift by ``columns`` leaves it, or a row's flag is off."""
        if not self._at_edge:
            return value
        frame, row = self._frame, self._frame.each_row
        first, *_, last = sorted([0, 0, *columns])
        length = row.sub(frame.row_length(0), INDEX(last - first))
        exists = row.icmp_signed(">", length, INDEX(0))
        if flag is not None:
            exists = row.and_(exists, frame.row_flag(flag))
        return value.masked(self._is_below(first, row.select(exists, length, INDEX(0))))

    def scatter(self, array: int, layer: int, shares: Mapping[tuple[int, int], Lanes]) -> Lanes:
        """Overwrite an array with the sum of what each pixel gives to each (line, column) shift.

        A share waits in a delay line until the last share for its pixel arrives, so each pixel is
        written once, and by one thread. Returns the values that are now complete.
        """
        reach = self._frame.signature.reach
        shares = {(-reach.behind, -reach.left): self.zero, **shares}
        total, lag = self.zero, 0  # The total is for the pixels that are `lag` columns back.
        for line in range(reach.ahead, -reach.behind - 1, -1):
            in_row = {column: share for (at, column), share in shares.items() if at == line}
            if line < reach.ahead:
                in_row[-lag] = in_row.get(-lag, self.zero) + self._from_line_before(total, line)
            lag, first = -min([0, *in_row]), max([0, *in_row])
            total = in_row.get(first, self.zero)
            for column in range(first - 1, -lag - 1, -1):
                total = self._from_column_before(total) + in_row.get(column, self.zero)
        self._frame.scatter_count = self._scatters = self._scatters + 1
        self._store(total, array, layer, -reach.behind, -reach.left)
        return total.masked(self._mask(-reach.behind, -reach.left))

    def _from_column_before(self, value: Lanes) -> Lanes:
        builder, self._carries = self._builder, self._carries + 1
        carry = self._frame.variable(("carry", self._carries), self._vector)
        earlier = builder.load(carry)
        builder.store(value.value, carry)
        order = range(self._lanes - 1, 2 * self._lanes - 1)
        return Lanes(builder, shuffle(builder, earlier, value.value, order))

    def _from_line_before(self, value: Lanes, line: int) -> Lanes:
        """What ``value`` was when the pixels that are now on ``line`` were on the next one."""
        frame, builder = self._frame, self._builder
        header, row = frame.header, frame.each_row

        def ring_row() -> Any:
            # Each pair of neighbouring lines has a ring with as many rows as lie between them.
            length = row.sub(frame.shifts[line + 1], frame.shifts[line])
            first = row.sub(frame.shifts[line], frame.shifts[-frame.signature.reach.behind])
            first = row.add(first, row.mul(header.warm_up, INDEX(self._scatters)))
            index = row.add(first, row.urem(row.add(frame.row, header.warm_up), length))
            return frame.scratch_row(row.add(index, INDEX(1)), self._vector.element)

        start = frame.remember(("ring", self._scatters, line), ring_row)
        pointer = self._pointer(start, 0, self._vector)
        earlier = builder.load(pointer, align=4)
        builder.store(value.value, pointer, align=4)
        return Lanes(builder, earlier)

    def _store(self, value: Lanes, array: int, layer: int, line: int, column: int) -> None:
        frame, builder = self._frame, self._builder
        stored = value.astype(frame.signature.array_types[array]).value
        # While a band warms up, its results belong to another, and go to a spare row.
        spare = frame.scratch_row(INDEX(0), stored.type.element)
        spare = frame.each_row.gep(spare, [INDEX(-column)])
        start = frame.each_row.select(frame.owns_row, frame.array_row(array, layer, line), spare)
        pointer, mask = self._pointer(start, column, stored.type), self._mask(line, column)
        if mask is None:
            builder.store(stored, pointer, align=4)
            self._prefetch(pointer, (array, layer, line))
        else:
            call_for_vectors(
                builder, "masked.store", stored.type, [stored, pointer, _WORD(4), mask]
            )

    def _prefetch(self, pointer: Any, line: tuple[int, ...]) -> None:
        """A long body keeps the processor from looking far enough ahead by itself."""
        if line in self._prefetched:
            return
        self._prefetched.add(line)
        builder, address = self._builder, BYTE.as_pointer()
        prototype = ir.FunctionType(ir.VoidType(), [address, _WORD, _WORD, _WORD])
        name = "llvm.prefetch.p0"
        prefetch = builder.module.globals.get(name) or ir.Function(builder.module, prototype, name)
        ahead = builder.gep(builder.bitcast(pointer, address), [INDEX(_PREFETCH_BYTES)])
        builder.call(prefetch, [ahead, _WORD(0), _WORD(3), _WORD(1)])  # Read, keep, data.

    def _pointer(self, row_start: Any, column: int, vector: Any) -> Any:
        element = self._builder.gep(self._builder.gep(row_start, [self._column]), [INDEX(column)])
        return self._builder.bitcast(element, vector.as_pointer())

    def _mask(self, line: int, column: int) -> Any:
        """Which of these pixels are in the image after a shift; None in the middle."""
        return self._is_below(column, self._frame.row_length(line)) if self._at_edge else None

    def _is_below(self, column: int, length: Any) -> Any:
        """Whether each pixel's column, plus ``column``, lies in ``range(length)``."""
        builder, word = self._builder, ir.IntType(8 * self._precision.itemsize)
        here, length = (
            spread(builder, builder.trunc(each, word), self._lanes)
            for each in (self._column, length)
        )
        columns = builder.add(here, here.type(list(range(column, column + self._lanes))))
        return builder.icmp_unsigned("<", columns, length)
