"""The table of candidates for an operator of which nothing is known.

Total variation, sparsity and damping each try to lead, since x may be an image, a few spikes or
neither. The others then try to join the leader. Last come the l2-l0 forms of the first two,
and the learned priors.
"""

from collections.abc import Callable, Iterator
from functools import partial

from l2l0ops.inversion.convex import DAMPING, HESSIAN, SPARSITY, TV, ConvexPenalties, convex_terms
from l2l0ops.inversion.model import OperatorModel
from l2l0ops.tuning.candidates import Row, Scales, is_learned, starts_from_variation
from l2l0ops.tuning.learned import learned_rows
from l2l0ops.tuning.model import Image
from l2l0ops.tuning.parameters import Chosen, Parameters, overlaid
from l2l0ops.tuning.paths import Pace, convex_rows, nonconvex_rows
from l2l0ops.tuning.priors import priors_in
from l2l0ops.tuning.search import REACH, Candidate, Knob, Search
from l2l0ops.tuning.survey import first_edges

# The axes of a gather or a section are unlike things, and x may vary far faster along one.
_STRETCH = 3.0
# Beside its l2-l0 form, this share of the total variation stays, and keeps specks away.
_CONVEX_SHARE = 0.4


def candidates(
    model: OperatorModel,
    convex: ConvexPenalties,
    search: Search[Chosen, Image],
    may_stretch: bool,
    pace: Pace,
    scales: Scales,
) -> Iterator[Row]:
    fixed = convex.fixed
    coarse = Knob[Chosen](lambda chosen, steps: convex.heavier(chosen, 4**steps), REACH)
    first, *rivals = _leaders(fixed)
    yield Candidate("weight", lambda _: convex.alone(first), [coarse], leads=True)
    if fixed.by_sensitivity is None and model.is_uneven:
        yield _leading("sensitivity", partial(_changed, by_sensitivity=True), coarse, evidence=0)
    if fixed.relative_to_x0 is None and model.x0 is not None:
        yield _leading("relative to x0", partial(_changed, relative_to_x0=True), coarse)
    for name in rivals:
        yield _leading(name, partial(convex.alone, name), coarse)
    sparsest = search.reached.get(SPARSITY) if search.base.convex_weight else None
    if may_stretch and fixed.stretch is None and search.base.convex_weight and len(model.axes) > 1:
        for axis in model.axes:
            stretch = tuple(_STRETCH ** (other == axis) for other in model.axes)
            yield _leading("stretch", partial(_changed, stretch=stretch))
    for name in (HESSIAN, SPARSITY, TV):
        if getattr(fixed, name) is None and not getattr(search.base, name):
            # The Hessian only rounds what total variation would make steps of, so any gain will do.
            yield _leading(name, partial(convex.joined, name), evidence=float(name != HESSIAN))
            if getattr(search.base, name):
                yield _leading(name, _changed, _share_of(convex, name))
    is_open = fixed.hessian_weight is None and fixed.convex_weight is None
    if is_open and search.base.convex_weight and search.base.hessian_weight:
        yield _leading("Hessian alone", partial(convex.alone, HESSIAN), evidence=0)
    # Sparsity gains the most from its sharper forms, so it leads unless a mixture has done better.
    yield Candidate("sparsity alone", lambda _: sparsest, leads=True, evidence=0)
    yield from convex_rows(search, convex.heavier, convex.rounder)

    base = search.base
    is_answer = priors_in(overlaid(base, fixed)) and not (
        fixed.nonconvex_weight or fixed.support_weight or is_learned(fixed)
    )
    if is_answer:
        yield Candidate("convex", lambda _: overlaid(base, fixed))
    if is_learned(fixed):
        yield from learned_rows(fixed, scales, search)
        return
    terms = convex_terms(model, base)
    for name, weight, delta in _nonconvex_forms(fixed, base):
        scale = convex.scales[name]
        slope = convex.slope(base, name) or scale.slope
        edges = first_edges(terms[name], search.criterion.starts[0], scale, slope)
        guess = _nonconvex_start(base, name).changed(**{weight: edges.cost, delta: edges.delta})
        # Where sparsity leads, x has shown that it is a few spikes.
        evidence = pace.evidence if base.convex_weight else 0
        moved = partial(_moved, fixed, weight, delta)
        yield from nonconvex_rows(search, overlaid(guess, fixed), moved, evidence)
    # Each trial costs products, so the experts get one only where x has shown that it is an image.
    is_image = bool(base.convex_weight) and len(model.axes) > 1 and not search.best.nonconvex_weight
    yield from learned_rows(fixed, scales, search, suits_experts=is_image, evidence=pace.evidence)


def _leading(
    name: str, change: Callable[[Chosen], Chosen], *knobs: Knob[Chosen], evidence: float = 1.0
) -> Row:
    """The row that makes one change to the base."""
    return Candidate(name, lambda search: change(search.base), knobs, True, evidence)


def _changed(chosen: Chosen, **values: object) -> Chosen:
    return chosen.changed(**values)


def _share_of(convex: ConvexPenalties, name: str) -> Knob[Chosen]:
    return Knob(lambda chosen, steps: convex.heavier(chosen, 4**steps, (name,)), 4)


def _moved(
    fixed: Parameters, weight: str, delta: str, chosen: Chosen, costlier: float, wider: float
) -> Chosen:
    return overlaid(chosen.scaled([weight], costlier).scaled([delta], wider), fixed)


def _leaders(fixed: Parameters) -> list[str]:
    """The priors that may stand alone. An l2-l0 penalty starts from total variation."""
    shapes = TV if fixed.convex_weight != 0 or starts_from_variation(fixed) else HESSIAN
    allowed = [name for name in (shapes, SPARSITY, DAMPING) if getattr(fixed, name) != 0]
    return [TV, *allowed] if shapes == TV and TV not in allowed else allowed or [shapes]


def _nonconvex_forms(fixed: Parameters, base: Chosen) -> Iterator[tuple[str, str, str]]:
    """Each convex prior whose l2-l0 form is to be tried, with that form's weight and δ."""
    if fixed.nonconvex_weight or (fixed.nonconvex_weight is None and base.convex_weight):
        yield TV, "nonconvex_weight", "nonconvex_delta"
    # A user who rules out l2-l0 on the gradient, and keeps the gradient, wants a convex penalty.
    wants_convex = fixed.nonconvex_weight == 0 and fixed.convex_weight != 0
    is_open = fixed.support_weight is None and not wants_convex
    if fixed.support_weight or (is_open and base.sparsity_weight):
        yield SPARSITY, "support_weight", "support_delta"


def _nonconvex_start(base: Chosen, name: str) -> Chosen:
    """``base`` as the start of the l2-l0 stages, with what stays of this prior in them."""
    start = base.changed(start_hessian_weight=base.hessian_weight)
    if name == TV:
        return start.scaled([TV], _CONVEX_SHARE)
    return start.changed(start_sparsity_weight=base.sparsity_weight, sparsity_weight=0)
