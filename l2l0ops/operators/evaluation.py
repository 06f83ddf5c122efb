"""Applies a description with the array API alone, so that stock operators work on any device."""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from itertools import accumulate, pairwise
from operator import add
from typing import NamedTuple

import numpy as np
import scipy.fft

from l2l0ops._arrays import Array, Device, DType, dtype_of, flat, is_complex, namespace_of, reshaped
from l2l0ops.operators import nodes
from l2l0ops.operators.gathering import Gathering
from l2l0ops.operators.stencil import shifted_interiors

Product = Callable[[Array], Array]


class Pair(NamedTuple):
    """An operator's products, of flat vectors."""

    forward: Product
    adjoint: Product


def evaluated(node: nodes.Node, device: Device, opaque: Callable[[nodes.Opaque], Pair]) -> Pair:
    """The products of ``node`` on ``device``. ``opaque`` gives those of what is not described."""
    members = [evaluated(each, device, opaque) for each in getattr(node, "members", ())]
    forwards = [member.forward for member in members]
    adjoints = [member.adjoint for member in members]
    match node:
        case nodes.Opaque():
            return opaque(node)
        case nodes.Zero():
            return Pair(partial(_zeros, node.rows), partial(_zeros, node.columns))
        case nodes.Diagonal():
            return _diagonal(node, device)
        case nodes.Stencils():
            return Pair(partial(_differences, node), partial(_divergence, node))
        case nodes.Selection():
            return selection(node, device)
        case nodes.Adjoint():
            return Pair(adjoints[0], forwards[0])
        case nodes.Chain():
            return Pair(partial(_in_turn, forwards[::-1]), partial(_in_turn, adjoints))
        case nodes.Sum():
            return Pair(partial(_summed, forwards), partial(_summed, adjoints))
        case nodes.Stack():
            split = _on_stretches(adjoints, [member.rows for member in node.members])
            return Pair(partial(_joined, forwards), partial(_summed, split))
        case nodes.BlockDiagonal():
            forwards = _on_stretches(forwards, [member.columns for member in node.members])
            adjoints = _on_stretches(adjoints, [member.rows for member in node.members])
            return Pair(partial(_joined, forwards), partial(_joined, adjoints))
        case nodes.RealPart():
            forwards += [real_part] * node.of_forward
            adjoints += [real_part] * node.of_adjoint
            return Pair(partial(_in_turn, forwards), partial(_in_turn, adjoints))
    raise TypeError(f"{node!r} is no kind of node")


def real_part(vector: Array) -> Array:
    return namespace_of(vector).real(vector) if is_complex(vector) else vector


def by_parts(product: Product, vector: Array) -> Array:
    """A real operator's product with a vector that may be complex."""
    if not is_complex(vector):
        return product(vector)
    device = Device.of(vector)
    parts = device.xp.real(vector), device.xp.imag(vector)
    real, imaginary = (device.put(product(part), dtype_of(vector)) for part in parts)
    return real + 1j * imaginary


def selection(node: nodes.Selection, device: Device) -> Pair:
    xp = device.xp
    window = tuple(each if isinstance(each, slice) else slice(None) for each in node.index)
    listed = {a: each for a, each in enumerate(node.index) if not isinstance(each, slice)}
    indices = {axis: device.put(index) for axis, index in listed.items()}
    sums = {axis: Gathering(index, node.dims[axis], device) for axis, index in listed.items()}

    def forward(x: Array) -> Array:
        x = reshaped(x, node.dims)[window]
        for axis, index in indices.items():
            x = xp.take(x, index, axis=axis)
        return flat(x)

    def adjoint(z: Array) -> Array:
        z = reshaped(z, node.dimsd)
        for axis, gathering in sums.items():
            z = xp.moveaxis(gathering.sums(xp.moveaxis(z, axis, 0)), 0, axis)
        return flat(padded(z, window, node.dims))

    return Pair(forward, adjoint)


