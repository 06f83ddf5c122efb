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

# Neighbouring samples share their errors, so they are pooled. This many groups are nearly
# independent, and still give a standard error to within an eighth.
_GROUPS = 32
# As a share of the score. Going on from another's solution gains this much at any weight.
_ROUGHNESS = 2e-4
# No knob makes up for a score that is so many times the best.
_HOPELESS = 1.5


class Criterion(Protocol[_Judged, X]):
    """Estimates the error of a choice without the truth.

    Attributes
    ----------
    starts
        One for each problem that a trial solves. The search puts its best convex solutions here.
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
        How many standard errors it must gain.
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
        Gives a solution of each of the criterion's problems, from its ``starts``. It may go on
        to give better ones, each after as many iterations again, which are taken while they matter.
    on_trial
        Is called after each new trial.

    Attributes
    ----------
    trials
        The pooled losses of each point, in the order of trial.
    base, best
        The winner among the rows that lead, and among all.
    unfinished
        The rows whose score was still falling at the end of a fine knob's reach.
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
        self.unfinished: list[str] = []
        self._solve = solve
        self._on_trial = on_trial
        self._lowest: dict[Point, list[X]] = {}
        self._leaders: set[Point] = set()

    def run(self, table: Iterable[Candidate[Point]]) -> Point:
        """The best point. The rows that lead give it only if no other row applies."""
        winners: dict[bool, Point] = {}
        for row in table:
            point = row.propose(self)
            if point is None:
                continue
            self._try(point, row)
            rival = winners.get(row.leads)
            if rival is None or self.score(point) - self.score(rival) < (_HOPELESS - 1) * abs(
                self.score(rival)
            ):
                for knob in row.knobs:
                    point = self._walked(point, knob, row)
            if rival is None or self.gain(point, rival) > row.evidence:
                winners[row.leads] = self.best = point
                if row.leads:
                    self.base = point
        return self.best

    def score(self, point: Point) -> float:
        """The estimated error of a point that has been tried."""
        return float(self.trials[point].mean())

    def gain(self, point: Point, rival: Point) -> float:
        """By how many standard errors ``point`` is the better of two that have been tried."""
        return standard_gain(
            self.trials[rival]
            - self.trials[point]
            - _ROUGHNESS * abs(self.score(rival)) * (point != rival)
        )

    def solutions(self, point: Point) -> list[X]:
        """The rough solutions at a point. Few are kept, so it may be solved again."""
        if point == min(self._leaders, key=self.score):
            return self.criterion.starts
        return self._lowest.get(point) or self._raced(point)[0]

    def _try(self, point: Point, row: Candidate[Point]) -> None:
        if point in self.trials:
            if row.leads:
                self._leaders.add(point)
            return
        solutions, losses = self._raced(point)
        is_lowest = all(losses.mean() < other.mean() for other in self.trials.values())
        if row.leads:
            self._leaders.add(point)
            if is_lowest:
                self.criterion.starts = solutions
        elif is_lowest:
            self._lowest = {point: solutions}
        self.trials[point] = losses
        self._on_trial()

    def _raced(self, point: Point) -> tuple[list[X], Losses]:
        """Solve until more iterations would hardly change how ``point`` compares with the best."""
        earlier = itertools.takewhile(point.__ne__, self.trials)
        lowest = min((self.trials[each] for each in earlier), key=np.mean, default=None)
        before = None
        for solutions in self._solve(point):
            losses = pooled(self.criterion.losses(point, solutions))
            if before is not None and _is_settled(before, losses, lowest):
                break
            before = losses
        return solutions, losses

    def _walked(self, origin: Point, knob: Knob[Point], row: Candidate[Point]) -> Point:
        """Step downhill. Less smoothing also frees what the data hardly see, so it needs proof."""

        def at(steps: float) -> Point:
            point = knob.turned(origin, steps) if steps else origin
            self._try(point, row)
            return point

        def is_better(steps: float, than: float) -> bool:
            return self.gain(at(steps), at(than)) > (row.evidence if steps < than else 0)

        here = 0
        for step in (1, -1):
            while abs(here) < knob.reach and is_better(here + step, than=here):
                here += step
            if here:
                break
        if not knob.is_fine:
            return at(here)
        if abs(here) == knob.reach:
            self.unfinished.append(row.name)
            return at(here)
        below, above = (self.score(at(here + step)) - self.score(at(here)) for step in (-1, 1))
        # The lowest point of a parabola, on a grid that keeps rounding errors out of the choice.
        half = round((below - above) / (abs(below) + abs(above) or 1)) / 2
        return at(here + half if half and is_better(here + half, than=here) else here)


def in_step(solves: Iterable[Iterator[X]]) -> Iterator[list[X]]:
    """The next solution of each solve. One that has ended keeps its last."""
    latest: list[X] = []
    for solutions in itertools.zip_longest(*solves):
        latest = [latest[k] if x is None else x for k, x in enumerate(solutions)]
        yield latest


def _is_settled(before: Losses, losses: Losses, lowest: Losses | None) -> bool:
    """Whether twice the last change is less than what separates ``losses`` from the best."""
    change = float(np.mean(before - losses))
    if lowest is None:
        return abs(change) < _standard_error(losses) / 2
    gap = float(np.mean(losses - lowest))
    error = _standard_error(losses - lowest)
    return 2 * change < gap if gap > error else 2 * abs(change) < max(error, -gap / 2)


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
