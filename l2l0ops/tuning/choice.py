"""From a problem to its parameters and its solution: the search, and then the stages."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from l2l0ops._misfit import Misfit, warn_of
from l2l0ops.tuning.candidates import is_complete
from l2l0ops.tuning.forecast import JobBar
from l2l0ops.tuning.misfits import misfits_of
from l2l0ops.tuning.model import Image
from l2l0ops.tuning.parameters import Chosen, Parameters, denoiser_in, overlaid
from l2l0ops.tuning.plug_and_play import denoiser_trials, last_round
from l2l0ops.tuning.problem import ModelCriterion, Problem
from l2l0ops.tuning.schedule import stages
from l2l0ops.tuning.search import Search

_LEAST_EFFORT_TO_SEARCH = 0.5


class Choice(NamedTuple):
    """The parameters for a whole volume, and what is wrong with its sample."""

    parameters: Parameters
    misfits: tuple[Misfit, ...]


def criterion_for(problem: Problem) -> ModelCriterion | None:
    """None if there is nothing to search for, or no time."""
    is_hurried = (problem.given.effort or 1) < _LEAST_EFFORT_TO_SEARCH
    return None if is_hurried or is_complete(problem.given) else problem.criterion()


def search_for(
    problem: Problem, criterion: ModelCriterion, on_trial: Callable[[], object]
) -> Search[Chosen, Image]:
    """The search for a problem's parameters, which `searched` runs."""

    def trials(chosen: Chosen) -> Iterator[list[Image]]:
        if chosen.denoiser_weight:
            return denoiser_trials(problem, criterion, chosen)
        return problem.trials(search, chosen)

    search: Search[Chosen, Image] = Search(criterion, trials, on_trial)
    return search


def searched(problem: Problem, search: Search[Chosen, Image]) -> Chosen:
    best = search.run(problem.candidates(search))
    chosen = problem.concluded(search)
    search.trials.setdefault(chosen, search.trials[best])
    return chosen


def stated(chosen: Chosen, problem: Problem) -> Parameters:
    """A choice in the form that users see and store."""
    denoiser = denoiser_in(problem.given)
    priors = (denoiser,) if denoiser and chosen.denoiser_weight else ()
    return replace(overlaid(problem.given, chosen), _priors=priors)


def choose(problem: Problem, *, show: bool) -> Choice:
    """The choice that a recipe would make, without the solve: for the sample of a volume.

    The search's best convex solution is checked in place of the result.
    """
    criterion = criterion_for(problem)
    if criterion is None:
        warn_of(problem.misfits)
        return Choice(stated(problem.guess, problem), problem.misfits)
    bar = JobBar(show=show)
    search: Search[Chosen, Image] = search_for(
        problem, criterion, lambda: bar.trial(len(search.trials))
    )
    chosen = searched(problem, search)
    bar.close(is_done=True)
    x, part = criterion.starts[0], criterion.models[0]
    misfits = misfits_of(problem, chosen, x, part.under(chosen).predicted(x), part)
    misfits += problem.doubts(search)
    warn_of(misfits)
    return Choice(stated(chosen, problem), misfits)


def solve_as_given(problem: Problem) -> Image:
    """The image, with no search and no check: for one slab of a volume."""
    chosen = problem.guess.strengthened()
    if chosen.denoiser_weight:
        model, x = last_round(problem, chosen)
    else:
        model, x = problem.model, problem.start_for(chosen)
    model = model.under(chosen)
    for stage in stages(chosen, problem.effort(chosen)):
        solver = stage.solver(model)
        solver.setup(x, niter=stage.niter, tol=0, atol=stage.atol)
        del x  # It may be a whole slab, and the solver has its own copy.
        solver.run()
        x = solver.finalize().x
        del solver
    return problem.image(x, chosen)
