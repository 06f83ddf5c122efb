"""One loss of one operator. A term is made of one or more such parts."""

from dataclasses import dataclass

from l2l0ops._arrays import Array
from l2l0ops.objective.loss import BlockLoss, Loss
from l2l0ops.operators.linear_map import LinearMap


@dataclass(frozen=True, eq=False)
class Part:
    """loss(operator x − y), with y flat."""

    operator: LinearMap
    loss: Loss | BlockLoss
    y: Array | None

    def residual(self, x: Array) -> Array:
        image = self.operator.forward(x)
        return image if self.y is None else image - self.y

    @property
    def losses(self) -> list[Loss]:
        return list(self.loss.losses) if isinstance(self.loss, BlockLoss) else [self.loss]

    def __str__(self) -> str:
        functions = ", ".join(repr(loss.function) for loss in self.losses)
        return f"the term {functions} on {self.operator}"
