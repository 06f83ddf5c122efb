"""One loss of one operator. A term is made of one or more such parts."""

from dataclasses import dataclass

from l2l0ops._arrays import Array
from l2l0ops.objective.loss import BlockLoss, Loss
from l2l0ops.operators.linear_map import LinearMap


@dataclass(frozen=True, eq=False)
class Part:
    """loss(operator x − y), with y flat.

    Attributes
    ----------
    function
        During a run, a nonlinear operator. ``operator`` is then its Jacobian at the iterate.
    is_constraint
        Whether the part enforces a constraint, so that a run keeps changing its weights and y.
    """

    operator: LinearMap
    loss: Loss | BlockLoss
    y: Array | None
    function: LinearMap | None = None
    is_constraint: bool = False

    def residual(self, x: Array) -> Array:
        image = (self.function or self.operator).forward(x)
        return image if self.y is None else image - self.y

    @property
    def losses(self) -> list[Loss]:
        return list(self.loss.losses) if isinstance(self.loss, BlockLoss) else [self.loss]

    def __str__(self) -> str:
        functions = ", ".join(repr(loss.function) for loss in self.losses)
        name = "the constraint" if self.is_constraint else f"the term {functions}"
        return f"{name} on {self.function or self.operator}"
