"""Choose the weights and δ of the user's own penalties."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
from tqdm import tqdm

from l2l0ops._misfit import users_stacklevel
from l2l0ops.functions.base import Function
from l2l0ops.functions.blocks import Blocks
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.functions.potentials import not_differentiable
from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.description import stacked_operators
from l2l0ops.solvers.bounds.limits import AllLimits
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.solvers.result import Result
from l2l0ops.tuning.candidates import REACH
from l2l0ops.tuning.continuation import FACTORS
from l2l0ops.tuning.criteria import judging
from l2l0ops.tuning.penalties import Setting, is_nonconvex
from l2l0ops.tuning.schedule import Effort, in_rounds
from l2l0ops.tuning.search import Candidate, Knob, Search, in_step
from l2l0ops.tuning.survey import Edges, first_edges, survey
from l2l0ops.tuning.terms import Unknowns, data_shape, stepped
from l2l0ops.tuning.tuned import Tuned, trial_of

_TRIAL = Effort(tolerance=0.01, start=0, early=6, last=128)
_FINAL = Effort(tolerance=0.002, start=100, early=20, last=600)


def tune(
    fit: Term | Objective,
    penalties: Term | Objective | Iterable[Term],
    *,
    x0: Unknowns | None = None,
    bounds: AllLimits | None = None,
    show: bool = False,
) -> Tuned:
    """Choose each penalty's weight and δ from the data, and solve with them.

    Trials are judged on samples that they were not given, or by Stein's estimate of the error
    where the data see each element just once, as in denoising. The search starts from scales that
    it measures, so the given weights and δ do not matter. An l2-l0 penalty is first tuned as
    `Hyperbolic`, and gets its own potential back only if that lowers the error.

    Parameters
    ----------
    fit
        The data term, or a sum of them. It stays as it is, but that `Blocks` become terms.
    penalties
        A term, a sum or a list. Each keeps its operator, offsets and groups, and the ratios
        within an array of weights or of δ. A function without a ``delta`` gets only a weight.
    x0, bounds
        As for `MMSubspace`.
    show
        Show progress bars.

    Returns
    -------
    Tuned
        The solution ``x``, the ``objective`` that it minimises, and the ``trials``.

    Examples
    --------
    >>> import numpy as np
    >>> import pylops
    >>> import l2l0ops as lo
    >>> steps = np.repeat([0.0, 3.0, 1.0], 200)
    >>> y = np.random.default_rng(0).normal(steps, 0.3)
    >>> fit = lo.Term(pylops.Identity(600), lo.LeastSquares(), y=y)
    >>> tuned = lo.tune(fit, lo.Term(lo.Differences(600), lo.GemanMcClure(1.0)))
    >>> bool(np.std(tuned.x - steps) < 0.05)
    True
    """
    data = Objective(_terms("fit", fit))
    terms = _terms("penalties", penalties)
    _check_terms(data, terms)
    tuning = _Tuning(data, terms, x0, bounds)
    with tqdm(desc="Choosing parameters", unit=" trials", disable=not show) as bar:
        search = Search(tuning.judging.criterion, tuning.trial, bar.update)
        best = search.run(tuning.candidates())
    _warn_if_undecided([search.score(setting) for setting in search.trials])
    result = tuning.solved(best, search.criterion.starts[0], show=show)
    trials = {each: trial_of(tuning.terms(each), search.score(each)) for each in search.trials}
    return Tuned(
        x=result.x,
        objective=Objective([*data.terms, *tuning.terms(best)]),
        result=result,
        criterion=tuning.judging.criterion.name,
        trials=tuple(trials.values()),
        chosen=trials[best],
    )


class _Tuning:
    """The user's terms as a problem for the search."""

    def __init__(
        self,
        fit: Objective,
        penalties: Sequence[Term],
        x0: Unknowns | None,
        bounds: AllLimits | None,
    ) -> None:
        self._fit = fit
        self._penalties = penalties
        self._scales, smooth = survey(fit, penalties, x0, bounds)
        origin = stepped(Objective([*fit.terms, *penalties]), x0, bounds, 0)
        self.judging = judging(fit, penalties, smooth, origin)
        # A preconditioner would move what no term sees away from x0.
        preconditioner = "auto" if x0 is None else None
        self._solver = partial(MMSubspace, bounds=bounds, preconditioner=preconditioner)

    def candidates(self) -> Iterator[Candidate[Setting]]:
        """All penalties as convex ones, and then each l2-l0 one in its own form."""
        count = len(self._penalties)
        knobs = [Knob[Setting](lambda setting, steps: setting.heavier(2 * steps), REACH // 2)]
        for index in reversed(range(count if count > 1 else 0)):
            knobs.append(Knob(partial(_heavier, index), REACH // 2))
        knobs.append(Knob(lambda setting, steps: setting.rounder(2 * steps)))
        knobs.append(Knob(Setting.heavier, REACH, is_fine=True))
        first = Setting((0.0,) * count, 0.0, (None,) * count)
        yield Candidate("weight", lambda _: first, knobs, leads=True)
        yield Candidate("convex", lambda search: search.base)
        for index, penalty in enumerate(self._penalties):
            if is_nonconvex(penalty):
                knobs = [Knob(partial(_moved, index, wider), 5) for wider in (True, False)]
                yield Candidate("l2-l0", partial(self._with_edges, index), knobs)
                for _ in range(2):
                    yield Candidate("δ", partial(_narrower, index), evidence=-1)

    def terms(self, setting: Setting, wider: float = 1.0) -> list[Term]:
        return setting.terms(self._penalties, self._scales, wider)

    def trial(self, setting: Setting) -> Iterator[list[Unknowns]]:
        pairs = zip(self.judging.fits, self.judging.criterion.starts, strict=True)
        return in_step([self._rounds(fit, setting, x) for fit, x in pairs])

    def solved(self, setting: Setting, x: Unknowns, *, show: bool) -> Result:
        atol = _FINAL.tolerance * self._pull(setting)
        if any(setting.edges):
            x = (
                self._solver_for(self._fit, setting.convex())
                .solve(x, niter=_FINAL.start, tol=0, atol=atol)
                .x
            )
        solver, x = self._continued(self._fit, setting, x, _FINAL)
        return solver.solve(x, niter=_FINAL.last, tol=0, atol=atol, show=show)

    def _rounds(self, fit: Objective, setting: Setting, x: Unknowns) -> Iterator[Unknowns]:
        solver, x = self._continued(fit, setting, x, _TRIAL)
        return in_rounds(solver, x, _TRIAL.last, _TRIAL.tolerance * self._pull(setting))

    def _continued(
        self, fit: Objective, setting: Setting, x: Unknowns, effort: Effort
    ) -> tuple[MMSubspace, Unknowns]:
        """The solver of the last stage, and its start after any stages with a wider δ."""
        atol = effort.tolerance * self._pull(setting)
        for wider in FACTORS[:-1] if any(setting.edges) else ():
            solver = self._solver_for(fit, setting, wider)
            x = solver.solve(x, niter=effort.early, tol=0, atol=atol).x
        return self._solver_for(fit, setting), x

    def _solver_for(self, fit: Objective, setting: Setting, wider: float = 1.0) -> MMSubspace:
        return self._solver(Objective([*fit.terms, *self.terms(setting, wider)]))

    def _pull(self, setting: Setting) -> float:
        """That of the weakest penalty, which is the last to be felt."""
        return min(setting.slope(k, scale) * scale.gain for k, scale in enumerate(self._scales))

    def _with_edges(self, index: int, search: Search[Setting, Unknowns]) -> Setting:
        scale = self._scales[index]
        slope = search.best.slope(index, scale)
        edges = first_edges(self._penalties[index], search.criterion.starts[0], scale, slope)
        return search.best.with_edges(index, edges)


def _heavier(index: int, setting: Setting, steps: float) -> Setting:
    return setting.heavier(2 * steps, index)


def _narrower(index: int, search: Search[Setting, Unknowns]) -> Setting | None:
    edges = search.best.edges[index]
    return edges and search.best.with_edges(index, edges._replace(delta=edges.delta / 2))


def _moved(index: int, is_wider: bool, setting: Setting, steps: float) -> Setting:
    """An l2-l0 penalty that costs more. If it is wider too, its steepest pull stays."""
    edges = setting.edges[index]
    assert edges is not None
    factor = 2**steps
    return setting.with_edges(index, Edges(edges.cost * factor, edges.delta * factor**is_wider))


def _terms(name: str, given: Term | Objective | Iterable[Term]) -> list[Term]:
    items = list(given) if isinstance(given, Iterable) else [given]
    if not items or not all(isinstance(item, Term | Objective) for item in items):
        raise TypeError(f"{name} must be a Term, a sum of terms or a list of them, got {given!r}")
    sums = (item.terms if isinstance(item, Objective) else [item] for item in items)
    return [block for terms in sums for term in terms for block in _blocks_of(term)]


def _blocks_of(term: Term) -> list[Term]:
    """A term for each member of a stack that has `Blocks`; any other term as it is."""
    blocks = term.function
    if not isinstance(blocks, Blocks) or blocks.sizes is not None or np.ndim(term.weight):
        return [term]
    members = stacked_operators(term.Op, scaled=True)
    ends = np.cumsum([member.shape[0] for member in members])
    y = np.broadcast_to(0.0 if term.y is None else np.ravel(term.y), ends[-1])
    weights = [1.0] * len(members) if blocks.weights is None else blocks.weights
    rows = zip(members, blocks.functions, np.split(y, ends[:-1]), weights, strict=True)
    return [
        Term(Op, function, y=part if part.any() else None, weight=term.weight * np.asarray(weight))
        for Op, function, part, weight in rows
    ]


def _check_terms(fit: Objective, penalties: Sequence[Term]) -> None:
    for term in Objective([*fit.terms, *penalties]).terms:  # The sum checks that they agree.
        if not isinstance(term.function, Function):
            raise TypeError(f"tune needs each block as a Term of its own, got {term!r}")
        if not term.function.differentiable:
            raise not_differentiable(term.function)
    for term in fit.terms:
        function = term.function
        if isinstance(function, LeastSquares):
            function, _ = function.factored(data_shape(term))
        if not (isinstance(function, Function) and function.separable):
            raise ValueError(
                f"fit must be a sum over samples, so that some can be held out, got {term!r}. "
                "For correlated noise, apply a whitening operator to both Op and y"
            )


def _warn_if_undecided(scores: Sequence[float]) -> None:
    if max(scores) - min(scores) <= 1e-6 * abs(max(scores)):
        warnings.warn(
            "every trial got the same score, so the data say nothing about the weights. Either "
            "they hold no signal, or no penalty ties one sample's part of x to another's",
            stacklevel=users_stacklevel(),
        )
