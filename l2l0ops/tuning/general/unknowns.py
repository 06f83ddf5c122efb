"""One way to handle a single unknown and a dictionary of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.solvers.result import Result
from l2l0ops.tuning.model import Bounds, Solution

#: The name under which a single unknown goes.
ONLY = ""

AnyBounds = Bounds | Mapping[str, Bounds] | None


def by_name(x: Solution) -> dict[str, NDArray[Any]]:
    return x if isinstance(x, dict) else {ONLY: x}


def zeros_like(x: Solution) -> Solution:
    return {name: 0 * block for name, block in x.items()} if isinstance(x, dict) else 0 * x


def operators_of(term: Term) -> dict[str, LinearMap]:
    operators = term.Op if isinstance(term.Op, Mapping) else {ONLY: term.Op}
    return {name: LinearMap(Op) for name, Op in operators.items()}


def seen_by(term: Term | Objective, x: Solution) -> Any:
    """The unknowns that ``term`` acts on."""
    if not isinstance(x, dict):
        return x
    terms = term.terms if isinstance(term, Objective) else [term]
    return {name: x[name] for each in terms for name in each.Op}


def value_at(term: Term | Objective, x: Solution) -> float:
    return float(term.value(seen_by(term, x)))


def predicted_by(term: Term, x: Solution) -> NDArray[Any]:
    """What the term's operators make of ``x``, flat."""
    pairs = operators_of(term).items()
    return np.asarray(sum(Op.forward(by_name(x)[name].ravel()) for name, Op in pairs))


def data_shape(term: Term) -> tuple[int, ...]:
    return max((Op.dimsd for Op in operators_of(term).values()), key=len)


def random_signs(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    return np.random.default_rng(0).choice([-1, 1], shape).astype(dtype)


def root_mean_square(values: NDArray[Any]) -> float:
    return float(np.sqrt(np.mean(np.square(np.abs(values), dtype=float))))


def minimised(
    objective: Objective,
    x0: Any,
    bounds: AnyBounds,
    niter: int,
    atol: float = 0.0,
    *,
    preconditioned: bool = False,
    show: bool = False,
) -> Result:
    """Without a preconditioner, what no term sees stays as it is in ``x0``."""
    options: dict[str, Any] = {} if bounds is None else {"bounds": bounds}
    solver = MMSubspace(objective, preconditioner="auto" if preconditioned else None, **options)
    return solver.solve(x0, niter=niter, tol=0, atol=atol, show=show)
