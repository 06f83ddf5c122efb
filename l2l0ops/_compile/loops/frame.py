"""The loops over rows and columns that surround the work on one vector of pixels."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from l2l0ops._compile.emit import shuffle, spread
from l2l0ops._compile.loops.lanes import DOUBLE, ELEMENTS, Lanes

INDEX, BYTE = ir.IntType(64), ir.IntType(8)
CACHE_LINE = 64


class Reach(NamedTuple):
    """How far from its own pixel a loop looks: in lines (see :class:`Layout`), and in columns."""

    behind: int = 0
    ahead: int = 0
    left: int = 0
    right: int = 0


class Signature(NamedTuple):
    """What a loop is compiled for, besides its body."""

    reach: Reach
    array_types: tuple[np.dtype[Any], ...]
    number_count: int
    precision: np.dtype[Any]
    lanes: int


class Header(NamedTuple):
    """A loop's arguments are the address of its memory, these, its row shifts, arrays and numbers.

    The memory holds the sums of each row, and then each band's scratch rows: a spare one, and its
    delay lines. ``warm_up`` is the number of rows that it takes to fill those. The start and the
    pitch of the scratch rows are in bytes.
    """

    size: Any
    width: Any
    rows: Any
    bands: Any
    warm_up: Any
    row_flags: Any
    scratch_start: Any
    scratch_pitch: Any
    scratch_rows: Any


class Frame:
    """Writes ``loop(arguments, band)``, which sweeps one band of rows.

    Every argument takes eight bytes. Each row stores its own sums, so that their total does not
    depend on the number of bands.

    Attributes
    ----------
    once, each_row
        Builders for the code that runs at the start, and before each row.
    """

    def __init__(self, signature: Signature) -> None:
        self.signature, self.module = signature, ir.Module()
        prototype = ir.FunctionType(ir.VoidType(), [INDEX.as_pointer(), INDEX])
        self._function = ir.Function(self.module, prototype, "loop")
        self._function.attributes.add("nounwind")
        self._function.attributes.alignstack = (
            CACHE_LINE  # Spilled vectors then cross no cache line.
        )
        self.once, self.each_row = self._builder(), self._builder()
        self._remembered: dict[Hashable, Any] = {}
        self._words_read = 0
        self.scatter_count = 0

        reach, once = signature.reach, self.once
        self._memory = self._next_word()
        self.header = Header(*(self._next_word() for _ in Header._fields))
        scratch = once.add(self._memory, self.header.scratch_start)
        self._scratch = once.and_(scratch, INDEX(-CACHE_LINE))
        self.shifts = {line: self._next_word() for line in range(-reach.behind, reach.ahead + 1)}
        self._addresses = [self._next_word() for _ in signature.array_types]
        self.numbers = [self._next_number() for _ in range(signature.number_count)]

        self._band, rows, bands = self._function.args[1], self.header.rows, self.header.bands
        first = once.sdiv(once.mul(self._band, rows), bands)
        self._stop = once.sdiv(once.mul(once.add(self._band, INDEX(1)), rows), bands)
        self._row = once.alloca(INDEX)
        once.store(once.sub(first, self.header.warm_up), self._row)
        self.row = self.each_row.load(self._row)
        self.owns_row = self.each_row.icmp_signed(">=", self.row, first)

    def remember(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What ``make`` returned when this key was first used."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    def variable(self, key: Hashable, kind: Any) -> Any:
        """A variable that is zero at the start of each row."""

        def make() -> Any:
            pointer = self.once.alloca(kind)
            self.each_row.store(kind(None), pointer)
            return pointer

        return self.remember(key, make)

    def array_row(self, array: int, layer: int, line: int) -> Any:
        """A pointer to the start of a line in one of the arrays."""

        def make() -> Any:
            row, element = self.each_row, ELEMENTS[self.signature.array_types[array]]
            index = row.add(self._row_start(line), row.mul(self.header.size, INDEX(layer)))
            return row.gep(row.inttoptr(self._addresses[array], element.as_pointer()), [index])

        return self.remember(("row", array, layer, line), make)

    def scratch_row(self, index: Any, element: Any) -> Any:
        """A pointer to one of this band's scratch rows."""
        row, header = self.each_row, self.header
        index = row.add(index, row.mul(header.scratch_rows, self._band))
        address = row.add(self._scratch, row.mul(index, header.scratch_pitch))
        return row.inttoptr(address, element.as_pointer())

    def row_length(self, line: int) -> Any:
        """The number of pixels in a line: none outside the image, and maybe few in its last row."""

        def make() -> Any:
            row, header, start = self.each_row, self.header, self._row_start(line)
            left = row.sub(header.size, start)
            length = row.select(row.icmp_signed("<", left, header.width), left, header.width)
            return row.select(row.icmp_unsigned("<", start, header.size), length, INDEX(0))

        return self.remember(("length", line), make)

    def row_flag(self, number: int) -> Any:
        """One of the layout's flags for this row. All are false outside the image."""

        def make() -> Any:
            row, header = self.each_row, self.header
            exists = row.icmp_signed(">", self.row_length(0), INDEX(0))
            if self.signature.reach == Reach():
                return exists
            image_rows = self.once.sdiv(header.size, header.width)
            index = row.add(row.mul(image_rows, INDEX(number)), self.row)
            address = row.add(header.row_flags, row.select(exists, index, INDEX(0)))
            flag = row.load(row.inttoptr(address, BYTE.as_pointer()))
            return row.and_(exists, row.icmp_unsigned("!=", flag, BYTE(0)))

        return self.remember(("flag", number), make)

    def finish(self, visit: Callable[[Any, Any, bool], list[Lanes]]) -> int:
        """Write the loops around ``visit(builder, column, at_edge)``, and count its sums."""
        reach, lanes, row = self.signature.reach, self.signature.lanes, self.each_row
        choose, middle, edge, onward, row_end, end = (self._builder() for _ in range(6))
        starts = {builder: builder.block for builder in (middle, edge, row_end)}
        column = self.variable("column", INDEX)
        for builder in (middle, edge):
            summands = visit(builder, builder.load(column), builder is edge)
            sums = [self._accumulate(index, each) for index, each in enumerate(summands)]
            builder.store(builder.add(builder.load(column), INDEX(lanes)), column)

        # The middle needs no masks, since all that it reads and writes lies inside the image.
        last = row.sub(self.row_length(0), INDEX(lanes + reach.right))
        last = row.select(self.row_flag(0), last, INDEX(-1))
        here = choose.load(column)
        is_middle = choose.and_(
            choose.icmp_signed(">=", here, INDEX(reach.left)), choose.icmp_signed("<=", here, last)
        )
        choose.cbranch(is_middle, starts[middle], starts[edge])
        goes_on = middle.icmp_signed("<=", middle.load(column), last)
        middle.cbranch(goes_on, starts[middle], onward.block)
        edge.branch(onward.block)
        stop = onward.add(self.header.width, INDEX(reach.left if self.scatter_count else 0))
        goes_on = onward.icmp_signed("<", onward.load(column), stop)
        onward.cbranch(goes_on, choose.block, starts[row_end])

        self._store_sums(row_end, sums)
        following = row_end.add(self.row, INDEX(1))
        row_end.store(following, self._row)
        row_end.cbranch(row_end.icmp_signed("<", following, self._stop), row.block, end.block)
        end.ret_void()
        self.once.branch(row.block)
        row.branch(choose.block)
        return len(sums)

    def _row_start(self, line: int) -> Any:
        return self.each_row.mul(self.each_row.add(self.row, self.shifts[line]), self.header.width)

    def _accumulate(self, index: int, summand: Lanes) -> Any:
        builder, total = summand.builder, self.variable(("sum", index), summand.value.type)
        builder.store((summand + Lanes(builder, builder.load(total))).value, total)
        return total

    def _store_sums(self, builder: Any, sums: list[Any]) -> None:
        table = builder.inttoptr(self._memory, ir.DoubleType().as_pointer())
        with builder.if_then(self.owns_row):
            for index, pointer in enumerate(sums):
                total = Lanes(builder, builder.load(pointer)).astype(DOUBLE).value
                while (count := total.type.count) > 1:
                    halves = range(count // 2), range(count // 2, count)
                    total = builder.fadd(*(shuffle(builder, total, total, half) for half in halves))
                place = builder.add(builder.mul(self.header.rows, INDEX(index)), self.row)
                builder.store(builder.extract_element(total, INDEX(0)), builder.gep(table, [place]))

    def _builder(self) -> Any:
        return ir.IRBuilder(self._function.append_basic_block())

    def _next_word(self) -> Any:
        self._words_read += 1
        return self.once.load(self.once.gep(self._function.args[0], [INDEX(self._words_read - 1)]))

    def _next_number(self) -> Any:
        number = self.once.bitcast(self._next_word(), ir.DoubleType())
        number = self.once.fptrunc(number, ELEMENTS[self.signature.precision])
        return spread(self.once, number, self.signature.lanes)
