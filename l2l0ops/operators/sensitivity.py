"""How strongly data see each unknown: the diagonal of Opᴴ W Op.

That diagonal is Σᵢ wᵢ·|Opᵢⱼ|², the adjoint of the operator whose entries are |Opᵢⱼ|², applied to
the weights. The description gives that operator for diagonals, selections, differences, blurs and
matrices, and for stacks and blocks of them. What is left is probed: for random signs s, the mean of
|Opᴴ √W s|² is the diagonal.
"""

from dataclasses import replace

import numpy as np
import scipy.ndimage
import scipy.sparse
from numpy.typing import ArrayLike

from l2l0ops._arrays import HOST, Array, to_host
from l2l0ops.operators import nodes
from l2l0ops.operators.adapters import Matrix, Operator
from l2l0ops.operators.evaluation import Pair, Product, evaluated, filtering
from l2l0ops.operators.linear_map import LinearMap

# The standard deviation of a probed value is at most √(2/8) of it, before any smoothing.
PROBES = 8


def sensitivity(
    Op: Operator | LinearMap, weights: ArrayLike = 1.0, *, probes: int = PROBES
) -> Array:
    """The diagonal of Opᴴ·diag(weights)·Op, in NumPy, with the shape ``Op.dims``.

    It is zero where the data see nothing. ``weights`` is a number, or an array that is flat or
    broadcasts to ``Op.dimsd``. Parts that can be read cost no product and are exact, but for a
    blur's reflecting border. Each other part costs ``probes`` products with its adjoint.
    """
    operator = Op if isinstance(Op, LinearMap) else LinearMap(Op)
    weights = to_host(weights)  # type: ignore[arg-type]
    if weights.shape != operator.shape[:1]:
        weights = np.broadcast_to(weights, operator.dimsd).ravel()
    return squared(operator, probes).adjoint(weights.astype(float)).reshape(operator.dims)


def squared(operator: LinearMap, probes: int = PROBES) -> Pair:
    """The products of the operator with entries |Opᵢⱼ|², for vectors that are nowhere negative."""

    def products(leaf: nodes.Opaque) -> Pair:
        if isinstance(leaf, nodes.Filter):
            return Pair(*(_without_rounding(each) for each in filtering(leaf, HOST)))
        return Pair(leaf.Op.matvec, leaf.Op.rmatvec)

    return evaluated(_squared(operator.describe(), operator, probes), HOST, products)


def _squared(node: nodes.Node, whole: LinearMap, probes: int) -> nodes.Node:
    match node:
        case nodes.Zero() | nodes.Selection():
            return node
        case nodes.Diagonal():
            return replace(node, values=np.abs(node.values) ** 2.0)
        case nodes.Stencils():
            squares = [{shift: c * c for shift, c in each.items()} for each in node.stencils]
            return replace(node, stencils=squares)
        case nodes.Filter():
            return replace(node, kernel=node.kernel.astype(float) ** 2)
        case nodes.Matrix():
            entries = node.entries
            entries = scipy.sparse.csr_array(entries) if scipy.sparse.issparse(entries) else entries
            return replace(node, Op=Matrix(abs(entries) ** 2, "Op"))
        case nodes.Chain():
            members = _with_one_core(nodes.factors_of(node))
            if len(members) > 1 or not isinstance(members[0], nodes.Chain):
                return replace(node, members=tuple(_squared(m, whole, probes) for m in members))
        case nodes.Stack() | nodes.BlockDiagonal() | nodes.Adjoint():
            return replace(node, members=tuple(_squared(m, whole, probes) for m in node.members))
        case nodes.RealPart(of_forward=False):
            return _squared(node.members[0], whole, probes)
    return nodes.Opaque(node.dims, node.dimsd, _Probed(node, whole, probes))


def _with_one_core(factors: list[nodes.Node]) -> list[nodes.Node]:
    """The same chain, with all from the first factor that mixes elements to the last as one."""
    mixing = [index for index, factor in enumerate(factors) if _mixes(factor)]
    if len(mixing) < 2:
        return factors
    start, stop = mixing[0], mixing[-1] + 1
    core = nodes.Chain(factors[stop - 1].dims, factors[start].dimsd, tuple(factors[start:stop]))
    return [*factors[:start], core, *factors[stop:]]


