"""Reads a PyLops expression into nodes. This is the only place that asks an operator's type.

Types must match exactly, because a subclass may compute anything. Whatever is not recognised
becomes an opaque node, which is always safe.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from math import prod

import numpy as np
import pylops
import scipy.sparse
from pylops import linearoperator as composed

from l2l0ops._arrays import Array, to_host
from l2l0ops.operators import adapters, nodes
from l2l0ops.operators.base import Products
from l2l0ops.operators.blur import Blur
from l2l0ops.operators.filter_bank import FilterBank
from l2l0ops.operators.nodes import Node, adjoint_of
from l2l0ops.operators.nonlinear import Nonlinear
from l2l0ops.operators.stencil import StencilOperator, along

_Shape = tuple[int, ...]
_Product = Callable[[Array], Array]

_PRODUCTS = ("matvec", "rmatvec", "_matvec", "_rmatvec")
_WRAPPERS = (pylops.LinearOperator, pylops.Gradient, pylops.Laplacian, pylops.Block)
_CONVOLUTIONS = (pylops.signalprocessing.Convolve1D, pylops.signalprocessing.ConvolveND)
_DIFFERENCES = {
    (pylops.FirstDerivative, "forward"): {0: -1.0, 1: 1.0},
    (pylops.FirstDerivative, "backward"): {-1: -1.0, 0: 1.0},
    (pylops.FirstDerivative, "centered"): {-1: -0.5, 1: 0.5},
    (pylops.SecondDerivative, "forward"): {0: 1.0, 1: -2.0, 2: 1.0},
    (pylops.SecondDerivative, "backward"): {-2: 1.0, -1: -2.0, 0: 1.0},
    (pylops.SecondDerivative, "centered"): {-1: 1.0, 0: -2.0, 1: 1.0},
}
# A longer chain is more likely to be an iteration of some kind than a stencil.
_HIGHEST_POWER = 4


def describe(Op: Products) -> Node:
    """What ``Op`` is made of."""
    dims, dimsd = declared_shapes(Op)
    if isinstance(Op, Nonlinear):
        return nodes.Nonlinear(dims, dimsd, Op)
    is_patched = not getattr(Op, "__dict__", {}).keys().isdisjoint(_PRODUCTS)
    read = None if is_patched else _reader(type(Op))
    # PyLops accepts more than its readers here foresee, such as an array where a number is usual.
    with suppress(TypeError, ValueError, AttributeError, IndexError):
        if read is not None and (node := read(Op, dims, dimsd)) is not None:
            return node
    if isinstance(Op, _CONVOLUTIONS) or getattr(Op, "shift_invariant", False) is True:
        return nodes.Convolution(dims, dimsd, Op)
    return nodes.Opaque(dims, dimsd, Op)


def declared_shapes(Op: Products) -> tuple[_Shape, _Shape]:
    """PyLops' ``dims`` and ``dimsd``, which are flat for an operator that has none that fit."""
    rows, columns = Op.shape
    return _shape(getattr(Op, "dims", None), columns), _shape(getattr(Op, "dimsd", None), rows)


def is_ours(Op: object) -> bool:
    """Whether this package made the operator, which then keeps its word and cannot change."""
    return type(Op).__module__.startswith("l2l0ops.")


def stacked_operators(Op: pylops.LinearOperator, *, scaled: bool) -> list[Products]:
    """The members of a ``VStack``, or with ``scaled`` of a multiple of one. Otherwise none."""
    if type(Op) is pylops.VStack:
        return list(Op.ops)
    if scaled and type(Op) is composed._ScaledLinearOperator:
        inner, factor = Op.args
        return [factor * member for member in stacked_operators(inner, scaled=True)]
    return []


def bare_products(Op: pylops.LinearOperator) -> tuple[_Product, _Product]:
    """The products without PyLops' checks around them, which know only some array libraries."""
    if type(Op) is pylops.FunctionOperator and Op.fc is not None:
        return Op.f, Op.fc
    is_patched = not getattr(Op, "__dict__", {}).keys().isdisjoint(_PRODUCTS)
    if getattr(type(Op), "matvec", None) is pylops.LinearOperator.matvec and not is_patched:
        return Op._matvec, Op._rmatvec
    return Op.matvec, Op.rmatvec


