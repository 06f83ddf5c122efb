"""A user's own terms as a problem for the search: its table of candidates, and its solves."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from l2l0ops.functions.distances import Box, SquaredDistance
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.constraint import Constraint
from l2l0ops.objective.term import Objective, Term
from l2l0ops.solvers.bounds.limits import AllLimits
from l2l0ops.solvers.result import Result
from l2l0ops.tuning.constraints import STIFF, as_penalties, made_feasible, nearest_feasible
from l2l0ops.tuning.continuation import FACTORS
from l2l0ops.tuning.criteria import judging
from l2l0ops.tuning.paths import SETTLED, TOLERANCE, convex_rows, nonconvex_rows, rounds
from l2l0ops.tuning.penalties import Setting, is_nonconvex
from l2l0ops.tuning.schedule import Effort
from l2l0ops.tuning.search import REACH, Candidate, Knob, Search
from l2l0ops.tuning.stage_solver import StageSolver
from l2l0ops.tuning.survey import Edges, first_edges, stiffness_of, survey
from l2l0ops.tuning.terms import Unknowns, seen_by, stepped

_FINAL = Effort(tolerance=0.002, start=0, early=20, last=2000, settled=SETTLED)


class Tunable:
    """``fit`` stays as it is, and ``penalties`` get weights and δ.

    Terms of the fit that hold no measurements, such as a box or a sum of one, are never held out.
    The final solve hardens stiff ones step by step, as a penalty method does. Exact ``constraints``
    are such terms until the last stage, which has multipliers for them.
    """

    def __init__(
        self,
        fit: Objective,
        penalties: Sequence[Term],
        x0: Unknowns | None,
        bounds: AllLimits | None,
        constraints: Sequence[Constraint],
    ) -> None:
        data = [term for term in fit.terms if not _is_constraint(term)] or fit.terms
        self._data = Objective(data)
        self._penalties = penalties
        self._scales, smooth = survey(self._data, penalties, x0, bounds)
        stiffness = max(max(stiffness_of(term, smooth).values(), default=0) for term in data)
        self._constraints = [
            (term, max(stiffness_of(term, smooth).values(), default=0) / stiffness)
            for term in fit.terms
            if term not in data
        ]
        origin = stepped(Objective([*fit.terms, *penalties]), x0, bounds, 0)
        if constraints:
            origin = nearest_feasible(origin, constraints, bounds).x
        self._exact = constraints
        self._bounds = bounds
        self._in_place_of_exact = as_penalties(constraints, self._data, smooth)
        self.judging = judging(self._data, penalties, smooth, origin)
        # A preconditioner would move what no term sees away from x0.
        preconditioner = "auto" if x0 is None else None
        self._make_solver = partial(StageSolver, bounds=bounds, preconditioner=preconditioner)

    def candidates(self, search: Search[Setting, Unknowns]) -> Iterator[Candidate[Setting]]:
        """All penalties as convex ones, and then each l2-l0 one in its own form."""
        count = len(self._penalties)
        each = reversed(range(count)) if count > 1 else ()
        knobs = [Knob(partial(_heavier, index), REACH) for index in (None, *each)]
        first = Setting((1.0,) * count, 1.0, (None,) * count)
        yield Candidate("weight", lambda _: first, knobs, leads=True)
        yield from convex_rows(search, Setting.heavier, Setting.rounder)
        yield Candidate("convex", lambda _: search.base)
        for index, (penalty, scale) in enumerate(zip(self._penalties, self._scales, strict=True)):
            if is_nonconvex(penalty):
                slope = search.best.slope(index, scale)
                edges = first_edges(penalty, search.criterion.starts[0], scale, slope)
                guess = search.best.with_edges(index, edges)
                moved = partial(_moved, index)
                yield from nonconvex_rows(search, guess, moved, self.judging.pace.evidence)

    def penalties(self, setting: Setting, wider: float = 1.0) -> list[Term]:
        return setting.terms(self._penalties, self._scales, wider)

    def trial(
        self, search: Search[Setting, Unknowns], setting: Setting
    ) -> Iterator[list[Unknowns]]:
        widths = [*_widths(setting), 1.0]
        solvers = [[self._solver(fit, setting, by) for by in widths] for fit in self.judging.fits]
        return rounds(search, self.judging.pace, solvers, TOLERANCE * self._pull(setting))

    def solved(self, setting: Setting, x: Unknowns, *, show: bool) -> Result:
        """From the best trial, with all the data."""
        atol = _FINAL.tolerance * self._pull(setting)
        solver = partial(self._solver, self._data)
        stages = [(solver(setting, wider), _FINAL.early) for wider in _widths(setting)]
        stiffest = max((stiffness for _, stiffness in self._constraints), default=1.0)
        for power in range(1, math.ceil(math.log(max(stiffest, 1), STIFF))):
            stages.append((solver(setting, stiffest=STIFF**power), _FINAL.last))
        for stage, niter in stages:
            x = stage.solve(x, niter=niter, tol=0, atol=atol).x
        objective = self._objective(self._data, setting, 1.0, math.inf)
        last = self._make_solver(objective, constraints=self._exact)
        last.least_gain = _FINAL.settled * sum(
            term.value(seen_by(term, x)) for term in self.penalties(setting)
        )
        result = last.solve(x, niter=_FINAL.last, tol=0, atol=atol, show=show)
        return made_feasible(result, self._exact, self._bounds)

    def _solver(
        self, fit: Objective, setting: Setting, wider: float = 1.0, stiffest: float = STIFF
    ) -> StageSolver:
        terms = self._objective(fit, setting, wider, stiffest).terms
        return self._make_solver(Objective([*terms, *self._in_place_of_exact]))

    def _objective(
        self, fit: Objective, setting: Setting, wider: float, stiffest: float
    ) -> Objective:
        constraints = [
            term * (stiffest / stiffness) if stiffness > stiffest else term
            for term, stiffness in self._constraints
        ]
        return Objective([*fit.terms, *constraints, *self.penalties(setting, wider)])

    def _pull(self, setting: Setting) -> float:
        """That of the weakest penalty, which is the last to be felt."""
        return min(setting.slope(k, scale) * scale.gain for k, scale in enumerate(self._scales))


def _is_constraint(term: Term) -> bool:
    """Whether it asks for the same of every sample. Other functions may hold data of their own."""
    is_plain = isinstance(term.function, LeastSquares | Box | SquaredDistance)
    return is_plain and (term.y is None or bool(np.all(term.y == term.y.flat[0])))


def _widths(setting: Setting) -> Sequence[float]:
    """The factors on δ in the stages before the last."""
    return FACTORS[:-1] if any(setting.edges) else ()


def _heavier(index: int | None, setting: Setting, steps: float) -> Setting:
    return setting.heavier(4**steps, index)


def _moved(index: int, setting: Setting, costlier: float, wider: float) -> Setting:
    edges = setting.edges[index]
    assert edges is not None
    return setting.with_edges(index, Edges(costlier * edges.cost, wider * edges.delta))
