"""Checks the bounds that a user gives, and lays them out like x."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from l2l0ops._arrays import Array, DType
from l2l0ops._origin import Labels, aligned
from l2l0ops._validation import float_array, refuse_where
from l2l0ops.functions.base import broadcast
from l2l0ops.objective.term import Objective

Limits: TypeAlias = Sequence[ArrayLike | None]
"""(lower, upper). Each is a number, an array, or None for an open side."""

AllLimits: TypeAlias = Limits | Mapping[str, Limits | None]
"""Limits, or those of each named unknown that has any."""


class Bounds(NamedTuple):
    """Each side is a number or a flat array, and is exact in the type of x."""

    lower: float | Array
    upper: float | Array

    @property
    def is_cone(self) -> bool:
        """Whether every positive multiple of a feasible x is feasible."""
        return all(np.all(np.isinf(side) | np.equal(side, 0)) for side in self)


def bounds_of_unknowns(
    limits: AllLimits | None, objective: Objective, dtype: DType
) -> Bounds | None:
    """The bounds on the solver's vector, or None if they leave it free."""
    if limits is None:
        return None
    unknowns = objective._unknowns
    labels = next(iter(objective._labels.values()), None)
    if not isinstance(limits, Mapping):
        if unknowns.is_named:
            example = {unknowns.names[0]: limits}
            raise TypeError(f"bounds must name their unknowns, as in {example}")
        if unknowns.shares is not None and isinstance(limits, Sequence):
            limits = [
                side if side is None else unknowns.own_part("bounds", side) for side in limits
            ]
            # An open side on one rank must not make it the only one without bounds.
            own = checked_bounds(limits, unknowns.each[0].dims, dtype)
            return own or Bounds(-np.inf, np.inf)
        return checked_bounds(limits, objective.dims, dtype, labels=labels)
    unknowns.require_names("bounds", limits, is_complete=False)
    sides = np.empty((2, unknowns.size), dtype)
    for unknown in unknowns.each:
        own_type = np.result_type(dtype, np.complex64) if unknown.is_packed else dtype
        given = limits.get(str(unknown.name))
        own = checked_bounds(given, unknown.dims, own_type, f"bounds[{unknown.name!r}]", labels)
        sides[0, unknown.span], sides[1, unknown.span] = own or (-np.inf, np.inf)
    if np.isinf(sides).all():
        return None
    return Bounds(*(float(side[0]) if (side == side[0]).all() else side.copy() for side in sides))


def checked_bounds(
    limits: Limits | None,
    dims: tuple[int, ...],
    dtype: DType,
    name: str = "bounds",
    labels: Labels | None = None,
) -> Bounds | None:
    """The bounds on one unknown, or None if they leave it free."""
    if limits is None:
        return None
    if isinstance(limits, str) or not isinstance(limits, Sequence | np.ndarray) or len(limits) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper), such as (0, None), got {limits!r}")
    lower = _side(f"the lower of {name}", limits[0], -np.inf, dims, labels)
    upper = _side(f"the upper of {name}", limits[1], np.inf, dims, labels)
    crossed = lower > upper
    named_upper = "the upper" if upper.ndim else f"the upper ({upper})"
    rule = f"must not exceed {named_upper}"
    refuse_where(f"the lower of {name}", np.broadcast_to(lower, crossed.shape), crossed, rule)
    if np.isinf(lower).all() and np.isinf(upper).all():
        return None
    if dtype.kind == "c":
        raise TypeError(
            f"{name} need a real unknown, but this one is complex. For a real one, use "
            "Op.toreal(forw=False, adj=True). To limit its modulus, add a term with a Box"
        )
    lower = _rounded_inwards(lower, np.inf, dtype)
    upper = _rounded_inwards(upper, -np.inf, dtype)
    if (lower > upper).any():  # No number of this type lies between them, so take a neighbour.
        lower = np.minimum(lower, upper)
    return Bounds(*(side.ravel() if side.ndim else float(side) for side in (lower, upper)))


def _side(
    name: str,
    given: ArrayLike | None,
    open_side: float,
    dims: tuple[int, ...],
    labels: Labels | None,
) -> Array:
    values = open_side if given is None else aligned(name, given, labels)
    side = float_array(name, values, allow_non_finite=True)
    refuse_where(
        name, side, np.isnan(side) | (side == -open_side), f"must be finite or {open_side}"
    )
    return broadcast(name, side, dims) if side.ndim else side


def _rounded_inwards(side: Array, inwards: float, dtype: DType) -> Array:
    with np.errstate(over="ignore"):
        rounded = side.astype(dtype)
    is_outside = rounded < side if inwards > 0 else rounded > side
    return np.where(is_outside, np.nextafter(rounded, dtype.type(inwards)), rounded)
