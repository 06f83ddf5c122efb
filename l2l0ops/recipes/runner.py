"""What every recipe does with its problem: search, solve in stages, check, and survive a stop."""

from functools import partial
from os import PathLike
from typing import Any, NamedTuple

from numpy.typing import ArrayLike, NDArray

from l2l0ops._identity import Job
from l2l0ops._misfit import Misfit, warn_of, with_misfits
from l2l0ops.recipes.details import Details
from l2l0ops.recipes.resuming import Progress
from l2l0ops.recipes.warm_start import in_the_models_layout
from l2l0ops.solvers.interrupts import deferred_interrupt
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.solvers.result import Result
from l2l0ops.tuning.forecast import JobBar, announce
from l2l0ops.tuning.misfits import misfits_of
from l2l0ops.tuning.model import Solution, image_of
from l2l0ops.tuning.parameters import Chosen, Parameters, as_parameters, given_in, overlaid
from l2l0ops.tuning.problem import Labels, Problem
from l2l0ops.tuning.schedule import is_convex, stages
from l2l0ops.tuning.search import Criterion, Search, Trial, is_complete

_LEAST_EFFORT_TO_SEARCH = 0.5


class Interrupted(KeyboardInterrupt):
    """What a recipe raises on Ctrl-C, after saving its checkpoint if it has one.

    Attributes
    ----------
    image
        The best image so far, in the form that the recipe would have returned.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> try:
    ...     clean = lo.denoise(np.arange(50.0))
    ... except lo.Interrupted as stop:
    ...     clean = stop.image
    """

    def __init__(self, image: Any) -> None:
        super().__init__()
        self.image = image


class Choice(NamedTuple):
    parameters: Parameters
    misfits: tuple[Misfit, ...]


def run(
    problem: Problem,
    labels: Labels,
    *,
    job: Job,
    checkpoint: str | PathLike[str] | None,
    show: bool,
    full_output: bool,
    start: ArrayLike | None = None,
) -> Any:
    """Solve a problem, and return what its recipe returns.

    The answer depends on the parameters that are chosen, and not on the search that chose them.
    From ``start``, an earlier result, only the last stage is run.
    """
    earlier = None if start is None else in_the_models_layout(start, problem, labels)
    announce(problem)
    runner = _Runner(problem, Progress(checkpoint, job, problem), show)
    try:
        with deferred_interrupt():
            chosen = runner.choose()
            result = runner.solve(chosen, keep_convex=full_output, earlier=earlier)
            runner.bar.close(is_done=True)
            misfits = misfits_of(problem, chosen, result.x)
    except KeyboardInterrupt:
        runner.bar.close(is_done=False)
        chosen = runner.chosen or problem.search.guess(problem.given, problem.scales)
        so_far = problem.image(runner.best_so_far(), chosen)
        parameters = _stated(chosen, problem) if runner.chosen else problem.given
        raise Interrupted(labels.present(so_far, parameters)) from None

    parameters = _stated(chosen, problem)
    findings = problem.findings(result.x, chosen)
    image = problem.image(result.x, chosen)
    output = labels.present(image, parameters)
    if hasattr(output, "attrs"):
        output.attrs = with_misfits(output.attrs | findings, misfits)
    warn_of(misfits)
    if not full_output:
        return output
    plain = problem.plain()
    convex = problem.image(runner.progress.arrays.get("convex", result.x), chosen)
    images = {problem.plain_name: plain, "Convex": convex, "Result": image}
    return output, Details(
        parameters,
        problem.model.under(chosen).objective(chosen),
        result,
        labels.present(plain, Parameters()),
        labels.present(convex, Parameters()),
        tuple(Trial(_stated(p, problem), score) for p, score in runner.trials.items()),
        misfits=misfits,
        findings=findings,
        _panels=problem.panels(images, result.x, chosen),
    )


def choose(problem: Problem, *, show: bool) -> Choice:
    """The choice that `run` would make, without the solve: for the sample of a volume.

    The search's best convex solution is checked in place of the result, and misfits are warned of.
    """
    runner = _Runner(problem, Progress(None, {}, problem), show)
    criterion = _criterion(problem)
    if criterion is None:
        chosen = problem.search.guess(problem.given, problem.scales)
        misfits = problem.misfits
    else:
        chosen, convex = runner.search(criterion)
        misfits = misfits_of(problem, chosen, convex, criterion.models[0])
    runner.bar.close(is_done=True)
    warn_of(misfits)
    return Choice(_stated(chosen, problem), misfits)


