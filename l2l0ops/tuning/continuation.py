"""Continuation: approach a small δ through larger ones."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from l2l0ops._validation import integer, positive
from l2l0ops.functions.base import Function
from l2l0ops.functions.blocks import Blocks
from l2l0ops.functions.potentials import GemanMcClure, Tanh, Tukey, Welsch
from l2l0ops.objective.constraint import Constraints
from l2l0ops.objective.term import Objective, Term, as_objective
from l2l0ops.objective.unknowns import Values
from l2l0ops.operators.adapters import Operator
from l2l0ops.solvers.bounds.limits import AllLimits
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.solvers.result import Result

FACTORS = (4.0, 2.0, 1.0)

_Kind = TypeVar("_Kind", bound=Function | Blocks)
_L2_L0 = (GemanMcClure, Welsch, Tanh, Tukey)
# Only the basin of an early stage matters, not its last digits.
_EARLY_LOOSENESS = 10


def continuation(
    objective: Term | Objective,
    x0: Values | None = None,
    *,
    bounds: AllLimits | None = None,
    constraints: Constraints = None,
    factors: Sequence[float] = FACTORS,
    preconditioner: Operator | str | None = None,
    niter: int = 1000,
    tol: float = 1e-6,
    atol: float = 0.0,
    show: bool = False,
) -> Result:
    """Minimise a series of objectives, each from the solution of the one before.

    In each, the δ of every l2-l0 potential (`GemanMcClure`, `Welsch`, `Tanh`, `Tukey`) is
    multiplied by one of ``factors``, and the weights stay as they are. A wider potential has
    fewer local minima, so the last stage usually ends at a lower cost than a direct solve.

    Parameters
    ----------
    objective, bounds, constraints, preconditioner
        As for `MMSubspace`.
    x0
        The start of the first stage. A convex solution is a good one.
    factors
        One for each stage. With 1 as the last, the result minimises ``objective`` itself.
        Factors below 1 go on towards the l0 penalty.
    niter, tol, atol, show
        As for `MMSubspace.solve`, in each stage. Stages before the last get tolerances ten
        times as loose.

    Returns
    -------
    Result
        The result of the last stage.

    Examples
    --------
    >>> import numpy as np
    >>> import pylops
    >>> import l2l0ops as lo
    >>> y = np.array([0.1, -0.1, 0.0, 5.1, 4.9])
    >>> F = lo.Term(pylops.Identity(5), lo.LeastSquares(), y=y)
    >>> F += lo.Term(lo.Differences(5), lo.GemanMcClure(0.05))
    >>> lo.continuation(F, y).x.round(1) + 0
    array([0., 0., 0., 5., 5.])
    """
    objective, niter = as_objective(objective), integer("niter", niter, minimum=0)
    if np.ndim(factors) != 1 or len(factors) == 0:
        raise ValueError(f"factors must be a list of one or more numbers, got {factors!r}")
    *early, last = (widened(objective, positive("each factor", factor)) for factor in factors)
    solver = partial(
        MMSubspace, bounds=bounds, constraints=constraints, preconditioner=preconditioner
    )
    for stage in early:
        loose = _EARLY_LOOSENESS
        x0 = solver(stage).solve(x0, niter=niter, tol=loose * tol, atol=loose * atol, show=show).x
    return solver(last).solve(x0, niter=niter, tol=tol, atol=atol, show=show)


def widened(objective: Objective, factor: float) -> Objective:
    """``objective`` with the δ of each l2-l0 potential multiplied by ``factor``."""
    functions = [_widened(term.function, factor) for term in objective.terms]
    if all(new is term.function for new, term in zip(functions, objective.terms, strict=True)):
        raise ValueError(
            "objective must have a GemanMcClure, Welsch, Tanh or Tukey potential whose delta "
            f"can be varied, got {objective!r}"
        )
    return Objective(
        term if function is term.function else _with_function(term, function, factor)
        for term, function in zip(objective.terms, functions, strict=True)
    )


def _with_function(term: Term, function: Function | Blocks, factor: float) -> Term:
    # A narrower potential is more curved, and a single μ has to keep up with it.
    mu = None if term.mu is None else term.mu / min(factor, 1.0) ** 2
    return replace(term, function=function, mu=mu)


def _widened(function: _Kind, factor: float) -> _Kind:
    if isinstance(function, _L2_L0):
        return replace(function, delta=function.delta * factor)
    if isinstance(function, Blocks) and any(isinstance(f, _L2_L0) for f in function.functions):
        return replace(function, functions=[_widened(f, factor) for f in function.functions])
    return function
