"""Takes back part of a step whose quadratic was not a majorant.

Some functions have a majorant far stiffer than themselves: a `Box` is flat inside, and the
likelihood of counts is steep only near zero. The step uses their curvature at the iterate instead.
Where that misleads, the step is shortened until the cost has fallen, at no product of any operator.
"""

from l2l0ops.objective.state import ObjectiveState

# The cost must fall by this share of what a majorant would have guaranteed.
_LEAST_GAIN = 0.25
_LEAST_SHARE = 0.01
_MOST_NEWTON_STEPS = 12
_MOST_RETREATS = 40
# If the cost is too high and still falling along the step, the fault may well lie elsewhere.
_MOST_SURPRISES = 3


def retreat(
    state: ObjectiveState, slot: int, cost: float, ceiling: float, gain: float
) -> tuple[float, bool]:
    """Shorten the step in ``slot`` until the cost is well below ``ceiling``.

    ``cost`` is that after the whole step, and ``gain`` the fall that its quadratic foresaw. Returns
    the last cost measured, and whether x has moved.
    """
    surprises = 0
    for count in range(_MOST_RETREATS):
        if cost <= ceiling - _LEAST_GAIN * gain or surprises == _MOST_SURPRISES:
            return cost, count > 0
        curvature, slope = state.model([slot])[:, 0].tolist()
        if slope > 0 and curvature > 0:
            # Newton's method stays beyond the minimum. So whatever stopped the step is still met,
            # and its curvature turns the next one.
            most = 1 - 1e-9 if count < _MOST_NEWTON_STEPS else 0.5
            share = min(max(1 - slope / curvature, _LEAST_SHARE), most)
        else:
            share = 0.5
            surprises += 1
        state.shorten(slot, share)
        gain *= share
        cost = state.measure()
    return cost, True
