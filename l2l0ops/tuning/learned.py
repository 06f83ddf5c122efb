"""The rows of the search for the field of experts and for a user's denoiser.

Either starts from the solution with total variation, and is first tried with the same pull. It has
two numbers: a weight, and a level, below which it takes what varies in the image for noise.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from l2l0ops.tuning.candidates import USUAL_SLOPE, Row, Scales, is_learned, scaling, slope_of
from l2l0ops.tuning.model import Image
from l2l0ops.tuning.parameters import Chosen, Parameters, denoiser_in, overlaid
from l2l0ops.tuning.priors import may_try_experts, priors_in
from l2l0ops.tuning.search import Candidate, Search

_STEP = 1.5


class _Learned(NamedTuple):
    """A learned prior, by its fields in `Chosen`.

    Attributes
    ----------
    is_calibrated
        Whether it was trained as a probability, and so has a weight of its own.
    of_texture
        How many times the image's median step adds to its level. Under a narrow potential, dense
        texture would be torn into patches.
    """

    name: str
    weight: str
    level: str
    is_calibrated: bool = False
    of_texture: float = 0.0

    def guess(self, given: Parameters, scales: Scales, base: Chosen, step: float = 0.0) -> Chosen:
        """This prior in place of the total variation of ``base``."""
        noise = scales.doubt or scales.unit
        weight = slope_of(base, scales) * noise / USUAL_SLOPE
        if self.is_calibrated and scales.experts:
            # Total variation follows the object and any error of the model, but overdoes both.
            weight = math.sqrt(weight * scales.experts)
        values = {self.weight: weight, self.level: math.hypot(noise, self.of_texture * step)}
        if given.nonconvex_weight:
            values["nonconvex_delta"] = scales.unit
        return overlaid(base.changed(convex_weight=0, hessian_weight=0, **values), given)

    def rows(
        self, given: Parameters, scales: Scales, search: Search[Chosen, Image], evidence: float
    ) -> Iterator[Row]:
        """One trial, and more if it shows promise or nothing else is allowed."""
        guess = self.guess(given, scales, search.base, _median_step(search.criterion.starts[0]))
        # A score hardly sees how sharp the edges of flat regions are, so those win a tie.
        is_flat = not search.best.isotropic
        needed = evidence or float(is_flat)
        to_beat = search.best if is_flat else search.base
        yield Candidate(self.name, lambda _: guess, evidence=needed)
        if search.best == guess or search.gain(guess, to_beat) > 0:
            turned = [self.weight], [self.weight, self.level]
            knobs = [
                scaling(names, _STEP, reach=4)
                for names in turned
                if all(getattr(given, name) is None for name in names)
            ]
            # The best of several trials may beat another prior by luck alone.
            needed = float(evidence > 0) if search.best == guess else evidence or 1.0
            yield Candidate(self.name, lambda _: guess, knobs, evidence=needed)


_EXPERTS = _Learned(
    "experts", "experts_weight", "experts_delta", is_calibrated=True, of_texture=6.0
)
_DENOISER = _Learned("denoiser", "denoiser_weight", "denoiser_sigma")


def learned_rows(
    given: Parameters,
    scales: Scales,
    search: Search[Chosen, Image],
    *,
    suits_experts: bool = True,
    evidence: float = 0.0,
) -> Iterator[Row]:
    """Unless the problem ``suits_experts``, they are tried only if the user asks for them."""
    is_asked = bool(given.experts_weight) or "experts" in given._priors
    if may_try_experts(given) and (suits_experts or is_asked) and not given.denoiser_weight:
        yield from _EXPERTS.rows(given, scales, search, evidence)
    if denoiser_in(given) and given.denoiser_weight != 0:
        yield from _DENOISER.rows(given, scales, search, min(evidence, 1))


def with_learned(given: Parameters, scales: Scales, guess: Chosen) -> Chosen:
    """``guess``, with the learned prior that the user has fixed, or left as the only one."""
    if priors_in(guess) and not is_learned(given):
        return guess
    if denoiser_in(given) and not given.experts_weight:
        return _DENOISER.guess(given, scales, guess)
    return _EXPERTS.guess(given, scales, guess) if may_try_experts(given) else guess


def _median_step(x: Image) -> float:
    """Between neighbours in a row, to two digits, so that rounding does not alter the choice."""
    steps = np.abs(np.diff(x, append=x[..., -1:]))
    return float(f"{np.median(steps):.1e}")
