"""The symbol of OpᴴOp: how much it amplifies each of the cosine transform's frequencies."""

import math
from collections.abc import Hashable
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import scipy.fft

from l2l0ops._arrays import HOST, Array
from l2l0ops.operators import nodes
from l2l0ops.operators.description import is_ours, is_projector
from l2l0ops.operators.evaluation import Pair, evaluated
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.reuse import recalled
from l2l0ops.operators.stencil_algebra import NotAStencil, Row, StencilReader, is_stencil

_Shape = tuple[int, ...]

# A search for parameters makes dozens of short solves with one operator, so its symbol is kept
# for as long as it lives, unless that would take much memory.
_responses: WeakKeyDictionary[object, dict[Hashable, Array]] = WeakKeyDictionary()
_LARGEST_KEPT = 2**22
_MOST_LAYERS = 200


def is_convolution(node: nodes.Node) -> bool:
    """Whether the operator has a blur or a projector in it, and nothing unknown around that."""
    if isinstance(node, nodes.Stack):
        return any(map(is_convolution, node.members))
    if isinstance(node, nodes.Chain) and len(core := _stripped(node)[1]) == 1:
        return is_convolution(core[0])
    if isinstance(node, nodes.Adjoint) and isinstance(node.members[0], nodes.Stack):
        return False  # Operators side by side act differently on each stretch of x.
    if isinstance(node, nodes.BlockDiagonal):
        is_repeated = len({id(getattr(member, "Op", member)) for member in node.members}) == 1
        return is_repeated and is_convolution(node.members[0])
    opaque = [each for each in node.walk() if isinstance(each, nodes.Opaque)]
    return bool(opaque) and all(isinstance(each, nodes.Convolution) for each in opaque)


def symbol_of(operator: LinearMap, dims: _Shape, lengths: _Shape | None = None) -> list[Array]:
    """Arrays that add up to the symbol. Each has length one along the axes that it ignores.

    ``lengths`` are those of the transform, if it is longer than the image. Do not write to the
    arrays, which may be shared.
    """
    node = operator.describe()

    def find() -> list[Array]:
        if is_stencil(node) or is_convolution(node):
            return _symbol(node, operator, dims, lengths or dims)
        return [_flat(Pair(operator.forward, operator.adjoint), dims)]

    return recalled(operator.Op, ("symbol", dims, lengths or dims), find)


def measured_symbol(operator: LinearMap, dims: _Shape, lengths: _Shape) -> list[Array]:
    """The symbol that any operator would have, if it acted everywhere as in the middle."""
    pair = Pair(operator.forward, operator.adjoint)
    find = partial(_of_response, pair, operator.dtype, dims, lengths)
    return [recalled(operator.Op, ("measured symbol", dims, lengths), find)]


