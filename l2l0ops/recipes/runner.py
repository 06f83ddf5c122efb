"""What every recipe does with its problem: search, solve in stages, check, and survive a stop."""

from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from l2l0ops._identity import Job
from l2l0ops._misfit import Misfit, warn_of, with_misfits
from l2l0ops.recipes.details import Details
from l2l0ops.recipes.methods import methods_of
from l2l0ops.recipes.report import Trial
from l2l0ops.recipes.resuming import Progress
from l2l0ops.recipes.warm_start import in_the_models_layout
from l2l0ops.solvers.interrupts import deferred_interrupt
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.solvers.result import Result, StopReason
from l2l0ops.tuning.choice import criterion_for, search_for, searched, stated
from l2l0ops.tuning.error_bars import ErrorBars
from l2l0ops.tuning.fit_check import STOPPED_SHORT
from l2l0ops.tuning.forecast import JobBar, announce
from l2l0ops.tuning.misfits import misfits_of
from l2l0ops.tuning.model import Image, Model
from l2l0ops.tuning.parameters import Chosen, Parameters, as_parameters, given_in
from l2l0ops.tuning.plug_and_play import last_round
from l2l0ops.tuning.problem import Labels, ModelCriterion, Problem
from l2l0ops.tuning.schedule import Stage, is_convex, stages
from l2l0ops.tuning.search import Losses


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

    From ``start``, an earlier result, only the last stage is run.
    """
    earlier = None if start is None else in_the_models_layout(start, problem, labels)
    announce(problem)
    runner = _Runner(problem, Progress(checkpoint, job, problem), show)
    try:
        with deferred_interrupt():
            choice = runner.choose()
            chosen = choice.strengthened()
            if chosen.denoiser_weight:
                problem = runner.with_guide(chosen)
            result = runner.solve(chosen, keep_convex=full_output, earlier=earlier)
            runner.bar.close(is_done=True)
            predicted = problem.model.under(chosen).predicted(result.x)
            misfits = misfits_of(problem, chosen, result.x, predicted) + runner.doubts(result)
    except KeyboardInterrupt:
        runner.bar.close(is_done=False)
        so_far = problem.image(runner.best_so_far(), runner.chosen or problem.guess)
        parameters = stated(runner.chosen, problem) if runner.chosen else problem.given
        raise Interrupted(labels.present(so_far, parameters)) from None

    parameters = stated(choice, problem)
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
        tuple(
            Trial(stated(p, problem), float(losses.mean())) for p, losses in runner.trials.items()
        ),
        misfits=misfits,
        findings=findings,
        methods=methods_of(problem, choice, runner.progress.notes.get("criterion")),
        _panels=problem.panels(images, predicted, chosen),
        _error_bars=ErrorBars(problem, chosen, result.x),
        _presenter=labels,
    )


class _Runner:
    """Keeps each step in the run's `Progress`, and takes from there what was done before."""

    def __init__(self, problem: Problem, progress: Progress, show: bool) -> None:
        self.progress = progress
        self.bar = JobBar(show=show)
        self._problem = problem
        self._latest: Image | MMSubspace | None = None

    @property
    def trials(self) -> dict[Chosen, Losses]:
        saved = self.progress.notes.get("trials", ())
        return {Chosen.of(as_parameters(values)): np.array(losses) for values, losses in saved}

    @trials.setter
    def trials(self, trials: dict[Chosen, Losses]) -> None:
        self.progress.notes["trials"] = [(given_in(p), each.tolist()) for p, each in trials.items()]

    @property
    def chosen(self) -> Chosen | None:
        values = self.progress.notes.get("chosen")
        return None if values is None else Chosen.of(as_parameters(values))

    def best_so_far(self) -> Image:
        if isinstance(self._latest, MMSubspace):
            return np.asarray(self._latest.finalize().x)
        return self._problem.start() if self._latest is None else self._latest

    def choose(self) -> Chosen:
        if (chosen := self.chosen) is not None:
            return chosen
        criterion = criterion_for(self._problem)
        chosen = self._problem.guess if criterion is None else self._search(criterion)
        self.progress.notes["chosen"] = given_in(chosen)
        self.progress.notes["criterion"] = None if criterion is None else criterion.name
        return chosen

    def with_guide(self, chosen: Chosen) -> Problem:
        """Run the rounds of a user's denoiser, and go on with the problem of the last one."""
        problem = self._problem
        arrays = self.progress.arrays
        if "guide" not in arrays:
            model, arrays["start"] = last_round(problem, chosen)
            arrays["guide"] = cast(Image, model.guide)
            self.progress.save()
        self._problem = replace(problem, model=replace(problem.model, guide=arrays["guide"]))
        return self._problem

    def solve(self, chosen: Chosen, *, keep_convex: bool, earlier: Image | None = None) -> Result:
        problem = self._problem
        progress = self.progress
        model = problem.model.under(chosen)
        plan = stages(chosen, problem.effort(chosen))
        if earlier is not None:
            self._latest = problem.start_at(earlier, chosen)
            plan = plan[-1:]
        elif "start" in progress.arrays:
            self._latest = progress.arrays["start"]
            plan = [stage for stage in plan if is_convex(stage.parameters) == is_convex(chosen)]
        elif progress.warm_start is not None:
            self._latest = progress.warm_start
        else:
            self._latest = problem.start_for(chosen)
        *early, last = range(min(progress.notes.get("stage", 0), len(plan) - 1), len(plan))
        for index in early:
            self._run_stage(model, plan, index)
            is_start = is_convex(plan[index].parameters) and not is_convex(chosen)
            if is_start and (keep_convex or progress.checkpoint is not None):
                progress.arrays["convex"] = self.best_so_far()
        return problem.finished(self._run_stage(model, plan, last), chosen)

    def doubts(self, result: Result) -> tuple[Misfit, ...]:
        """What the search left open, and whether the last stage did."""
        is_short = self._problem.must_converge and result.reason == StopReason.NITER
        is_hurried = (self._problem.given.effort or 1) < 1
        doubts = [Misfit(*each) for each in self.progress.notes.get("doubts", ())]
        return (*doubts, STOPPED_SHORT) if is_short and not is_hurried else tuple(doubts)

    def _search(self, criterion: ModelCriterion) -> Chosen:
        problem = self._problem
        progress = self.progress
        arrays = progress.arrays

        def note_trial() -> None:
            self.trials = search.trials
            progress.forget_arrays()
            for number, point in enumerate(search.trials):
                for k, x in enumerate(search.kept.get(point, ())):
                    arrays[f"trial{number}/{k}"] = x
            progress.save(only_if_due=True)
            self.bar.trial(len(search.trials))

        search = search_for(problem, criterion, note_trial)
        search.trials.update(self.trials)
        for number, point in enumerate(search.trials):
            if f"trial{number}/0" in arrays:
                search.kept[point] = [
                    arrays[f"trial{number}/{k}"] for k in range(len(criterion.starts))
                ]
        try:
            chosen = searched(problem, search)
            progress.notes["doubts"] = problem.doubts(search)
        except KeyboardInterrupt:
            progress.save()
            if criterion.starts[0].shape == problem.model.Op.dims:
                self._latest = criterion.starts[0]
            raise
        self.trials = search.trials
        progress.forget_arrays()
        if problem.starts_from_search:
            # No fold has seen all the data, but together they have.
            arrays["start"] = np.mean(search.latest, axis=0)
            if not is_convex(chosen):
                arrays["convex"] = criterion.starts[0]
        return chosen

    def _run_stage(self, model: Model, plan: list[Stage], index: int) -> Result:
        stage = plan[index]
        checkpoint = self.progress.checkpoint
        self.progress.notes["stage"] = index
        solver = stage.solver(model)
        solver.setup(
            self.best_so_far(), niter=stage.niter, tol=0, atol=stage.atol, checkpoint=checkpoint
        )
        # The start is let go here, which frees a copy of what may be a whole volume.
        self._latest = solver
        usual = self._problem.usual_iterations()
        solver.on_count = partial(self.bar.iteration, plan, index, usual=usual)
        solver.run()
        result = solver.finalize()
        self._latest = np.asarray(result.x)
        return result
