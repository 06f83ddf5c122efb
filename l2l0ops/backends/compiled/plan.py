"""Picks out the terms that the fused kernels can take, and parts their numbers from their form."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops.backends.compiled.arrangement import Arrangement, Form
from l2l0ops.functions.distances import Box
from l2l0ops.functions.formulas import quadratic
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.functions.potentials import STOCK_POTENTIALS, StockPotential
from l2l0ops.objective.grouping import AxisGroups
from l2l0ops.objective.loss import BlockLoss, Loss
from l2l0ops.operators.stencil import Stencil

# A search for parameters solves dozens of problems that differ only in their numbers.
_arranged = lru_cache(maxsize=32)(Arrangement)


class Numbers(NamedTuple):
    """The scalars of one entry. A ``mu`` of zero stands for the function's own curvature."""

    delta: Any
    weight: Any
    mu: Any
    lower: Any
    upper: Any


class Entry(NamedTuple):
    """A stock loss of stencils applied to the image, less y."""

    stencils: list[Stencil]
    loss: Loss
    y: NDArray[Any] | None
    couples_stencils: bool
    coupled_axes: int


def stock_entry(
    stencils: list[Stencil], loss: Loss | BlockLoss, y: NDArray[Any] | None, dims: tuple[int, ...]
) -> Entry | None:
    """An entry for the tables, or None if they cannot express this loss."""
    if not isinstance(loss, Loss):
        return None
    function = loss.function
    is_box = type(function) is Box and np.ndim(function.lower) == np.ndim(function.upper) == 0
    if not (is_box or type(function) in (LeastSquares, *STOCK_POTENTIALS)):
        return None
    if loss.groups is None:
        return Entry(stencils, loss, y, couples_stencils=False, coupled_axes=0)
    if is_box or not isinstance(loss.groups, AxisGroups):
        return None

    axes, couples_stencils = loss.groups.axes, False
    if loss.dimsd == (len(stencils), *dims):
        couples_stencils = 0 in axes
        axes = tuple(axis - 1 for axis in axes if axis > 0)
    elif loss.dimsd != dims:
        return None
    # Coupled axes become layers, so they must lead.
    if axes != tuple(range(len(axes))) or len(axes) >= len(dims):
        return None
    # Each layer adds to the time taken to compile, which only a large image wins back.
    if prod(dims[: len(axes)]) > (64 if prod(dims) >= 2**20 else 16):
        return None
    return Entry(stencils, loss, y, couples_stencils, len(axes))


def pointwise_entry(loss: Loss | BlockLoss) -> Entry | None:
    """A stock loss with the identity as its stencil, so that fused kernels act on the residual."""
    if not isinstance(loss, Loss):
        return None
    return stock_entry([{(0,) * len(loss.dimsd): 1.0}], loss, None, loss.dimsd)


class Plan:
    """Entries as the kernels want them.

    Attributes
    ----------
    groups, layers, layout
        Those of their :class:`Arrangement`.
    fields
        Every y and array of weights, in the type that it came in.
    numbers
        The scalars of each entry.
    """

    def __init__(self, entries: Sequence[Entry], dims: tuple[int, ...]) -> None:
        self.fields: list[NDArray[Any]] = []
        self.numbers = [_numbers(entry.loss) for entry in entries]
        arranged = _arranged(tuple(map(self._form, entries)), dims)
        self.groups, self.layers, self.layout = arranged.groups, arranged.layers, arranged.layout

    def _form(self, entry: Entry) -> Form:
        loss, function = entry.loss, entry.loss.function
        return Form(
            tuple(tuple(stencil.items()) for stencil in entry.stencils),
            entry.couples_stencils,
            entry.coupled_axes,
            type(function).formula if isinstance(function, StockPotential) else quadratic,
            is_box=isinstance(function, Box),
            has_mu=loss.mu is not None,
            y=None if entry.y is None else self._field(entry.y),
            weights=self._field(loss.weight) if np.ndim(loss.weight) else None,
        )

    def _field(self, values: Any) -> int:
        self.fields.append(values)
        return len(self.fields) - 1


def _numbers(loss: Loss) -> Numbers:
    function = loss.function
    return Numbers(
        function.delta if isinstance(function, StockPotential) else 1.0,
        1.0 if np.ndim(loss.weight) else loss.weight,
        loss.mu or 0.0,
        *((function.lower, function.upper) if isinstance(function, Box) else (0.0, 0.0)),
    )