def slice_symbol(operator: LinearMap, lengths: _Shape) -> Array:
    """The symbol within the middle slice, of one of our own operators on a volume."""
    dims = operator.dims
    middle = tuple(length // 2 for length in dims[:-2])

    def forward(plane: Array) -> Array:
        volume = np.zeros(dims, plane.dtype)
        volume[middle] = plane.reshape(dims[-2:])
        return operator.forward(volume.ravel())

    known = _responses.setdefault(operator.Op, {})
    if lengths not in known:
        pair = Pair(forward, lambda z: operator.adjoint(z).reshape(dims)[middle].ravel())
        known[lengths] = _of_response(pair, operator.dtype, dims[-2:], lengths)
    return known[lengths]


def _symbol(node: nodes.Node, whole: LinearMap, dims: _Shape, lengths: _Shape) -> list[Array]:
    if isinstance(node, nodes.Bank) and node.dims == dims:
        return [_of_bank(node.filters, lengths)]
    if (of_stencils := _of_stencils(node, dims, lengths)) is not None:
        return of_stencils
    if isinstance(node, nodes.Stack | nodes.RealPart):
        return [term for member in node.members for term in _symbol(member, whole, dims, lengths)]
    if isinstance(node, nodes.Chain):
        gain, core = _stripped(node)
        if not core:
            return [np.full((1,) * len(dims), gain)]
        if len(core) == 1:
            terms = _symbol(core[0], whole, dims, lengths)
            return terms if gain == 1 else [gain * term for term in terms]
        chain = nodes.Chain(core[-1].dims, core[0].dimsd, core)
        terms = _of_stencils(chain, dims, lengths) or [_measured(chain, whole, dims, lengths)]
        return [gain * term for term in terms]
    if (mean := _mean_gain(node)) is not None:
        return [np.full((1,) * len(dims), mean)]
    return [_measured(node, whole, dims, lengths)]


def _stripped(chain: nodes.Chain) -> tuple[float, tuple[nodes.Node, ...]]:
    """The chain without the weights, masks and crops at its ends, and their mean power."""
    members = nodes.factors_of(chain)
    gain = 1.0
    while members and (mean := _mean_gain(members[0])) is not None:
        if _takes_views(members):
            break
        gain *= mean
        del members[0]
    while members and isinstance(members[-1], nodes.Diagonal):
        gain *= _mean_gain(members.pop()) or 0.0
    return gain, tuple(members)


def _takes_views(members: list[nodes.Node]) -> bool:
    """Whether the first keeps whole lines of a projector's detector, and so drops directions."""
    first, *rest = members
    is_selection = isinstance(first, nodes.Selection)
    return is_selection and first.dims[-1] == first.dimsd[-1] and any(map(is_projector, rest))


def _mean_gain(node: nodes.Node) -> float | None:
    """The mean of the diagonal of OpᴴOp, if it has nothing else."""
    if isinstance(node, nodes.Adjoint):
        inner = _mean_gain(node.members[0])
        return inner and inner * node.rows / node.columns
    if isinstance(node, nodes.Diagonal):
        return float(np.mean(np.abs(node.values) ** 2.0, dtype=float))
    if isinstance(node, nodes.Selection):
        return node.rows / node.columns
    return 0.0 if isinstance(node, nodes.Zero) else None


def _of_stencils(node: nodes.Node, dims: _Shape, lengths: _Shape) -> list[Array] | None:
    if not is_stencil(node):
        return None
    for split in range(len(dims)):
        reader = StencilReader(dims[split:], _MOST_LAYERS)
        try:
            rows = reader.rows(node)
        except NotAStencil:
            continue
        gains = [float(np.mean(np.abs(array) ** 2.0)) ** 0.5 for array in reader.arrays]
        powers = [_of_row(row, gains, lengths[split:]) / math.prod(dims[:split]) for row in rows]
        return [power.reshape((1,) * split + power.shape) for power in powers]
    return None


def _of_row(row: Row, gains: list[float], lengths: _Shape) -> Array:
    """The row's power, summed over the layers that it reads."""
    frequencies = np.ix_(*(np.pi * np.arange(length) / length for length in lengths))
    nothing = np.zeros((1,) * len(lengths))
    responses: dict[int, Array] = {}
    for piece in row:
        gain = math.prod(gains[each.array] for each in piece.gains)
        for layer, shifts, coefficient in piece.taps:
            pairs = zip(shifts, frequencies, strict=True)
            waves = (np.exp(1j * shift * each) for shift, each in pairs if shift)
            wave = math.prod(waves, start=gain * coefficient)
            responses[layer] = responses.get(layer, nothing) + wave
    return sum((each.real**2 + each.imag**2 for each in responses.values()), nothing)


def _of_bank(filters: Array, lengths: _Shape) -> Array:
    """The cosine series whose coefficients are the sum of the filters' autocorrelations."""
    spans = [2 * span - 1 for span in filters.shape[1:]]
    power = np.sum(np.abs(scipy.fft.fftn(filters, spans)) ** 2, axis=0)
    symbol = scipy.fft.ifftn(power).real
    for span, length in zip(spans, lengths, strict=True):
        frequencies = np.pi * np.arange(length if span > 1 else 1) / length
        waves = np.cos(np.outer(scipy.fft.fftfreq(span, 1 / span), frequencies))
        symbol = np.tensordot(symbol, waves, (0, 0))
    return np.maximum(symbol, 0)


def _measured(node: nodes.Node, whole: LinearMap, dims: _Shape, lengths: _Shape) -> Array:
    pair = evaluated(node, HOST, whole.leaf)
    if not is_convolution(node):
        return _flat(pair, dims)
    # Our own operators cannot change.
    Op = node.Op if isinstance(node, nodes.Opaque) else None
    is_kept = is_ours(Op) and math.prod(dims) <= _LARGEST_KEPT
    known = _responses.setdefault(Op, {}) if is_kept else {}
    if (dims, lengths) not in known:
        known[dims, lengths] = _of_response(pair, whole.dtype, dims, lengths)
    return known[dims, lengths]


def _flat(operator: Pair, dims: _Shape) -> Array:
    """With nothing known of its structure, take it as flat, at the mean of its diagonal."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], math.prod(dims))
    return np.full((1,) * len(dims), np.linalg.norm(operator.forward(signs)) ** 2 / signs.size)


def _of_response(operator: Pair, dtype: np.dtype, dims: _Shape, lengths: _Shape) -> Array:
    """Measure the response to the middle pixel, and transform its even part."""
    impulse = np.zeros(dims, dtype)
    impulse[tuple(length // 2 for length in dims)] = 1
    response = operator.adjoint(operator.forward(impulse.ravel())).real.reshape(dims)
    for axis, length in enumerate(lengths):
        response = _along_first_axis(response.swapaxes(0, axis), length).swapaxes(0, axis)
    return np.maximum(response, 0, order="C")


def _along_first_axis(response: Array, transform_length: int) -> Array:
    length = len(response)
    middle = length // 2
    distance = np.abs(np.arange(length) - middle)
    reach = np.abs(response).reshape(length, -1).sum(axis=1)
    if reach[distance > 1].sum() <= 0.01 * reach.sum():  # Such as across slices or colours.
        return response.sum(axis=0, keepdims=True)
    # A projector's response goes on past the border, and cutting it off would ring.
    window = 1 - (distance / (middle + 1)) ** 2
    window[distance > 0] /= 2
    response = response * window.astype(response.dtype).reshape(-1, *[1] * (response.ndim - 1))
    folded = np.zeros((transform_length + 1, *response.shape[1:]), response.dtype)
    folded[: length - middle] = response[middle:]
    folded[1 : middle + 1] += response[:middle][::-1]
    return scipy.fft.dct(folded, type=1, axis=0, overwrite_x=True)[:-1]
