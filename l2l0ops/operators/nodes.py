"""The kinds of thing that an operator's description is made of. ``description`` makes them.

Every node has the shapes ``dims`` and ``dimsd`` of its input and output. Nodes are joined through
flat vectors, as in PyLops, so neighbours need agree only in size.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod

import scipy.sparse

from l2l0ops._arrays import Array
from l2l0ops.operators import nonlinear
from l2l0ops.operators.base import Products
from l2l0ops.operators.stencil import Stencil


@dataclass(frozen=True, eq=False)
class Node:
    dims: tuple[int, ...]
    dimsd: tuple[int, ...]

    @property
    def columns(self) -> int:
        return prod(self.dims)

    @property
    def rows(self) -> int:
        return prod(self.dimsd)

    def walk(self) -> Iterator["Node"]:
        """This node, and all beneath it."""
        yield self


@dataclass(frozen=True, eq=False)
class Zero(Node):
    pass


@dataclass(frozen=True, eq=False)
class Diagonal(Node):
    """The product with a number, or with an array that broadcasts to ``dims``."""

    values: complex | Array


@dataclass(frozen=True, eq=False)
class Stencils(Node):
    """Finite differences of the image, end to end."""

    stencils: list[Stencil]


@dataclass(frozen=True, eq=False)
class Selection(Node):
    """Takes a slice, or some indices, along each axis. Its adjoint pads with zeros."""

    index: tuple[slice | Array, ...]


@dataclass(frozen=True, eq=False)
class Opaque(Node):
    """An operator that is known only by its products."""

    Op: Products


@dataclass(frozen=True, eq=False)
class Nonlinear(Opaque):
    """A function, whose ``matvec`` is its value."""

    Op: nonlinear.Nonlinear


@dataclass(frozen=True, eq=False)
class Convolution(Opaque):
    """An operator for which OpᴴOp is nearly the same everywhere: a blur, or a projector."""


@dataclass(frozen=True, eq=False)
class Bank(Opaque):
    """Several small convolutions of the image, end to end. ``filters`` has all of its axes."""

    filters: Array


@dataclass(frozen=True, eq=False)
class Matrix(Opaque):
    """A dense or sparse matrix."""

    entries: Array | scipy.sparse.sparray


@dataclass(frozen=True, eq=False)
class Filter(Convolution):
    """Σ kernel[k]·extended[i + k]. ``sources`` lists each axis of the extended image.

    A source is the index of a pixel, or -1 for a zero.
    """

    kernel: Array
    sources: list[Array]


@dataclass(frozen=True, eq=False)
class Composite(Node):
    members: tuple[Node, ...]

    def walk(self) -> Iterator[Node]:
        yield self
        for member in self.members:
            yield from member.walk()


class Chain(Composite):
    """The members' product. The last acts first."""


class Sum(Composite):
    pass


class Stack(Composite):
    """The members' results, end to end."""


class BlockDiagonal(Composite):
    """Each member acts on its own stretch of the input."""


class Adjoint(Composite):
    """The adjoint of its one member."""


@dataclass(frozen=True, eq=False)
class RealPart(Composite):
    """Its one member, with the real part taken of its products, its adjoint's, or both."""

    of_forward: bool
    of_adjoint: bool


def adjoint_of(node: Node) -> Node:
    if isinstance(node, Adjoint):
        return node.members[0]
    return Adjoint(node.dimsd, node.dims, (node,))


def side_by_side(dims: tuple[int, ...], dimsd: tuple[int, ...], blocks: Sequence[Node]) -> Node:
    """The sum of each block's product with its own stretch of the input."""
    return Adjoint(dims, dimsd, (Stack(dimsd, dims, tuple(map(adjoint_of, blocks))),))


def is_nonlinear(node: Node) -> bool:
    return any(isinstance(each, Nonlinear) for each in node.walk())


def share_of_a_leaf(node: Node) -> float:
    """The share of the work that falls to each opaque part, if they are alike."""
    return 1 / sum(isinstance(each, Opaque) for each in node.walk())


def factors_of(node: Node) -> list[Node]:
    """The members of a chain, with those of any chain among them. The last acts first."""
    if isinstance(node, Chain):
        return [factor for member in node.members for factor in factors_of(member)]
    if isinstance(node, Adjoint) and isinstance(node.members[0], Adjoint):
        return factors_of(node.members[0].members[0])
    return [node]


def is_elementwise(node: Node) -> bool:
    """Whether each element of the result depends only on that element of the input."""
    return all(isinstance(each, Diagonal | Chain | Sum | Adjoint) for each in node.walk())