def solve_as_given(problem: Problem) -> NDArray[Any]:
    """The image, with no search, no check and no warning: for one slab of a volume."""
    runner = _Runner(problem, Progress(None, {}, problem), show=False)
    chosen = problem.search.guess(problem.given, problem.scales)
    return problem.image(runner.solve(chosen, keep_convex=False).x, chosen)


def _criterion(problem: Problem) -> Criterion | None:
    """None if there is nothing to search for, or no time."""
    is_hurried = (problem.given.effort or 1) < _LEAST_EFFORT_TO_SEARCH
    return None if is_hurried or is_complete(problem.given) else problem.criterion()


def _stated(chosen: Chosen, problem: Problem) -> Parameters:
    """A choice in the form that users see and store."""
    return overlaid(problem.given, chosen)


class _Runner:
    def __init__(self, problem: Problem, progress: Progress, show: bool) -> None:
        self.progress = progress
        self._problem = problem
        self.bar = JobBar(show=show)
        self._latest: Solution | MMSubspace | None = None

    @property
    def trials(self) -> dict[Chosen, float]:
        saved = self.progress.notes.get("trials", ())
        return {Chosen.of(as_parameters(values)): score for values, score in saved}

    @property
    def chosen(self) -> Chosen | None:
        values = self.progress.notes.get("chosen")
        return None if values is None else Chosen.of(as_parameters(values))

    def best_so_far(self) -> Solution:
        if isinstance(self._latest, MMSubspace):
            return self._latest.finalize().x
        return self._problem.start() if self._latest is None else self._latest

    def choose(self) -> Chosen:
        problem = self._problem
        if (chosen := self.chosen) is not None:
            return chosen
        criterion = _criterion(problem)
        if criterion is None:
            chosen = problem.search.guess(problem.given, problem.scales)
        else:
            chosen, _ = self.search(criterion)
        self.progress.forget_arrays()
        self.progress.notes["chosen"] = given_in(chosen)
        return chosen

    def search(self, criterion: Criterion) -> tuple[Chosen, Solution]:
        """The best choice, and the best convex solution of the criterion's first model."""
        problem = self._problem
        progress = self.progress

        def note_trial() -> None:
            progress.notes["trials"] = [(given_in(p), s) for p, s in search.trials.items()]
            for index, solution in enumerate(search.convex):
                progress.arrays[f"trial{index}"] = image_of(solution)
            progress.save(only_if_due=True)
            self.bar.trial(len(search.trials))

        search: Search = problem.search(criterion, problem.given, problem.scales, note_trial)
        search.trials.update(self.trials)
        search.convex = [progress.arrays.get(f"trial{k}", x) for k, x in enumerate(search.convex)]
        try:
            return Chosen.of(search.run()), search.convex[0]
        except KeyboardInterrupt:
            progress.save()
            if image_of(search.convex[0]).shape == problem.model.Op.dims:
                self._latest = search.convex[0]
            raise

    def solve(
        self, chosen: Chosen, *, keep_convex: bool, earlier: NDArray[Any] | None = None
    ) -> Result:
        model = self._problem.model.under(chosen)
        checkpoint = self.progress.checkpoint
        plan = stages(chosen, self._problem.effort(chosen))
        if earlier is not None:
            self._latest = self._problem.start_at(earlier, chosen)
            plan = plan[-1:]
        elif self.progress.warm_start is not None:
            self._latest = self.progress.warm_start
        else:
            self._latest = self._problem.start_for(chosen)
        usual = self._problem.usual_iterations()
        for index in range(min(self.progress.notes.get("stage", 0), len(plan) - 1), len(plan)):
            stage = plan[index]
            self.progress.notes["stage"] = index
            solver = stage.solver(model)
            start: Any = model.completed(self.best_so_far())
            solver.setup(start, niter=stage.niter, tol=0, atol=stage.atol, checkpoint=checkpoint)
            # Each name that is let go frees a copy of what may be a whole volume.
            del start
            self._latest = solver
            solver.on_count = partial(self.bar.iteration, plan, index, usual=usual)
            solver.run()
            result = solver.finalize()
            self._latest = result.x
            del solver
            if index == len(plan) - 1:
                return result
            is_start = is_convex(stage.parameters) and not is_convex(chosen)
            if is_start and (keep_convex or checkpoint is not None):
                self.progress.arrays["convex"] = result.x
            del result
        raise AssertionError("a plan always has a last stage")
