"""What every preconditioner offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from l2l0ops._arrays import Array
from l2l0ops.objective.state import ObjectiveState

_RESCALING_PERIOD = 8


class Preconditioner(ABC):
    """A symmetric positive definite operator, which may change during a run."""

    @abstractmethod
    def apply(self, vector: Array) -> Array:
        """The product, which is a new array or else ``vector`` itself."""

    @abstractmethod
    def explanation(self) -> str:
        """What it does and why, for a user."""

    def update(self, state: ObjectiveState, iteration: int, held: float) -> None:  # noqa: B027
        """Adapt to the iterate, before each iteration. ``held`` is the share of x at a bound."""

    def arrays(self) -> dict[str, Array]:
        """All that it has learnt, in NumPy, so that a checkpoint can :meth:`resume` it."""
        return {}

    def resume(self, arrays: Mapping[str, Array]) -> None:  # noqa: B027
        """Take up its :meth:`arrays`. A run of an earlier release may lack them."""


def is_time_to_adapt(iteration: int) -> bool:
    """Each change costs the steps some conjugacy, so changes come at 0, 1, 2, 4 and so on."""
    return iteration & (iteration - 1) == 0


def is_time_to_rescale(iteration: int) -> bool:
    """Edges keep moving, so the scales that follow them go on changing."""
    return is_time_to_adapt(iteration) or iteration % _RESCALING_PERIOD == 0
