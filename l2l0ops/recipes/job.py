"""What every recipe does once it has a model: search, solve in stages, and survive a stop."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from l2l0ops._misfit import Misfit
from l2l0ops.objective.term import as_objective
from l2l0ops.solvers.checkpoint import Checkpoint, fingerprint
from l2l0ops.solvers.interrupts import deferred_interrupt
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.solvers.result import Result
from l2l0ops.tuning.model import Model
from l2l0ops.tuning.parameters import Parameters, as_parameters, as_record, given_in, overlaid
from l2l0ops.tuning.schedule import is_convex, stages
from l2l0ops.tuning.search import Criterion, Scales, Search, Trial, convex_guess, is_complete


class Interrupted(KeyboardInterrupt):
    """What a recipe raises on Ctrl-C, after saving its checkpoint if it has one.

    Attributes
    ----------
    image
        The best image so far, in the form that the recipe would have returned.
    """

    def __init__(self, image: Any) -> None:
        super().__init__()
        self.image = image


@dataclass(frozen=True)
class Job:
    """A recipe's problem. Starts and criteria are made on demand, since they take memory.

    Attributes
    ----------
    given
        What the user set, with the noise and the δ that need no search.
    criterion
        Returns None if the data are too few, or too clean, to judge a choice by.
    present
        Turns a solution and its parameters into what the user gets.
    plain, plain_name, window
        For the report: what to compare the result with, if not the start; its name; and the
        part of a solution that the user sees.
    misfits
        What was found wrong with the data before the solve.
    """

    model: Model
    given: Any
    scales: Scales
    start: Callable[[], NDArray[Any]]
    criterion: Callable[[], Criterion | None]
    present: Callable[[NDArray[Any], Parameters], Any]
    search: type[Search]
    plain: Callable[[], NDArray[Any]] | None = None
    plain_name: str = "Input"
    window: tuple[Any, ...] = (...,)
    misfits: tuple[Misfit, ...] = ()


class Outcome(NamedTuple):
    parameters: Parameters
    result: Result
    convex: NDArray[Any] | None
    trials: tuple[Trial, ...]


def run_job(
    job: Job, *, checkpoint: str | PathLike[str] | None, show: bool, keep_convex: bool
) -> Outcome:
    """Choose the parameters and solve. The answer depends on the choice, not on the search."""
    run = _Run(job, None if checkpoint is None else Checkpoint(checkpoint), show)
    try:
        with deferred_interrupt():
            run.choose()
            result = run.solve(keep_convex)
    except KeyboardInterrupt:
        raise Interrupted(job.present(run.best_so_far(), run.parameters)) from None
    convex = run.kept.get("convex", result.x) if keep_convex else None
    return Outcome(run.parameters, result, convex, run.trials())


def choose_parameters(job: Job, *, show: bool) -> Parameters:
    """The choice that `run_job` would make, without the solve."""
    run = _Run(job, None, show)
    run.choose()
    return as_parameters(run.parameters)


class _Run:
    """``notes`` and ``kept`` hold all progress, and are the checkpoint's own if there is one."""

    def __init__(self, job: Job, checkpoint: Checkpoint | None, show: bool) -> None:
        self._job, self._checkpoint, self._show = job, checkpoint, show
        self.parameters = job.given
        self.notes: dict[str, Any] = {}
        self.kept: dict[str, NDArray[Any]] = {}
        self.best_so_far = job.start
        if checkpoint is not None:
            data = as_objective(job.model.data_term(job.given.noise, job.given.outlier_delta))
            settings = f"{as_record(job.given)} {job.model.spacing}"
            checkpoint.claim(fingerprint(data, None, settings))
            checkpoint.is_for_job, self.notes, self.kept = True, checkpoint.notes, checkpoint.kept

    def trials(self) -> tuple[Trial, ...]:
        saved = self.notes.get("trials", ())
        return tuple(Trial(as_parameters(values), score) for values, score in saved)

    def choose(self) -> None:
        job = self._job
        if "chosen" in self.notes:
            self.parameters = as_parameters(self.notes["chosen"])
            return
        criterion = None if is_complete(job.given) else job.criterion()
        if criterion is None:
            self.parameters = _without_search(job.given, job.scales)
        else:
            self.parameters = self._search(criterion)
        self.kept.clear()
        self.notes["chosen"] = given_in(self.parameters)

    def _search(self, criterion: Criterion) -> Parameters:
        def note_trial() -> None:
            self.notes["trials"] = [(given_in(p), score) for p, score in search.trials.items()]
            self.kept.update({f"trial{k}": x for k, x in enumerate(search.convex)})
            if self._checkpoint is not None and self._checkpoint.is_due:
                self._checkpoint.save({})
            bar.update()

        search = self._job.search(criterion, self._job.given, self._job.scales, note_trial)
        search.trials.update(self.trials())
        search.convex = [self.kept.get(f"trial{k}", x) for k, x in enumerate(search.convex)]
        try:
            with tqdm(desc="Choosing parameters", unit=" trials", disable=not self._show) as bar:
                return search.run()
        except KeyboardInterrupt:
            if self._checkpoint is not None:
                self._checkpoint.save({})
            if search.convex[0].shape == self._job.model.Op.dims:
                self.best_so_far = lambda: search.convex[0]
            raise

    def solve(self, keep_convex: bool) -> Result:
        plan, result = stages(self.parameters, self._job.search.final), None
        for index in range(self.notes.get("stage", 0), len(plan)):
            stage, self.notes["stage"] = plan[index], index
            self.best_so_far = self._job.start if result is None else partial(np.asarray, result.x)
            del result  # With the two lines below, this leaves one copy of a volume, not three.
            solver = stage.solver(self._job.model)
            options: Any = {"niter": stage.niter, "tol": 0, "atol": stage.atol}
            solver.setup(self.best_so_far(), checkpoint=self._checkpoint, **options)
            self.best_so_far = partial(_iterate_of, solver)
            solver.run(show=self._show)
            result = solver.finalize()
            is_start = is_convex(stage.parameters) and not is_convex(self.parameters)
            if is_start and (keep_convex or self._checkpoint is not None):
                self.kept["convex"] = result.x
            del solver
        assert result is not None
        return result


def _iterate_of(solver: MMSubspace) -> NDArray[Any]:
    return solver.finalize().x


def _without_search(given: Any, scales: Scales) -> Parameters:
    """The first guess, for whatever the user left open."""
    guess = overlaid(convex_guess(given, scales), given)
    if guess.nonconvex_weight and guess.nonconvex_delta is None:
        return overlaid(guess, Parameters(nonconvex_delta=scales.unit))
    return guess
