"""A user's constraints during a search: penalties in its trials, and exact in its result.

Multipliers start anew in each solve, so they would leave a trial of a few iterations infeasible.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pylops

from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.constraint import Constraint
from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.sensitivity import sensitivity
from l2l0ops.solvers.bounds.limits import AllLimits
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.solvers.result import Result, StopReason
from l2l0ops.tuning.survey import stiffness_of
from l2l0ops.tuning.terms import ONLY, Unknowns, by_name, operators_of

#: A constraint that is so many times as stiff as the data already holds to a few per cent. A
#: stiffer one would only slow the trials down.
STIFF = 30.0


def as_penalties(constraints: Sequence[Constraint], fit: Objective, x: Unknowns) -> list[Term]:
    """The squared distance from each constraint, `STIFF` times as stiff as ``fit`` is at ``x``."""
    if not constraints:
        return []
    stiffness = STIFF * max(stiffness_of(fit, x).values())
    terms = [constraint._term for constraint in constraints]
    return [term * (stiffness / (_gain(term, x) or 1.0)) for term in terms]


def nearest_feasible(
    x: Unknowns, constraints: Sequence[Constraint], bounds: AllLimits | None
) -> Result:
    """The projection of ``x``, which takes no product with the data's operator."""
    distances = []
    for name, block in by_name(x).items():
        Op = pylops.Identity(block.shape, dtype=block.dtype)
        distances.append(Term(Op if name == ONLY else {name: Op}, LeastSquares(), y=block))
    result = MMSubspace(Objective(distances), bounds=bounds, constraints=constraints).solve(x)
    if result.reason is StopReason.INFEASIBLE:
        raise ValueError(
            "the constraints and bounds cannot be met together: the nearest that x comes leaves "
            f"a violation of {result.violation:.2g}. Widen or remove one of them"
        )
    return result


def made_feasible(
    result: Result, constraints: Sequence[Constraint], bounds: AllLimits | None
) -> Result:
    """A solve ends once its image has settled, which is before the last digits are feasible."""
    if not constraints:
        return result
    nearest = nearest_feasible(result.x, constraints, bounds)
    return replace(result, x=nearest.x, violation=nearest.violation)


def _gain(term: Term, x: Unknowns) -> float:
    """The mean diagonal of OpᴴOp, for the unknown where it is largest."""
    return max(float(np.mean(sensitivity(Op))) for Op in operators_of(term, x).values())
