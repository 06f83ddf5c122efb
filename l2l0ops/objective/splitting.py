"""Checks a term's arguments, and splits it into parts that each have one operator."""

import warnings
from typing import Any

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops._misfit import users_stacklevel
from l2l0ops._validation import positive, refuse_where
from l2l0ops.functions.base import Function, broadcast, fitted, with_arrays
from l2l0ops.functions.blocks import Blocks
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.fields import TermFields
from l2l0ops.objective.grouping import AxisGroups, Groups, LabelGroups
from l2l0ops.objective.loss import BlockLoss, Loss
from l2l0ops.objective.part import Part
from l2l0ops.operators.base import checked_axes
from l2l0ops.operators.description import natural_dimsd, stacked_operators
from l2l0ops.operators.joint import JointMap
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.nonlinear_map import map_of


def split_into_parts(term: TermFields, operator: LinearMap) -> tuple[Part, ...]:
    """One part, or one for each member of a ``VStack``, so that stock members can be fused."""
    # Blocks with sizes keep a scaled stack whole, since a checkpoint knows a problem by its parts.
    needs_sizes = isinstance(term.function, Blocks) and term.function.sizes is None
    members = [map_of(op) for op in stacked_operators(term.Op, scaled=needs_sizes)]
    if isinstance(operator, JointMap):
        members = []  # A stack of functions of named unknowns stays whole.
    if len(shapes := {member.dims for member in members if len(member.dims) > 1}) > 1:
        raise ValueError(f"the members of Op must act on the same dims, got {sorted(shapes)}")
    y = None if term.y is None else np.asarray(term.y)
    weight = np.asarray(term.weight)
    dimsd = operator.dimsd
    is_grouped = term.group_axis is not None and not isinstance(term.function, Blocks)
    if is_grouped and len(dimsd) == 1:
        dimsd = _shape_for_groups(operator)
    if y is not None:  # A column or a row is more likely a mistake than meant to be repeated.
        y = (fitted if y.ndim else broadcast)("y", y, dimsd).ravel()
    if not isinstance(term.function, Blocks):
        loss = _loss(term, term.function, weight, dimsd)
        return (Part(operator, loss, _without_masked(y, [loss])),)

    blocks = term.function
    if term.group_axis is not None or term.groups is not None:
        raise ValueError("Blocks cannot be grouped: give the grouped block a Term of its own")
    sizes = _block_sizes(blocks, operator, members)
    separately = sizes == [member.shape[0] for member in members]
    layouts = [member.dimsd for member in members] if separately else [(size,) for size in sizes]
    ends = np.cumsum(sizes)[:-1]
    outer: Any = [weight] * len(sizes)
    if weight.ndim:
        outer = np.split(broadcast("weight", weight, operator.dimsd).ravel(), ends)
    losses = [
        _loss(term, function, _product(weight, np.asarray(inner), shape), shape)
        for function, weight, inner, shape in zip(
            blocks.functions, outer, blocks.weights or (), layouts, strict=True
        )
    ]
    y = _without_masked(y, losses)
    if not separately:
        return (Part(operator, BlockLoss(losses), y),)
    offsets: Any = [None] * len(sizes) if y is None else np.split(y, ends)
    return tuple(Part(*fields) for fields in zip(members, losses, offsets, strict=True))


def _shape_for_groups(operator: LinearMap) -> tuple[int, ...]:
    """A stack's output is flat, so its axis 0 would make one group of everything."""
    members = operator.members.values() if isinstance(operator, JointMap) else [operator]
    known = [shape for member in members if (shape := natural_dimsd(member.describe()))]
    if not known:
        warnings.warn(
            f"The result of {operator} is flat, so group_axis makes one group of all its "
            f"{operator.shape[0]} values. Give it axes, as in "
            "pylops.LinearOperator(pylops.aslinearoperator(Op), dims=..., dimsd=...), or label "
            "the groups with groups=...",
            stacklevel=users_stacklevel(),
        )
    return max(known, key=len, default=operator.dimsd)


def _block_sizes(blocks: Blocks, operator: LinearMap, members: list[LinearMap]) -> list[int]:
    if blocks.sizes is None and not members:
        raise ValueError(f"Blocks needs sizes unless Op is a pylops.VStack, got {operator.Op!r}")
    sizes = list(blocks.sizes or (member.shape[0] for member in members))
    if len(sizes) != len(blocks.functions):
        raise ValueError(f"Blocks has {len(blocks.functions)} functions for {len(sizes)} blocks")
    if sum(sizes) != operator.shape[0]:
        raise ValueError(f"sizes must add up to the {operator.shape[0]} rows of Op, got {sizes}")
    return sizes


def _loss(
    term: TermFields, function: Function, weight: float | Array, dimsd: tuple[int, ...]
) -> Loss:
    groups: Groups | None = None
    if term.group_axis is not None and term.groups is not None:
        raise ValueError(f"give group_axis or groups, not both; got group_axis={term.group_axis}")
    if term.group_axis is not None:
        groups = AxisGroups(dimsd, checked_axes("group_axis", term.group_axis, dimsd))
    elif term.groups is not None:
        groups = LabelGroups(dimsd, np.asarray(term.groups))
    shape = dimsd if groups is None else groups.shape

    if isinstance(groups, AxisGroups):
        weight = groups.squeezed(np.asarray(weight))
        function = with_arrays(function, lambda _, array: groups.squeezed(array))
    inner: float | Array = 1.0
    if type(function) is LeastSquares:
        function, inner = function.factored(shape)
    weight = _product(weight, inner, shape)
    if not function.separable and (groups is not None or np.ndim(weight)):
        raise ValueError(
            f"{term.function!r} gives one number for the whole residual, so it takes neither "
            "groups nor an array as its weight"
        )
    function.check_argument(shape, is_norm=groups is not None)

    loss = Loss(function, weight, dimsd, groups, None if term.mu is None else float(term.mu))
    if term.mu is not None and positive("mu", term.mu) < (loss.lipschitz or 0) * (1 - 1e-12):
        raise ValueError(
            f"mu must be at least the Lipschitz constant {loss.lipschitz:.6g}, got {term.mu}"
        )
    return loss


def _product(weight: float | Array, inner: float | Array, shape: tuple[int, ...]) -> float | Array:
    """Two weights as one: a number if both are, else an array with one for each summand."""
    outer, inner = (
        broadcast("weight", np.asarray(factor), shape) if np.ndim(factor) else float(factor)
        for factor in (weight, inner)
    )
    return outer if np.ndim(inner) == 0 and inner == 1 else outer * inner


def _without_masked(y: Array | None, losses: list[Loss]) -> Array | None:
    """Zero the non-finite samples whose weight is zero, since 0·NaN is NaN; refuse the rest."""
    if y is None or np.isfinite(y).all():
        return y
    masked = []
    for loss in losses:
        unused = np.equal(loss.weight, 0) & (np.ndim(loss.weight) > 0)
        spread = unused if loss.groups is None else loss.groups.spread(unused)
        masked.append(np.broadcast_to(spread, loss.dimsd).ravel())
    shape = losses[0].dimsd if len(losses) == 1 else y.shape
    bad = ~np.isfinite(y) & ~np.concatenate(masked)
    rule = "must be finite wherever its weight is not zero"
    refuse_where("y", y.reshape(shape), bad.reshape(shape), rule)
    return np.where(np.isfinite(y), y, 0)
