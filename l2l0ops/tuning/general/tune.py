"""Choose the weights and δ of the user's own penalties."""

import warnings
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from l2l0ops._misfit import users_stacklevel
from l2l0ops.functions.base import Function
from l2l0ops.functions.blocks import Blocks
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.functions.potentials import not_differentiable
from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.description import stacked_operators
from l2l0ops.solvers.result import Result
from l2l0ops.tuning.continuation import FACTORS
from l2l0ops.tuning.general.criteria import basis_for, require_enough
from l2l0ops.tuning.general.penalties import convex_form, is_nonconvex, nonconvex_form
from l2l0ops.tuning.general.survey import sizes_at
from l2l0ops.tuning.general.tuned import Tuned, TunedTrial, trial_of
from l2l0ops.tuning.general.unknowns import AnyBounds, data_shape, minimised
from l2l0ops.tuning.general.walk import (
    Setting,
    best_convex,
    best_with_edges,
    is_worth_keeping,
    smoothest,
)
from l2l0ops.tuning.model import Solution
from l2l0ops.tuning.schedule import Effort

_FIRST_TRIAL = Effort(tolerance=0.01, start=0, early=0, last=150)
_TRIAL = Effort(tolerance=0.01, start=0, early=10, last=60)
_FINAL = Effort(tolerance=0.002, start=300, early=20, last=600)


def tune(
    fit: Term | Objective,
    penalties: Term | Objective | Iterable[Term],
    *,
    x0: Solution | None = None,
    bounds: AnyBounds = None,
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
    require_enough(data)
    with tqdm(desc="Choosing parameters", unit=" trials", disable=not show) as bar:
        judge = _Judge(data, terms, x0, bounds, bar)
        best = best_convex(judge, Setting.opening([0.0] * len(terms)))
        for index, term in enumerate(terms):
            if is_nonconvex(term):
                candidate = best_with_edges(judge, best, index)
                best = candidate if is_worth_keeping(judge, candidate, best) else best
        best = smoothest(judge, best)
    _warn_if_undecided(list(judge.scores.values()))

    start = judge.convex[0]
    if not best.is_convex:
        start = judge.solved(data, best.convex(), start, _FINAL._replace(last=_FINAL.start)).x
    result = judge.solved(data, best, start, _FINAL, show=show)
    return Tuned(
        x=result.x,
        objective=judge.objective(data, best),
        result=result,
        criterion=judge.estimate.name,
        trials=tuple(judge.trial(setting) for setting in judge.scores),
        chosen=judge.trial(best),
    )


class _Judge:
    """Solves and scores the settings of the user's terms."""

    def __init__(
        self,
        fit: Objective,
        penalties: Sequence[Term],
        x0: Solution | None,
        bounds: AnyBounds,
        bar: tqdm,
    ) -> None:
        self.estimate, self.scales, self.convex = basis_for(fit, penalties, x0, bounds)
        self.scores: dict[Setting, float] = {}
        self._errors: dict[Setting, NDArray[np.float64]] = {}
        self._penalties = penalties
        # A preconditioner would move what no term sees away from x0.
        self._minimised = partial(minimised, bounds=bounds, preconditioned=x0 is None)
        self._bar = bar

    def score(self, setting: Setting) -> float:
        if setting not in self.scores:
            solutions = self._solutions(setting)
            errors = self.estimate.errors(solutions)
            score = float(errors.mean())
            if setting.is_convex and all(score < other for other in self.scores.values()):
                self.convex = solutions
            self._errors[setting] = errors
            self.scores[setting] = score
            self._bar.update()
        return self.scores[setting]

    def errors(self, setting: Setting) -> NDArray[np.float64]:
        self.score(setting)
        return self._errors[setting]

    def edge_height(self, index: int) -> float:
        return sizes_at(self._penalties[index], self.convex[0]).edge

    def trial(self, setting: Setting) -> TunedTrial:
        return trial_of(self._terms(setting), self.scores[setting])

    def objective(self, fit: Objective, setting: Setting, wider: float = 1.0) -> Objective:
        return Objective([*fit.terms, *self._terms(setting, wider)])

    def solved(
        self, fit: Objective, setting: Setting, x: Solution, effort: Effort, *, show: bool = False
    ) -> Result:
        # The weakest penalty is the last to be felt.
        pull = min(setting.slope(k, scale) * scale.gain for k, scale in enumerate(self.scales))
        atol = effort.tolerance * pull
        for wider in () if setting.is_convex else FACTORS[:-1]:
            objective = self.objective(fit, setting, wider)
            x = self._minimised(objective, x, niter=effort.early, atol=atol).x
        objective = self.objective(fit, setting)
        return self._minimised(objective, x, niter=effort.last, atol=atol, show=show)

    def _solutions(self, setting: Setting) -> list[Solution]:
        effort = _TRIAL if self.scores else _FIRST_TRIAL
        pairs = zip(self.estimate.fits, self.convex, strict=True)
        return [self.solved(fit, setting, x, effort).x for fit, x in pairs]

    def _terms(self, setting: Setting, wider: float = 1.0) -> list[Term]:
        terms = []
        for index, (penalty, scale) in enumerate(zip(self._penalties, self.scales, strict=True)):
            if edges := setting.edges[index]:
                terms.append(nonconvex_form(penalty, edges, wider))
            else:
                slope = setting.slope(index, scale)
                terms.append(convex_form(penalty, scale, slope, setting.delta(index, scale)))
        return terms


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
