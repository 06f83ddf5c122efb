"""Arranges stock terms in the form that the fused kernels are compiled from.

The image is seen as (layer, line, column). Columns are its last axis, and lines all the others.

A *component* is one piece of a stencil, such as one finite difference. A *residual* is a sum of
components, less y. A *group* is the residuals whose norm goes into one or more *penalties*.
None of these holds data, a size, a δ, a scale or a weight, so changing those compiles nothing.
"""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import numpy as np

from l2l0ops._compile.loops import Layout, Reach, flat_layout
from l2l0ops.functions.elementary import Numbers
from l2l0ops.functions.formulas import quadratic
from l2l0ops.operators.stencil import interior
from l2l0ops.operators.stencil_algebra import Piece, Shift

_Formula = Callable[..., tuple[Numbers, ...]]


class Place(NamedTuple):
    """Where a parameter is: among the arrays, or among the numbers."""

    position: int
    is_field: bool


class Scaled(NamedTuple):
    """A piece, times the number at the place ``scale``, if any."""

    piece: Piece
    scale: int | None


class Form(NamedTuple):
    """An entry without its numbers. ``mu`` is a place among those, and ``y`` among the arrays."""

    rows: tuple[tuple[Scaled, ...], ...]
    groups: tuple[tuple[int, ...], ...]
    formula: _Formula
    is_signed: bool
    parameters: tuple[Place, ...]
    weight: Place
    mu: int | None
    y: int | None


class Field(NamedTuple):
    """One layer of an array, at a shift from the pixel."""

    array: int
    layer: int
    line: int = 0
    column: int = 0


class Offset(NamedTuple):
    """One scaled, shifted copy of a layer of the image."""

    layer: int
    line: int
    column: int
    coefficient: float


class Component(NamedTuple):
    """It is zero on lines whose ``flag`` is off, and where a shift by ``columns`` leaves a line."""

    taps: tuple[Offset, ...]
    gains: tuple[Field, ...]
    scale: int | None
    flag: int
    columns: tuple[int, int]


Components = tuple[Component, ...]


class Residual(NamedTuple):
    components: Components
    y: Field | None


class Penalty(NamedTuple):
    """Its weight and each parameter is a field, or the place of a number."""

    entry: int
    formula: _Formula
    parameters: tuple[Field | int, ...]
    weight: Field | int
    mu: int | None


class Group(NamedTuple):
    """One that ``is_signed`` has a single residual, which its formulas take as it is."""

    residuals: tuple[Residual, ...]
    is_signed: bool
    penalties: tuple[Penalty, ...]

    @property
    def is_worth_keeping(self) -> bool:
        """Whether its curvature is ψ′(t)/t, and takes some work to find."""
        if self.is_signed or any(penalty.mu is not None for penalty in self.penalties):
            return False
        return any(penalty.formula is not quadratic for penalty in self.penalties)


class Arrangement:
    """Forms as groups. Those that act on the same residuals share a group, and so its work."""

    def __init__(self, forms: tuple[Form, ...], image: tuple[int, ...]) -> None:
        self._image = image
        pieces = [scaled.piece for form in forms for row in form.rows for scaled in row]
        self._margins = list(dict.fromkeys(_margins(piece) for piece in pieces))
        self.layout = self._layout(pieces)
        self._penalties: dict[tuple[tuple[Residual, ...], bool], list[Penalty]] = {}
        for number, form in enumerate(forms):
            self._add(number, form)
        self.groups = tuple(Group(*key, tuple(each)) for key, each in self._penalties.items())

    def _layout(self, pieces: list[Piece]) -> Layout:
        size = prod(self._image)
        shifts = [(0,) * len(self._image)]
        shifts += [tap.shift for piece in pieces for tap in piece.taps]
        shifts += [gain.shift for piece in pieces for gain in piece.gains]
        extents = [*shifts, *(end for piece in pieces for end in (piece.first, piece.last))]
        if not np.any(extents):
            return flat_layout(size)
        lines = tuple(sorted({self._line_shift(shift) for shift in shifts}))
        behind = lines.index(0)
        columns = [shift[-1] for shift in extents]
        reach = Reach(behind, len(lines) - 1 - behind, -min(columns), max(columns))
        flags = np.zeros((1 + len(self._margins), *self._image[:-1]), bool)
        for flag, margins in enumerate(self._margins, start=1):
            flags[flag, ...][interior(dict.fromkeys(margins, 1.0), self._image[:-1])] = True
        flags[0] = flags[1:].all(axis=0)
        return Layout(size, self._image[-1], reach, lines, flags.tobytes())

    def _add(self, number: int, form: Form) -> None:
        for summand, rows in enumerate(form.groups):
            residuals = tuple(
                Residual(
                    tuple(map(self._component, form.rows[row])),
                    None if form.y is None else Field(form.y, row),
                )
                for row in rows
            )
            weight, *parameters = (
                Field(place.position, summand) if place.is_field else place.position
                for place in (form.weight, *form.parameters)
            )
            penalty = Penalty(number, form.formula, tuple(parameters), weight, form.mu)
            self._penalties.setdefault((residuals, form.is_signed), []).append(penalty)

    def _component(self, scaled: Scaled) -> Component:
        piece = scaled.piece
        return Component(
            tuple(Offset(t.layer, *self._place(t.shift), t.coefficient) for t in piece.taps),
            tuple(Field(gain.array, gain.layer, *self._place(gain.shift)) for gain in piece.gains),
            scaled.scale,
            1 + self._margins.index(_margins(piece)),
            (piece.first[-1], piece.last[-1]),
        )

    def _place(self, shift: Shift) -> tuple[int, int]:
        line = self.layout.row_shifts.index(self._line_shift(shift)) - self.layout.reach.behind
        return line, shift[-1]

    def _line_shift(self, shift: Shift) -> int:
        lines = self._image[:-1]
        return sum(each * prod(lines[axis + 1 :]) for axis, each in enumerate(shift[:-1]))


def _margins(piece: Piece) -> tuple[Shift, Shift]:
    """The piece's margins across lines."""
    return piece.first[:-1], piece.last[:-1]
