"""A `Problem` made of closures, for the recipes that have no subclass of their own yet."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from l2l0ops._misfit import Misfit
from l2l0ops.recipes.problem import Problem
from l2l0ops.recipes.report import Panels
from l2l0ops.recipes.runner import choose, run
from l2l0ops.tuning.model import Model
from l2l0ops.tuning.parameters import Parameters
from l2l0ops.tuning.search import Scales, Search


@dataclass(frozen=True)
class Job:
    model: Model
    given: Any
    scales: Scales
    start: Callable[[], NDArray[Any]]
    criterion: Callable[[], Any]
    present: Callable[[NDArray[Any], Parameters], Any]
    search: type[Search]
    plain: Callable[[], NDArray[Any]] | None = None
    plain_name: str = "Input"
    window: tuple[Any, ...] = (...,)
    misfits: tuple[Misfit, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class _Adapter(Problem):
    job: Job

    def start(self) -> Any:
        return self.job.start()

    def criterion(self) -> Any:
        return self.job.criterion()

    def explain(self, symptom: Any, evidence: Any) -> None:
        return None

    def plain(self) -> Any:
        return (self.job.plain or self.job.start)().copy()

    def panels(self, images: Any, solution: Any, chosen: Any) -> Panels:
        names = (self.job.plain_name, "Convex", "Result")
        cropped = (x[self.job.window] for x in images.values())
        return super().panels(dict(zip(names, cropped, strict=True)), solution, chosen)


def _problem(job: Any) -> Problem:
    if isinstance(job, Problem):
        return job
    names = ("model", "given", "scales", "search", "misfits")
    return _Adapter(job=job, **{name: getattr(job, name) for name in names})


def choose_parameters(job: Job, *, show: bool) -> Parameters:
    return choose(_problem(job), show=show).parameters


def run_job(job: Any, **options: Any) -> Any:
    return run(_problem(job), job, **options)
