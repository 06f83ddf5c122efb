"""Choose the weights and δ of the user's own penalties."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack

import numpy as np
from tqdm import tqdm

from l2l0ops._misfit import users_stacklevel, warn_of
from l2l0ops.functions.base import Function
from l2l0ops.functions.blocks import Blocks
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.functions.potentials import not_differentiable
from l2l0ops.objective.constraint import Constraints, checked_constraints
from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.description import stacked_operators
from l2l0ops.operators.reuse import reusing
from l2l0ops.solvers.bounds.limits import AllLimits
from l2l0ops.solvers.result import StopReason
from l2l0ops.tuning.fit_check import STOPPED_SHORT, UNFINISHED
from l2l0ops.tuning.penalties import Setting
from l2l0ops.tuning.search import Search
from l2l0ops.tuning.terms import Unknowns, data_shape, mean_of, operators_in
from l2l0ops.tuning.tunable import Tunable
from l2l0ops.tuning.tuned import Tuned, trial_of


def tune(
    fit: Term | Objective,
    penalties: Term | Objective | Iterable[Term],
    *,
    x0: Unknowns | None = None,
    bounds: AllLimits | None = None,
    constraints: Constraints = None,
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
        Its operator may be `Nonlinear`.
    penalties
        A term, a sum or a list. Each keeps its operator, offsets and groups, and the ratios
        within an array of weights or of δ. A function without a ``delta`` gets only a weight.
    x0, bounds, constraints
        As for `MMSubspace`. Constraints that cannot be met together raise a ``ValueError``.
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
    with ExitStack() as stack:
        records = [stack.enter_context(reusing(Op)) for Op in operators_in(data)]
        problem = Tunable(data, terms, x0, bounds, checked_constraints(constraints))
        with tqdm(desc="Choosing parameters", unit=" trials", disable=not show) as bar:
            search: Search[Setting, Unknowns] = Search(
                problem.judging.criterion, lambda each: problem.trial(search, each), bar.update
            )
            best = search.run(problem.candidates(search))
        result = problem.solved(
            best,
            mean_of(search.latest),
            show=show,
        )
    _warn_if_undecided([search.score(setting) for setting in search.trials])
    warn_of(
        [UNFINISHED] * search.is_unfinished + [STOPPED_SHORT] * (result.reason == StopReason.NITER)
    )
    trials = {each: trial_of(problem.penalties(each), search.score(each)) for each in search.trials}
    return Tuned(
        x=result.x,
        objective=Objective([*data.terms, *problem.penalties(best)]),
        result=result,
        criterion=problem.judging.criterion.name,
        trials=tuple(trials.values()),
        chosen=trials[best],
        products=round(sum(record.products for record in records)),
    )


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
