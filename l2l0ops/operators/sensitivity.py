"""How strongly data see each unknown: the diagonal of Opᴴ W Op.

That diagonal is Σᵢ wᵢ·|Opᵢⱼ|², the adjoint of the operator whose entries are |Opᵢⱼ|², applied to
the weights. The description gives that operator for diagonals, selections, differences, blurs and
matrices, and for stacks and blocks of them. What is left is probed: for white noise s, the mean of
|Opᴴ √W s|² is the diagonal.
"""

from dataclasses import replace
from math import prod

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.special
from numpy.typing import ArrayLike

from l2l0ops._arrays import HOST, Array, to_host
from l2l0ops._validation import integer
from l2l0ops.operators import nodes
from l2l0ops.operators.adapters import Matrix, Operator
from l2l0ops.operators.evaluation import Pair, Product, evaluated, filtering
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.reuse import key_of, recalled

# The standard deviation of a probed value is √(2/8) of it, before any smoothing.
PROBES = 8
# An FFT leaves noise where a result should be zero, of a few roundings of the largest.
_ROUNDINGS = 64
_FALSE_ALARM = 1e-4


def sensitivity(
    Op: Operator | LinearMap, weights: ArrayLike = 1.0, *, probes: int = PROBES
) -> Array:
    """The diagonal of Opᴴ·diag(weights)·Op, in NumPy, with the shape ``Op.dims``.

    It is zero where the data see nothing. ``weights`` is a number, or an array that is flat or
    broadcasts to ``Op.dimsd``. Parts that can be read cost no product and are exact, but for a
    blur's reflecting border. Each other part costs ``probes`` products with its adjoint,
    which are paid once for the same weights while the operator is being reused.
    """
    operator = Op if isinstance(Op, LinearMap) else LinearMap(Op)
    integer("probes", probes, minimum=2)
    weights = to_host(weights)  # type: ignore[arg-type]
    if weights.shape != operator.shape[:1]:
        weights = np.broadcast_to(weights, operator.dimsd).ravel()
    mean = float(weights.mean(dtype=float)) or 1.0
    shares = weights.astype(float) / mean

    def find() -> Array:
        return squared(operator, probes).adjoint(shares).reshape(operator.dims)

    return mean * recalled(operator.Op, ("sensitivity", probes, key_of(shares)), find)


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
    def cleaned(vector: Array) -> Array:
        result = product(vector)
        return np.where(result > _ROUNDINGS * np.finfo(float).eps * result.max(), result, 0.0)

    return cleaned


class _Probed:
    """Estimates the products with the squared entries of one part of an operator."""

    def __init__(self, node: nodes.Node, whole: LinearMap, probes: int) -> None:
        self.shape = (node.rows, node.columns)
        self._node = node
        self._pair = evaluated(node, HOST, whole.leaf)
        self._whole = whole
        self._probes = probes

    def matvec(self, x: Array, /) -> Array:
        return self._mean_square(self._pair.forward, x, self._node.dimsd, is_complex=False)

    def rmatvec(self, z: Array, /) -> Array:
        # An adjoint that keeps only the real part would hide half of each entry from real noise.
        is_complex = self._whole.output_dtype.kind == "c" and self._whole.dtype.kind != "c"
        return self._mean_square(self._pair.adjoint, z, self._node.dims, is_complex)

    def _mean_square(
        self, product: Product, weights: Array, shape: tuple[int, ...], is_complex: bool
    ) -> Array:
        rng = np.random.default_rng(0)
        precision = np.finfo(self._whole.dtype)
        unit = float(weights.max(initial=0)) or 1.0  # Keeps single precision in range.
        roots = np.sqrt(weights / unit).astype(precision.dtype)
        if len(shape) == 1:  # A flat part may well act on the image of the whole.
            shapes = self._whole.dims, self._whole.dimsd
            shape = next((each for each in shapes if prod(each) == shape[0]), shape)
        halves = np.zeros((2, *shape))
        for count in range(self._probes):
            probe = _white(rng, roots)
            if is_complex:
                probe = probe + 1j * _white(rng, roots)
            response = product(probe).reshape(shape)
            # With complex noise, each part of a complex response has the variance that is sought.
            parts = 2 if is_complex and response.dtype.kind == "c" else 1
            halves[count % 2] += np.abs(response).astype(float) ** 2 / parts
        halves[:, halves.sum(axis=0) < (_ROUNDINGS * precision.eps) ** 2 * halves.max()] = 0
        return unit / self._probes * _smoothed(halves[0], halves[1], self._probes).ravel()


def _white(rng: np.random.Generator, deviations: Array) -> Array:
    """Gaussian noise. With mere signs, a few equal entries would often cancel and pass for none."""
    return deviations * rng.standard_normal(deviations.size, deviations.dtype)


def _smoothed(first: Array, second: Array, probes: int) -> Array:
    """The sum of two independent estimates, averaged over the width that suits them.

    That is the width at which each best predicts the other, by the likelihood of a variance. No
    value moves further than its χ² noise allows, so a step or a lone weak element is kept.
    """
    is_seen = (first > 0) & (second > 0)
    if not is_seen.any():
        return first + second

    seen = ... if is_seen.all() else is_seen

    def averaged(values: Array, width: int) -> Array:
        own = values[seen]
        if width >= max(values.shape):
            return np.full_like(own, own.mean())
        means = scipy.ndimage.uniform_filter(values, width)[seen]
        if seen is is_seen:
            means /= scipy.ndimage.uniform_filter(is_seen.astype(float), width)[seen]
        return np.maximum(means, own / width**values.ndim)  # Against rounding.

    def loss(width: int) -> float:
        pairs = (averaged(first, width), second), (averaged(second, width), first)
        return sum(np.sum(other[seen] / mean + np.log(mean)) for mean, other in pairs)

    widths = [1]
    while widths[-1] < max(first.shape):
        widths.append(4 * widths[-1] - 1)
    total = first + second
    quantiles = scipy.special.chdtri(probes, [_FALSE_ALARM, 1 - _FALSE_ALARM]) / probes
    least, most = (total[seen] / each for each in quantiles)
    total[seen] = np.clip(averaged(total, min(widths, key=loss)), least, most)
    return total
