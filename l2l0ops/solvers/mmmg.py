"""The solver as one function, in the style of ``pylops.optimization``."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops.functions.base import Function
from l2l0ops.functions.blocks import Blocks
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.constraint import Constraints
from l2l0ops.objective.term import Objective, Term
from l2l0ops.objective.unknowns import Solution, Values
from l2l0ops.operators.adapters import Operator
from l2l0ops.solvers.bounds.limits import AllLimits
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.solvers.result import StopReason


def mmmg(
    Op: Operator | Mapping[str, Operator],
    y: ArrayLike,
    Regs: Term | Objective | Sequence[Term] | None = None,
    x0: Values | None = None,
    *,
    function: Function | Blocks | None = None,
    bounds: AllLimits | None = None,
    constraints: Constraints = None,
    niter: int = 1000,
    tol: float = 1e-6,
    atol: float = 0.0,
    preconditioner: Operator | str | None = None,
    show: bool = False,
    callback: Callable[[Solution], object] | None = None,
) -> tuple[Solution, int, NDArray[np.float64]]:
    """Minimise Σ function(Op x − y) + Σ Regs with 3MG.

    Parameters
    ----------
    Op, y
        The operator and the data.
    Regs
        The penalties: a :class:`Term`, a sum of terms, or a list. Each term carries its own
        operator, potential and weight.
    function
        The data term's function; least squares by default.
    callback
        Called with x, flat, after each iteration.
    x0, bounds, constraints, niter, tol, atol, preconditioner, show
        As in :class:`MMSubspace`.

    Returns
    -------
    x, niter, cost
        The solution, the number of iterations, and the cost at the start and after each.

    Examples
    --------
    >>> import pylops
    >>> import l2l0ops as lo
    >>> smooth = lo.Term(lo.Differences(2), lo.LeastSquares())
    >>> x, niter, cost = lo.mmmg(pylops.Identity(2), [0.0, 3.0], smooth)
    >>> x.round(6)
    array([1., 2.])
    """
    objective: Term | Objective = Term(Op, function or LeastSquares(), y=y)
    for penalty in Regs if isinstance(Regs, Sequence) else [] if Regs is None else [Regs]:
        if not isinstance(penalty, Term | Objective):
            raise TypeError(
                "Regs must hold terms, such as Term(Op, Hyperbolic(delta), weight=weight), "
                f"got {penalty!r}"
            )
        objective = objective + penalty
    solver = MMSubspace(
        objective, bounds=bounds, constraints=constraints, preconditioner=preconditioner
    )
    if callback is not None:
        solver.callback = callback  # type: ignore[method-assign, assignment]
    result = solver.solve(x0, niter=niter, tol=tol, atol=atol, show=show)
    if result.reason is StopReason.INFEASIBLE:  # The caller would not be told otherwise.
        raise ValueError(result.message)
    return result.x, result.niter, result.cost
