"""What a recipe hands to the runner: a problem, and the labels that its result gets."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import EllipsisType
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import Misfit
from l2l0ops.tuning.fit_check import Limits, Symptom
from l2l0ops.tuning.model import Model, Solution, image_of
from l2l0ops.tuning.panels import Panels
from l2l0ops.tuning.parameters import Chosen, Parameters
from l2l0ops.tuning.schedule import Effort
from l2l0ops.tuning.search import Criterion, Scales, Search


class Labels(Protocol):
    """What was taken off the input at the door."""

    def present(self, x: NDArray[Any], parameters: Parameters) -> Any:
        """A plain image in the form that the user expects, with a record of any parameters."""


class Evidence(NamedTuple):
    """What a failed check saw. ``residual`` is the model's standard residual."""

    model: Model
    chosen: Chosen
    solution: Solution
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
    """

    model: Model
    given: Parameters
    scales: Scales
    search: type[Search]
    window: tuple[slice | EllipsisType, ...] = (...,)
    misfits: tuple[Misfit, ...] = ()
    nbytes: float = 0
    limits: Limits = Limits()  # noqa: RUF009 (it is immutable)
    plain_name: ClassVar[str] = "Input"

    @property
    def settled(self) -> Chosen:
        """``given``, with every prior that it leaves open switched off."""
        return Chosen.of(self.given)

    @abstractmethod
    def start(self) -> Solution:
        """Where the final solve begins. Extras may be left out."""

    @abstractmethod
    def criterion(self) -> Criterion | None:
        """What the search scores by, or None if the data are too few or too clean to judge by."""

    def start_for(self, chosen: Chosen) -> Solution:
        """`start`, or a better one that needs the parameters."""
        return self.start()

    def effort(self, chosen: Chosen) -> Effort:
        """How long the final solve goes on."""
        return self.search.final

    def usual_iterations(self) -> float:
        """How many iterations the final solve tends to cost, for a forecast."""
        return 90

    def start_at(self, image: NDArray[Any], chosen: Chosen) -> Solution:
        """The start that has an earlier `image` in its window."""
        start = image_of(self.start_for(chosen)).copy()
        start[self.window] = image
        return start

    def explain(self, symptom: Symptom, evidence: Evidence) -> Misfit | None:
        """The likely cause of a failed check, and the remedy; None if ``misfits`` has said it."""
        return None

    def allowed_range(self) -> tuple[float, float]:
        """The values that the result cannot leave unless something is wrong."""
        return -math.inf, math.inf

    def plain(self) -> NDArray[Any]:
        """The image that the user would have without us, for the report."""
        return image_of(self.start())[self.window].copy()

    def image(self, solution: Solution, chosen: Chosen) -> NDArray[Any]:
        """The image that the user gets from a solution."""
        return np.ascontiguousarray(image_of(solution)[self.window])

    def findings(self, solution: Solution, chosen: Chosen) -> dict[str, Any]:
        """What else was estimated, for `Details` and the attributes of a labelled result."""
        return {}

    def panels(self, images: dict[str, NDArray[Any]], solution: Solution, chosen: Chosen) -> Panels:
        """What the report shows, given the plain, the convex and the final image by title."""
        model = self.model.under(chosen)
        residual = model.predicted(solution) - model.y
        if model.weights is not None:
            residual = np.where(model.weights > 0, residual, np.nan)
        return Panels(images, residual, model.spacing)