def natural_dimsd(node: Node) -> _Shape | None:
    """The shape of the result, with the axes that PyLops flattens away. None if it is unknown."""
    if len(node.dimsd) > 1:
        return node.dimsd
    if isinstance(node, nodes.Stack | nodes.BlockDiagonal):
        shapes = [natural_dimsd(member) or member.dimsd for member in node.members]
        if len(set(shapes)) > 1:
            raise ValueError(
                f"group_axis needs the members of a VStack to have the same dimsd, got {shapes}. "
                "Label the elements with groups instead"
            )
        return (len(shapes), *shapes[0])
    if isinstance(node, nodes.Chain):
        for member in node.members:
            if len(member.dimsd) > 1 or not nodes.is_elementwise(member):
                return natural_dimsd(member)
    if isinstance(node, nodes.Sum | nodes.RealPart):
        return _richest(map(natural_dimsd, node.members))
    if isinstance(node, nodes.Adjoint) and isinstance(joined := node.members[0], nodes.Stack):
        return _richest(natural_dimsd(adjoint_of(member)) for member in joined.members)
    # These work along one axis, so their flat result really has one. Others may hide an image.
    is_known = isinstance(node, nodes.Diagonal | nodes.Stencils | nodes.Convolution | nodes.Chain)
    return node.dimsd if is_known else None


def keeps_axes(node: Node) -> bool:
    """Whether the result lies on the input's own axes, as far as can be told."""
    opaque = [each for each in node.walk() if isinstance(each, nodes.Opaque)]
    is_transform = any(is_projector(each) or ".fft" in type(each.Op).__module__ for each in opaque)
    is_same_shape = node.dims == node.dimsd or (node.rows == node.columns and len(node.dims) == 1)
    return is_same_shape and not is_transform


def is_projector(node: Node) -> bool:
    return isinstance(node, nodes.Opaque) and hasattr(node.Op, "proj_geom")


def _shape(declared: Iterable[int] | int | None, size: int) -> _Shape:
    shape = tuple(map(int, declared)) if isinstance(declared, Iterable) else (int(size),)
    return shape if prod(shape) == size else (int(size),)


def _richest(shapes: Iterable[_Shape | None]) -> _Shape | None:
    return max(shapes, key=lambda shape: len(shape or ()))


_Reader = Callable[[pylops.LinearOperator, _Shape, _Shape], Node | None]


def _reader(kind: type) -> _Reader | None:
    if kind.__module__.startswith("l2l0ops."):
        if issubclass(kind, StencilOperator):
            return _own_stencils
        if issubclass(kind, composed._AdjointLinearOperator):
            return _adjoint
    return _READERS.get(kind)


def _described(operators: Iterable[Products]) -> tuple[Node, ...]:
    return tuple(map(describe, operators))


