"""The search over any penalties: convex first, and then l2-l0 wherever it lowers the error.

Every parameter moves in octaves from the problem's own scales. So the search is the same in any
units, and saved scores replay it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tuning.general.criteria import Estimate
from l2l0ops.tuning.general.held_out import HeldOutSamples
from l2l0ops.tuning.general.survey import Scale

_STRIDE = 2
_FARTHEST = 24
_LIGHT = -3
_LIGHTEST = -16
_TOLL_OF_OCTAVE = 1.01
_CORNER = 0.1  # The first δ of a convex penalty, over the mean size of its argument.
_SHARPEST = -4
_ROUNDEST = 6
# A step must lower the score by this factor, which stops a walk across a plateau.
_GAIN = 0.9995
_SHARE_OF_CHANGE = 0.4
_PROMISING = 1.1
_HOPELESS = 1.15
_TOLL = 0.3  # Over the root of the samples that judge: what another prior must gain to join.
# In octaves. Beyond the first, a trial is too stiff to leave its start, so its score says nothing.
_STIFFEST = 6
_MOST_CAUTIOUS = 1
_NARROWINGS = (1, 2)
_JOINING = -2  # Where a penalty that was off is first tried, in octaves from an equal cost.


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

    @classmethod
    def alone(cls, index: int, count: int, octaves: float = 0.0) -> "Setting":
        return cls.opening([octaves if k == index else None for k in range(count)])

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

    def narrower(self, by: float) -> "Setting":
        """The same cost of an edge, with each l2-l0 δ lower by so many octaves."""
        edges = (each and each._replace(delta=each.delta / 2**by) for each in self.edges)
        return replace(self, edges=tuple(edges))

    def with_octaves(self, index: int, octaves: float | None) -> "Setting":
        return replace(self, octaves=(*self.octaves[:index], octaves, *self.octaves[index + 1 :]))

    def with_edges(self, index: int, edges: Edges) -> "Setting":
        return replace(self, edges=(*self.edges[:index], edges, *self.edges[index + 1 :]))


class Judge(Protocol):
    """Solves trials. It remembers scores, and starts from the best convex solution so far."""

    estimate: Estimate
    scales: tuple[Scale, ...]

    def score(self, setting: Setting) -> float: ...

    def errors(self, setting: Setting) -> NDArray[np.float64]:
        """The samples' errors, whose mean is the score."""

    def edge_height(self, index: int) -> float:
        """The size of a large argument of this penalty, in the best convex solution."""


def best_convex(judge: Judge, opening: Setting, rivals: Sequence[int] = ()) -> Setting:
    """The best strength, balance and δ.

    Each of the ``rivals`` is tried alone in place of the ``opening``. Penalties that are off then
    join the winner if they help.
    """
    first = best = _weighed(judge, opening)
    for index in rivals:
        # A light penalty converges slowly from another's solution, so it starts no lower than this.
        octaves = max(_as_costly(judge, first, index), -_STRIDE)
        alone = Setting.alone(index, len(first.octaves), octaves)
        if judge.score(alone) < _PROMISING * judge.score(best):
            best = min(best, _weighed(judge, alone), key=judge.score)
    best = _weighed(judge, best, stride=1)
    best = _balanced(judge, _joined(judge, best))
    rounded = _along(judge, best.rounder, _SHARPEST, _ROUNDEST)
    best = _weighed(judge, rounded, stride=1)
    if isinstance(judge.estimate, HeldOutSamples):
        return best
    # In denoising the error is steep in the weight, and the estimate is fine enough to follow it.
    side = min((-1, 1), key=lambda by: judge.score(best.heavier(by)))
    return min(best, best.heavier(side / 2), key=judge.score)


def best_with_edges(judge: Judge, base: Setting, index: int) -> Setting:
    """``base`` with one penalty in its best l2-l0 form, whether or not that beats it."""
    scale = judge.scales[index]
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
    heavier = _lowest(
        lambda k: judge.score(candidate(wider, k)) * _TOLL_OF_OCTAVE ** abs(k), -4, 4, stride=1
    )
    usual = candidate(wider, 0)
    best = candidate(wider, heavier)
    # Stein's estimate jumps as single edges come and go, so a small gain may be chance.
    is_steady = isinstance(judge.estimate, HeldOutSamples)
    return best if is_steady or has_earned(judge, best, usual) else usual


