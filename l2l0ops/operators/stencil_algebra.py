"""Works out which shifted copies of an image an operator adds up, from its description.

The input is seen as a few *layers* of one image shape, such as colours or the components of a
field, and so is the output. Each layer of the output is a *row*: a sum of pieces. Rows stay rows
under scales, diagonals, sums, chains, stacks and adjoints.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.operators import nodes
from l2l0ops.operators.stencil import Stencil

Shift = tuple[int, ...]

# A longer row takes too long to compile, and too many registers to run well.
_MOST_TAPS = 48


class NotAStencil(Exception):
    """The message says why, to follow the name of a term."""


class Tap(NamedTuple):
    layer: int
    shift: Shift
    coefficient: float


class Gain(NamedTuple):
    """One layer of an array of factors, read at a shift from the output's pixel."""

    array: int
    layer: int
    shift: Shift


class Piece(NamedTuple):
    """The product of ``gains`` and the sum of ``taps``.

    It is zero at a pixel unless that stays in the image when shifted by ``first`` and by ``last``.
    """

    first: Shift
    last: Shift
    gains: tuple[Gain, ...]
    taps: tuple[Tap, ...]


Row = tuple[Piece, ...]


def require_stencil(node: nodes.Node) -> None:
    """Raise if the operator has a part that is no stencil on any image."""
    for each in node.walk():
        if isinstance(each, nodes.Opaque):
            raise NotAStencil(f"{type(each.Op).__name__.strip('_')} is not a finite difference")
        is_complex = isinstance(each, nodes.Diagonal) and np.iscomplexobj(each.values)
        if is_complex or isinstance(each, nodes.RealPart):
            raise NotAStencil("its operator is complex")


def is_stencil(node: nodes.Node) -> bool:
    """Whether each result depends on a few neighbouring pixels only."""
    opaque = (each for each in node.walk() if isinstance(each, nodes.Opaque))
    return all(isinstance(each, nodes.Bank) for each in opaque)


class StencilReader:
    """Reads operators on layers of the shape ``image``.

    Attributes
    ----------
    arrays
        The diagonals that gains refer to. Each broadcasts to its operator's shape.
    """

    def __init__(self, image: tuple[int, ...], most_layers: int) -> None:
        self.image = image
        self.arrays: list[Array] = []
        self._most_layers = most_layers
        self._here = (0,) * len(image)

    def layers(self, size: int) -> int:
        count, rest = divmod(size, prod(self.image))
        if rest:
            raise NotAStencil("its operator changes the shape of the image")
        if count > self._most_layers:
            raise NotAStencil("it couples too many channels")
        return count

    def rows(self, node: nodes.Node) -> list[Row]:
        inputs = self.layers(node.columns)
        outputs = self.layers(node.rows)
        match node:
            case nodes.Zero():
                return [()] * outputs
            case nodes.Diagonal():
                return self._diagonal(node, inputs)
            case nodes.Stencils():
                stencils = tuple(tuple(each.items()) for each in node.stencils)
                return list(_stencil_rows(stencils, node.dims, self.image))
            case nodes.Selection():
                return self._selection(node)
            case nodes.Adjoint():
                return self._transposed(self.rows(node.members[0]), outputs)
            case nodes.Stack():
                return [row for member in node.members for row in self.rows(member)]
            case nodes.Sum():
                return self.summed([self.rows(member) for member in node.members])
            case nodes.BlockDiagonal():
                return self._blocks(node)
            case nodes.Chain():
                return self._chain(node)
        raise NotAStencil("its operator is not a finite difference")

    def summed(self, terms: list[list[Row]]) -> list[Row]:
        return [self._merged(sum(rows, ())) for rows in zip(*terms, strict=True)]

    def _copy(self, layer: int, factor: float = 1.0, gains: tuple[Gain, ...] = ()) -> Row:
        return self._merged(
            [Piece(self._here, self._here, gains, (Tap(layer, self._here, factor),))]
        )

    def _diagonal(self, node: nodes.Diagonal, layers: int) -> list[Row]:
        if np.iscomplexobj(node.values):
            raise NotAStencil("its operator is complex")
        if not isinstance(node.values, np.ndarray):
            return [self._copy(layer, node.values.real) for layer in range(layers)]
        self.arrays.append(np.broadcast_to(node.values, node.dims))
        array = len(self.arrays) - 1
        return [self._copy(k, gains=(Gain(array, k, self._here),)) for k in range(layers)]

    def _leading(self, dims: tuple[int, ...]) -> tuple[int, ...]:
        count = len(dims) - len(self.image)
        if count < 0 or dims[count:] != self.image:
            raise NotAStencil("its operator sees the image in another shape than other terms do")
        return dims[:count]

    def stencil(self, stencil: Stencil, dims: tuple[int, ...]) -> Iterator[Row]:
        """The rows of one stencil on an array of ``dims``."""
        leading = self._leading(dims)
        split = len(leading)
        layers = {place: layer for layer, place in enumerate(np.ndindex(leading))}
        first = _least([self._here, *(shift[split:] for shift in stencil)])
        last = _most([self._here, *(shift[split:] for shift in stencil)])
        for place in layers:
            taps = [
                Tap(layers.get(_added(place, shift[:split]), -1), shift[split:], coefficient)
                for shift, coefficient in stencil.items()
            ]
            is_inside = all(tap.layer >= 0 for tap in taps)
            yield self._merged([Piece(first, last, (), tuple(taps))] if is_inside else [])

    def _selection(self, node: nodes.Selection) -> list[Row]:
        leading = self._leading(node.dims)
        for index, length in zip(node.index[len(leading) :], self.image, strict=True):
            if not isinstance(index, slice) or index != slice(0, length):
                raise NotAStencil("its operator picks or pads pixels")
        layers = np.arange(prod(leading)).reshape(leading)
        for axis, index in enumerate(node.index[: len(leading)]):
            layers = layers[(*[slice(None)] * axis, index)]
        return [self._copy(layer) for layer in layers.ravel().tolist()]

    def _blocks(self, node: nodes.BlockDiagonal) -> list[Row]:
        rows: list[Row] = []
        start = 0
        for member in node.members:
            rows += starting_at(start, self.rows(member))
            start += self.layers(member.columns)
        return rows

    def _chain(self, node: nodes.Chain) -> list[Row]:
        rows = self.rows(node.members[0])
        for member in node.members[1:]:
            inner = self.rows(member)
            rows = [self._merged(_substituted(row, inner)) for row in rows]
        return rows

    def _transposed(self, rows: list[Row], layers: int) -> list[Row]:
        pieces: list[list[Piece]] = [[] for _ in range(layers)]
        for layer, row in enumerate(rows):
            for piece in row:
                for target, shift, coefficient in piece.taps:
                    alone = piece._replace(taps=(Tap(layer, self._here, coefficient),))
                    pieces[target].append(_shifted(alone, tuple(-each for each in shift)))
        return [self._merged(row) for row in pieces]

    def _merged(self, pieces: Iterable[Piece]) -> Row:
        """The same sum with like taps added up, and without whatever is always zero."""
        sums: dict[tuple, dict[tuple[int, Shift], float]] = defaultdict(lambda: defaultdict(float))
        for first, last, gains, taps in pieces:
            if all(b - a < length for a, b, length in zip(first, last, self.image, strict=True)):
                for layer, shift, coefficient in taps:
                    sums[first, last, gains][layer, shift] += coefficient
        row = [
            Piece(*key, tuple(Tap(*place, total) for place, total in taps.items() if total))  # type: ignore[call-arg]
            for key, taps in sums.items()
        ]
        if sum(len(piece.taps) for piece in row) > _MOST_TAPS:
            raise NotAStencil("its operator mixes too many pixels")
        return tuple(piece for piece in row if piece.taps)


