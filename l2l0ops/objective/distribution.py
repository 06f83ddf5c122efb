"""Gives each MPI rank its own part of a term, and all terms one way of holding x."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from numpy.typing import ArrayLike

from l2l0ops._arrays import Array, to_host
from l2l0ops._origin import origin_of
from l2l0ops._ranks import Shares
from l2l0ops.functions.base import with_arrays
from l2l0ops.functions.blocks import Blocks
from l2l0ops.objective.fields import TermFields
from l2l0ops.objective.labelling import origins
from l2l0ops.objective.part import Part
from l2l0ops.operators.distributed import DistributedMap, reheld
from l2l0ops.operators.linear_map import LinearMap


def own_part(term: TermFields, operator: LinearMap) -> TermFields:
    """A stand-in for ``term`` that holds only this rank's part of each of its arrays."""
    if not isinstance(operator, DistributedMap):
        if any(origin.shares for origin in origins(term)):
            raise TypeError(f"distributed arrays need an operator of pylops-mpi, got {operator}")
        return term
    if isinstance(term.function, Blocks) or not term.function.separable or term.groups is not None:
        raise ValueError(
            "on an operator of pylops-mpi, a term takes neither Blocks, nor groups, nor a function "
            f"of the whole residual; got {term.function!r}"
        )
    is_grouped = term.group_axis is not None
    if is_grouped and (term.group_axis not in (0, (0,)) or len(operator.dimsd) < 2):
        raise ValueError(
            "on an operator of pylops-mpi, group_axis can only be 0, across a stack of equal "
            f"arrays such as MPIGradient's; got {term.group_axis} on {operator}"
        )
    of_summands = partial(
        local_part, layouts=operator.outputs[:1] if is_grouped else operator.outputs
    )
    local = copy.copy(term)
    vars(local).update(
        y=None if term.y is None else local_part("y", term.y, operator.outputs),
        weight=of_summands("weight", term.weight),
        function=with_arrays(term.function, of_summands),
    )
    return local


def local_part(name: str, values: ArrayLike, layouts: Sequence[Shares]) -> Array:
    """This rank's part of a distributed array, or of one that all ranks have whole."""
    array = to_host(values)  # type: ignore[arg-type]
    if array.ndim == 0:
        return array
    sizes = [each.size for each in layouts]
    sources = origin_of(values).shares
    if not sources and array.size == sum(sizes):
        sources = tuple(Shares(each.comm, each.size) for each in layouts)
    if [each.size for each in sources] != sizes:
        found = [each.size for each in sources] or array.size
        raise ValueError(f"{name} must hold {sizes} values over all ranks, got {found}")
    return reheld(array.ravel(), sources, layouts)


def shares_of(parts: Sequence[Part]) -> Shares | None:
    """How x is to be held: whole on every rank, if any operator needs that."""
    operators = [part.operator for part in parts if isinstance(part.operator, DistributedMap)]
    if not operators:
        return None
    first = operators[0].shares
    if len(sizes := {operator.shares.size for operator in operators}) > 1:
        raise ValueError(f"every Op must act on the same dims, got sizes of {sorted(sizes)}")
    is_shared_out = len(operators) == len(parts) and all(each.shares.counts for each in operators)
    return first if is_shared_out else Shares(first.comm, first.size)


def held_alike(parts: Sequence[Part]) -> tuple[Part, ...]:
    if (shares := shares_of(parts)) is None:
        return tuple(parts)
    return tuple(
        replace(part, operator=part.operator.held_as(shares))
        if isinstance(part.operator, DistributedMap)
        else part
        for part in parts
    )
