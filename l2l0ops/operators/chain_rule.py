"""The value and the Jacobian of a description that has nonlinear leaves.

Evaluating it notes what reaches each such leaf. The Jacobian is then the same description, with
each of those leaves replaced by its own Jacobian there.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from l2l0ops._arrays import HOST, Array, Device, DType, to_host
from l2l0ops.operators import nodes
from l2l0ops.operators.base import Products
from l2l0ops.operators.description import describe
from l2l0ops.operators.dtypes import Types
from l2l0ops.operators.evaluation import Pair, Product, evaluated
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.nonlinear import Nonlinear, cast_copy
from l2l0ops.operators.reuse import count_products


class DescribedMap(LinearMap):
    """An operator whose products, types and description are known, so that nothing is tried.

    It works in NumPy, and returns each product to the device that its argument came from.
    """

    def __init__(self, node: nodes.Node, pair: Pair, types: Types, name: str) -> None:
        self.Op = self.products = name  # type: ignore[assignment]
        self.shape = (node.rows, node.columns)
        self.dims, self.dimsd = node.dims, node.dimsd
        self._node = node
        self._pair = pair
        self._types = types
        self._name = name

    def describe(self) -> nodes.Node:
        return self._node

    def on(self, device: Device) -> LinearMap:
        return self

    def forward(self, x: Array) -> Array:
        return Device.of(x).put(self._pair.forward(to_host(x)))

    def adjoint(self, z: Array) -> Array:
        image = self._pair.adjoint(to_host(z))
        return Device.of(z).put(image if self.dtype.kind == "c" else image.real)

    def after(self, first: "DescribedMap") -> "DescribedMap":
        """The operator that applies ``first``, and then this one."""
        node = nodes.Chain(first.dims, self.dimsd, (self._node, first._node))
        pair = Pair(
            lambda x: self.forward(first.forward(x)), lambda z: first.adjoint(self.adjoint(z))
        )
        types = first._types._replace(output_dtype=self.output_dtype)
        return DescribedMap(node, pair, types, self._name)

    def __str__(self) -> str:
        return self._name


class Linearisation(NamedTuple):
    """G(x), and what makes the Jacobian there. A point that is rejected never needs that."""

    value: Array
    jacobian: Callable[[], DescribedMap]


class ChainRule:
    """Evaluates and differentiates ``node``, in the precision of ``dtype``.

    It describes all or part of ``Op``. A product with each leaf is a ``share`` of one with that.
    """

    def __init__(self, node: nodes.Node, dtype: DType, Op: object, share: float) -> None:
        self.node = node
        self._count = partial(count_products, Op, share)
        self._linear = {
            leaf: LinearMap(leaf.Op).counted_for(Op, share)
            for leaf in node.walk()
            if isinstance(leaf, nodes.Opaque) and not isinstance(leaf, nodes.Nonlinear)
        }
        self.types = self._found_types(np.finfo(dtype).dtype)

    def at(self, x: Array) -> Linearisation:
        inputs: dict[nodes.Nonlinear, Array] = {}

        def value_of(leaf: nodes.Nonlinear, vector: Array) -> Array:
            self._count()
            inputs[leaf] = np.array(vector)
            return leaf.Op.matvec(vector)

        with np.errstate(all="ignore"):
            products = self._products(lambda leaf: Pair(partial(value_of, leaf), leaf.Op.rmatvec))
            return Linearisation(products.forward(to_host(x)), partial(self.jacobian, inputs))

    def jacobian(self, inputs: dict[nodes.Nonlinear, Array]) -> DescribedMap:
        """The Jacobian, given what reaches each nonlinear leaf."""
        blocks = {leaf: leaf.Op._blocks(vector) for leaf, vector in inputs.items()}
        pair = self._products(lambda leaf: self._side_by_side(leaf.Op, blocks[leaf]))
        return DescribedMap(_substituted(self.node, blocks), pair, self.types, "the Jacobian")

    def _products(self, nonlinear: Callable[[nodes.Nonlinear], Pair]) -> Pair:
        def of_leaf(leaf: nodes.Opaque) -> Pair:
            return nonlinear(leaf) if isinstance(leaf, nodes.Nonlinear) else self._linear[leaf]

        return evaluated(self.node, HOST, of_leaf)

    def _side_by_side(self, function: Nonlinear, blocks: list[Products]) -> Pair:
        """The products of one leaf's Jacobian. What is real in the function is kept real."""
        ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
        inputs = [dtype for _, dtype in function._inputs.values()]
        dtypes = inputs if len(blocks) == len(inputs) else [np.result_type(*inputs)]

        def forward(x: Array) -> Array:
            self._count()
            pieces = map(cast_copy, np.split(x, ends), dtypes)
            total = sum(np.ravel(b.matvec(v)) for b, v in zip(blocks, pieces, strict=True))
            return cast_copy(np.asarray(total), function._output)

        def adjoint(z: Array) -> Array:
            self._count()
            z = cast_copy(z, function._output)
            pieces = (np.ravel(block.rmatvec(z.astype(function.dtype))) for block in blocks)
            return np.concatenate(list(map(cast_copy, pieces, dtypes)))

        return Pair(forward, adjoint)

    def _found_types(self, real: DType) -> Types:
        """Passes zeros through the description, with each leaf standing for its types alone."""

        def stand_in(leaf: nodes.Nonlinear) -> Pair:
            inputs = np.result_type(*(dtype for _, dtype in leaf.Op._inputs.values()))
            return Pair(_zeros(leaf.rows, leaf.Op._output), _zeros(leaf.columns, inputs))

        products = self._products(stand_in)
        output = products.forward(np.zeros(self.node.columns, real))
        back = products.adjoint(output)
        dtype, output_dtype = (
            np.result_type(real, np.complex64) if np.iscomplexobj(each) else real
            for each in (back, output)
        )
        return Types(dtype, output_dtype, dtype.kind == "c")


def _zeros(size: int, dtype: DType) -> Product:
    return lambda _: np.zeros(size, dtype)


def _substituted(node: nodes.Node, blocks: dict[nodes.Nonlinear, list[Products]]) -> nodes.Node:
    if isinstance(node, nodes.Composite):
        return replace(node, members=tuple(_substituted(each, blocks) for each in node.members))
    if not isinstance(node, nodes.Nonlinear):
        return node
    described = tuple(map(describe, blocks[node]))
    join = nodes.Chain if len(described) == 1 else nodes.side_by_side
    return join(node.dims, node.dimsd, described)