def smoothest(judge: Judge, best: Setting) -> Setting:
    """The version of a setting that leaves the least noise, among those that the samples allow.

    The score is mostly that of the edges, and hardly shows whether the noise between them is gone.
    So where it is flat, a heavier convex penalty or a narrower l2-l0 one gives the better image.
    """
    if not best.is_convex:
        narrower = (best.narrower(by) for by in _NARROWINGS)
        return [best, *takewhile(lambda each: not has_earned(judge, best, each), narrower)][-1]
    if not isinstance(judge.estimate, HeldOutSamples):
        return best
    taken = best
    while taken.strongest < _MOST_CAUTIOUS and not has_earned(judge, best, taken.heavier(1)):
        taken = taken.heavier(1)
    return taken


def is_worth_keeping(judge: Judge, candidate: Setting, rival: Setting) -> bool:
    """Whether an l2-l0 ``candidate`` should take the place of its start, ``rival``.

    It also sharpens what the data hardly see, so a slight gain in the score can hide a large loss
    in the image. If it were right, the squared error would fall by the square of the change in the
    predictions. So it must gain a good share of that.
    """
    if not has_earned(judge, candidate, rival):
        return False
    if not isinstance(judge.estimate, HeldOutSamples):
        return True
    before = judge.errors(rival)
    after = judge.errors(candidate)
    change = np.mean((np.sqrt(np.abs(before)) - np.sqrt(np.abs(after))) ** 2)
    return bool(np.mean(before - after) > _SHARE_OF_CHANGE * change)


def has_earned(judge: Judge, candidate: Setting, rival: Setting) -> bool:
    """Whether ``candidate`` is better than ``rival`` on the same samples, by a standard error."""
    if judge.score(candidate) >= _GAIN * judge.score(rival):
        return False
    gains = judge.errors(rival) - judge.errors(candidate)
    return bool(gains.mean() > gains.std() / math.sqrt(gains.size))


def _as_costly(judge: Judge, setting: Setting, index: int) -> int:
    """The octave at which a penalty would cost as much as those of ``setting`` do together."""
    total = sum(setting.slope(k, scale) * scale.size for k, scale in enumerate(judge.scales))
    scale = judge.scales[index]
    return round(math.log2(total / (scale.slope * scale.size)))


def _joined(judge: Judge, best: Setting) -> Setting:
    """With each penalty that is off, if a little of it helps by more than chance might."""
    toll = 1 + _TOLL / math.sqrt(judge.estimate.size)
    for index, octaves in enumerate(best.octaves):
        if octaves is None:
            candidate = best.with_octaves(index, _as_costly(judge, best, index) + _JOINING)
            if toll * judge.score(candidate) < judge.score(best):
                best = candidate
    return best


def _balanced(judge: Judge, best: Setting) -> Setting:
    """Move each penalty on its own, the last first."""
    if sum(octaves is not None for octaves in best.octaves) == 1:
        return best
    for index, octaves in reversed(list(enumerate(best.octaves))):
        if octaves is not None:
            best = _along(judge, partial(_moved, best, index, octaves))
    return best


def _weighed(judge: Judge, setting: Setting, stride: float = _STRIDE) -> Setting:
    """All penalties together, at their best strength.

    Far below the data's stiffness, a trial gains a little just by going on from the one before. So
    each octave there must pay for itself.
    """

    def score(by: float) -> float:
        candidate = setting.heavier(by)
        depth = max(_LIGHT - candidate.strongest, 0)
        return float(judge.score(candidate) * _TOLL_OF_OCTAVE**depth)

    return setting.heavier(_lowest(score, _LIGHTEST - setting.strongest, _FARTHEST, stride))


def _moved(setting: Setting, index: int, octaves: float, by: float) -> Setting:
    return setting.with_octaves(index, octaves + by)


def _along(
    judge: Judge,
    line: Callable[[float], Setting],
    lowest: float = -_FARTHEST,
    highest: float = _FARTHEST,
) -> Setting:
    return line(_lowest(lambda k: judge.score(line(k)), lowest, highest, _STRIDE))


def _lowest(score: Callable[[float], float], lowest: float, highest: float, stride: float) -> float:
    """Walk downhill from 0, trying lower values first, since they make better starts."""
    here = 0.0
    for step in (-stride, stride):
        while lowest <= here + step <= highest and _GAIN * score(here) > score(here + step):
            here += step
        if here:
            break
    return here