def filtering(node: nodes.Filter, device: Device) -> Pair:
    """Extend the image as its boundary says, and correlate by FFT."""
    xp = device.xp
    # One more pixel along each axis holds the zero that a source of -1 stands for.
    grown = tuple(length + 1 for length in node.dims)
    extended = tuple(map(len, node.sources))
    image = tuple(slice(0, length) for length in node.dims)
    growth = selection(nodes.Selection(grown, node.dims, image), device)
    sources = tuple(each % length for each, length in zip(node.sources, grown, strict=True))
    extension = selection(nodes.Selection(grown, extended, sources), device)
    axes = [axis for axis, span in enumerate(node.kernel.shape) if span > 1] or [0]
    lengths = [scipy.fft.next_fast_len(extended[axis], real=True) for axis in axes]
    spectrum = scipy.fft.rfftn(node.kernel, lengths, axes)

    @cache
    def gains(dtype: DType, is_adjoint: bool) -> Array:
        return device.put(spectrum if is_adjoint else spectrum.conj(), dtype)

    def filtered(values: Array, shape: tuple[int, ...], is_adjoint: bool) -> Array:
        product = xp.fft.rfftn(values, s=lengths, axes=axes)
        product *= gains(dtype_of(product), is_adjoint)
        return flat(xp.fft.irfftn(product, s=lengths, axes=axes)[tuple(map(slice, shape))])

    def forward(x: Array) -> Array:
        return filtered(reshaped(extension.forward(growth.adjoint(x)), extended), node.dims, False)

    def adjoint(z: Array) -> Array:
        return growth.forward(extension.adjoint(filtered(reshaped(z, node.dims), extended, True)))

    return Pair(partial(by_parts, forward), partial(by_parts, adjoint))


def padded(values: Array, window: Sequence[slice], shape: tuple[int, ...]) -> Array:
    """An array of ``shape`` that holds ``values`` in ``window``, and zeros around them."""
    device = Device.of(values)
    for axis, (span, length) in enumerate(zip(window, shape, strict=True)):
        if values.shape[axis] < length:
            before = span.start or 0
            widths = before, length - before - values.shape[axis]
            shapes = [(*values.shape[:axis], n, *values.shape[axis + 1 :]) for n in widths]
            first, last = (device.zeros(each, dtype_of(values)) for each in shapes)
            values = device.xp.concat([first, values, last], axis=axis)
    return values


def _zeros(size: int, like: Array) -> Array:
    return Device.of(like).zeros(size, dtype_of(like))


def _diagonal(node: nodes.Diagonal, device: Device) -> Pair:
    def times(values: complex | Array, vector: Array) -> Array:
        if isinstance(values, complex):
            vector = device.put(vector, np.result_type(dtype_of(vector), np.complex64))
        return flat(values * reshaped(vector, node.dims))

    if not isinstance(node.values, np.ndarray):
        return Pair(partial(times, node.values), partial(times, node.values.conjugate()))
    values = device.put(node.values, np.result_type(node.values, np.float32))
    conjugate = device.xp.conj(values) if is_complex(values) else values
    return Pair(partial(times, values), partial(times, conjugate))


def _differences(node: nodes.Stencils, x: Array) -> Array:
    x = reshaped(x, node.dims)
    results = []
    for stencil in node.stencils:
        inside, taps = shifted_interiors(stencil, node.dims)
        terms = [coefficient * x[source] for source, coefficient in taps]
        results.append(
            flat(padded(reduce(add, terms), inside, node.dims)) if terms else 0 * flat(x)
        )
    return namespace_of(x).concat(results)


def _divergence(node: nodes.Stencils, z: Array) -> Array:
    z = reshaped(z, (len(node.stencils), *node.dims))
    total = Device.of(z).zeros(node.dims, dtype_of(z))
    for index, stencil in enumerate(node.stencils):
        inside, taps = shifted_interiors(stencil, node.dims)
        for source, coefficient in taps:
            total += padded(coefficient * z[index, ...][inside], source, node.dims)
    return flat(total)


def _in_turn(products: Sequence[Product], vector: Array) -> Array:
    for product in products:
        vector = product(vector)
    return vector


def _summed(products: Sequence[Product], vector: Array) -> Array:
    return reduce(add, (product(vector) for product in products))


def _joined(products: Sequence[Product], vector: Array) -> Array:
    results = [product(vector) for product in products]
    dtype = np.result_type(*map(dtype_of, results))
    device = Device.of(vector)
    return device.xp.concat([device.put(result, dtype) for result in results])


def _on_stretches(products: Sequence[Product], sizes: Sequence[int]) -> list[Product]:
    def on_stretch(product: Product, span: slice, vector: Array) -> Array:
        return product(vector[span])

    spans = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
    return [partial(on_stretch, *pair) for pair in zip(products, spans, strict=True)]
