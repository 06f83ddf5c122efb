"""Decides which parts the kernels take, and on which image. It keeps the reason for the rest."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import numpy as np

from l2l0ops._arrays import Array, DType
from l2l0ops.functions.stock import Stock
from l2l0ops.objective.grouping import AxisGroups
from l2l0ops.objective.loss import BlockLoss, Loss
from l2l0ops.objective.part import Part
from l2l0ops.operators import nodes
from l2l0ops.operators.joint import Unknown, members_of
from l2l0ops.operators.stencil_algebra import (
    NotAStencil,
    Row,
    StencilReader,
    require_stencil,
    starting_at,
)

# Each layer adds to the time taken to compile, which only a large image wins back.
_MOST_LAYERS = 16
_MOST_LAYERS_IF_LARGE = 64
_LARGE = 2**20
_ROWS_FOR_EACH_LAYER = 10

_Members = dict[Unknown, nodes.Node]


class Entry(NamedTuple):
    """A stock loss of some rows, less y. Each of ``groups`` lists the rows of one summand."""

    rows: tuple[Row, ...]
    groups: tuple[tuple[int, ...], ...]
    loss: Loss
    stock: Stock
    y: Array | None


@dataclass
class Batch:
    """Entries that one sweep takes: those on a stretch of x, seen as layers of one ``image``."""

    span: slice
    image: tuple[int, ...]
    gains: list[Array]
    entries: dict[Part, Entry] = field(default_factory=dict)

    @property
    def layers(self) -> int:
        return (self.span.stop - self.span.start) // prod(self.image)


def batches(
    parts: Sequence[Part], unknowns: Sequence[Unknown], dtype: DType
) -> tuple[list[Batch], dict[Part, str]]:
    """What can be fused, on stretches of x that do not overlap; and why the other parts cannot."""
    refusals: dict[Part, str] = {}
    candidates: dict[Part, _Members] = {}
    for part in parts:
        try:
            candidates[part] = _stencil_members(part, unknowns, dtype)
        except NotAStencil as reason:
            refusals[part] = str(reason)
    found = []
    for span, cluster in _clusters(candidates):
        batch, refused = _best_batch(span, cluster)
        refusals |= refused
        if batch.entries:
            found.append(batch)
    return found, refusals


def pointwise_batch(part: Part) -> Batch | None:
    """The part's loss as a function of its real residual, if the kernels know it."""
    loss = part.loss
    try:
        _require_stock(loss)
    except NotAStencil:
        return None
    assert isinstance(loss, Loss)
    size = prod(loss.dimsd)
    whole = Unknown(None, loss.dimsd)
    members: _Members = {whole: nodes.Diagonal(loss.dimsd, loss.dimsd, 1.0)}
    residual = Part(part.operator, loss, None)
    batch, _ = _best_batch(slice(0, size), {residual: members})
    return batch if batch.entries else None


def _stencil_members(part: Part, unknowns: Sequence[Unknown], dtype: DType) -> _Members:
    if part.is_constraint:
        raise NotAStencil("it changes during the run")
    members = {
        u: operator.describe() for u, operator in members_of(part.operator, unknowns).items()
    }
    for description in members.values():
        require_stencil(description)
    if part.operator.product_dtype(dtype).kind == "c":
        raise NotAStencil("its values are complex")
    _require_stock(part.loss)
    return members


def _require_stock(loss: Loss | BlockLoss) -> None:
    if isinstance(loss, BlockLoss):
        raise NotAStencil("its blocks are not the members of a VStack")
    if loss.stock is None:
        raise NotAStencil(f"the kernels do not know {type(loss.function).__name__}")
    if loss.groups is not None and not isinstance(loss.groups, AxisGroups):
        raise NotAStencil("its groups are given by labels")
    if loss.groups is not None and loss.stock.is_signed:
        raise NotAStencil(f"the kernels do not group {type(loss.function).__name__}")


def _clusters(candidates: dict[Part, _Members]) -> list[tuple[slice, dict[Part, _Members]]]:
    """The parts, gathered until their stretches of x no longer overlap."""
    spans: list[slice] = []
    for members in sorted(candidates.values(), key=lambda each: _span(each).start):
        span = _span(members)
        if spans and span.start < spans[-1].stop:
            spans[-1] = slice(spans[-1].start, max(spans[-1].stop, span.stop))
        else:
            spans.append(span)
    return [
        (
            s,
            {
                part: each
                for part, each in candidates.items()
                if s.start <= _span(each).start < s.stop
            },
        )
        for s in spans
    ]


def _span(unknowns: Iterable[Unknown]) -> slice:
    spans = [unknown.span for unknown in unknowns]
    return slice(min(span.start for span in spans), max(span.stop for span in spans))


def _best_batch(span: slice, cluster: dict[Part, _Members]) -> tuple[Batch, dict[Part, str]]:
    """Of the images that take the most parts, the largest, since it has the fewest layers."""
    size = span.stop - span.start
    most_layers = _MOST_LAYERS_IF_LARGE if size >= _LARGE else _MOST_LAYERS
    attempts = []
    for image in _images(cluster):
        if size % prod(image) == 0 and size // prod(image) <= most_layers:
            attempts.append(
                _batch(span, cluster, StencilReader(image, _ROWS_FOR_EACH_LAYER * most_layers))
            )
            if not attempts[-1][1]:
                break
    nothing = Batch(span, (size,), []), dict.fromkeys(cluster, "its unknowns differ in shape")
    return max(attempts, key=lambda attempt: len(attempt[0].entries), default=nothing)


def _images(cluster: dict[Part, _Members]) -> list[tuple[int, ...]]:
    """The shapes that the image might be taken to have: the last axes of any shape in sight."""
    shapes = []
    for part, members in cluster.items():
        for unknown, description in members.items():
            shapes += [n.dims for n in description.walk() if isinstance(n, nodes.Stencils)]
            shapes += [unknown.dims, part.losses[0].dimsd]
    ends = dict.fromkeys(shape[axis:] for shape in shapes for axis in range(len(shape)))
    return sorted(ends, key=lambda image: -prod(image))


def _batch(
    span: slice, cluster: dict[Part, _Members], reader: StencilReader
) -> tuple[Batch, dict[Part, str]]:
    batch = Batch(span, reader.image, reader.arrays)
    refusals = {}
    for part, members in cluster.items():
        (loss,) = part.losses
        assert loss.stock is not None
        known = len(reader.arrays)
        try:
            terms = [
                starting_at(reader.layers(unknown.start - span.start), reader.rows(description))
                for unknown, description in members.items()
            ]
            rows = terms[0] if len(terms) == 1 else reader.summed(terms)
            groups = _groups(loss, len(rows))
        except NotAStencil as reason:
            refusals[part] = str(reason)
            del reader.arrays[known:]
        else:
            batch.entries[part] = Entry(tuple(rows), groups, loss, loss.stock, part.y)
    return batch, refusals


def _groups(loss: Loss, rows: int) -> tuple[tuple[int, ...], ...]:
    """The rows that go into each summand, in the order of the summands."""
    if not isinstance(loss.groups, AxisGroups):
        return tuple((row,) for row in range(rows))
    axes = loss.groups.axes
    leading = loss.dimsd[: max(axes) + 1]
    if rows % prod(leading):
        raise NotAStencil("it takes a norm along the image's own axes")
    numbered = np.arange(rows).reshape(*leading, -1)
    grouped = np.moveaxis(numbered, axes, range(-len(axes), 0))
    return tuple(map(tuple, grouped.reshape(-1, prod(leading[axis] for axis in axes)).tolist()))
