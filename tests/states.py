"""An objective as the solver holds it, for tests of what lies beneath the public names."""

from l2l0ops._arrays import HOST
from l2l0ops.backends.choice import choose_backend
from l2l0ops.objective.state import ObjectiveState


def state_at(F, x=None, fused=True):
    state = ObjectiveState(F._parts, F._unknowns.each, F.dtype, 2, choose_backend(HOST, fused))
    if x is not None:
        state.move_to(x)
        state.restart()
        state.measure()
    return state


def unfused(F):
    state = state_at(F)
    return [part for part in state.parts if part not in state.fused_parts]
