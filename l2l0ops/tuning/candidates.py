"""The rows from which a recipe makes its table of candidates.

Total variation is weighed first. Each mixture then shares out its slope, so that one trial of it
is already near its best. Whatever the user fixed stays as it is in every row.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from l2l0ops.tuning.parameters import Chosen, Parameters, denoiser_in, given_in, overlaid
from l2l0ops.tuning.priors import SPARSITY_DELTA, may_be_learned, may_try_experts, priors_in
from l2l0ops.tuning.search import REACH, Candidate, Knob, Search

Row = Candidate[Chosen]

#: The slope of total variation that is usually best for an image, times the noise in a pixel.
USUAL_SLOPE = 0.55
#: The weight of the experts that is usually best, for each channel.
USUAL_EXPERTS = 0.7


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
    doubt
        The height of a step that the data cannot tell from a slope, if it is not ``unit``.
    experts
        The usual weight of the experts, if the noise is known well enough to tell.
    """

    unit: float
    contrast: float
    strength: float
    sparsity: float = 0.0
    width: float = math.inf
    doubt: float = 0.0
    experts: float = 0.0


class Mixture(NamedTuple):
    """A penalty, by the shares of the best total variation's slope that its terms get.

    The l2-l0 term charges as much as that total variation for a step of ``height``. This and its
    ``delta`` are in units of `Scales.doubt`.
    """

    name: str
    convex: float
    hessian: float
    height: float = 0.0
    delta: float = 0.0
    isotropic: bool = True
    evidence: float = 1.0


def is_complete(given: Parameters) -> bool:
    """Whether nothing is left to search for."""
    needed = {"convex_weight", "hessian_weight", "nonconvex_weight"}
    if given.nonconvex_weight:
        needed |= {"nonconvex_delta", "isotropic", "start_weight"}
    if may_try_experts(given):
        needed |= {"experts_weight", "experts_delta", "start_weight"}
    if denoiser_in(given):
        needed |= {"denoiser_weight", "denoiser_sigma", "start_weight"}
    if not priors_in(given):
        needed.add("sparsity_weight")
    return needed <= given_in(given).keys()


def starts_from_variation(given: Parameters) -> bool:
    """Whether the penalty may be one that needs a solution with total variation as its start."""
    return given.nonconvex_weight != 0 or may_be_learned(given)


def is_learned(given: Parameters) -> bool:
    """Whether the user has settled on a learned prior, which leaves only its own row."""
    return bool(given.experts_weight or given.denoiser_weight)


def first_guess(given: Parameters, scales: Scales) -> Chosen:
    """The choice without a search, for whatever the user left open."""
    guess = overlaid(convex_guess(given, scales), given)
    if guess.nonconvex_weight and not guess.nonconvex_delta:
        return guess.changed(nonconvex_delta=scales.unit)
    return guess


def convex_guess(given: Parameters, scales: Scales) -> Chosen:
    """The leading convex prior at its usual weight, unless the user fixed that."""
    guess = Chosen.of(given)
    usual = guess.convex_delta / scales.unit
    guess = guess.changed(sparsity_weight=scales.sparsity * SPARSITY_DELTA * usual)
    if given.support_weight:
        guess = guess.changed(support_delta=support_delta(scales))
    guess = overlaid(guess, given).changed(nonconvex_weight=0, experts_weight=0, denoiser_weight=0)
    if leader := _leader(given):
        return guess.changed(**dict.fromkeys(leader, scales.strength * usual))
    weight = given.convex_weight if given.start_weight is None else given.start_weight
    return guess.changed(convex_weight=weight, start_weight=weight)


def support_delta(scales: Scales) -> float:
    """Values well below this count as empty."""
    return 0.3 * scales.contrast


def leading(given: Parameters, scales: Scales) -> Row:
    """The row that weighs the first convex prior that is allowed."""
    knobs = [scaling(_leader(given), reach=REACH)._replace(is_fine=True)]
    return Candidate("weight", lambda _: convex_guess(given, scales), knobs, leads=True)


def mixtures(given: Parameters, scales: Scales, table: Sequence[Mixture]) -> list[Row]:
    """The base as it is, and then each of ``table``, which goes from cautious to bold."""
    return [
        Candidate("convex", partial(_as_given, given)),
        *(Candidate(m.name, partial(_mixed, given, scales, m), evidence=m.evidence) for m in table),
    ]


def refinement(given: Parameters, names: Sequence[str], factor: float, reach: int = 3) -> Row:
    """The row that scales some fields of the best so far, if it uses them and they are open."""

    def propose(search: Search) -> Chosen | None:
        is_open = all(getattr(search.best, n) and getattr(given, n) is None for n in names)
        return search.best if is_open else None

    # It changes no kind of penalty, so any gain will do.
    return Candidate(" and ".join(names), propose, [scaling(names, factor, reach)], evidence=0)


def scaling(names: Sequence[str], factor: float = 2.0, reach: int = 3) -> Knob[Chosen]:
    """Each step multiplies these fields by ``factor``."""
    return Knob(lambda chosen, steps: chosen.scaled(names, factor**steps), reach)


def no_lighter(row: Row) -> Row:
    """The same row, with knobs that only turn towards more smoothing."""

    def upwards(knob: Knob[Chosen]) -> Knob[Chosen]:
        return knob._replace(turned=lambda chosen, steps: knob.turned(chosen, max(steps, 0)))

    return row._replace(knobs=[upwards(knob) for knob in row.knobs])


def variation(name: str, change: Callable[[Chosen], Chosen | None], evidence: float = 1.0) -> Row:
    """The row that makes one change to the best so far."""
    return Candidate(name, lambda search: change(search.best), evidence=evidence)


def slope_of(base: Chosen, scales: Scales) -> float:
    """The slope of ``base``'s total variation, or the first guess's if that is zero."""
    return base.start_weight / base.convex_delta or scales.strength / scales.unit


def _leader(given: Parameters) -> tuple[str, ...]:
    """The weights that the leading row moves."""
    if given.start_weight is not None:
        return ()
    if given.convex_weight is None or starts_from_variation(given):
        return "convex_weight", "start_weight"
    if given.convex_weight:
        return ()
    return tuple(n for n in ("hessian_weight", "sparsity_weight") if getattr(given, n) is None)[:1]


def _as_given(given: Parameters, search: Search) -> Chosen | None:
    chosen: Chosen = overlaid(search.base, given)
    return None if given.nonconvex_weight or is_learned(given) or not priors_in(chosen) else chosen


def _mixed(given: Parameters, scales: Scales, mixture: Mixture, search: Search) -> Chosen | None:
    base: Chosen = search.base
    if given.nonconvex_weight is not None and bool(given.nonconvex_weight) != bool(mixture.height):
        return None
    if is_learned(given):
        return None
    if not mixture.height and (given.hessian_weight == 0 or not base.start_weight):
        return None
    slope = slope_of(base, scales)
    doubt = scales.doubt or scales.unit
    mixed = base.changed(
        convex_weight=mixture.convex * slope * base.convex_delta,
        hessian_weight=mixture.hessian * slope * base.convex_delta,
        nonconvex_weight=mixture.height * doubt * slope,
        nonconvex_delta=mixture.delta * doubt,
        isotropic=mixture.isotropic,
    )
    return overlaid(mixed, given)
