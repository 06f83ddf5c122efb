"""A term's nonlinear operator, as outer(inner·x) with a linear ``inner``.

The solver follows inner·x by recurrence, as it does for any linear operator. So with a pointwise
function of a projector, an iteration still takes one projection and one back projection.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate, chain
from math import prod
from typing import NoReturn

import numpy as np
import pylops

from l2l0ops._arrays import HOST, Array, Device, DType
from l2l0ops.operators import nodes
from l2l0ops.operators.adapters import Operator
from l2l0ops.operators.chain_rule import ChainRule, DescribedMap
from l2l0ops.operators.dtypes import Types
from l2l0ops.operators.evaluation import Pair, selection
from l2l0ops.operators.joint import JointMap, Unknown
from l2l0ops.operators.linear_map import LinearMap

_Inputs = Mapping[str | None, tuple[tuple[int, ...], DType]]


class NonlinearMap(LinearMap):
    """``forward`` gives the operator's value. There is no adjoint but the Jacobian's."""

    is_linear = False
    inner: LinearMap
    outer: ChainRule

    def forward(self, x: Array) -> Array:
        return Device.of(x).put(self.outer.at(self.inner.forward(x)).value)

    def adjoint(self, z: Array) -> NoReturn:
        raise TypeError(f"{self} is nonlinear, and has no adjoint")

    def linearised(self, x: Array) -> LinearMap:
        return self.with_inner(self.outer.at(self.inner.forward(x)).jacobian())

    def with_inner(self, jacobian: DescribedMap) -> LinearMap:
        """The whole Jacobian, from that of ``outer``."""
        raise NotImplementedError

    def on(self, device: Device) -> LinearMap:
        return self

    @property
    def epsilon(self) -> float:
        walks = chain(self.inner.describe().walk(), self.outer.node.walk())
        leaves = [each.Op for each in walks if isinstance(each, nodes.Opaque)]
        dtypes = [np.dtype(getattr(Op, "_output", getattr(Op, "dtype", None))) for Op in leaves]
        floats = [each for each in [self.dtype, *dtypes] if each.kind in "fc"]
        return max(float(np.finfo(each).eps) for each in floats)


class _OfOne(NonlinearMap):
    """An expression in one unknown. Its first factors, as far as they are linear, are ``inner``."""

    inner: DescribedMap

    def __init__(self, Op: Operator, name: str) -> None:
        super().__init__(Op, name=name)
        factors = nodes.factors_of(self.describe())
        count = 1 + max(index for index, each in enumerate(factors) if nodes.is_nonlinear(each))
        middle = factors[count - 1].dims
        whole = _declared(self), Op, nodes.share_of_a_leaf(self.describe())
        self.outer = ChainRule(nodes.Chain(middle, self.dimsd, tuple(factors[:count])), *whole)
        linear = tuple(factors[count:]) or (nodes.Diagonal(self.dims, self.dims, 1.0),)
        first = ChainRule(nodes.Chain(self.dims, middle, linear), *whole)
        if first.types.output_dtype.kind != "c" and first.types.dtype.kind != "c":
            first.types = Types.plain(self.outer.types.dtype)  # A real operator passes either kind.
        self.inner = first.jacobian({})
        self._types = first.types._replace(output_dtype=self.outer.types.output_dtype)

    def with_inner(self, jacobian: DescribedMap) -> LinearMap:
        return jacobian.after(self.inner)


class Argument(DescribedMap):
    """Puts one named unknown in its place among the arguments of a nonlinear ``function``.

    To those who lay out the unknowns, it has the shape and the types of that function.
    """

    is_linear = False

    def __init__(
        self, function: ChainRule, dims: tuple[int, ...], dtype: DType, start: int
    ) -> None:
        flat = (function.node.columns,)
        taken = nodes.Selection(flat, (prod(dims),), (slice(start, start + prod(dims)),))
        node = nodes.Chain(dims, flat, (nodes.adjoint_of(taken),))
        take = selection(taken, HOST)
        pair = Pair(take.adjoint, take.forward)
        self.function = function
        self.placement = DescribedMap(node, pair, Types.plain(dtype), "Nonlinear")
        unreadable = nodes.Opaque(dims, function.node.dimsd, pylops.Zero(function.node.rows))
        types = Types(dtype, function.types.output_dtype, dtype.kind == "c")
        super().__init__(unreadable, pair, types, "Nonlinear")


class NamedNonlinearMap(NonlinearMap, JointMap):
    """A function of named unknowns, whose ``members`` are its arguments."""

    def __init__(
        self, members: Mapping[str | None, LinearMap], unknowns: Sequence[Unknown], is_complex: bool
    ) -> None:
        JointMap.__init__(self, members, unknowns, is_complex)
        arguments = {name: each for name, each in members.items() if isinstance(each, Argument)}
        self._placements = {name: each.placement for name, each in arguments.items()}
        takes_complex = any(each.is_packed for each in unknowns if each.name in members)
        self.inner = JointMap(self._placements, unknowns, takes_complex)
        self.outer = next(iter(arguments.values())).function

    def with_inner(self, jacobian: DescribedMap) -> LinearMap:
        members = {name: jacobian.after(each) for name, each in self._placements.items()}
        return JointMap(members, self.unknowns, self._is_complex_valued)

    def __str__(self) -> str:
        return f"Nonlinear({', '.join(map(str, self.members))})"


def map_of(Op: Operator, *, name: str = "Op") -> LinearMap:
    """``Op`` behind flat products, whether or not it is linear."""
    operator = LinearMap(Op, name=name)
    return _OfOne(Op, name) if nodes.is_nonlinear(operator.describe()) else operator


def arguments_of_sum(members: Mapping[str | None, LinearMap]) -> dict[str | None, LinearMap]:
    """Those of Σ members[name](that unknown), where some members are nonlinear."""
    blocks = [member.describe() for member in members.values()]
    if any(map(_named_inputs, blocks)):
        raise TypeError("a Nonlinear that names its own unknowns is a term's whole Op")
    dimsd = max((member.dimsd for member in members.values()), key=len)
    node = nodes.side_by_side((sum(block.columns for block in blocks),), dimsd, blocks)
    dtype = np.result_type(*(member.dtype for member in members.values()))
    inputs = {name: (member.dims, member.dtype) for name, member in members.items()}
    return _arguments(ChainRule(node, dtype, None, 0), inputs)


def arguments_of(operator: LinearMap) -> dict[str | None, LinearMap]:
    """Those of an expression in a Nonlinear that names its unknowns. Of any other, none."""
    if operator.is_linear or not (inputs := _named_inputs(node := operator.describe())):
        return {}
    share = nodes.share_of_a_leaf(node)
    return _arguments(ChainRule(node, operator.dtype, operator.Op, share), inputs)


def _arguments(function: ChainRule, inputs: _Inputs) -> dict[str | None, LinearMap]:
    starts = accumulate((prod(dims) for dims, _ in inputs.values()), initial=0)
    return {name: Argument(function, *inputs[name], next(starts)) for name in inputs}


def _named_inputs(node: nodes.Node) -> _Inputs:
    functions = [each for each in node.walk() if isinstance(each, nodes.Nonlinear)]
    named = [each for each in functions if None not in each.Op._inputs]
    if not named:
        return {}
    is_alike = all([*each.Op._inputs.items()] == [*named[0].Op._inputs.items()] for each in named)
    if not is_alike or set(_first_to_act(node)) != set(named):
        raise TypeError(
            "a Nonlinear that names its unknowns must act on them directly. "
            "Move the operators on its right into its functions"
        )
    return named[0].Op._inputs


def _first_to_act(node: nodes.Node) -> list[nodes.Node]:
    if isinstance(node, nodes.Chain | nodes.Sum | nodes.Stack | nodes.RealPart):
        members = node.members[-1:] if isinstance(node, nodes.Chain) else node.members
        return [leaf for member in members for leaf in _first_to_act(member)]
    return [node]


def _declared(operator: LinearMap) -> DType:
    return np.result_type(np.dtype(getattr(operator.products, "dtype", None)), np.float32)
