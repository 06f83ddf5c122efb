"""Conjugate gradients (Hestenes and Stiefel, 1952) on a curvature at a fixed x."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from l2l0ops._arrays import Array
from l2l0ops.objective.backend import Backend

Product = Callable[[Array], Array]


class Move(NamedTuple):
    """``size`` times ``direction``, which lowers the squared error in A's norm by ``gain``."""

    size: float
    direction: Array
    gain: float


def conjugate_gradients(
    backend: Backend, bend: Product, target: Array, precondition: Product
) -> Iterator[Move]:
    """The moves that add up to A⁻¹·target. Each costs one product with A, which is ``bend``."""
    residual = target
    search = 0 * target
    energy = 1.0
    while True:
        scaled = precondition(residual)
        energy, earlier = backend.dot(residual, scaled), energy
        search = backend.combine([1.0, energy / earlier], [scaled, search])
        bent = bend(search)
        curvature = backend.dot(search, bent)
        if not (energy > 0 and curvature > 0):
            return
        yield Move(energy / curvature, search, energy * energy / curvature)
        residual = backend.combine([1.0, -energy / curvature], [residual, bent])
