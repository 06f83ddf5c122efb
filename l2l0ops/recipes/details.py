"""What a recipe gives besides the image, when asked for its full output."""

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from l2l0ops._misfit import Misfit, warn_of, with_misfits
from l2l0ops.objective.term import Objective
from l2l0ops.recipes.job import Job, Outcome, run_job
from l2l0ops.recipes.report import Panels, draw_report
from l2l0ops.solvers.result import Result
from l2l0ops.tuning.parameters import Parameters
from l2l0ops.tuning.search import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Details:
    """How a recipe reached its image.

    Attributes
    ----------
    parameters
        Every parameter used. Pass them back to repeat the run without a search.
    objective, result
        What the last stage minimised, and how that went. ``result.x`` is the image as the
        objective sees it: with channels first, and with any margin that a scan needed.
    start, convex
        The input or the filtered back-projection, and the total-variation solution from which
        the l2-l0 stages started. If there were none, ``convex`` is the image itself.
    trials
        The search, in order: pairs of ``parameters`` and ``score``, where lower is better.
    misfits
        The ``cause`` and ``remedy`` of each `MisfitWarning` that was given.
    labels, edges
        From `segment`: the number of each pixel's region, from 0, and whether the next pixel
        along any axis is in another region.
    """

    parameters: Parameters
    objective: Objective
    result: Result
    start: Any
    convex: Any
    trials: tuple[Trial, ...]
    _panels: Panels = field(kw_only=True)
    misfits: tuple[Misfit, ...] = field(default=(), kw_only=True)
    labels: Any = None
    edges: Any = None

    def plot(self, figure: "Figure | None" = None, *, title: str = "") -> "Figure":
        """Draw a one-page report, in a new pyplot figure unless given one."""
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        draw_report(figure, title, self._panels, self.parameters, self.result, self.trials)
        return figure

    def __repr__(self) -> str:
        return f"<Details: {self.parameters}. {self.result.message}>"


def finish(
    job: Job, *, checkpoint: str | PathLike[str] | None, show: bool, full_output: bool
) -> Any:
    """Run a job, and return what its recipe returns."""
    outcome = run_job(job, checkpoint=checkpoint, show=show, keep_convex=full_output)
    image = job.present(outcome.result.x, outcome.parameters)
    if hasattr(image, "attrs"):
        image.attrs = with_misfits(image.attrs, job.misfits)
    warn_of(job.misfits)
    return (image, _details(job, outcome)) if full_output else image


def _details(job: Job, outcome: Outcome) -> Details:
    model, x, start = job.model, outcome.result.x, (job.plain or job.start)().copy()
    assert outcome.convex is not None
    residual = model.Op.matvec(x.ravel()).reshape(model.y.shape) - model.y
    if model.weights is not None:
        residual = np.where(model.weights > 0, residual, np.nan)
    images = {job.plain_name: start, "Convex": outcome.convex, "Result": x}
    return Details(
        outcome.parameters,
        model.objective(outcome.parameters),
        outcome.result,
        job.present(start, Parameters()),
        job.present(outcome.convex, Parameters()),
        outcome.trials,
        misfits=job.misfits,
        _panels=Panels(
            {name: images[name][job.window] for name in images}, residual, model.spacing
        ),
    )
