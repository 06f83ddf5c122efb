"""The one search for parameters: down a table of candidates, by paired comparisons.

A trial solves a candidate roughly, and a criterion gives its loss on each of some groups of
samples. Two trials meet the same noise in the same groups, so the differences of their losses
have a small standard error even where noise is nearly all of either. A candidate takes the place
of the best so far only if it gains more than that error, and so the simpler one, which comes
first in the table, wins a tie. This is the one-standard-error rule of Breiman, Friedman, Olshen
and Stone, Classification and Regression Trees (1984), applied to paired differences.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

Losses = NDArray[np.float64]
#: What is searched for: a recipe's parameters, or the weights of a user's own terms.
Point = TypeVar("Point", bound=Hashable)
#: The unknown, or several by name.
X = TypeVar("X")
_Judged = TypeVar("_Judged", contravariant=True)

#: The reach of a weight, in steps. No first guess is so far off, unless the score has no minimum.
REACH = 20
# Neighbouring samples share their errors, so they are pooled. This many groups are nearly
# independent, and still give a standard error to within an eighth.
_GROUPS = 32
#: In standard errors: a difference that chance gives once in a few hundred comparisons.
CLEAR = 3.0
# As a share of the score. Going on from another's solution gains this much at any weight.
_ROUGHNESS = 2e-4
# No knob makes up for a score that is so many times the best.
_HOPELESS = 1.5


class Criterion(Protocol[_Judged, X]):
    """Estimates the error of a choice without the truth.

    Attributes
    ----------
    starts
        One for each problem that a trial solves. The search puts its convex solutions here.
    """

    starts: list[X]

    def losses(self, point: _Judged, solutions: Sequence[X], /) -> NDArray[np.floating]:
        """The loss of each sample, with neighbours next to each other. Their mean is the score."""


class Knob(NamedTuple, Generic[Point]):
    """A line along which the search moves.

    Attributes
    ----------
    turned
        The point so many steps from another. Steps up should smooth more.
    reach
        The most steps to take.
    is_fine
        Whether to end with half a step.
    """

    turned: Callable[[Point, float], Point]
    reach: int = 3
    is_fine: bool = False


class Candidate(NamedTuple, Generic[Point]):
    """A row of the table.

    Attributes
    ----------
    propose
        Its first point, given the search so far; or None if it does not apply.
    knobs
        What to adjust before it meets the best so far.
    leads
        Whether it is convex, and competes to be the ``base`` from which the others start. These
        rows come first.
    evidence
        How many standard errors it must gain. Below zero, it and each step up stand unless they
        lose that much.
    """

    name: str
    propose: Callable[["Search"], Point | None]
    knobs: Sequence[Knob[Point]] = ()
    leads: bool = False
    evidence: float = 1.0


class Search(Generic[Point, X]):
    """One search. Its path depends only on the losses, so saved trials replay at no cost.

    Parameters
    ----------
    solve
        Gives a solution of each of the criterion's problems. It may go on to give better ones,
        each after as many iterations again, which are taken for as long as they matter.
    on_trial
        Is called after each new trial.

    Attributes
    ----------
    trials
        The pooled losses of each point, in the order of trial.
    kept
        The solutions at the few points that the search may still go on from.
    reached
        The point at which each row ended, by name, whether it won or not.
    base, best
        The winner among the rows that lead, and among all.
    is_unfinished
        Whether a score was still falling at the end of `REACH`.
    """

    base: Point
    best: Point

    def __init__(
        self,
        criterion: Criterion[Point, X],
        solve: Callable[[Point], Iterator[list[X]]],
        on_trial: Callable[[], object] = lambda: None,
    ) -> None:
        self.criterion = criterion
        self.trials: dict[Point, Losses] = {}
        self.kept: dict[Point, list[X]] = {}
        self.reached: dict[str, Point] = {}
        self.is_unfinished = False
        self._solve = solve
        self._on_trial = on_trial
        self._winners: dict[bool, Point] = {}
        self._here: Point | None = None

    def run(self, table: Iterable[Candidate[Point]]) -> Point:
        """The best point. The rows that lead give it only if no other row applies."""
        for row in table:
            point = row.propose(self)
            if point is None:
                continue
            rival = self._winners.get(row.leads)
            self._try(point)
            self._move_to(point, row)
            if rival is None or not (row.leads and self._is_hopeless(point, rival)):
                for knob in row.knobs:
                    point = self._walked(point, knob, row)
            self.reached[row.name] = point
            if rival is None or self.gain(point, rival) > row.evidence:
                self._winners[row.leads] = self.best = point
            self.base = self._winners.get(True, self.best)
            self._move_to(self.best, row)
        return self.best

    @property
    def latest(self) -> list[X]:
        """The solutions at the point where the search stands, which are nearest to the next."""
        return (
            self.criterion.starts
            if self._here is None
            else self.kept.get(self._here, self.criterion.starts)
        )

    def score(self, point: Point) -> float:
        """The estimated error of a point that has been tried."""
        return float(self.trials[point].mean())

    def gain(self, point: Point, rival: Point) -> float:
        """By how many standard errors ``point`` is the better of two that have been tried."""
        margin = 0 if point == rival else _ROUGHNESS * abs(self.score(rival))
        return standard_gain(self.trials[rival] - self.trials[point] - margin)

    def solutions(self, point: Point) -> list[X]:
        """The rough solutions at a point, which is solved again unless it is ``kept``."""
        return self.kept.get(point) or self._raced(point)[0]

    def _move_to(self, point: Point, row: Candidate[Point]) -> None:
        self._here = point
        if row.leads:
            self.criterion.starts = self.latest

    def _try(self, point: Point) -> None:
        if point in self.trials:
            return
        needed = {self._here, *self._winners.values()}
        self.kept = {each: x for each, x in self.kept.items() if each in needed}
        self.kept[point], self.trials[point] = self._raced(point)
        self._on_trial()

    def _raced(self, point: Point) -> tuple[list[X], Losses]:
        """Solve until more iterations would hardly change how ``point`` compares."""
        rival = None if self._here is None else self.trials[self._here]
        before = None
        for solutions in self._solve(point):
            losses = pooled(self.criterion.losses(point, solutions))
            if _is_decided(before, losses, rival):
                break
            before = losses
        return solutions, losses

    def _is_hopeless(self, point: Point, rival: Point) -> bool:
        """A row's first guess is held against the search's own, since neither was adjusted."""
        first = next(iter(self.trials))
        usual = max(abs(self.score(first)), abs(self.score(rival)))
        return self.score(point) > _HOPELESS * usual and self.gain(rival, point) > CLEAR

    def _walked(self, origin: Point, knob: Knob[Point], row: Candidate[Point]) -> Point:
        """Step downhill. Less smoothing also frees what the data hardly see, so it needs proof."""
        here = 0.0

        def at(steps: float) -> Point:
            point = knob.turned(origin, steps) if steps else origin
            self._try(point)
            return point

        def has_moved(step: float) -> bool:
            nonlocal here
            needed = abs(row.evidence) if step < 0 else min(row.evidence, 0)
            if at(here + step) == at(here) or self.gain(at(here + step), at(here)) <= needed:
                return False
            here += step
            self._move_to(at(here), row)
            return True

        for step in (1, -1):
            while abs(here) < knob.reach and has_moved(step):
                pass
            if here:
                break
        if abs(here) == knob.reach:
            self.is_unfinished |= knob.reach == REACH
        elif knob.is_fine:
            below, above = (self.score(at(here + step)) - self.score(at(here)) for step in (-1, 1))
            # The lowest point of a parabola, on a grid that keeps rounding out of the choice.
            has_moved(round((below - above) / (abs(below) + abs(above) or 1)) / 2)
        return at(here)


def in_step(solves: Iterable[Iterator[X]]) -> Iterator[list[X]]:
    """The next solution of each solve. One that has ended keeps its last."""
    latest: list[X] = []
    for solutions in itertools.zip_longest(*solves):
        latest = [latest[k] if x is None else x for k, x in enumerate(solutions)]
        yield latest


def _is_decided(before: Losses | None, losses: Losses, rival: Losses | None) -> bool:
    """Whether twice the last change is less than what separates ``losses`` from the ``rival``."""
    if before is None:
        # A trial starts from its rival. If it has moved clearly uphill, it will go on so.
        return rival is not None and standard_gain(losses - rival) > CLEAR
    change = 2 * float(np.mean(before - losses))
    if rival is None:
        return abs(change) < _standard_error(losses)
    gap = float(np.mean(losses - rival))
    error = _standard_error(losses - rival)
    if gap > error:
        return change < gap
    # A lead that is shrinking may be no more than what the trial has kept of its start.
    is_slipping = gap < 0 and standard_gain(losses - before) > 1
    return abs(change) < max(0 if is_slipping else error, -gap / 2)


def _standard_error(losses: Losses) -> float:
    return float(losses.std()) / math.sqrt(max(losses.size - 1, 1))


def pooled(losses: NDArray[np.floating]) -> Losses:
    """The losses of runs of neighbouring samples, with the same mean."""
    groups = min(_GROUPS, losses.size)
    firsts = np.arange(groups) * losses.size // groups
    return np.add.reduceat(losses.ravel(), firsts, dtype=np.float64) * (groups / losses.size)


def standard_gain(gains: Losses) -> float:
    """The mean of independent gains over its standard error: Student's paired statistic."""
    mean = float(gains.mean())
    error = _standard_error(gains)
    if not error:
        return math.copysign(math.inf, mean) if mean else 0.0
    return mean / error
