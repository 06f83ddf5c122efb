"""Calls a user's function with its own library's arrays, and takes that library's derivatives.

Neither JAX nor PyTorch is a dependency. A function can only be written in one that is imported.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import NamedTuple

from l2l0ops._arrays import HOST, Array, Device, to_host

Arrays = Sequence[Array]
OfArrays = Callable[..., Array]
"""A function with one argument for each unknown."""


class Derivatives(NamedTuple):
    """The Jacobian's product with a change in each unknown, and its adjoint's, in NumPy."""

    forward: Callable[[Arrays], Array]
    adjoint: Callable[[Array], Arrays]


def libraries(*, must_differentiate: bool) -> Iterator[Device]:
    """Those in which a function may be written."""
    if not must_differentiate:
        yield HOST
    for package, name in (("jax", "jax.numpy"), ("torch", "torch")):
        if package in sys.modules:
            yield Device.of(import_module(name).asarray([0.0]))


def derivatives(function: OfArrays, point: Arrays, device: Device) -> Derivatives:
    """Those of ``function`` at ``point``, which is on the device of JAX or of PyTorch."""
    value, pull = _with_adjoint(function, point, device)
    # The Jacobian is the adjoint of its adjoint, so reverse mode is all that a function needs.
    _, push = _with_adjoint(pull, [device.xp.zeros_like(value)], device)

    def forward(changes: Arrays) -> Array:
        return to_host(push(tuple(map(_placed_like, changes, point)))[0])

    def adjoint(z: Array) -> Arrays:
        return [to_host(each) for each in pull(_placed_like(z, value))]

    return Derivatives(forward, adjoint)


def _with_adjoint(function: OfArrays, point: Arrays, device: Device) -> tuple[Array, OfArrays]:
    """The function's value, and the product with its Jacobian's adjoint."""
    if "torch" in device.xp.__name__:
        return import_module("torch").func.vjp(function, *point)
    jax = import_module("jax")
    value, transpose = jax.vjp(function, *point)
    conjugated = partial(jax.tree.map, device.xp.conj)
    return value, lambda z: conjugated(transpose(conjugated(z)))


def _placed_like(values: Array, like: Array) -> Array:
    device = Device.of(like)
    return device.xp.astype(device.put(values.reshape(like.shape)), like.dtype)