def _mixes(node: nodes.Node) -> bool:
    """Whether a row or a column may have more than one entry."""
    if isinstance(node, nodes.Adjoint | nodes.Chain):
        return any(map(_mixes, node.members))
    if isinstance(node, nodes.Selection):
        listed = [each for each in node.index if not isinstance(each, slice)]
        return any(np.unique(each).size < each.size for each in listed)
    return not isinstance(node, nodes.Diagonal)


def _without_rounding(product: Product) -> Product:
    """An FFT leaves noise where the result should be zero."""

    def cleaned(vector: Array) -> Array:
        result = product(vector)
        return np.where(result > 64 * np.finfo(float).eps * result.max(), result, 0.0)

    return cleaned


class _Probed:
    """Estimates the products with the squared entries of one part of an operator."""

    def __init__(self, node: nodes.Node, whole: LinearMap, probes: int) -> None:
        def products(leaf: nodes.Opaque) -> Pair:
            operator = whole if leaf.Op is whole.products else whole.part(leaf.Op)
            return Pair(operator.forward, operator.adjoint)

        self.shape = (node.rows, node.columns)
        self._node = node
        self._pair = evaluated(node, HOST, products)
        self._whole = whole
        self._probes = probes

    def matvec(self, x: Array, /) -> Array:
        return self._mean_square(self._pair.forward, x, self._whole.dtype, self._node.dimsd)

    def rmatvec(self, z: Array, /) -> Array:
        return self._mean_square(self._pair.adjoint, z, self._whole.output_dtype, self._node.dims)

    def _mean_square(
        self, product: Product, weights: Array, dtype: np.dtype, shape: tuple[int, ...]
    ) -> Array:
        rng = np.random.default_rng(0)
        unit = float(weights.max(initial=0)) or 1.0  # Keeps single precision in range.
        roots = np.sqrt(weights / unit)
        halves = np.zeros((2, *shape))
        for count in range(self._probes):
            signs = _signs(rng, roots.size)
            if dtype.kind == "c":
                signs = signs + 1j * _signs(rng, roots.size)
            response = product((roots * signs).astype(dtype)).reshape(shape)
            # With complex signs, each part of a complex response has the variance that is sought.
            parts = 2 if dtype.kind == response.dtype.kind == "c" else 1
            halves[count % 2] += np.abs(response).astype(float) ** 2 / parts
        return unit / self._probes * _smoothed(*halves).ravel()


def _signs(rng: np.random.Generator, size: int) -> Array:
    """Nearly ±1. Were they exactly so, two equal entries could cancel and pass for none."""
    return rng.choice([-1.0, 1.0], size) * rng.uniform(0.99, 1.01, size)


def _smoothed(first: Array, second: Array) -> Array:
    """The sum of two independent estimates, averaged over the width that suits them.

    That is the width at which each best predicts the other, by the likelihood of a variance. So an
    even sensitivity loses the probes' noise, and a step or a lone weak element is kept.
    """
    is_seen = (first > 0) & (second > 0)
    if not is_seen.any():
        return first + second

    def averaged(values: Array, width: int) -> Array:
        if width >= max(values.shape):
            return np.full(is_seen.sum(), values[is_seen].mean())
        sums, counts = (
            scipy.ndimage.uniform_filter(each, width, mode="constant")[is_seen]
            for each in (values, is_seen.astype(float))
        )
        return np.maximum(sums / counts, values[is_seen] / width**values.ndim)  # Against rounding.

    def loss(width: int) -> float:
        pairs = (averaged(first, width), second), (averaged(second, width), first)
        return sum(np.sum(other[is_seen] / mean + np.log(mean)) for mean, other in pairs)

    widths = [1]
    while widths[-1] < max(first.shape):
        widths.append(3 * widths[-1])
    total = first + second
    total[is_seen] = averaged(total, min(widths, key=loss))
    return total
