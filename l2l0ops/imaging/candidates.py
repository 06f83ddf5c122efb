"""The search for denoising and deblurring: find the kind of image, then refine."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops.imaging.softness import share_to_keep
from l2l0ops.tuning.model import Solution, image_of
from l2l0ops.tuning.parameters import Chosen, Parameters, overlaid
from l2l0ops.tuning.schedule import is_convex, trial_solution
from l2l0ops.tuning.search import Search, convex_guess


class _Kind(NamedTuple):
    """A penalty, by the shares of the best total variation's slope that its terms get.

    The l2-l0 term charges as much as that total variation for an edge of ``height`` deviations.
    """

    convex: float
    hessian: float
    height: float = 0.0
    delta: float = 0.0
    isotropic: bool = True


# Each move multiplies some parameters by a factor, or divides them by it.
_Move = tuple[float, tuple[str, ...]]

_LOCAL_WEIGHTS = ("convex_weight", "hessian_weight", "nonconvex_weight")
_MOST_STEPS = 6
# How far a trial may stray, as a share of the square of what deblurring has changed so far.
_TRUSTED_CONVEX = 0.1
_TRUSTED_NONCONVEX = 0.3
# With fewer samples than this, patches have few likes and the score is mostly chance.
_FEWEST_TEXTURED = 2048
# Where the blur is so wide that a deviation exceeds the edges, this share of them stands in.
_OF_CONTRAST = 0.15


class DenoisingSearch(Search):
    """Tries total variation, one penalty of each kind, and a few steps from the best."""

    _kinds: tuple[_Kind, ...] = (
        _Kind(0.1, 0, 1.8, 0.21, isotropic=False),  # Flat regions with hard edges.
        _Kind(0.25, 0.05, 1.4, 0.28),  # Flat regions whose edges fall inside pixels.
        _Kind(0.02, 0.25, 1.7, 0.8),  # Shading and texture.
        _Kind(0.65, 0.2),  # Nothing sharp.
    )
    # The texture prior's weight, and what is left of the others. Each is nearer to those alone.
    _blends: tuple[tuple[float, float], ...] = ((20, 1.0), (4, 0.8), (1.5, 0.6), (0.5, 0.8))
    _moves: tuple[_Move, ...] = (
        (1.5, ("nonconvex_weight",)),
        (1.5, ("nonconvex_delta",)),
        (2.0, ("hessian_weight",)),
    )

    def run(self) -> Parameters:
        given = self._given
        base = self._along(lambda k: convex_guess(given, self._scales, k), 8, is_start=True)
        kinds = self._kinds
        if given.nonconvex_weight is not None:
            kinds = tuple(
                kind for kind in kinds if bool(kind.height) == bool(given.nonconvex_weight)
            )
        candidates = [] if given.nonconvex_weight else [overlaid(base, given)]
        best = min(candidates + [self._of_kind(base, kind) for kind in kinds], key=self._score)
        # Where hard edges between flat regions win clearly, there is no texture to look for.
        is_flat = not best.isotropic and self._score(best) < 0.85 * self._score(base)
        if not is_flat and (textured := self._with_texture(best)) is not None:
            return textured
        return best if best == base else self._refined(best)

    def _with_texture(self, best: Parameters) -> Parameters | None:
        """The best choice that has the texture prior, unless it loses to ``best``."""
        # Whoever sets a weight means the penalty to be of that kind.
        is_open = all(getattr(self._given, n) is None for n in (*_LOCAL_WEIGHTS, "texture_weight"))
        if not (is_open and self._blends):
            return None
        model = self._criterion.models[0]
        # In a volume, the patches that a slab finds would differ from those of the whole.
        if model.y.size < _FEWEST_TEXTURED or len(model.axes) > 2:
            return None
        local = Chosen.of(best)
        blends = [
            overlaid(
                local.scaled(_LOCAL_WEIGHTS, share).changed(texture_weight=weight), self._given
            )
            for weight, share in self._blends
        ]
        winner = min(blends, key=self._score)
        return winner if self._score(winner) < self._score(best) else None

    def _of_kind(self, base: Any, kind: _Kind) -> Parameters:
        scales, slope = self._scales, self._slope(base)
        weight = slope * base.convex_delta
        unit = min(scales.unit, _OF_CONTRAST * scales.contrast)
        guess = replace(
            base,
            convex_weight=kind.convex * weight,
            hessian_weight=kind.hessian * weight,
            nonconvex_weight=kind.height * unit * slope,
            nonconvex_delta=kind.delta * unit or None,
            isotropic=kind.isotropic,
        )
        return overlaid(guess, self._given)

    def _refined(self, best: Any) -> Parameters:
        # Steps are counted here, not read from the trials, so a resumed search takes the same.
        steps = 0
        for factor, names in self._moves:
            if not all(getattr(best, n) and getattr(self._given, n) is None for n in names):
                continue
            factors = [1 / factor, factor]
            while steps + len(factors) <= _MOST_STEPS:
                steps += len(factors)
                moved = {
                    f: replace(best, **{n: f * getattr(best, n) for n in names}) for f in factors
                }
                score, winner = min((self._score(moved[f]), f) for f in factors)
                if score >= self._score(best):
                    break
                best, factors = moved[winner], [winner]
        return best


class DeblurringSearch(DenoisingSearch):
    """The data hardly see how sharp an edge is, so fine steps would follow the estimate's noise."""

    _kinds = (
        _Kind(0.1, 0, 2.4, 0.32, isotropic=False),
        _Kind(0.35, 0, 2.3, 0.55),
        _Kind(0.3, 0.12, 1.2, 0.8),
        _Kind(0.02, 0.25, 1.7, 0.9),
        _Kind(0.65, 0.2),
    )
    _blends = ()
    _moves = ((1.6, ("nonconvex_weight", "nonconvex_delta")),)
    _first_image: NDArray[np.floating] | None = None

    def run(self) -> Parameters:
        given = self._given
        if not given.psf_width:
            return super().run()
        lighter = convex_guess(given, self._scales, -1)
        # What a lighter weight would fit is the error of the Gaussian that stands for the PSF.
        is_misled = not given.nonconvex_weight and (
            self._score(self._first, is_start=True) > self._score(lighter, is_start=True)
        )
        best = overlaid(self._first, given) if is_misled else super().run()
        if given.kept_blur is not None:
            return best
        model = self._criterion.models[0]
        sharp = trial_solution(model, Chosen.of(best), self.convex[0], self.trial)
        return replace(best, kept_blur=share_to_keep(model, image_of(sharp)))

    @cached_property
    def _first(self) -> Chosen:
        """Total variation at its usual weight."""
        return convex_guess(self._given, self._scales)

    def _judged(self, chosen: Chosen, solutions: list[Solution]) -> float:
        """The score, plus a charge for straying far from a cautious total variation.

        The score trusts the PSF. If that is a little wrong, spikes and ringing fit the data best.
        They move the image further than total variation moved it from the data, which no real
        gain does.
        """
        score = super()._judged(chosen, solutions)
        if not self.trials:
            self._first_image = image_of(solutions[0])
            return score
        model = self._criterion.models[0]
        known = np.broadcast_to(True if model.weights is None else model.weights > 0, model.y.shape)
        cautious = self._cautious(chosen)
        moved = np.mean((image_of(solutions[0]) - cautious)[known] ** 2, dtype=float)
        restored = np.mean((cautious - model.y)[known] ** 2, dtype=float)
        return score + max(float(moved - self._trusted(chosen) * restored), 0.0)

    def _trusted(self, chosen: Chosen) -> float:
        # Data that ask for half the usual weight or less hold more than noise beyond the blur.
        if chosen.start_weight <= self._first.start_weight / 2:
            return _TRUSTED_CONVEX
        return _TRUSTED_CONVEX if is_convex(chosen) else _TRUSTED_NONCONVEX

    def _cautious(self, chosen: Chosen) -> NDArray[np.floating]:
        """The best total variation so far, but none that is lighter than the first guess.

        A wrong PSF draws the weight down in many steps, each of which is small.
        """
        if chosen.start_weight >= self._first.start_weight:
            return image_of(self.convex[0])
        if self._first_image is None:  # Its score came from a checkpoint.
            model = self._criterion.models[0]
            start = self._criterion.starts[0]
            solution = trial_solution(model, self._first, start, self.first_trial)
            self._first_image = image_of(solution)
        return self._first_image
