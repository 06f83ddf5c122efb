"""A user's own terms as a problem for the search: its table of candidates, and its solves."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from l2l0ops.functions.distances import Box, SquaredDistance
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.term import Objective, Term
from l2l0ops.solvers.bounds.limits import AllLimits
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.solvers.result import Result
from l2l0ops.tuning.candidates import NARROWINGS, REACH
from l2l0ops.tuning.continuation import FACTORS
from l2l0ops.tuning.criteria import judging
from l2l0ops.tuning.penalties import Setting, is_nonconvex
from l2l0ops.tuning.schedule import Effort, in_rounds
from l2l0ops.tuning.search import Candidate, Knob, Search, in_step
from l2l0ops.tuning.survey import Edges, first_edges, stiffness_of, survey
from l2l0ops.tuning.terms import Unknowns, stepped

_TRIAL = Effort(tolerance=0.01, start=0, early=6, last=128)
_FINAL = Effort(tolerance=0.002, start=100, early=20, last=600)
# A constraint that is so many times as stiff as the data already holds to a few per cent. A stiffer
# one would only slow the trials down.
_STIFF = 30.0


class Tunable:
    """``fit`` stays as it is, and ``penalties`` get weights and δ.

    Terms of the fit that hold no measurements, such as a box or a sum of one, are constraints. They
    are never held out. The final solve hardens stiff ones step by step, as a penalty method does.
    """

    def __init__(
        self,
        fit: Objective,
        penalties: Sequence[Term],
        x0: Unknowns | None,
        bounds: AllLimits | None,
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
        self.judging = judging(self._data, penalties, smooth, origin)
        # A preconditioner would move what no term sees away from x0.
        preconditioner = "auto" if x0 is None else None
        self._make_solver = partial(MMSubspace, bounds=bounds, preconditioner=preconditioner)

    def candidates(self) -> Iterator[Candidate[Setting]]:
        """All penalties as convex ones, and then each l2-l0 one in its own form."""
        count = len(self._penalties)
        each = reversed(range(count)) if count > 1 else ()
        knobs = [Knob(partial(_heavier, index), REACH // 2) for index in (None, *each)]
        knobs.append(Knob(lambda setting, steps: setting.rounder(-2 * steps)))
        knobs.append(Knob(Setting.heavier, REACH, is_fine=True))
        first = Setting((0.0,) * count, 0.0, (None,) * count)
        yield Candidate("weight", lambda _: first, knobs, leads=True)
        yield Candidate("convex", lambda search: search.base)
        for index, penalty in enumerate(self._penalties):
            if is_nonconvex(penalty):
                knobs = [Knob(partial(_costlier, index, wider), 5) for wider in (True, False)]
                propose = partial(self._with_edges, index)
                yield Candidate("l2-l0", propose, knobs, evidence=self.judging.evidence)
                yield from [Candidate("δ", partial(_narrower, index), evidence=-1)] * NARROWINGS

    def penalties(self, setting: Setting, wider: float = 1.0) -> list[Term]:
        return setting.terms(self._penalties, self._scales, wider)

    def trial(self, setting: Setting) -> Iterator[list[Unknowns]]:
        atol = _TRIAL.tolerance * self._pull(setting)
        solves = []
        for fit, x in zip(self.judging.fits, self.judging.criterion.starts, strict=True):
            for wider in _widths(setting):
                x = (
                    self._solver(fit, setting, wider)
                    .solve(x, niter=_TRIAL.early, tol=0, atol=atol)
                    .x
                )
            solves.append(in_rounds(self._solver(fit, setting), x, _TRIAL.last, atol))
        return in_step(solves)

    def solved(self, setting: Setting, x: Unknowns, *, show: bool) -> Result:
        """From a convex solution, with all the data."""
        atol = _FINAL.tolerance * self._pull(setting)
        solver = partial(self._solver, self._data)
        stages = [(solver(setting.convex()), _FINAL.start)] if any(setting.edges) else []
        stages += [(solver(setting, wider), _FINAL.early) for wider in _widths(setting)]
        stiffest = max((stiffness for _, stiffness in self._constraints), default=1.0)
        for power in range(1, math.ceil(math.log(max(stiffest, 1), _STIFF))):
            stages.append((solver(setting, stiffest=_STIFF**power), _FINAL.last))
        for stage, niter in stages:
            x = stage.solve(x, niter=niter, tol=0, atol=atol).x
        last = solver(setting, stiffest=math.inf)
        return last.solve(x, niter=_FINAL.last, tol=0, atol=atol, show=show)

    def _solver(
        self, fit: Objective, setting: Setting, wider: float = 1.0, stiffest: float = _STIFF
    ) -> MMSubspace:
        constraints = [
            term * (stiffest / stiffness) if stiffness > stiffest else term
            for term, stiffness in self._constraints
        ]
        terms = [*fit.terms, *constraints, *self.penalties(setting, wider)]
        return self._make_solver(Objective(terms))

    def _pull(self, setting: Setting) -> float:
        """That of the weakest penalty, which is the last to be felt."""
        return min(setting.slope(k, scale) * scale.gain for k, scale in enumerate(self._scales))

    def _with_edges(self, index: int, search: Search[Setting, Unknowns]) -> Setting:
        scale = self._scales[index]
        slope = search.best.slope(index, scale)
        edges = first_edges(self._penalties[index], search.criterion.starts[0], scale, slope)
        return search.best.with_edges(index, edges)


def _is_constraint(term: Term) -> bool:
    """Whether it asks for the same of every sample. Other functions may hold data of their own."""
    is_plain = isinstance(term.function, LeastSquares | Box | SquaredDistance)
    return is_plain and (term.y is None or bool(np.all(term.y == term.y.flat[0])))


def _widths(setting: Setting) -> Sequence[float]:
    """The factors on δ in the stages before the last."""
    return FACTORS[:-1] if any(setting.edges) else ()


def _heavier(index: int | None, setting: Setting, steps: float) -> Setting:
    return setting.heavier(2 * steps, index)


def _costlier(index: int, is_wider: bool, setting: Setting, steps: float) -> Setting:
    """An l2-l0 penalty that costs more. If it is wider too, its steepest pull stays."""
    edges = setting.edges[index]
    assert edges is not None
    factor = 2**steps
    return setting.with_edges(index, Edges(edges.cost * factor, edges.delta * factor**is_wider))


def _narrower(index: int, search: Search[Setting, Unknowns]) -> Setting | None:
    edges = search.best.edges[index]
    return edges and search.best.with_edges(index, edges._replace(delta=edges.delta / 2))
