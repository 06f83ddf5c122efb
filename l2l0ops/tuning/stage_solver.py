"""The solver of a recipe's stages, which also stops once the image has stopped improving."""

from collections.abc import Callable, Sequence

from l2l0ops.solvers.mm_subspace import MMSubspace, Solution
from l2l0ops.solvers.result import StopReason

# One iteration may gain little by chance.
_WINDOW = 2


class StageSolver(MMSubspace):
    """The gradient of a sharp penalty stays large in flat regions long after they look flat.

    The cost tells sooner that nothing more will show.

    Attributes
    ----------
    least_gain
        Stop when an iteration lowers the cost by less than this. 0 switches the rule off.
    on_count
        Is told the number of iterations so far. A callback would cost a copy of each iterate.
    """

    least_gain = 0.0
    on_count: Callable[[int], None] | None = None

    @property
    def reason(self) -> StopReason | None:
        if self.on_count is not None:
            self.on_count(self.iiter)
        reason = super().reason
        if reason in (None, StopReason.NITER) and self._has_settled():
            return StopReason.SETTLED
        return reason

    def _current(self) -> Solution:
        """A recipe takes only the `Result`, so x is spared a copy after the set-up and the run."""
        return self._started().state.x

    def _has_settled(self) -> bool:
        # Under constraints the cost also rises, whenever the multipliers pull x towards them.
        return not self.constraints and has_settled(self.cost, self.least_gain)


def has_settled(costs: Sequence[float], least_gain: float) -> bool:
    """Whether the last iterations each lowered the cost by less than ``least_gain``, on average."""
    if not least_gain or len(costs) <= _WINDOW:
        return False
    return bool(costs[-1 - _WINDOW] - costs[-1] < _WINDOW * least_gain)