@lru_cache(maxsize=64)  # A search for parameters reads the same few again and again.
def _stencil_rows(
    stencils: tuple[tuple[tuple[Shift, float], ...], ...], dims: Shift, image: Shift
) -> tuple[Row, ...]:
    reader = StencilReader(image, 0)
    return tuple(row for each in stencils for row in reader.stencil(dict(each), dims))


def starting_at(start: int, rows: list[Row]) -> list[Row]:
    """The same rows for an input that has ``start`` other layers in front."""
    if not start:
        return rows

    def moved(piece: Piece) -> Piece:
        return piece._replace(
            taps=tuple(tap._replace(layer=tap.layer + start) for tap in piece.taps)
        )

    return [tuple(map(moved, row)) for row in rows]


def _substituted(row: Row, inner: list[Row]) -> Iterator[Piece]:
    """The pieces of ``row``, when each layer of its input is a row of ``inner``."""
    for outer in row:
        for layer, shift, factor in outer.taps:
            for piece in inner[layer]:
                first, last, gains, taps = _shifted(piece, shift)
                yield Piece(
                    _least([outer.first, first]),
                    _most([outer.last, last]),
                    tuple(sorted(outer.gains + gains)),
                    tuple(tap._replace(coefficient=factor * tap.coefficient) for tap in taps),
                )


def _shifted(piece: Piece, by: Shift) -> Piece:
    """The piece's value at a shift from the pixel."""
    if not any(by):
        return piece
    return Piece(
        _added(piece.first, by),
        _added(piece.last, by),
        tuple(gain._replace(shift=_added(gain.shift, by)) for gain in piece.gains),
        tuple(tap._replace(shift=_added(tap.shift, by)) for tap in piece.taps),
    )


def _added(first: Shift, second: Shift) -> Shift:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def _least(shifts: list[Shift]) -> Shift:
    return tuple(map(min, zip(*shifts, strict=True)))


def _most(shifts: list[Shift]) -> Shift:
    return tuple(map(max, zip(*shifts, strict=True)))
