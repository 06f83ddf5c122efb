"""Several unknowns as one vector, and the sum of an operator for each."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from l2l0ops._arrays import Array, Device, DType, dtype_of, flat, is_complex, namespace_of
from l2l0ops.operators import nodes
from l2l0ops.operators.adapters import Operator
from l2l0ops.operators.linear_map import LinearMap


class Unknown(NamedTuple):
    """One unknown, and where it starts in the solver's vector.

    A sole unknown has no name, and is that vector. Named ones share a real vector, in which a
    complex one is *packed*: its real and imaginary parts alternate.
    """

    name: str | None
    dims: tuple[int, ...]
    start: int = 0
    is_packed: bool = False

    @property
    def size(self) -> int:
        return prod(self.dims) * (1 + self.is_packed)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def values(self, x: Array) -> Array:
        """This unknown's own values in the solver's vector, flat."""
        own = x[self.span]
        if not self.is_packed:
            return own
        own = Device.of(own).put(own, np.result_type(dtype_of(own), np.complex64))
        return own[0::2] + 1j * own[1::2]

    def stretch(self, values: Array) -> Array:
        """The inverse of :meth:`values`: what the solver's vector holds in this span."""
        if not self.is_packed:
            return flat(values)
        xp = namespace_of(values)
        if not is_complex(values):
            return flat(xp.stack([values, xp.zeros_like(values)], axis=-1))
        return flat(xp.stack([xp.real(values), xp.imag(values)], axis=-1))


class JointMap(LinearMap):
    """Σ members[name] · that unknown, as an operator on the vector that holds all ``unknowns``."""

    def __init__(
        self,
        members: Mapping[str | None, LinearMap],
        unknowns: Sequence[Unknown],
        is_complex_valued: bool,
    ) -> None:
        self.Op = {name: member.Op for name, member in members.items()}  # type: ignore[assignment]
        self.members: dict[str | None, LinearMap] = dict(members)
        self.unknowns = unknowns
        self.dimsd = max((member.dimsd for member in members.values()), key=len)
        self.dims = (sum(unknown.size for unknown in unknowns),)
        self.shape = (prod(self.dimsd), *self.dims)
        self._is_complex_valued = is_complex_valued

    def describe(self) -> nodes.Node:
        blocks = [
            self.members[unknown.name].describe()
            if unknown.name in self.members
            else nodes.Zero(unknown.dims, self.dimsd)
            for unknown in self.unknowns
        ]
        return nodes.side_by_side(self.dims, self.dimsd, blocks)

    def on(self, device: Device) -> LinearMap:
        members = {name: member.on(device) for name, member in self.members.items()}
        return JointMap(members, self.unknowns, self._is_complex_valued)

    def part(self, Op: Operator, *, name: str = "Op") -> LinearMap:
        return next(iter(self.members.values())).part(Op, name=name)

    @property
    def dtype(self) -> DType:
        return np.finfo(np.result_type(*(member.dtype for member in self.members.values()))).dtype

    @property
    def output_dtype(self) -> DType:
        return self.product_dtype(self.dtype)

    @property
    def is_real_valued(self) -> bool:
        return not self._is_complex_valued

    @property
    def epsilon(self) -> float:
        return max(member.epsilon for member in self.members.values())

    def product_dtype(self, dtype: DType) -> DType:
        return np.result_type(dtype, np.complex64) if self._is_complex_valued else dtype

    def forward(self, x: Array) -> Array:
        device = Device.of(x)
        dtype = self.product_dtype(np.result_type(dtype_of(x), self.dtype))
        products = (
            device.put(self.members[unknown.name].forward(unknown.values(x)), dtype)
            for unknown in self.unknowns
            if unknown.name in self.members
        )
        return sum(products, next(products))

    def adjoint(self, z: Array) -> Array:
        device = Device.of(z)
        dtype = np.finfo(dtype_of(z)).dtype
        stretches = [device.put(self._pulled_back(each, z), dtype) for each in self.unknowns]
        return device.xp.concat(stretches)

    def __str__(self) -> str:
        return " + ".join(f"{member}({name})" for name, member in self.members.items())

    def _pulled_back(self, unknown: Unknown, z: Array) -> Array:
        if unknown.name not in self.members:
            return Device.of(z).zeros(unknown.size, np.finfo(dtype_of(z)).dtype)
        member = self.members[unknown.name]
        sees_imaginary_part = member.output_dtype.kind == "c" or (
            unknown.is_packed and not member.is_real_valued
        )
        if is_complex(z) and not sees_imaginary_part:
            z = namespace_of(z).real(z)
        return unknown.stretch(member.adjoint(z))


def members_of(operator: LinearMap, unknowns: Sequence[Unknown]) -> dict[Unknown, LinearMap]:
    """The operator on each unknown that it acts on."""
    if not isinstance(operator, JointMap):
        return {unknowns[0]: operator}
    return {each: operator.members[each.name] for each in unknowns if each.name in operator.members}
