"""The search for tomography: total variation, then what l2-l0 terms and the Hessian add to it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from l2l0ops.tomography.iterative.cross_validation import HeldOutError
from l2l0ops.tomography.iterative.model import Materials
from l2l0ops.tomography.iterative.resolution import (
    OVERSHOOT,
    modelled_variance,
    overshoot_in,
    resolution_of,
)
from l2l0ops.tuning.model import Solution, image_of
from l2l0ops.tuning.parameters import Chosen, Parameters, overlaid
from l2l0ops.tuning.schedule import Effort, trial_solution
from l2l0ops.tuning.search import Criterion, Scales, Search, convex_guess, support_delta

# From few views the score is nearly flat in the weight, and creeps down long after the image has
# stopped improving. So each doubling or halving of the first guess must lower it by this factor.
_TOLL = 1.04
_HEIGHT = 0.16  # Of the contrast: edges above it all cost the l2-l0 term about the same.
_CONVEX_SHARE = 0.8
# On real scans, a nearly pure l2-l0 penalty scores a little better but leaves specks and jagged
# edges. It is taken only if it lowers the error by this factor.
_CLEAR_GAIN = 0.9
# Any other term must lower it by this factor, which chance alone seldom does.
_SOME_GAIN = 0.98
# The total variation charges for a shape's outline, and the support term for its area. They are
# level for a strip that is 2/N of the object wide. Beyond these N, holes appear that are not there.
_SUPPORT_RATIOS = (10, 30)
# The shares of the total variation that stay, and that go to the Hessian.
_HESSIAN_SHARES = ((0.65, 0.25), (0.25, 0.5))
# In pixels. An image can mimic a blur with soft edges, so only a trial shows whether there is one.
_RESOLUTIONS = (0.9, 1.3, 1.9, 2.8, 4.0)
_SURELY_SOFT = 0.45  # A variance in pixels² that the errors of few views do not reach.
# The wells of materials and the total variation are level for a strip of 2/N of the object's width.
_WELL_RATIO = 60


class ScanSearch(Search):
    """Each step keeps the best choice so far unless it finds a better one."""

    first_trial = Effort(tolerance=0.02, soft=35, start=0, early=0, last=40)
    trial = Effort(tolerance=0.02, soft=0, start=0, early=4, last=26)
    final = Effort(tolerance=0.005, soft=40, start=60, early=10, last=250)
    # A convex stage would undo the first image of few materials.
    from_materials = Effort(tolerance=0.005, start=0, early=0, last=100)

    def __init__(
        self, criterion: Criterion, given: Parameters, scales: Scales, on_trial: Callable[[], None]
    ) -> None:
        super().__init__(criterion, given, scales, on_trial)
        assert isinstance(criterion, HeldOutError)
        self._held_out = criterion
        self._starts: dict[Materials, Solution] = {}
        self._blurs: dict[Chosen, float] = {}

    def run(self) -> Parameters:
        given = self._given
        guess = partial(convex_guess, given, self._scales)
        if given.levels:
            best = self._along(
                lambda k: _with_wells(guess(k + 1), given, self._scales), 3, toll=_TOLL
            )
        else:
            base = self._along(guess, 8, is_start=True, toll=_TOLL)
            best = self._shapes(base)
            if given.nonnegative is None:
                best = self._while_better(best, [replace(best, nonnegative=True)])
            best = self._few_materials(best, base)
        if given.resolution is None:
            for width in _RESOLUTIONS:
                wider = replace(best, resolution=width)
                if self._while_better(best, [wider]) is best:
                    break
                best = wider
            best = self._with_own_blur(best)
        return best

    @classmethod
    def guess(cls, given: Parameters, scales: Scales) -> Chosen:
        guess = super().guess(given, scales)
        return _with_wells(guess, given, scales) if given.levels else guess

    def _few_materials(self, rival: Parameters, base: Chosen) -> Parameters:
        """Uniform materials, if they predict the held-out views clearly better than ``rival``."""
        given = self._given
        guide = self._held_out.guide
        is_ruled_out = 0 in (given.levels_weight, given.nonconvex_weight, given.sparsity_weight)
        if guide is None or is_ruled_out or given.nonnegative is False:
            return rival
        found = guide.suggest(image_of(self.convex[0]), given.hardening)
        if found is None:
            return rival
        known = replace(given, **found._asdict())

        def candidate(octaves: float) -> Parameters:
            return _with_wells(convex_guess(given, self._scales, octaves + 1), known, self._scales)

        if self._score(candidate(0)) > _CLEAR_GAIN * self._score(rival):
            return rival
        # The views may have paid the toll for a heavier total variation already.
        guess = convex_guess(given, self._scales).start_weight
        paid = math.log2(base.start_weight / guess) if base.start_weight > guess else 0.0
        first = min(0.0, paid, key=lambda octaves: self._score(candidate(octaves)))
        return self._along(lambda octaves: candidate(first + octaves), 3, toll=_TOLL)

    def _solutions(self, chosen: Chosen) -> list[Solution]:
        guide = self._held_out.guide
        if not chosen.levels or guide is None:
            return super()._solutions(chosen)
        materials = Materials(chosen.levels, chosen.hardening)
        if materials not in self._starts:
            self._starts[materials] = guide.start(materials)
        effort = self.from_materials._replace(last=self.trial.last)
        return [trial_solution(self._held_out.models[0], chosen, self._starts[materials], effort)]

    def _shapes(self, base: Chosen) -> Parameters:
        given = self._given
        best: Parameters = overlaid(base, given)
        if given.nonconvex_weight != 0:
            sharp = self._with_edges(base, _CONVEX_SHARE, heavier=0.5)
            mixture = self._while_better(sharp, [self._smooth(base)])
            best = mixture if given.nonconvex_weight else self._while_better(best, [mixture])
            best = self._hard_edges(base, best)
            compact = (self._with_support(best, ratio) for ratio in _SUPPORT_RATIOS)
            best = self._while_better(best, compact)
        # More of the Hessian would leave too little outline to hold a support term back.
        if best.support_weight or best.hessian_weight:
            return best
        return self._while_better(best, (self._with_hessian(best, *s) for s in _HESSIAN_SHARES))

    def _judged(self, chosen: Chosen, solutions: list[Solution]) -> float:
        error, self._blurs[chosen] = self._held_out.under(chosen, solutions)
        return error

    def _with_own_blur(self, best: Parameters) -> Parameters:
        """``best`` with the whole blur that its held-out views show."""
        chosen = Chosen.of(best)
        if not (chosen.isotropic or chosen.resolution):  # Its edges fall between pixels.
            return best
        if chosen not in self._blurs:  # Its score came from a checkpoint.
            self._judged(chosen, self._solutions(chosen))
        variance = modelled_variance(chosen.resolution) + self._blurs[chosen]
        ringing = overshoot_in(image_of(self.convex[0]))
        if resolution_of(ringing) and not chosen.resolution and variance < _SURELY_SOFT:
            # The scan is sharp. Any more blur would only hide the errors of too few views.
            variance = max(min(variance, OVERSHOOT), ringing)
        return replace(best, resolution=resolution_of(variance))

    def _smooth(self, base: Chosen) -> Parameters:
        """l2-l0 that clears haze from even regions, and the Hessian for slopes and outlines."""
        jump = _HEIGHT / 2 * self._scales.contrast
        guess = base.changed(
            convex_weight=0.3 * base.start_weight,
            hessian_weight=0.15 * base.start_weight,
            nonconvex_weight=1.5 * self._slope(base) * jump,
            nonconvex_delta=jump / 4,
        )
        return overlaid(guess, self._given)

    def _while_better(self, plain: Parameters, candidates: Iterable[Parameters]) -> Parameters:
        best = plain
        for candidate in candidates:
            if self._score(candidate) >= self._score(best):
                break
            best = candidate
        return best if self._score(best) < _SOME_GAIN * self._score(plain) else plain

    def _hard_edges(self, base: Parameters, rival: Parameters) -> Parameters:
        """Nearly pure l2-l0, for objects whose edges fall between pixels."""

        def candidate(heavier: float) -> Parameters:
            return self._with_edges(base, 0.1, 2 * 2**heavier, isotropic=False)

        if self._score(candidate(0)) > _CLEAR_GAIN * self._score(rival):
            return rival
        # Any heavy l2-l0 term gets further in a short trial, so that gain does not count.
        mixture = self._with_edges(base, _CONVEX_SHARE, heavier=2)
        if self._score(candidate(0)) > _CLEAR_GAIN * self._score(mixture):
            return rival
        return self._along(candidate, 2)

    def _with_edges(
        self, base: Any, convex_share: float, heavier: float, isotropic: bool = True
    ) -> Parameters:
        """With ``heavier`` at 1, the l2-l0 term charges as ``base`` does at that height."""
        jump = _HEIGHT * self._scales.contrast
        guess = replace(
            base,
            convex_weight=convex_share * base.start_weight,
            nonconvex_weight=heavier * self._slope(base) * jump,
            nonconvex_delta=jump / 4,
            isotropic=isotropic,
        )
        return overlaid(guess, self._given)

    def _with_support(self, plain: Parameters, ratio: float) -> Parameters:
        share = ratio / max(self._scales.width, 128)
        weight = share * self._slope(plain) * self._scales.contrast
        guess = replace(plain, support_weight=weight, support_delta=support_delta(self._scales))
        return overlaid(guess, self._given)

    def _with_hessian(self, plain: Any, stays: float, goes: float) -> Parameters:
        weight = plain.convex_weight
        curved = replace(plain, convex_weight=stays * weight, hessian_weight=goes * weight)
        return overlaid(curved, self._given)


class DenseScanSearch(ScanSearch):
    """From many views, trials begin at a warm start and settle in a few iterations."""

    first_trial = Effort(tolerance=0.02, soft=0, start=0, early=0, last=24)
    trial = Effort(tolerance=0.02, soft=0, start=0, early=2, last=12)


def _with_wells(base: Chosen, given: Parameters, scales: Scales) -> Chosen:
    """``base`` with a cost for every value that is not one of the ``given`` levels."""
    assert given.levels
    slope = base.start_weight / base.convex_delta
    depth = _WELL_RATIO / max(scales.width, 128) * slope * max(given.levels) / len(given.levels)
    guess = overlaid(base.changed(levels_weight=depth, sparsity_weight=0), given)
    if guess.nonconvex_weight and not guess.nonconvex_delta:
        return guess.changed(nonconvex_delta=scales.unit)
    return guess
