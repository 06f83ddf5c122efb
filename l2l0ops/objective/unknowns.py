"""The unknowns of an objective, and how the solver's flat vector holds them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from l2l0ops._arrays import Array, DType, reshaped
from l2l0ops._origin import Labels, aligned
from l2l0ops._ranks import Shares, is_distributed
from l2l0ops._validation import float_array
from l2l0ops.functions.base import fitted
from l2l0ops.objective.distribution import local_part, shares_of
from l2l0ops.objective.part import Part
from l2l0ops.operators.joint import JointMap, Unknown
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.nonlinear_map import NamedNonlinearMap

Values: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
"""What users give for x: an array, or one for each named unknown."""

Solution: TypeAlias = Array | Any
"""What they get back. It is a dictionary for named unknowns, which the caller knows of."""

# An operator on one unknown, the data that it meets, and whether its term can match complex data.
_Use = tuple[LinearMap, Array | None, bool]


@dataclass(frozen=True)
class Unknowns:
    """Those of one objective, in the order in which its terms first name them.

    Attributes
    ----------
    dtype
        The type of the solver's vector, which is single precision only if every operator and every
        y is.
    shares
        How MPI ranks hold x. Sizes and vectors here are then those of this rank's part.
    """

    each: tuple[Unknown, ...]
    dtype: DType
    shares: Shares | None = None

    @property
    def is_named(self) -> bool:
        return self.each[0].name is not None

    @property
    def size(self) -> int:
        return sum(unknown.size for unknown in self.each)

    def flattened(
        self, name: str, x: Values, labels: Labels | None = None, *, zero_if_absent: bool = False
    ) -> Array:
        """A user's ``x`` as the solver's vector, in NumPy. It may be of a wider type."""
        if not isinstance(x, Mapping):
            x = self.own_part(name, x)
            dims = (self.size,) if self.is_named else self.each[0].dims
            if self.is_named and np.shape(x) != dims:
                raise TypeError(f"{name} must be a dictionary with the keys {self.names}")
            array = _checked(name, aligned(name, x, labels), dims)
            return array.astype(np.result_type(array, self.dtype), copy=False)
        self.require_names(name, x, is_complete=not zero_if_absent)
        stretches = []
        for unknown in self.each:
            entry = f"{name}[{unknown.name!r}]"
            values = x.get(str(unknown.name), np.zeros(unknown.dims, self.dtype))
            array = _checked(entry, aligned(entry, values, labels), unknown.dims)
            if array.dtype.kind == "c" and not unknown.is_packed:
                raise TypeError(f"{entry} is complex, but its operators all take real values")
            stretches.append(unknown.stretch(array))
        return np.concatenate(stretches, dtype=np.result_type(self.dtype, *stretches))

    def own_part(self, name: str, values: ArrayLike) -> ArrayLike:
        """This rank's part of a number or an array like x."""
        if self.shares is not None:
            return local_part(name, values, [self.shares])
        if is_distributed(values):
            raise TypeError(f"{name} is distributed, but no term has an operator of pylops-mpi")
        return values

    def shaped(self, x: Array) -> Solution:
        """The solver's vector as users see it. It may share memory with ``x``."""
        if self.shares is not None:
            return self.shares.array(x)
        arrays = {each.name: reshaped(each.values(x), each.dims) for each in self.each}
        return arrays if self.is_named else arrays[None]

    @property
    def names(self) -> list[str]:
        return [unknown.name for unknown in self.each if unknown.name is not None]

    def require_names(self, name: str, given: Iterable[str], *, is_complete: bool) -> None:
        if not self.is_named:
            raise TypeError(
                f"{name} is a dictionary, but the terms name no unknowns. "
                'Name them as in Term({"u": Op}, ...)'
            )
        if strangers := [key for key in given if key not in self.names]:
            raise ValueError(f"{name} has {strangers}, but the unknowns are {self.names}")
        if is_complete and (missing := [key for key in self.names if key not in given]):
            raise ValueError(f"{name} has no value for {missing}")


