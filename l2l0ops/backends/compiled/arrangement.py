"""Arranges stock terms in the form that the fused kernels are compiled from.

The image is seen as (layer, row, column). Columns are its last axis. Layers are the leading
axes that some term takes a norm over, such as colour, and rows are all the axes between.

A *tap* is one shifted, scaled copy of the image. A *component* is a sum of taps, such as one
finite difference. A *group* is the residuals whose norm goes into one or more *penalties*.
None of these holds data, a size, a δ or a weight, so changing those compiles nothing.
"""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np

from l2l0ops._compile.loops import Layout, Reach, flat_layout
from l2l0ops.functions.formulas import quadratic
from l2l0ops.operators.stencil import Stencil, interior


class Tap(NamedTuple):
    layer: int
    line: int
    column: int
    coefficient: float


class Component(NamedTuple):
    """It is zero on the rows where the layout's ``flag`` is off."""

    taps: tuple[Tap, ...]
    flag: int


class Field(NamedTuple):
    """One layer of a y or of an array of weights."""

    array: int
    layer: int


class Residual(NamedTuple):
    component: Component
    y: Field | None


class Penalty(NamedTuple):
    entry: int
    formula: Callable[[Any, Any], tuple[Any, Any]]
    weights: Field | None
    has_mu: bool


class Group(NamedTuple):
    """With ``box``, only what lies outside the bounds of that entry counts."""

    residuals: tuple[Residual, ...]
    box: int | None
    penalties: tuple[Penalty, ...]

    @property
    def is_worth_keeping(self) -> bool:
        """Whether its curvature is ψ′(t)/t, and takes some work to find."""
        has_mu = any(penalty.has_mu for penalty in self.penalties)
        return not has_mu and any(each.formula is not quadratic for each in self.penalties)


class Form(NamedTuple):
    """An entry without its numbers. ``y`` and ``weights`` are places among the arrays."""

    stencils: tuple[tuple[tuple[tuple[int, ...], float], ...], ...]
    couples_stencils: bool
    coupled_axes: int
    formula: Callable[[Any, Any], tuple[Any, Any]]
    is_box: bool
    has_mu: bool
    y: int | None
    weights: int | None


class Arrangement:
    """Forms as groups. Those that act on the same residuals share a group, and so its work."""

    def __init__(self, forms: tuple[Form, ...], dims: tuple[int, ...]) -> None:
        self._dims, self._split = dims, max(form.coupled_axes for form in forms)
        self.layers = prod(dims[: self._split])
        self._stencils: list[Stencil] = []
        for form in forms:
            self._stencils += [
                each for each in map(dict, form.stencils) if each not in self._stencils
            ]
        self.layout = self._layout()
        self._penalties: dict[tuple[tuple[Residual, ...], int | None], list[Penalty]] = {}
        for number, form in enumerate(forms):
            self._add(number, form)
        self.groups = tuple(Group(*key, tuple(each)) for key, each in self._penalties.items())

    def _layout(self) -> Layout:
        size, width = prod(self._dims[self._split :]), self._dims[-1]
        used = [stencil for stencil in self._stencils if self._fits(stencil)]
        shifts = [(0,) * len(self._dims), *(shift for stencil in used for shift in stencil)]
        if not np.any([shift[self._split :] for shift in shifts]):
            return flat_layout(size)
        row_shifts = tuple(sorted({self._row_shift(shift) for shift in shifts}))
        behind, columns = row_shifts.index(0), [shift[-1] for shift in shifts]
        reach = Reach(behind, len(row_shifts) - 1 - behind, -min(columns), max(columns))
        flags = np.ones((1 + len(self._stencils), *self._dims[self._split : -1]), bool)
        for flag, stencil in enumerate(self._stencils, start=1):
            if stencil in used:
                rows: Any = (flag, *interior(stencil, self._dims)[self._split : -1])
                flags[flag] = False
                flags[rows] = True
        flags[0] = flags.all(axis=0)
        return Layout(size, width, reach, row_shifts, flags.tobytes())

    def _add(self, number: int, form: Form) -> None:
        # One index for each pair of stencil and layer, arranged with a group on each line.
        pairs = np.arange(len(form.stencils) * self.layers).reshape(-1, *self._dims[: self._split])
        coupled = [0] * form.couples_stencils + list(range(1, 1 + form.coupled_axes))
        size = prod(pairs.shape[axis] for axis in coupled)
        lines = np.moveaxis(pairs, coupled, range(-len(coupled), 0)).reshape(-1, size)

        for index, line in enumerate(lines.tolist()):
            residuals = tuple(
                Residual(
                    self._component(dict(form.stencils[pair // self.layers]), pair % self.layers),
                    None if form.y is None else Field(form.y, pair),
                )
                for pair in line
            )
            field = None if form.weights is None else Field(form.weights, index)
            key = residuals, number if form.is_box else None
            penalty = Penalty(number, form.formula, field, form.has_mu)
            self._penalties.setdefault(key, []).append(penalty)

    def _component(self, stencil: Stencil, layer: int) -> Component:
        layer_dims, layout = self._dims[: self._split], self.layout
        is_inside = np.zeros(layer_dims, bool)
        is_inside[interior(stencil, self._dims)[: self._split]] = self._fits(stencil)
        taps = tuple(
            Tap(
                layer + _flat_shift(shift[: self._split], layer_dims),
                layout.row_shifts.index(self._row_shift(shift)) - layout.reach.behind,
                shift[-1],
                float(coefficient),
            )
            for shift, coefficient in stencil.items()
            if is_inside.flat[layer]
        )
        return Component(taps, 1 + self._stencils.index(stencil))

    def _fits(self, stencil: Stencil) -> bool:
        return all(span.stop > span.start for span in interior(stencil, self._dims))

    def _row_shift(self, shift: tuple[int, ...]) -> int:
        return _flat_shift(shift[self._split : -1], self._dims[self._split : -1])


def _flat_shift(shifts: tuple[int, ...], dims: tuple[int, ...]) -> int:
    return sum(shift * prod(dims[axis + 1 :]) for axis, shift in enumerate(shifts))
