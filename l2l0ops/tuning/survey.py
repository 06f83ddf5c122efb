"""The scales of a problem, from two short solves. No weight or δ that the user guessed has a say.

Each penalty is first made quadratic, and as stiff as the data. The sizes of what it then sees tell
where to look for its δ, and its pull at that size where to look for its weight.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from l2l0ops.functions.base import Function
from l2l0ops.functions.blocks import Blocks
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.functions.potentials import L0, Hyperbolic
from l2l0ops.objective.term import Objective, Term
from l2l0ops.solvers.bounds.limits import AllLimits
from l2l0ops.tuning.terms import (
    Unknowns,
    by_name,
    names_in,
    random_signs,
    root_mean_square,
    seen_by,
    stepped,
    with_block,
)

#: The first δ of a convex penalty, over the mean size of its argument.
CORNER = 0.1
_FITTING_STEPS = 3
_SMOOTHING_STEPS = 6
_SHARE_OF_STIFFNESS = 0.3
_NUDGE = 0.05  # Of an unknown's size: the step over which a curvature is measured.


class Scale(NamedTuple):
    """Where to look for one penalty's parameters.

    Attributes
    ----------
    size
        The mean size of the penalty's argument.
    slope
        The pull on an argument of that size that makes the penalty as stiff as the data.
    gain
        How a pull on the argument passes on to one element of the unknown.
    cost
        What the penalty's own function charges, over the total size of its argument.
    """

    size: float
    slope: float
    gain: float
    cost: float


class Edges(NamedTuple):
    """A penalty in its l2-l0 form, as `GemanMcClure`: the cost of any large argument, and δ."""

    cost: float
    delta: float


class Survey(NamedTuple):
    """A `Scale` for each penalty, and a smooth solution to start from."""

    scales: tuple[Scale, ...]
    start: Unknowns


class Sizes(NamedTuple):
    """Of a penalty's argument: its total and mean size, and the size at which most of that lies."""

    total: float
    mean: float
    edge: float


def survey(
    fit: Objective,
    penalties: Sequence[Term],
    x0: Unknowns | None,
    bounds: AllLimits | None,
    *,
    smoothing: int | None = None,
) -> Survey:
    """Measure the scales. Only the first ``smoothing`` penalties shape the start, if given."""
    squares = [with_function(term, LeastSquares()) for term in penalties]
    # Penalties of no weight keep the unknowns that the data do not see.
    idle = Objective([*fit.terms, *(replace(term, weight=0.0) for term in squares)])
    x = stepped(idle, x0, bounds, _FITTING_STEPS)
    gains = [stiffness_of(term, x) for term in squares]
    curvatures = _balanced(stiffness_of(fit, x), gains)

    pairs = list(zip(squares, curvatures, strict=True))[:smoothing]
    share = _SHARE_OF_STIFFNESS / len(pairs)
    smoothers = [replace(term, weight=share * curvature * term.weight) for term, curvature in pairs]
    smooth = Objective([*fit.terms, *smoothers])
    x = stepped(smooth, x, bounds, _SMOOTHING_STEPS)

    scales = []
    for term, curvature, by_unknown in zip(penalties, curvatures, gains, strict=True):
        gain = math.sqrt(min(by_unknown.values()))
        # Data that a constant explains leave nothing to measure, and then any size will do.
        level = max(root_mean_square(by_name(x)[name]) for name in by_unknown) * gain
        sizes = sizes_at(term, x)
        size = max(sizes.mean, 1e-5 * level) or 1.0
        cost = with_function(term, term.function).value(seen_by(term, x)) / (sizes.total or 1)
        scales.append(Scale(size, curvature * size, gain, cost))
    return Survey(tuple(scales), x)


def sizes_at(penalty: Term, x: Unknowns) -> Sizes:
    def value(function: Function) -> float:
        return with_function(penalty, function).value(seen_by(penalty, x))

    count = value(L0())
    squares = 2 * value(LeastSquares())
    if not (count and squares):
        return Sizes(0.0, 0.0, 0.0)
    corner = 1e-3 * math.sqrt(squares / count)
    total = corner * value(Hyperbolic(corner))
    return Sizes(total, total / count, squares / total)


def first_edges(penalty: Term, x: Unknowns, scale: Scale, slope: float) -> Edges:
    """Where to look for a penalty's l2-l0 form, given the convex solution at ``slope``."""
    # The convex penalty flattens what is smaller than this, so that is the size of the noise.
    noise = scale.size * slope / scale.slope
    edge = sizes_at(penalty, x).edge or scale.size
    delta = float(np.clip(noise, edge / 32, edge / 8))
    # Its steepest pull is then about twice the convex penalty's.
    return Edges(4 * slope * delta, delta)


def with_function(penalty: Term, function: Function | Blocks, factor: float = 1.0) -> Term:
    """``penalty`` with another function. Of its own weights, only the ratios are kept."""
    weight = penalty.weight
    ratios = weight / np.mean(weight) if np.ndim(weight) and np.any(weight) else 1.0
    return replace(penalty, function=function, weight=factor * ratios, mu=None)


def stiffness_of(term: Term | Objective, x: Unknowns) -> dict[str, float]:
    """The mean diagonal of the Hessian at ``x``, for each unknown that ``term`` responds to."""
    here = by_name(term.gradient(seen_by(term, x)))
    found = {}
    for name in names_in(term):
        block = by_name(x)[name]
        nudge = _NUDGE * (root_mean_square(block) or 1.0)
        signs = random_signs(block.shape, block.dtype)
        nudged = with_block(x, name, block + nudge * signs)
        there = by_name(term.gradient(seen_by(term, nudged)))
        change = (there[name] - here[name]).real.reshape(block.shape)
        if stiffness := abs(float(np.mean(change * signs.real, dtype=float))) / nudge:
            found[name] = stiffness
    return found


def _balanced(stiffness: dict[str, float], gains: Sequence[dict[str, float]]) -> list[float]:
    """The curvature that makes each penalty as stiff as the data.

    An unknown that the data do not see takes its stiffness from a penalty that ties it to one that
    they do.
    """
    if not stiffness:
        raise ValueError("the data do not depend on the unknown: Op, or every weight, is zero")
    for index, by_unknown in enumerate(gains):
        if not by_unknown:
            raise ValueError(f"penalty {index} does not depend on the unknown: its Op is zero")
    stiffness = dict(stiffness)
    curvatures: dict[int, float] = {}
    for _ in gains:
        for index, by_unknown in enumerate(gains):
            ratios = [stiffness[name] / by_unknown[name] for name in by_unknown.keys() & stiffness]
            if index in curvatures or not ratios:
                continue
            curvatures[index] = min(ratios)
            for name, gain in by_unknown.items():
                stiffness.setdefault(name, curvatures[index] * gain)
    if loose := sorted({name for by_unknown in gains for name in by_unknown} - stiffness.keys()):
        raise ValueError(
            f"no term ties the unknown {loose[0]!r} to the data, which depend on "
            f"{sorted(stiffness)}; is its name misspelt?"
        )
    return [curvatures[index] for index in range(len(gains))]
