"""The table of candidates for a scan: the usual ones, then what only a scanned object has."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from l2l0ops.tomography.iterative.cross_validation import HeldOutViews
from l2l0ops.tomography.iterative.materials import suggested_materials
from l2l0ops.tomography.iterative.resolution import PIXEL_BLUR, resolution_for
from l2l0ops.tuning.candidates import (
    Mixture,
    Row,
    Scales,
    convex_guess,
    leading,
    mixtures,
    refinement,
    scaling,
    slope_of,
    support_delta,
    variation,
)
from l2l0ops.tuning.model import Image
from l2l0ops.tuning.parameters import Chosen, Parameters, overlaid
from l2l0ops.tuning.schedule import Effort, Efforts
from l2l0ops.tuning.search import Candidate, Search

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

# The total variation charges for a shape's outline, and the support term for its area. They are
# level for a strip that is 2/N of the object wide. Beyond 3 N, holes appear that are not there.
_SUPPORT_RATIO = 10
# The same N for the wells of materials.
_WELL_RATIO = 60
# In pixels. An image can mimic a blur with soft edges, so only a trial shows whether there is one.
_LEAST_BLUR, _WIDER = 0.9, 1.45
# In standard errors. Views hardly see a pixel that l2-l0 pushes to one side of an edge, so a
# nonconvex row must win at about the 2% level, and one that may leave specks at the 0.2% level.
_LIKELY, _CLEAR = 2.0, 3.0
_MIXTURES = (
    Mixture("smooth", 0.65, 0.25),
    Mixture("edges", 0.8, 0, 0.8, 0.4, evidence=_LIKELY),
    Mixture("even regions", 0.3, 0.15, 1.2, 0.2, evidence=_LIKELY),
)
_BOLD = Mixture("flat regions", 0.1, 0, 3.2, 0.4, isotropic=False, evidence=_CLEAR)


def scan_candidates(given: Parameters, scales: Scales, *, is_dense: bool) -> Iterator[Row]:
    weights = ["convex_weight", "start_weight", "levels_weight"]
    together = [scaling([name for name in weights if getattr(given, name) is None])]
    blurred = Candidate("resolution", partial(_blurred, given))
    if given.levels:
        yield Candidate("materials", lambda _: _heavier(given, scales), together, leads=True)
    else:
        yield leading(given, scales)
        yield blurred._replace(leads=True)
        *mild, bold = mixtures(given, scales, [*_MIXTURES, _BOLD])
        yield from mild
        yield _after_l2_l0(bold)
        yield refinement(given, ["hessian_weight"], 3.0, reach=1)
        if given.support_weight is None and given.nonconvex_weight != 0:
            yield _after_l2_l0(
                Candidate("support", partial(_with_support, scales), evidence=_CLEAR)
            )
            yield refinement(given, ["support_weight"], 3.0, reach=1)
        if given.nonnegative is None:
            yield variation("non-negative", lambda best: best.changed(nonnegative=True), _CLEAR)
        if not is_dense:  # Many views leave nothing for levels to settle.
            yield Candidate("materials", partial(_few_materials, given, scales), together)
    yield blurred  # Sharper edges may need a blur that total variation could mimic.
    yield refinement(given, ["resolution"], _WIDER, reach=4)


def with_wells(base: Chosen, given: Parameters, scales: Scales) -> Chosen:
    """``base`` with a cost for every value that is not one of the ``given`` levels."""
    assert given.levels
    slope = base.start_weight / base.convex_delta
    depth = _WELL_RATIO / max(scales.width, 128) * slope * max(given.levels) / len(given.levels)
    guess = overlaid(base.changed(levels_weight=depth, sparsity_weight=0), given)
    if guess.nonconvex_weight and not guess.nonconvex_delta:
        return guess.changed(nonconvex_delta=scales.unit)
    return guess


def with_own_blur(search: Search[Chosen, Image]) -> Chosen:
    """The best choice, with the whole blur that its held-out views show."""
    best = search.best
    criterion = _held_out(search)
    if not (best.isotropic or best.resolution):  # Its edges fall between pixels.
        return best
    softness = criterion.blur(best, search.solutions(best)[0])
    return best.changed(resolution=resolution_for(best.resolution, softness, criterion.starts[0]))


def _blurred(given: Parameters, search: Search[Chosen, Image]) -> Chosen | None:
    """A scan whose views are sharper than the projector's has no blur to model."""
    if given.resolution is not None or search.best.resolution:
        return None
    criterion = _held_out(search)
    if criterion.blur(search.base, criterion.starts[0]) < -PIXEL_BLUR / 2:
        return None
    return search.best.changed(resolution=_LEAST_BLUR)


def _after_l2_l0(row: Row) -> Row:
    """``row``, but only once a milder l2-l0 penalty has won."""
    return row._replace(
        propose=lambda search: row.propose(search) if search.best.nonconvex_weight else None
    )


def _with_support(scales: Scales, search: Search[Chosen, Image]) -> Chosen:
    share = _SUPPORT_RATIO / max(scales.width, 128)
    weight = share * slope_of(search.best, scales) * scales.contrast
    return search.best.changed(support_weight=weight, support_delta=support_delta(scales))


def _few_materials(
    given: Parameters, scales: Scales, search: Search[Chosen, Image]
) -> Chosen | None:
    criterion = _held_out(search)
    is_ruled_out = 0 in (given.levels_weight, given.nonconvex_weight, given.sparsity_weight)
    if is_ruled_out or given.nonnegative is False:
        return None
    # The levels are too few to leak much of the held-out views.
    noise = search.best.noise
    found = suggested_materials(criterion.tomogram, noise, criterion.starts[0], given.hardening)
    return None if found is None else _heavier(replace(given, **found._asdict()), scales)


def _heavier(given: Parameters, scales: Scales) -> Chosen:
    """The first trial of materials, whose flat regions bear twice the usual total variation."""
    guess = convex_guess(given, scales).scaled(["convex_weight", "start_weight"], 2)
    return with_wells(guess, given, scales)


def _held_out(search: Search[Chosen, Image]) -> HeldOutViews:
    assert isinstance(search.criterion, HeldOutViews)
    return search.criterion
