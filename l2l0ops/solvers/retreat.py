"""Takes back part of a step whose quadratic was not a majorant.

Some functions have a majorant far stiffer than themselves: a `Box` is flat inside, and the
likelihood of counts is steep only near zero. The step uses their curvature at the iterate instead.
Where that misleads, the step is shortened until the cost has fallen, at no product of any operator.
The same shortens a step on a linearisation, at one evaluation of the nonlinear function each time.
"""

import math

from l2l0ops.objective.state import ObjectiveState

# The cost must fall by this share of what a majorant would have guaranteed.
_LEAST_GAIN = 0.25
_LEAST_SHARE = 0.01
_MOST_NEWTON_STEPS = 12
_MOST_RETREATS = 40
# If the cost is too high and still falling along the step, the fault may well lie elsewhere.
_MOST_SURPRISES = 3
# The usual safeguards of backtracking (Dennis and Schnabel, 1983).
_SHORTEST, _LONGEST = 0.1, 0.5


def may_overshoot(state: ObjectiveState) -> bool:
    return not state.is_linear or _has_local_curvature(state)


def retreat(
    state: ObjectiveState, slot: int, cost: float, ceiling: float, gain: float
) -> tuple[float, float]:
    """Shorten the step in ``slot`` until the cost is well below ``ceiling``.

    ``cost`` is that after the whole step, and ``gain`` the fall that its quadratic foresaw. Returns
    the last cost measured, and the share of the step that remains.
    """
    surprises = 0
    remains = 1.0
    for count in range(_MOST_RETREATS):
        if cost <= ceiling - _LEAST_GAIN * remains * gain or surprises == _MOST_SURPRISES:
            return cost, remains
        share = None
        if _has_local_curvature(state) and (state.is_linear or math.isfinite(cost)):
            share = _by_newton(state, slot, is_late=count >= _MOST_NEWTON_STEPS)
        if share is None and state.is_linear:
            share = 0.5
            surprises += 1
        elif share is None:
            share = _by_parabola(cost - ceiling, remains * gain)
        state.shorten(slot, share)
        remains *= share
        cost = state.measure()
    if state.is_linear:
        return cost, remains
    state.shorten(slot, 0.0)  # x is at the very edge of the function's domain.
    return state.measure(), 0.0


def _has_local_curvature(state: ObjectiveState) -> bool:
    return any(loss.is_local for part in state.parts for loss in part.losses)


def _by_newton(state: ObjectiveState, slot: int, is_late: bool) -> float | None:
    """Newton's method stays beyond the minimum.

    So whatever stopped the step is still met, and its curvature turns the next one.
    """
    curvature, slope = state.model([slot])[:, 0].tolist()
    if not (slope > 0 and 0 < curvature < math.inf):
        return None
    return min(max(1 - slope / curvature, _LEAST_SHARE), 0.5 if is_late else 1 - 1e-9)


def _by_parabola(rise: float, gain: float) -> float:
    """The lowest point of the parabola with the step's first slope, −2·gain, and this ``rise``."""
    lowest = gain / (rise + 2 * gain) if math.isfinite(rise) else 0.0
    return min(max(lowest, _SHORTEST), _LONGEST)