def _wrapper(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node | None:
    if getattr(Op, "Op", None) is None:
        return None
    inner = describe(Op.Op)
    if isinstance(inner, nodes.Composite):
        return replace(inner, dims=dims, dimsd=dimsd)
    return nodes.Chain(dims, dimsd, (inner,))  # A leaf's own shapes give its meaning.


def _scaled(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node:
    inner, factor = Op.args
    number = complex(factor) if np.iscomplexobj(factor) else float(factor)
    return nodes.Chain(dims, dimsd, (nodes.Diagonal(dimsd, dimsd, number), describe(inner)))


def _power(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node | None:
    inner, power = Op.args
    if not 0 < power <= _HIGHEST_POWER:
        return None
    return nodes.Chain(dims, dimsd, _described([inner] * power))


def _adjoint(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node:
    return nodes.Adjoint(dims, dimsd, (describe(Op.A),))


def _transposed(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node | None:
    node = _adjoint(Op, dims, dimsd)
    return node if all(map(_is_surely_real, node.walk())) else None


def _is_surely_real(node: Node) -> bool:
    if isinstance(node, nodes.Opaque):
        return isinstance(node, nodes.Filter | nodes.Bank) or is_projector(node)
    return not (isinstance(node, nodes.Diagonal) and np.iscomplexobj(node.values))


def _real_part(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node:
    if not Op.real:  # The imaginary part is the real part of −i times it.
        return nodes.RealPart(dims, dimsd, (nodes.Opaque(dims, dimsd, Op),), False, False)
    return nodes.RealPart(dims, dimsd, (describe(Op.Op),), Op.forw, Op.adj)


def _side_by_side(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node:
    return nodes.side_by_side(dims, dimsd, _described(Op.ops))


def _identity(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node:
    if Op.mode == "same":
        return nodes.Diagonal(dims, dimsd, 1.0)
    if Op.mode == "model":
        return nodes.Selection(dims, dimsd, tuple(slice(0, length) for length in dimsd))
    return adjoint_of(nodes.Selection(dimsd, dims, tuple(slice(0, length) for length in dims)))


def _diagonal(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node | None:
    values = to_host(Op.diag)
    fits = values.ndim == len(dims) and all(n in (1, m) for n, m in zip(values.shape, dims))  # noqa: B905
    return nodes.Diagonal(dims, dimsd, values) if fits else None


def _restriction(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node:
    index: list[slice | np.ndarray] = [slice(0, length) for length in dims]
    index[Op.axis] = np.arange(dims[Op.axis])[to_host(Op.iava)]  # Some may count from the end.
    return nodes.Selection(dims, dimsd, tuple(index))


def _pad(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node:
    starts = [int(before) for before, _ in Op.pad]
    index = tuple(slice(start, start + length) for start, length in zip(starts, dims, strict=True))
    return adjoint_of(nodes.Selection(dimsd, dims, index))


def _matrix(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node | None:
    is_plain = isinstance(Op.A, np.ndarray) or scipy.sparse.issparse(Op.A)
    return nodes.Matrix(dims, dimsd, Op, Op.A) if is_plain and Op.A.shape == Op.shape else None


def _derivative(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node | None:
    if Op.kind == "centered" and (Op.edge or getattr(Op, "order", 3) != 3):
        return None
    order = 1 if type(Op) is pylops.FirstDerivative else 2
    coefficients = _DIFFERENCES[type(Op), Op.kind]
    stencil = along(Op.axis, len(dims), coefficients, float(Op.sampling) ** -order)
    return nodes.Stencils(dims, dimsd, [stencil])


def _own_stencils(Op: pylops.LinearOperator, dims: _Shape, dimsd: _Shape) -> Node:
    return nodes.Stencils(dims, dimsd, Op.stencils)


def _composite(kind: type[nodes.Composite], attribute: str) -> _Reader:
    return lambda Op, dims, dimsd: kind(dims, dimsd, _described(getattr(Op, attribute)))


_READERS: dict[type, _Reader] = {
    **dict.fromkeys(_WRAPPERS, _wrapper),
    composed._ScaledLinearOperator: _scaled,
    composed._ProductLinearOperator: _composite(nodes.Chain, "args"),
    composed._SumLinearOperator: _composite(nodes.Sum, "args"),
    composed._PowerLinearOperator: _power,
    composed._AdjointLinearOperator: _adjoint,
    composed._TransposedLinearOperator: _transposed,
    composed._RealImagLinearOperator: _real_part,
    pylops.VStack: _composite(nodes.Stack, "ops"),
    pylops.HStack: _side_by_side,
    pylops.BlockDiag: _composite(nodes.BlockDiagonal, "ops"),
    pylops.Identity: _identity,
    pylops.Zero: lambda Op, dims, dimsd: nodes.Zero(dims, dimsd),
    pylops.Diagonal: _diagonal,
    pylops.Restriction: _restriction,
    pylops.Pad: _pad,
    pylops.MatrixMult: _matrix,
    adapters.Matrix: lambda Op, dims, dimsd: nodes.Matrix(dims, dimsd, Op, Op.entries),
    Blur: lambda Op, dims, dimsd: nodes.Filter(dims, dimsd, Op, *Op._correlation),
    FilterBank: lambda Op, dims, dimsd: nodes.Bank(dims, dimsd, Op, Op.filters),
    pylops.FirstDerivative: _derivative,
    pylops.SecondDerivative: _derivative,
}
