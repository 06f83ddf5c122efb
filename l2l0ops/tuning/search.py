"""Chooses parameters by trying a dozen or so, each from the best convex solution so far."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from l2l0ops.tuning.model import Model, Solution
from l2l0ops.tuning.parameters import Chosen, Parameters, given_in, overlaid
from l2l0ops.tuning.priors import SPARSITY_DELTA
from l2l0ops.tuning.schedule import FINAL, FIRST_TRIAL, TRIAL, trial_solution


class Criterion(Protocol):
    """Estimates the error of a choice from the solutions of one or more trial problems."""

    @property
    def models(self) -> Sequence[Model]: ...

    @property
    def starts(self) -> Sequence[Solution]: ...

    def score(self, solutions: Sequence[Any]) -> float:
        """The error, from a solution of each model: an image, unless that model has extras."""


class Scales(NamedTuple):
    """Where the search starts, in the image's unit.

    Attributes
    ----------
    unit
        The noise, as the data pass it on to one pixel.
    contrast
        The height of a large edge.
    strength
        The first slope tried for the total variation, times ``unit``.
    sparsity
        The slope of the penalty on values, times ``unit``.
    width
        How many pixels a scanned object is across.
    """

    unit: float
    contrast: float
    strength: float
    sparsity: float = 0.0
    width: float = math.inf


class Trial(NamedTuple):
    """Parameters that the search tried, and their estimated error."""

    parameters: Parameters
    score: float


def is_complete(given: Parameters) -> bool:
    """Whether nothing is left to search for."""
    needed = {"convex_weight", "hessian_weight", "nonconvex_weight"}
    if given.nonconvex_weight:
        needed |= {"nonconvex_delta", "isotropic", "start_weight"}
    return needed <= given_in(given).keys()


def support_delta(scales: Scales) -> float:
    """Values well below this count as air."""
    return 0.3 * scales.contrast


def convex_guess(given: Parameters, scales: Scales, octaves: float = 0.0) -> Chosen:
    """Total variation alone, some octaves above the first guess unless the user fixed it."""
    guess = Chosen.of(given)
    weight = given.start_weight
    if weight is None and given.nonconvex_weight == 0:
        weight = given.convex_weight
    if weight is None:
        weight = 2**octaves * scales.strength * guess.convex_delta / scales.unit
    sparsity = scales.sparsity * SPARSITY_DELTA * guess.convex_delta / scales.unit
    guess = guess.changed(sparsity_weight=sparsity)
    if given.support_weight:
        guess = guess.changed(support_delta=support_delta(scales))
    guess = overlaid(guess, given)
    return guess.changed(convex_weight=weight, start_weight=weight, nonconvex_weight=0)


class Search(ABC):
    """One search. It is a function of the scores, so saved trials replay at no cost.

    Attributes
    ----------
    trials
        The score of each choice tried, in order.
    convex
        The criterion's solutions with the best total variation so far.
    first_trial, trial, final
        How long to solve from a cold start, from ``convex``, and for the answer.
    """

    first_trial = FIRST_TRIAL
    trial = TRIAL
    final = FINAL

    def __init__(
        self, criterion: Criterion, given: Parameters, scales: Scales, on_trial: Callable[[], None]
    ) -> None:
        self.trials: dict[Chosen, float] = {}
        self.convex = list(criterion.starts)
        self._criterion = criterion
        self._given = given
        self._scales = scales
        self._on_trial = on_trial

    @abstractmethod
    def run(self) -> Parameters:
        """The best choice that keeps everything the user gave."""

    @classmethod
    def guess(cls, given: Parameters, scales: Scales) -> Chosen:
        """The choice without a search: the first guess, for whatever the user left open."""
        guess = overlaid(convex_guess(given, scales), given)
        if guess.nonconvex_weight and not guess.nonconvex_delta:
            return guess.changed(nonconvex_delta=scales.unit)
        return guess

    def _slope(self, base: Parameters) -> float:
        """The slope of ``base``'s total variation, or the first guess's if that is zero."""
        base = Chosen.of(base)
        return base.start_weight / base.convex_delta or self._scales.strength / self._scales.unit

    def _along(
        self,
        line: Callable[[float], Parameters],
        reach: int,
        *,
        is_start: bool = False,
        toll: float = 1.0,
    ) -> Any:
        """The best point of a line. Each step from 0 multiplies the score by ``toll``."""

        def score(k: float) -> float:
            return float(self._score(line(k), is_start=is_start) * toll ** abs(k))

        return Chosen.of(line(_minimum(score, reach)))

    def _score(self, parameters: Parameters, *, is_start: bool = False) -> float:
        parameters = Chosen.of(parameters)
        if parameters not in self.trials:
            solutions = self._solutions(parameters)
            score = self._judged(parameters, solutions)
            if is_start and score < min(self.trials.values(), default=math.inf):
                self.convex = solutions
            self.trials[parameters] = score
            self._on_trial()
        return self.trials[parameters]

    def _solutions(self, chosen: Chosen) -> list[Solution]:
        """One for each of the criterion's models. They are not kept, so a replay solves again."""
        effort = self.trial if self.trials else self.first_trial
        pairs = zip(self._criterion.models, self.convex, strict=True)
        return [trial_solution(model, chosen, convex, effort) for model, convex in pairs]

    def _judged(self, chosen: Chosen, solutions: list[Solution]) -> float:
        """The score. A search whose criterion needs the parameters hands them over here."""
        return self._criterion.score(solutions)


def _minimum(score: Callable[[float], float], reach: int) -> float:
    """Walk downhill from 0 in whole steps, then try the half step that a parabola points to."""
    here, direction = 0, 1 if score(0) > score(1) else -1
    while abs(here) < reach and score(here + direction) < score(here):
        here += direction
    if abs(here) == reach:
        return here
    below, above = score(here - 1) - score(here), score(here + 1) - score(here)
    # A fixed grid keeps rounding errors, which vary with the data's scale, out of the choice.
    offset = round((below - above) / (below + above)) / 2 if below + above > 0 else 0
    return min(here, here + offset, key=score)
