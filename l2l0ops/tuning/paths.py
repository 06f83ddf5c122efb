"""What `tune` and `invert` share to spare products with an operator that may be slow.

Each trial goes on from the best one so far, in rounds that the search stops once it has seen
enough. So the trials follow a path: from weight to weight, and then from convex towards l0.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.solvers.result import StopReason
from l2l0ops.tuning.search import REACH, Candidate, Knob, Point, Search, X, in_step

#: The gradient, over the penalties' slope, at which a trial has converged.
TOLERANCE = 0.01
#: An iteration that gains less than this share of the penalties' cost changes nothing that shows.
SETTLED = 1e-5
_MOST_ITERATIONS = 512  # For all of a trial's problems together.
# While a round lowers the cost by this share, the score may rest on a plateau, and says little.
_FALLING = 0.01
_EARLY_ITERATIONS = 6
_MOST_SHARPENINGS = 4  # δ is then near the rounding of single precision.
# Near l0, what is flat is so stiff that the rest takes longer to move.
_FIRST_ROUND_NEAR_L0 = 16


class Pace(NamedTuple):
    """What a criterion asks of trials.

    Attributes
    ----------
    first_round
        The iterations before a trial is first judged.
    evidence
        The standard errors that l2-l0 must gain over a convex penalty.
    """

    first_round: int
    evidence: float


def rounds(
    search: Search[Point, X], pace: Pace, solvers: Sequence[Sequence[MMSubspace]], atol: float
) -> Iterator[list[X]]:
    """A trial, given the solver of each stage for each of the criterion's problems."""
    is_near_l0 = search.latest is not search.criterion.starts
    first = max(pace.first_round, _FIRST_ROUND_NEAR_L0 * is_near_l0)
    solves = []
    for (*early, last), start in zip(solvers, search.latest, strict=True):
        x: Any = start
        for solver in early:
            x = solver.solve(x, niter=max(first // 2, _EARLY_ITERATIONS), tol=0, atol=atol).x
        solves.append(_doubling(last, x, first, _MOST_ITERATIONS // len(solvers), atol))
    return in_step(solves)


def nonconvex_rows(
    search: Search[Point, X],
    guess: Point,
    moved: Callable[[Point, float, float], Point],
    evidence: float,
) -> Iterator[Candidate[Point]]:
    """The rows for one l2-l0 penalty. ``moved`` multiplies its cost and its δ by two factors."""
    # With both halved, its steepest pull stays as it is.
    sharper = Knob[Point](lambda point, steps: moved(point, 2**-steps, 2**-steps), 4)
    costlier = Knob[Point](lambda point, steps: moved(point, 2**steps, 1), REACH)
    narrower = Knob[Point](lambda point, steps: moved(point, 1, 2 ** -max(steps, 0)), 2)
    rival = search.best
    # Where it needs evidence, it seldom wins, and one trial is all that it gets to show any.
    yield Candidate(
        "l2-l0", lambda _: guess, [] if evidence else [costlier, sharper], evidence=evidence
    )
    if search.best == rival:
        return
    # The score is mostly that of the edges, and hardly shows whether noise stays between them. So
    # δ narrows for as long as the samples allow.
    if evidence:
        yield Candidate("δ", lambda _: search.best, [sharper._replace(reach=2)], evidence=-1)
    yield Candidate("cost", lambda _: search.best, [costlier], evidence=0)
    yield Candidate("δ", lambda _: search.best, [narrower], evidence=-1)


def convex_rows(
    search: Search[Point, X],
    heavier: Callable[[Point, float], Point],
    rounder: Callable[[Point, float], Point],
) -> Iterator[Candidate[Point]]:
    """The rows that finish a convex penalty. Each function multiplies the weights, or δ."""
    before = search.base
    wider = Knob[Point](lambda point, steps: rounder(point, 4 ** max(steps, 0)))
    yield Candidate("δ", lambda _: search.base, [wider], leads=True)
    is_round = search.base != before
    fine = Knob[Point](lambda point, steps: heavier(point, 2**steps), REACH)
    yield Candidate("weight", lambda _: search.base, [fine], leads=True, evidence=0)
    if not is_round:  # A sharp penalty is too stiff for a short trial to show its weight.
        yield from _sharper_rows(search, rounder)


def _sharper_rows(
    search: Search[Point, X], rounder: Callable[[Point, float], Point]
) -> Iterator[Candidate[Point]]:
    """A smaller δ, and again while that halves the score, as it does on data with little noise."""
    for _ in range(_MOST_SHARPENINGS):
        before = search.score(search.base)
        yield Candidate("δ", lambda _: rounder(search.base, 1 / 8), leads=True, evidence=-1)
        if before - search.score(search.base) <= abs(before) / 2:
            return


def _doubling(solver: MMSubspace, x: Any, first: int, most: int, atol: float) -> Iterator[Any]:
    """The iterates after the ``first`` iterations, and each time that their number has doubled."""
    solver.setup(x, niter=first, tol=0, atol=atol)
    while True:
        solver.run()
        has_ended = solver.reason is not StopReason.NITER or solver.niter >= most
        halfway, cost = solver.cost[len(solver.cost) // 2], solver.cost[-1]
        if has_ended or halfway - cost < _FALLING * abs(cost):
            yield solver.finalize().x
        if has_ended:
            return
        solver.niter = min(2 * solver.niter, most)
