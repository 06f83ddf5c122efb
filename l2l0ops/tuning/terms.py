"""One way to look into a user's terms, for one unknown or several, on any device."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._arrays import Device, to_host
from l2l0ops.objective.term import Objective, Term, as_objective
from l2l0ops.operators.adapters import Operator
from l2l0ops.operators.joint import members_of
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.solvers.bounds.limits import AllLimits
from l2l0ops.solvers.mm_subspace import MMSubspace

#: The unknown as the solver returns it, or several by name.
Unknowns = NDArray[Any] | dict[str, NDArray[Any]]
#: The name under which a single unknown goes.
ONLY = ""


def by_name(x: Unknowns) -> dict[str, NDArray[Any]]:
    """Each unknown, in NumPy."""
    return {name: to_host(block) for name, block in _named(x).items()}


def with_block(x: Unknowns, name: str, block: NDArray[Any]) -> Unknowns:
    """``x`` with one unknown replaced, on that one's device."""
    moved = Device.of(_named(x)[name]).put(block)
    return x | {name: moved} if isinstance(x, dict) else moved


def mean_of(solutions: Sequence[Unknowns]) -> Unknowns:
    mean = solutions[0]
    for name in _named(mean):
        mean = with_block(mean, name, np.mean([by_name(x)[name] for x in solutions], axis=0))
    return mean


def names_in(term: Term | Objective) -> list[str]:
    """The unknowns that ``term`` acts on."""
    unknowns = (unknown for each in as_objective(term).terms for unknown in each._unknowns.each)
    return list(dict.fromkeys(unknown.name or ONLY for unknown in unknowns))


def is_linear(term: Term) -> bool:
    return all(part.operator.is_linear for part in term._parts)


def operators_in(objective: Objective) -> list[Operator]:
    """Each operator once, as the user gave it."""
    found = (Op for term in objective.terms for Op in _named(term.Op).values())
    return list({id(Op): Op for Op in found}.values())


def seen_by(term: Term | Objective, x: Unknowns) -> Unknowns:
    return {name: x[name] for name in names_in(term)} if isinstance(x, dict) else x


def operators_of(term: Term, x: Unknowns) -> dict[str, LinearMap]:
    """The term's operators, or its Jacobians at ``x``.

    They take NumPy's vectors, and work where ``x`` is held.
    """
    if not is_linear(term):
        operator, flat = _whole(term, x)
        members = members_of(operator.linearised(flat), term._unknowns.each)
        return {unknown.name or ONLY: Op for unknown, Op in members.items()}
    pairs = _named(term.Op).items()
    return {name: LinearMap(Op).on(Device.of(_named(x)[name])) for name, Op in pairs}


def nonlinear_value(term: Term, x: Unknowns) -> NDArray[np.inexact]:
    """That of the term's operator, flat."""
    operator, flat = _whole(term, x)
    return to_host(operator.forward(flat))


def data_shape(term: Term) -> tuple[int, ...]:
    return max((LinearMap(Op).dimsd for Op in _named(term.Op).values()), key=len)


def random_signs(shape: tuple[int, ...], dtype: np.dtype[np.inexact]) -> NDArray[np.inexact]:
    return np.random.default_rng(0).choice([-1, 1], shape).astype(dtype)


def root_mean_square(values: NDArray[np.inexact]) -> float:
    return float(np.sqrt(np.mean(np.square(np.abs(values), dtype=float))))


def stepped(
    objective: Objective, x0: Unknowns | None, bounds: AllLimits | None, niter: int
) -> Unknowns:
    """The result of a few iterations. With no preconditioner, what no term sees stays as it is."""
    x: Unknowns = MMSubspace(objective, bounds=bounds).solve(x0, niter=niter, tol=0).x
    return x


def _whole(term: Term, x: Unknowns) -> tuple[LinearMap, NDArray[np.inexact]]:
    """A nonlinear term's one operator on all its unknowns, and the flat vector that it takes."""
    prepared, flat = term._prepared(seen_by(term, x))
    (part,) = prepared._parts
    return part.operator, flat


def _named(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {ONLY: value}
