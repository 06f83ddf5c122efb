"""A weighted function of the residual z = Op x - y, evaluated with NumPy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops.functions.base import Function, as_double
from l2l0ops.functions.potentials import not_differentiable
from l2l0ops.objective.grouping import AxisGroups, LabelGroups


class Majorant(NamedTuple):
    """value + ⟨slope, v⟩ + ⟨v, bend(v)⟩/2, which lies above the loss at z + v."""

    value: float
    slope: NDArray[Any]
    bend: Callable[[NDArray[Any]], NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Loss:
    """Σ weight·function(t), where t is an element of z, its modulus, or a group's norm."""

    function: Function
    weight: float | NDArray[Any]
    dimsd: tuple[int, ...]
    groups: AxisGroups | LabelGroups | None
    mu: float | None

    def value(self, z: NDArray[Any]) -> float:
        return float(np.sum(self.weight * self.function.value(self._argument(z)[1])))

    def majorant(self, z: NDArray[Any]) -> Majorant:
        """The one place on this path where the weight is applied."""
        if not self.function.differentiable:
            raise not_differentiable(self.function)
        z, t, groups = self._argument(z)
        value, slope, curvature = self.function.evaluate(t)
        value, slope = float(np.sum(self.weight * value)), self.weight * slope
        if groups is not None:
            slope = z * groups.spread(slope / np.where(t > 0, t, 1.0))

        factor: Any = self.weight if callable(curvature) else self.weight * curvature
        if self.mu is not None:
            factor, curvature = self.mu, 1.0
        elif groups is not None:
            factor = groups.spread(factor)

        def bend(v: NDArray[Any]) -> NDArray[Any]:
            v = as_double(v).reshape(self.dimsd)
            return np.ravel(factor * (curvature(v) if callable(curvature) else v))

        return Majorant(value, np.ravel(slope), bend)

    @property
    def is_local(self) -> bool:
        """Whether the curvature holds only near z, so that a step may overshoot."""
        return False

    @property
    def lipschitz(self) -> float | None:
        constant = self.function.lipschitz
        return None if constant is None else constant * float(np.max(self.weight))

    def _argument(
        self, z: NDArray[Any]
    ) -> tuple[NDArray[Any], NDArray[Any], AxisGroups | LabelGroups | None]:
        z, groups = as_double(z).reshape(self.dimsd), self.groups
        if groups is None and z.dtype.kind == "c" and self.function.separable:
            groups = AxisGroups(self.dimsd, ())
            self.function.check_argument(groups.shape, is_norm=True)
        return z, z if groups is None else np.sqrt(groups.total(np.abs(z) ** 2)), groups


class BlockLoss:
    """The sum of several losses, each over its own stretch of z."""

    def __init__(self, losses: Sequence[Loss]) -> None:
        self.losses = losses
        self._ends = np.cumsum([np.prod(loss.dimsd) for loss in losses[:-1]], dtype=int)

    def value(self, z: NDArray[Any]) -> float:
        return sum(loss.value(block) for loss, block in self._paired(self.losses, z))

    def majorant(self, z: NDArray[Any]) -> Majorant:
        blocks = [loss.majorant(block) for loss, block in self._paired(self.losses, z)]
        return Majorant(
            sum(block.value for block in blocks),
            np.concatenate([block.slope for block in blocks]),
            lambda v: np.concatenate([each.bend(part) for each, part in self._paired(blocks, v)]),
        )

    def _paired(self, owners: Sequence[Any], z: NDArray[Any]) -> Any:
        return zip(owners, np.split(z, self._ends), strict=True)
