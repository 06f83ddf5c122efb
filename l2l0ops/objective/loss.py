"""A weighted function of the residual z = Op x - y, evaluated with array formulas."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from l2l0ops._arrays import Array, Device, flat, is_complex, is_foreign, namespace_of, reshaped
from l2l0ops._misfit import users_stacklevel
from l2l0ops.functions.base import Curvature, Function, as_double, broadcast, with_arrays
from l2l0ops.functions.distances import Box
from l2l0ops.functions.elementary import Numbers, where
from l2l0ops.functions.potentials import not_differentiable
from l2l0ops.functions.stock import Stock, stock_of
from l2l0ops.objective.grouping import AxisGroups, Groups


class Majorant(NamedTuple):
    """value + ⟨slope, v⟩ + ⟨v, bend(v)⟩/2, which lies above the loss at z + v.

    For a loss that :attr:`~Loss.is_local`, it is only a good guess.
    """

    value: float
    slope: Array
    bend: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Loss:
    """Σ weight·function(t), where t is an element of z, its modulus, or a group's norm."""

    function: Function
    weight: float | Array
    dimsd: tuple[int, ...]
    groups: Groups | None
    mu: float | None

    def value(self, z: Array) -> float:
        return _total(self.weight * self.function.value(self._argument(z)[1]))

    def majorant(self, z: Array) -> Majorant:
        """The one place on this path where the weight is applied."""
        if not self.function.differentiable:
            raise not_differentiable(self.function)
        z, t, groups = self._argument(z)
        value, slope, curvature = self._evaluate(t)
        slope = self.weight * slope
        if groups is not None:
            slope = _slope_of_norm(z, t, slope, groups)

        factor: Numbers = self.weight if callable(curvature) else self.weight * curvature
        if self.mu is not None:
            factor = self.mu
            curvature = 1.0
        elif groups is not None:
            factor = groups.spread(factor)

        def bend(v: Array) -> Array:
            v = reshaped(as_double(v), self.dimsd)
            return flat(factor * (curvature(v) if callable(curvature) else v))

        return Majorant(_total(self.weight * value), flat(slope), bend)

    def curvatures(self, z: Array) -> Array:
        """The majorant's curvature in each element of z. Of a full matrix, the mean of those."""
        bend = self.majorant(z).bend
        if self.function.separable:
            return bend(np.ones(z.size)).real
        signs = np.random.default_rng(0).choice([-1.0, 1.0], z.size)
        return np.full(z.size, np.mean(signs * bend(signs).real))

    @property
    def element_weights(self) -> Array | float:
        """The weights in a form that broadcasts to ``dimsd``."""
        return self.weight if self.groups is None else self.groups.spread(self.weight)

    def on(self, device: Device) -> "Loss":
        """The same loss, with its arrays on ``device``."""
        if device.is_host:
            return self
        return replace(
            self,
            function=with_arrays(self.function, lambda _, array: as_double(device.put(array))),
            weight=self.weight if isinstance(self.weight, float) else device.put(self.weight),
            groups=self.groups and self.groups.on(device),
        )

    @cached_property
    def stock(self) -> Stock | None:
        return stock_of(self.function)

    @property
    def is_local(self) -> bool:
        """Whether the curvature holds only near z, so that a step may overshoot."""
        return self.mu is None and self.stock is not None and self.stock.is_local

    @property
    def lipschitz(self) -> float | None:
        constant = self.function.lipschitz
        return None if constant is None else constant * float(np.max(self.weight))

    def _evaluate(self, t: Array) -> tuple[Numbers, Numbers, Curvature]:
        if self.stock is None or not self.stock.is_signed:
            return self.function.evaluate(t)
        parameters = [_spread(each, t) for each in self.stock.parameters]
        value, slope, curvature = self.stock.formula(t, *parameters)
        return value, slope, curvature

    def _argument(self, z: Array) -> tuple[Array, Array, Groups | None]:
        z = reshaped(as_double(z), self.dimsd)
        groups = self.groups
        if groups is None and is_complex(z) and self.function.separable:
            groups = self._moduli
        if groups is None:
            return z, z, None
        return z, namespace_of(z).sqrt(groups.total(abs(z) ** 2)), groups

    @cached_property
    def _moduli(self) -> AxisGroups:
        """Each complex element as a group of its own."""
        self.function.check_argument(self.dimsd, is_norm=True)
        if isinstance(self.function, Box) and self.function._has_idle_lower_bound():
            warnings.warn(
                "Op x - y is complex, so Box limits its modulus, and a lower bound of zero or less "
                "does nothing. For a real unknown, use Op.toreal(forw=False, adj=True). To limit "
                "the modulus alone, give lower=None",
                stacklevel=users_stacklevel(),
            )
        return AxisGroups(self.dimsd, ())


class BlockLoss:
    """The sum of several losses, each over its own stretch of z."""

    def __init__(self, losses: Sequence[Loss]) -> None:
        self.losses = losses
        ends = accumulate((prod(loss.dimsd) for loss in losses), initial=0)
        self._spans = [slice(*pair) for pair in pairwise(ends)]

    def value(self, z: Array) -> float:
        return sum(loss.value(z[span]) for loss, span in zip(self.losses, self._spans, strict=True))

    def majorant(self, z: Array) -> Majorant:
        concat = namespace_of(z).concat
        pairs = zip(self.losses, self._spans, strict=True)
        blocks = [(loss.majorant(z[span]), span) for loss, span in pairs]
        return Majorant(
            sum(block.value for block, _ in blocks),
            concat([block.slope for block, _ in blocks]),
            lambda v: concat([block.bend(v[span]) for block, span in blocks]),
        )

    def curvatures(self, z: Array) -> Array:
        pairs = zip(self.losses, self._spans, strict=True)
        return np.concatenate([loss.curvatures(z[span]) for loss, span in pairs])

    def on(self, device: Device) -> "BlockLoss":
        return BlockLoss([loss.on(device) for loss in self.losses])


def _spread(parameter: float | Array, like: Array) -> float | Array:
    if isinstance(parameter, float) or parameter.ndim == 0:
        return float(parameter)
    return as_double(broadcast("a parameter", parameter, like.shape))


def _slope_of_norm(z: Array, t: Array, slope: Array, groups: Groups) -> Array:
    along_z = z * groups.spread(slope / where(t > 0, t, 1.0))
    if groups.shape != tuple(z.shape):
        return along_z
    # Zero has no phase. Taking one keeps a start at zero from passing for a solution.
    return along_z + where(t > 0, 0.0, slope)


def _total(values: Numbers) -> float:
    return float(namespace_of(values).sum(values) if is_foreign(values) else np.sum(values))
