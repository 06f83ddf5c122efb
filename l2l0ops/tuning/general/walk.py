"""The search over any penalties: convex first, and then l2-l0 wherever it lowers the error.

Every parameter moves in octaves from the problem's own scales. So the search is the same in any
units, and saved scores replay it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tuning.general.criteria import Estimate
from l2l0ops.tuning.general.held_out import HeldOutSamples
from l2l0ops.tuning.general.survey import Scale

_STRIDE = 2
_FARTHEST = 24
_CORNER = 0.1  # The first δ of a convex penalty, over the mean size of its argument.
_SHARPEST = -6
_ROUNDEST = 8
# A step must lower the score by this factor, which stops a walk across a plateau.
_GAIN = 0.9995
# An l2-l0 penalty must lower it by this many standard errors, since it gets several tries.
_BEYOND_CHANCE = 1.0
_HOPELESS = 1.3
_TOLL = 0.3  # Over the root of the samples that judge: what another prior must gain to join.
# In octaves. Beyond the first, a trial is too stiff to leave its start, so its score says nothing.
_STIFFEST = 6
_MOST_CAUTIOUS = 1
_JOINING = -2  # Where a penalty that was off is first tried, in octaves from the strongest.


class Edges(NamedTuple):
    """A penalty in its l2-l0 form: the cost of any large argument, and the δ."""

    cost: float
    delta: float


@dataclass(frozen=True)
class Setting:
    """A point of the search.

    Attributes
    ----------
    octaves
        How far each penalty's slope lies above that of its `Scale`. None switches it off.
    roundness
        How far every convex δ lies above its first value.
    edges
        For each penalty, its l2-l0 form if it has taken one.
    """

    octaves: tuple[float | None, ...]
    roundness: float
    edges: tuple[Edges | None, ...]

    @classmethod
    def opening(cls, octaves: Sequence[float | None]) -> "Setting":
        return cls(tuple(octaves), 0.0, (None,) * len(octaves))

    @property
    def is_convex(self) -> bool:
        return not any(self.edges)

    @property
    def strongest(self) -> float:
        return max(k for k in self.octaves if k is not None)

    def convex(self) -> "Setting":
        return replace(self, edges=(None,) * len(self.edges))

    def slope(self, index: int, scale: Scale) -> float:
        octaves = self.octaves[index]
        return 0.0 if octaves is None else scale.slope * 2**octaves

    def delta(self, index: int, scale: Scale) -> float:
        roundness = max(self.roundness, (self.octaves[index] or 0.0) - _STIFFEST)
        return _CORNER * scale.size * 2**roundness

    def heavier(self, by: float) -> "Setting":
        return replace(self, octaves=tuple(k if k is None else k + by for k in self.octaves))

    def rounder(self, by: float) -> "Setting":
        return replace(self, roundness=self.roundness + by)

    def with_octaves(self, index: int, octaves: float | None) -> "Setting":
        return replace(self, octaves=(*self.octaves[:index], octaves, *self.octaves[index + 1 :]))

    def with_edges(self, index: int, edges: Edges) -> "Setting":
        return replace(self, edges=(*self.edges[:index], edges, *self.edges[index + 1 :]))


class Judge(Protocol):
    """Solves trials. It remembers scores, and starts from the best convex solution so far."""

    estimate: Estimate

    def score(self, setting: Setting) -> float: ...

    def errors(self, setting: Setting) -> NDArray[np.float64]:
        """The samples' errors, whose mean is the score."""

    def edge_height(self, index: int) -> float:
        """The size of a large argument of this penalty, in the best convex solution."""


def best_convex(judge: Judge, openings: Sequence[Setting]) -> Setting:
    """The best of the ``openings`` at its best strength, then balanced and rounded."""
    best = min((_along(judge, each.heavier) for each in openings), key=judge.score)
    best = _balanced(judge, best)
    rounded = _along(judge, best.rounder, _SHARPEST, _ROUNDEST)
    return _along(judge, rounded.heavier, stride=1)


def best_with_edges(judge: Judge, base: Setting, index: int, scale: Scale) -> Setting:
    """``base`` with one penalty in its best l2-l0 form, whether or not that beats it."""
    slope = base.slope(index, scale)
    # The convex penalty flattens what is smaller than this, so that is the size of the noise.
    noise = scale.size * slope / scale.slope
    height = judge.edge_height(index) or scale.size
    first_delta = float(np.clip(noise, height / 32, height / 8))

    def candidate(wider: float, heavier: float) -> Setting:
        # At any δ, the steepest pull is then about twice the convex penalty's.
        delta = first_delta * 2**wider
        return base.with_edges(index, Edges(4 * slope * delta * 2**heavier, delta))

    wider = _lowest(lambda k: judge.score(candidate(k, 0)), -4, 6, stride=1)
    if judge.score(candidate(wider, 0)) > _HOPELESS * judge.score(base):
        return candidate(wider, 0)
    heavier = _lowest(lambda k: judge.score(candidate(wider, k)), -4, 4, stride=1)
    # The score jumps as single edges come and go, so a small gain over the usual weight is chance.
    usual = candidate(wider, 0)
    return (
        candidate(wider, heavier) if has_earned(judge, candidate(wider, heavier), usual) else usual
    )


def smoothest(judge: Judge, best: Setting) -> Setting:
    """The heaviest version of a convex setting that the samples cannot tell from it.

    The error in a hole is mostly at edges, and hardly shows whether the noise was removed from the
    samples around it. So where the score is flat, the heavier end is the better image.
    """
    if not (best.is_convex and isinstance(judge.estimate, HeldOutSamples)):
        return best
    taken = best
    while taken.strongest < _MOST_CAUTIOUS and not has_earned(judge, best, taken.heavier(1)):
        taken = taken.heavier(1)
    return taken


def has_earned(judge: Judge, candidate: Setting, rival: Setting) -> bool:
    """Whether ``candidate`` is better than ``rival`` on the same samples, by more than chance."""
    if judge.score(candidate) >= _GAIN * judge.score(rival):
        return False
    gains = judge.errors(rival) - judge.errors(candidate)
    return bool(gains.mean() > _BEYOND_CHANCE * gains.std() / np.sqrt(gains.size))


def _balanced(judge: Judge, best: Setting) -> Setting:
    """Move each penalty on its own, the strongest last."""
    if len(best.octaves) == 1:
        return best
    strongest = best.strongest
    for index in sorted(range(len(best.octaves)), key=lambda i: (best.octaves[i] is not None, -i)):
        octaves = best.octaves[index]
        if octaves is None:
            octaves = strongest + _JOINING
            toll = 1 + _TOLL / np.sqrt(judge.estimate.size)
            if toll * judge.score(best.with_octaves(index, octaves)) >= judge.score(best):
                continue
        best = _along(judge, partial(_moved, best, index, octaves))
    return best


def _moved(setting: Setting, index: int, octaves: float, by: float) -> Setting:
    return setting.with_octaves(index, octaves + by)


def _along(
    judge: Judge,
    line: Callable[[float], Setting],
    lowest: float = -_FARTHEST,
    highest: float = _FARTHEST,
    *,
    stride: float = _STRIDE,
) -> Setting:
    return line(_lowest(lambda k: judge.score(line(k)), lowest, highest, stride))


def _lowest(score: Callable[[float], float], lowest: float, highest: float, stride: float) -> float:
    """Walk downhill from 0, trying lower values first, since they make better starts."""
    here = 0.0
    for step in (-stride, stride):
        while lowest <= here + step <= highest and _GAIN * score(here) > score(here + step):
            here += step
        if here:
            break
    return here
