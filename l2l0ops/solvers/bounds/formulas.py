"""What the bounded step does to each element. These are formulas for ``Backend.pointwise``."""

from l2l0ops.functions.elementary import Numbers, clip, where
from l2l0ops.solvers.bounds.segment import MOST_RESCALING

_Outcome = tuple[list[Numbers], list[tuple[Numbers, Numbers]]]


def free_elements(
    x: Numbers,
    gradient: Numbers,
    lower: Numbers,
    upper: Numbers,
    reach: Numbers,
    stiffness: Numbers,
) -> _Outcome:
    """1 for each free element, and the gradient there; and three sums.

    They are the projected gradient's square over the free elements, the same over the held ones
    that are still to arrive, and the number of free ones.

    An element that a short gradient step, of size ``reach`` = 1 / ``stiffness``, would take to a
    bound is held too. Were it free, it would cut every step short until it arrived.
    """
    target = x - reach * gradient
    is_held = ((target <= lower) & (gradient > 0.0)) | ((target >= upper) & (gradient < 0.0))
    arriving = where(is_held, stiffness * (x - clip(target, lower, upper)), 0.0)
    free = where(is_held, 0.0, 1.0 + 0.0 * x)
    gradient = free * gradient
    return [free, gradient], [(gradient, gradient), (arriving, arriving), (free, free)]


def masked(column: Numbers, free: Numbers) -> _Outcome:
    """The free part of a direction; and the square of the rest."""
    removed = (1.0 - free) * column
    return [free * column], [(removed, removed)]


def secant(
    proposal: Numbers, last: Numbers, gradient: Numbers, earlier: Numbers, free: Numbers
) -> _Outcome:
    """The gradient, and its change over the last step, along the proposal and along that step."""
    change = gradient - earlier
    last = free * last
    return [], [(gradient, proposal), (gradient, last), (change, proposal), (change, last)]


def trial_point(
    x: Numbers, step: Numbers, gradient: Numbers, free: Numbers, lower: Numbers, upper: Numbers
) -> _Outcome:
    """The trial point; and the slope towards it, the step's own slope, and two squared distances.

    They are those from x and from the end of the step.
    """
    unbounded = x + step
    zero = 0.0 * x
    pressed_against = where(gradient > 0.0, zero + lower, zero + upper)
    trial = where(free > 0.0, clip(unbounded, lower, upper), pressed_against)
    change = trial - x
    clipped = trial - unbounded
    slopes = [(gradient, change), (gradient, free * step)]
    return [trial], [*slopes, (change, change), (clipped, clipped)]


def mixture(
    x: Numbers, trial: Numbers, of_x: Numbers, factor: Numbers, lower: Numbers, upper: Numbers
) -> _Outcome:
    """of_x·x + (factor − of_x)·trial, written so that rounding takes no element off its bound."""
    return [clip(factor * trial + of_x * (x - trial), lower, upper)], []


def clipped(x: Numbers, lower: Numbers, upper: Numbers) -> _Outcome:
    return [clip(x, lower, upper)], []


def excess_if_rescaled(x: Numbers, trial: Numbers, lower: Numbers, upper: Numbers) -> _Outcome:
    """How far outside the bounds the largest rescalings would take either point."""
    factors = 1 - MOST_RESCALING, 1 + MOST_RESCALING
    rescaled = [factor * point for factor in factors for point in (x, trial)]
    excesses = [point - clip(point, lower, upper) for point in rescaled]
    return [], [(excess, excess) for excess in excesses]