def common_dims(operators: Sequence[LinearMap], of: str = "") -> tuple[int, ...]:
    """The shape of the unknown that all ``operators`` act on. Some may take it flat."""
    sizes = {operator.shape[1] for operator in operators}
    shapes = {operator.dims for operator in operators if len(operator.dims) > 1}
    if len(sizes) > 1 or len(shapes) > 1:
        found = ", ".join(f"{operator.dims} in {operator}" for operator in operators)
        raise ValueError(f"every Op{of} must act on the same dims, got {found}")
    return shapes.pop() if shapes else (sizes.pop(),)


def sole_unknown(parts: Sequence[Part]) -> Unknowns:
    dims = common_dims([part.operator for part in parts])
    uses = [(part.operator, part.y, part.operator.output_dtype.kind == "c") for part in parts]
    return Unknowns((Unknown(None, dims),), _needed_dtype(uses), shares_of(parts))


def named_unknowns(
    terms: Iterable[tuple[Mapping[str | None, LinearMap], Array | None]],
) -> Unknowns:
    """The unknowns of some terms, each of which is given as its operators and its data."""
    uses: dict[str | None, list[_Use]] = {}
    for members, y in terms:
        makes_complex = any(member.output_dtype.kind == "c" for member in members.values())
        for name, member in members.items():
            uses.setdefault(name, []).append((member, y, makes_complex))
    unknowns: list[Unknown] = []
    dtypes = {name: _needed_dtype(each) for name, each in uses.items()}
    for name, each in uses.items():
        dims = common_dims([operator for operator, _, _ in each], of=f" on {name!r}")
        start = sum(unknown.size for unknown in unknowns)
        unknowns.append(Unknown(name, dims, start, is_packed=dtypes[name].kind == "c"))
    return Unknowns(tuple(unknowns), np.finfo(np.result_type(*dtypes.values())).dtype)


def joint_map(members: Mapping[str | None, LinearMap], unknowns: Unknowns) -> JointMap:
    packed = {unknown.name for unknown in unknowns.each if unknown.is_packed}
    is_complex = any(
        member.output_dtype.kind == "c" or (name in packed and not member.is_real_valued)
        for name, member in members.items()
    )
    is_linear = all(member.is_linear for member in members.values())
    return (JointMap if is_linear else NamedNonlinearMap)(members, unknowns.each, is_complex)


def joined(parts: Sequence[Part]) -> tuple[Unknowns, tuple[Part, ...]]:
    """The unknowns that the parts of named terms share, and the parts as functions of them all."""
    operators = [part.operator for part in parts if isinstance(part.operator, JointMap)]
    if len(operators) < len(parts):
        unnamed = next(part for part in parts if not isinstance(part.operator, JointMap))
        raise ValueError(
            f"some terms name their unknowns, but {unnamed} does not. "
            f"Give it a dictionary too, such as {{{next(iter(operators[0].members))!r}: Op}}"
        )
    pairs = list(zip(operators, parts, strict=True))
    unknowns = named_unknowns((operator.members, part.y) for operator, part in pairs)
    return unknowns, tuple(
        replace(part, operator=joint_map(operator.members, unknowns)) for operator, part in pairs
    )


def _needed_dtype(uses: Iterable[_Use]) -> DType:
    types = []
    for operator, y, makes_complex in uses:
        types.append(operator.dtype)
        if y is None:
            continue
        if y.dtype.kind == "c" and operator.is_real_valued and not makes_complex:
            raise TypeError(f"y is complex, but the results of {operator} are always real")
        # Complex data ask for a complex x only if the operator cannot make them itself.
        types.append(y.real.dtype if makes_complex else y.dtype)
    return np.result_type(*types)


def _checked(name: str, values: ArrayLike, dims: tuple[int, ...]) -> Array:
    return fitted(name, float_array(name, values, allow_complex=True), dims).ravel()
