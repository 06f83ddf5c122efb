"""The diagonal of the majorant's matrix A(x): how strongly the objective sees each element of x."""

from collections.abc import Collection, Sequence
from math import prod

import numpy as np

from l2l0ops._arrays import Array, Device, reshaped, to_host
from l2l0ops.objective.loss import Loss
from l2l0ops.objective.part import Part
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.operators import nodes
from l2l0ops.operators.evaluation import padded
from l2l0ops.operators.joint import Unknown, members_of
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.sensitivity import sensitivity
from l2l0ops.operators.stencil_algebra import is_stencil
from l2l0ops.solvers.symbols import symbol_of

# Curvatures within this ratio cost conjugate gradients about three times the iterations, its root.
EVEN = 10.0
# Below this share of the largest, a curvature is scaled up no further, to keep in range.
LEAST_SHARE = 1e-12


def operators_on(
    unknown: Unknown, parts: Collection[Part], unknowns: Sequence[Unknown]
) -> dict[Part, LinearMap]:
    """The operator on ``unknown`` of each part that has one."""
    every = {part: members_of(part.operator, unknowns) for part in parts}
    return {part: members[unknown] for part, members in every.items() if unknown in members}


def diagonal(state: ObjectiveState, unknown: Unknown, parts: Collection[Part]) -> Array:
    """The share of ``parts`` in the diagonal, flat and in NumPy. It is one number if it is even.

    A potential counts with its mean curvature: its edges move, and are no lack of data.
    """
    means = state.mean_curvatures()
    total = np.zeros(1)
    for part, operator in operators_on(unknown, parts, state.unknowns).items():
        if not has_plain_curvature(part):
            z = part.residual(to_host(state.x))
            total = total + sensitivity(operator, part.loss.curvatures(z)).ravel()
        elif is_even(part, operator):
            symbol = symbol_of(operator, operator.describe().dims)
            total = total + means[part] * sum(term.mean() for term in symbol)
        else:
            total = total + means[part] * weighted_sensitivity(part, operator)
    return total


def weighted_sensitivity(part: Part, operator: LinearMap) -> Array:
    """The diagonal of Opᴴ W Op, flat, for the part's weights W scaled to a mean of 1."""
    weights = part.losses[0].element_weights if isinstance(part.loss, Loss) else 1.0
    return sensitivity(operator, weights / (np.mean(weights) or 1.0)).ravel()


def has_plain_curvature(part: Part) -> bool:
    """Whether the curvature varies only with the weights and at edges, unlike that of counts."""
    return isinstance(part.loss, Loss) and not part.loss.is_local


def is_even(part: Part, operator: LinearMap) -> bool:
    """Whether the description shows that the part treats all elements alike, but for borders."""
    return _is_shift_invariant(operator.describe()) and not is_uneven(part, operator)


def is_uneven(part: Part, operator: LinearMap) -> bool:
    """Whether the description shows weights, gains or a selection that treat elements unalike."""
    factors = [loss.weight for loss in part.losses]
    for node in operator.describe().walk():
        if isinstance(node, nodes.Selection):
            return True
        if isinstance(node, nodes.Diagonal):
            factors.append(np.abs(node.values) ** 2.0)
    return any(np.max(each) > EVEN * np.min(each) for each in factors if np.ndim(each))


def _is_shift_invariant(node: nodes.Node) -> bool:
    if isinstance(node, nodes.Stack | nodes.Chain):
        return all(map(_is_shift_invariant, node.members))
    return isinstance(node, nodes.Diagonal | nodes.Stencils | nodes.Bank | nodes.Convolution)


def image_shape(unknown: Unknown, descriptions: Collection[nodes.Node]) -> tuple[int, ...]:
    """The unknown's shape, or if that is flat, the shape in which its operators see it."""
    shapes: Sequence[tuple[int, ...]] = [
        node.dims
        for each in descriptions
        for node in each.walk()
        if node.columns == prod(unknown.dims)
    ]
    return next((shape for shape in [unknown.dims, *shapes] if len(shape) > 1), unknown.dims)


def stencil_parts(state: ObjectiveState, unknown: Unknown) -> list[Part]:
    """The parts on ``unknown`` that act on neighbouring pixels only, and so cost no product."""
    return [
        part
        for part in operators_on(unknown, state.parts, state.unknowns)
        if all(is_stencil(m.describe()) for m in members_of(part.operator, state.unknowns).values())
    ]


def row_magnitudes(
    state: ObjectiveState,
    unknown: Unknown,
    dims: tuple[int, ...],
    parts: Collection[Part],
    square: int = 1,
) -> Array:
    """For each pixel, the sum of the magnitudes in its row of A(x), over stencils' ``parts``.

    The signs in a row of differences alternate, so one product with a chessboard gives it. Centred
    differences skip a pixel, and need a board whose ``square`` is two pixels wide.
    """
    board = _chessboard(dims, square, state.dtype, state.backend.device)
    board = padded(unknown.stretch(board), [unknown.span], (state.size,))
    bent = unknown.values(state.bend(board, parts))
    del board
    return reshaped(abs(bent), dims)


def _chessboard(dims: tuple[int, ...], square: int, dtype: np.dtype, device: Device) -> Array:
    signs = np.ix_(*(1.0 - 2.0 * (np.arange(length) // square % 2) for length in dims))
    return prod((device.put(each, dtype) for each in signs[1:]), start=device.put(signs[0], dtype))
