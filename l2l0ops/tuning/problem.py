"""What a recipe hands to the runner: a problem, and the labels that its result gets."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import Any, ClassVar, NamedTuple, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import Misfit
from l2l0ops.solvers.result import Result
from l2l0ops.tuning.candidates import Row, Scales, first_guess
from l2l0ops.tuning.fit_check import UNFINISHED, Limits, Symptom
from l2l0ops.tuning.learned import with_learned
from l2l0ops.tuning.model import Image, Model
from l2l0ops.tuning.panels import Panels
from l2l0ops.tuning.parameters import Chosen, Parameters
from l2l0ops.tuning.schedule import Effort, Efforts, trial_solution
from l2l0ops.tuning.search import Criterion, Search, in_step


class Labels(Protocol):
    """What was taken off the input at the door."""

    def present(self, x: NDArray[Any], parameters: Parameters) -> Any:
        """A plain image in the form that the user expects, with a record of any parameters."""


class ModelCriterion(Criterion[Chosen, Image], Protocol):
    """A criterion whose trials solve each of some models."""

    @property
    def name(self) -> str: ...

    @property
    def models(self) -> Sequence[Model]: ...


class Evidence(NamedTuple):
    """What a failed check saw. ``residual`` is the model's standard residual."""

    model: Model
    chosen: Chosen
    solution: Image
    residual: NDArray[Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(ABC):
    """A recipe's problem, in plain arrays. Each kind is a subclass with fields of its own.

    Starts and criteria are made on demand, since they take memory.

    Attributes
    ----------
    given
        What the user set, over the ``noise``, ``outlier_delta`` and ``convex_delta`` that the
        recipe measured.
    window
        The part of the model's image that the user sees.
    misfits
        What was found wrong with the data before the solve.
    nbytes
        The memory that the recipe expects to take, or 0 if it cannot tell.
    limits
        For the check of the fit.
    plain_name
        What the report calls `plain`.
    starts_from_search
        Whether the final solve goes on from the best trial. If not, the result depends on
        the parameters alone.
    must_converge
        Whether the limit of iterations is so high that to reach it is worth a warning.
    """

    model: Model
    given: Parameters
    scales: Scales
    efforts: Efforts = Efforts()  # noqa: RUF009 (it is immutable)
    window: tuple[slice | EllipsisType, ...] = (...,)
    misfits: tuple[Misfit, ...] = ()
    nbytes: float = 0
    limits: Limits = Limits()  # noqa: RUF009 (it is immutable)
    plain_name: ClassVar[str] = "Input"
    starts_from_search: ClassVar[bool] = False
    must_converge: ClassVar[bool] = False

    @property
    def settled(self) -> Chosen:
        """``given``, with every prior that it leaves open switched off."""
        return Chosen.of(self.given)

    @property
    def guess(self) -> Chosen:
        """The choice without a search."""
        return with_learned(self.given, self.scales, first_guess(self.given, self.scales))

    @abstractmethod
    def start(self) -> Image:
        """Where the final solve begins."""

    @abstractmethod
    def criterion(self) -> ModelCriterion | None:
        """What the search scores by, or None if the data are too few or too clean to judge by."""

    @abstractmethod
    def candidates(self, search: Search[Chosen, Image]) -> Iterable[Row]:
        """The table that ``search`` goes down. Each row is asked for when its turn comes."""

    def trials(self, search: Search[Chosen, Image], chosen: Chosen) -> Iterator[list[Image]]:
        criterion = cast(ModelCriterion, search.criterion)
        effort = self.efforts.trial if search.trials else self.efforts.first_trial
        indices = range(len(criterion.models))
        return in_step(self.trial(criterion, index, chosen, effort) for index in indices)

    def trial(
        self, criterion: ModelCriterion, index: int, chosen: Chosen, effort: Effort
    ) -> Iterator[Image]:
        """Ever better solutions of one of the criterion's models, until the search has enough."""
        yield trial_solution(criterion.models[index], chosen, criterion.starts[index], effort)

    def concluded(self, search: Search[Chosen, Image]) -> Chosen:
        """The search's best, with whatever is measured from its solution."""
        return search.best

    def doubts(self, search: Search[Chosen, Image]) -> tuple[Misfit, ...]:
        """What the search could not decide."""
        return (UNFINISHED,) * search.is_unfinished

    def start_for(self, chosen: Chosen) -> Image:
        """`start`, or a better one that needs the parameters."""
        return self.start()

    def effort(self, chosen: Chosen) -> Effort:
        """How long the final solve goes on."""
        return self.efforts.final

    def usual_iterations(self) -> float:
        """How many iterations the final solve tends to cost, for a forecast."""
        return 90

    def timed_model(self) -> Model:
        """The model, or a part that takes as long for each unknown: for a forecast."""
        return self.model

    def start_at(self, image: NDArray[Any], chosen: Chosen) -> Image:
        """The start that has an earlier `image` in its window."""
        start = self.start_for(chosen).copy()
        start[self.window] = image
        return start

    def finished(self, result: Result, chosen: Chosen) -> Result:
        """The last stage's result, with whatever it has left to do."""
        return result

    def explain(self, symptom: Symptom, evidence: Evidence) -> Misfit | None:
        """The likely cause of a failed check, and the remedy; None if ``misfits`` has said it."""
        return None

    def allowed_range(self) -> tuple[float, float]:
        """The values that the result cannot leave unless something is wrong."""
        return -math.inf, math.inf

    def plain(self) -> NDArray[Any]:
        """The image that the user would have without us, for the report."""
        return self.start()[self.window].copy()

    def image(self, solution: Image, chosen: Chosen) -> NDArray[Any]:
        """The image that the user gets from a solution."""
        return np.ascontiguousarray(solution[self.window])

    def findings(self, solution: Image, chosen: Chosen) -> dict[str, Any]:
        """What else was estimated, for `Details` and the attributes of a labelled result."""
        return {}

    def methods(self, chosen: Chosen) -> Iterable[str]:
        """Sentences for a paper on what was done to the data. See `l2l0ops.recipes.methods`."""
        return ()

    def panels(self, images: dict[str, Image], predicted: Image, chosen: Chosen) -> Panels:
        """What the report shows, given the plain, the convex and the final image by title."""
        model = self.model.under(chosen)
        residual = predicted - model.y
        if model.weights is not None:
            residual = np.where(model.weights > 0, residual, np.nan)
        return Panels(images, residual, model.spacing)
