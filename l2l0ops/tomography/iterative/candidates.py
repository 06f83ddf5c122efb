"""The table of candidates for a scan: the usual ones, and what only a scanned object has.

Total variation and the scan's blur are weighed first. Mixtures with the Hessian and l2-l0 follow,
from cautious to bold, and then what an object in air may gain from: a support term, no negative
values, and a few uniform materials. The learned priors come last.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from l2l0ops.tomography.iterative.cross_validation import HeldOutViews
from l2l0ops.tomography.iterative.materials import count_materials, estimate_materials
from l2l0ops.tomography.iterative.resolution import PIXEL_BLUR, resolution_for
from l2l0ops.tuning.candidates import (
    Mixture,
    Row,
    Scales,
    convex_guess,
    is_learned,
    leading,
    mixtures,
    refinement,
    scaling,
    slope_of,
    support_delta,
    variation,
)
from l2l0ops.tuning.learned import learned_rows
from l2l0ops.tuning.model import Image
from l2l0ops.tuning.parameters import Chosen, Parameters, overlaid
from l2l0ops.tuning.priors import priors_in
from l2l0ops.tuning.schedule import Effort, Efforts
from l2l0ops.tuning.search import Candidate, Search

ScanSearch = Search[Chosen, Image]

SPARSE = Efforts(
    first_trial=Effort(tolerance=0.02, soft=35, start=0, early=0, last=40),
    trial=Effort(tolerance=0.02, start=0, early=4, last=26),
    final=Effort(tolerance=0.005, soft=40, start=60, early=10, last=250),
)
#: From many views, trials begin at a warm start and settle in a few iterations.
DENSE = SPARSE._replace(
    first_trial=Effort(tolerance=0.02, start=0, early=0, last=24),
    trial=Effort(tolerance=0.02, start=0, early=2, last=12),
)
#: A convex stage would undo the first image of few materials.
FROM_MATERIALS = Effort(tolerance=0.005, start=0, early=0, last=100)

# The total variation charges for a shape's outline, and a support term or the wells of materials
# for its area. They are level for a strip that is 2/N of the object wide, or 2/N of so many pixels.
_SUPPORT_RATIO, _WELL_RATIO, _LEAST_WIDTH = 10, 60, 128
_LEAST_PIXELS = 32  # A smaller image has too few even parts to show its materials.
_LEAST_BLUR, _WIDER = 0.9, 1.45  # In pixels, and the step, which doubles the variance.
# The standard errors that bolder rows must gain. Chance gives these once in 40 and in 400 trials.
_LIKELY, _CLEAR = 2.0, 3.0
_SMOOTH = Mixture("smooth", 0.65, 0.25)
_L2_L0 = (Mixture("edges", 0.8, 0, 0.8, 0.4), Mixture("even regions", 0.3, 0.15, 1.2, 0.2))
_SHAPE_WEIGHTS = ("convex_weight", "hessian_weight", "nonconvex_weight", "start_weight")
_FLAT = Mixture("flat regions", 0.1, 0, 3.2, 0.4, isotropic=False, evidence=_CLEAR)


def scan_candidates(
    search: ScanSearch, given: Parameters, scales: Scales, *, is_dense: bool
) -> Iterator[Row]:
    blurred = Candidate("resolution", partial(_blurred, given))
    weights = ["convex_weight", "start_weight", "levels_weight"]
    together = [scaling([name for name in weights if getattr(given, name) is None])]
    if given.levels:
        yield Candidate("materials", lambda _: _first_trial(given, scales), together, leads=True)
    else:
        yield leading(given, scales)
        yield blurred._replace(leads=True)
        yield from _shapes(search, given, scales)
        if priors_in(overlaid(search.best, given)) and not is_learned(given):
            yield from _non_negative(given)
            if not is_dense:  # Many views leave nothing for levels to settle.
                # Levels cost dearly where they are wrong, but little else can fill a missing wedge.
                evidence = 1 if _held_out(search).tomogram.is_limited else _LIKELY
                propose = partial(_few_materials, given, scales)
                yield Candidate("materials", propose, together, evidence=evidence)
        yield from _learned(search, given, scales, is_dense)
    yield blurred  # Sharp edges may need a blur that total variation could mimic.
    yield refinement(given, ["resolution"], _WIDER, reach=4)


def with_wells(base: Chosen, given: Parameters, scales: Scales) -> Chosen:
    """``base`` with a cost for every value that is not one of the ``given`` levels."""
    assert given.levels
    slope = base.start_weight / base.convex_delta
    gap = max(given.levels) / len(given.levels)
    depth = _WELL_RATIO / max(scales.width, _LEAST_WIDTH) * slope * gap
    guess = overlaid(base.changed(levels_weight=depth, sparsity_weight=0), given)
    if guess.nonconvex_weight and not guess.nonconvex_delta:
        return guess.changed(nonconvex_delta=scales.unit)
    return guess


def with_own_blur(search: ScanSearch) -> Chosen:
    """The best choice, with the whole blur that its held-out views show."""
    best = search.best
    criterion = _held_out(search)
    if not (best.isotropic or best.resolution):  # Its edges fall between pixels.
        return best
    softness = criterion.blur(best, search.solutions(best)[0])
    is_cone = criterion.tomogram.crosses_slices
    resolution = resolution_for(best, softness, criterion.starts[0], is_cone=is_cone)
    return best.changed(resolution=resolution)


def _shapes(search: ScanSearch, given: Parameters, scales: Scales) -> Iterator[Row]:
    # Views hardly see a pixel that l2-l0 pushes to one side of an edge. Unless a blur will hide it,
    # a lower score alone does not make those rows the better.
    evidence = 0.0 if search.base.resolution else _LIKELY
    table = [_SMOOTH, *(each._replace(evidence=evidence) for each in _L2_L0), _FLAT]
    *cautious, flat = mixtures(given, scales, table)
    yield from cautious
    if _wants_more(search, given, scales):
        yield flat
    if search.best.nonconvex_weight:
        yield from _strength(search, given)
    yield refinement(given, ["hessian_weight"], 3.0, reach=1)
    if search.best.nonconvex_weight and given.support_weight is None:
        yield Candidate("support", partial(_with_support, scales), evidence=_CLEAR)
        yield refinement(given, ["support_weight"], 3.0, reach=1)


def _strength(search: ScanSearch, given: Parameters) -> Iterator[Row]:
    """Too light an l2-l0 penalty makes specks, so it needs evidence, and the convex terms stay."""
    weights = [name for name in _SHAPE_WEIGHTS if getattr(given, name) is None]
    first = search.best
    for _ in range(3):
        before = search.best
        yield variation("heavier", lambda best: best.scaled(weights, 2), evidence=0)
        if search.best == before:
            break
    if search.best == first and given.nonconvex_weight is None:
        yield variation("lighter", lambda best: best.scaled(["nonconvex_weight"], 1 / 2))


def _non_negative(given: Parameters) -> Iterator[Row]:
    if given.nonnegative is None:
        # Attenuation is seldom negative, so half the usual evidence will do.
        yield variation("non-negative", lambda best: best.changed(nonnegative=True), 0.5)


def _learned(
    search: ScanSearch, given: Parameters, scales: Scales, is_dense: bool
) -> Iterator[Row]:
    before = search.best
    # Many views leave a prior little to decide, and the filters would be most of the work.
    suits_experts = not before.levels and (not is_dense or (given.effort or 1) > 1)
    # They keep a streak as texture, which held-out views hardly mind, and l2-l0 would remove.
    evidence = _CLEAR if before.nonconvex_weight else _LIKELY
    yield from learned_rows(given, scales, search, suits_experts=suits_experts, evidence=evidence)
    if search.best != before:
        yield from _non_negative(given)


def _wants_more(search: ScanSearch, given: Parameters, scales: Scales) -> bool:
    """Whether total variation suits the object badly: l2-l0 has won, or it had to be light."""
    is_light = search.base.start_weight < convex_guess(given, scales).start_weight / 2
    return is_light or search.best.nonconvex_weight > 0


def _blurred(given: Parameters, search: ScanSearch) -> Chosen | None:
    """An image can mimic a blur with soft edges, so only a trial shows whether there is one."""
    if given.resolution is not None or search.best.resolution:
        return None
    criterion = _held_out(search)
    is_sharp = criterion.blur(search.base, criterion.starts[0]) < -PIXEL_BLUR / 2
    return None if is_sharp else search.best.changed(resolution=_LEAST_BLUR)


def _with_support(scales: Scales, search: ScanSearch) -> Chosen:
    share = _SUPPORT_RATIO / max(scales.width, _LEAST_WIDTH)
    weight = share * slope_of(search.best, scales) * scales.contrast
    return search.best.changed(support_weight=weight, support_delta=support_delta(scales))


def _few_materials(given: Parameters, scales: Scales, search: ScanSearch) -> Chosen | None:
    is_ruled_out = 0 in (given.levels_weight, given.nonconvex_weight, given.sparsity_weight)
    if is_ruled_out or given.nonnegative is False:
        return None
    # The levels come from all views, but they are too few to leak much of the held-out ones.
    criterion = _held_out(search)
    tomogram = criterion.tomogram
    if min(tomogram.shape[-2:]) < _LEAST_PIXELS or tomogram.scan.channel is not None:
        return None
    # From a limited angle, or from very few views, even one material is smeared over all values.
    if tomogram.is_limited:
        count = 1
    else:
        count = count_materials(criterion.starts[0]) or int(_wants_more(search, given, scales))
    found = count and estimate_materials(tomogram, search.best.noise, count, given.hardening)
    return _first_trial(replace(given, **found._asdict()), scales) if found else None


def _first_trial(given: Parameters, scales: Scales) -> Chosen:
    """Of materials, whose flat regions bear twice the usual total variation."""
    guess = convex_guess(given, scales).scaled(["convex_weight", "start_weight"], 2)
    return with_wells(guess, given, scales)


def _held_out(search: ScanSearch) -> HeldOutViews:
    assert isinstance(search.criterion, HeldOutViews)
    return search.criterion
