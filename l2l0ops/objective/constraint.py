"""Equalities and inequalities on Op x."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from l2l0ops._arrays import to_host
from l2l0ops._ranks import communicator_of
from l2l0ops.functions.distances import Box
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.adapters import Operator


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Constraint:
    """lower ≤ Op x ≤ upper, which a solver meets to its tolerance, with no weight to choose.

    It is SciPy's ``LinearConstraint``, for any operator. On x itself, prefer ``bounds``, which
    cost less and hold at every iterate.

    Parameters
    ----------
    Op
        As for a :class:`Term`.
    lower, upper
        Each is a number, or an array with the shape ``Op.dimsd``. None or an infinite value leaves
        that side open, and equal sides make an equality. If ``Op x`` is complex, sides that are
        equal throughout fix its value, and others limit its modulus.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> F = lo.Term(np.eye(3), lo.LeastSquares(), y=[0.9, 0.5, -0.4])
    >>> adds_up = lo.Constraint(np.ones((1, 3)), 1, 1)
    >>> result = lo.MMSubspace(F, bounds=(0, None), constraints=[adds_up]).solve()
    >>> result.x.round(4), result.violation < 1e-5
    (array([0.7, 0.3, 0. ]), True)
    """

    Op: Any  # Whatever was given, as in a term.
    lower: ArrayLike | None
    upper: ArrayLike | None
    _term: Term = field(init=False)

    def __init__(
        self,
        Op: Operator | Mapping[str, Operator],
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        if lower is None and upper is None:
            raise ValueError("a Constraint needs a lower side, an upper side or both")
        if lower is not None and upper is not None and _are_one_value(lower, upper):
            term = _equality(Op, lower if np.ndim(lower) else upper)
        else:
            term = Term(Op, Box(lower, upper))
        vars(self).update(Op=Op, lower=lower, upper=upper, _term=term)

    def __repr__(self) -> str:
        sides = [
            f"<shape {np.shape(side)}>" if np.ndim(side) else str(side)  # type: ignore[arg-type]
            for side in (self.lower, self.upper)
        ]
        return f"Constraint({self._term._parts[0].operator}, {', '.join(sides)})"


Constraints = Constraint | Sequence[Constraint] | None


def checked_constraints(given: Constraints) -> tuple[Constraint, ...]:
    listed = () if given is None else tuple(given) if isinstance(given, Sequence) else (given,)
    for each in listed:
        if not isinstance(each, Constraint):
            raise TypeError(f"constraints must be Constraint(Op, lower, upper), got {each!r}")
    return listed


def with_constraints(objective: Objective, constraints: Sequence[Constraint]) -> Objective:
    """``objective`` and, as its last parts, half the squared distance from each constraint."""
    if not constraints:
        return objective
    whole = Objective([*objective.terms, *(each._term for each in constraints)])
    if communicator_of(*(term.Op for term in whole.terms)) is not None:
        raise ValueError("a solve across MPI ranks takes bounds, but no constraints")
    own = len(objective._parts)
    marked = (replace(part, is_constraint=index >= own) for index, part in enumerate(whole._parts))
    return whole._with_parts(marked)


def _equality(Op: Operator | Mapping[str, Operator], value: ArrayLike) -> Term:
    if np.ndim(value) == 0:  # A plain number should not decide the precision of x.
        real = np.finfo(Term(Op, LeastSquares()).dtype).dtype
        value = np.asarray(value, np.result_type(real, 1j if np.iscomplexobj(value) else 1.0))
    return Term(Op, LeastSquares(), y=value)


def _are_one_value(lower: ArrayLike, upper: ArrayLike) -> bool:
    first, second = to_host(lower), to_host(upper)  # type: ignore[arg-type]
    is_comparable = first.shape == second.shape or 0 in (first.ndim, second.ndim)
    is_numeric = {first.dtype.kind, second.dtype.kind} <= set("iufc")
    return is_comparable and is_numeric and bool(np.all((first == second) & np.isfinite(first)))
