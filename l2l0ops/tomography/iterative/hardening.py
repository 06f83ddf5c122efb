"""Beam hardening, by the quadratic correction p + a p² of each line integral p.

This is the lowest order of the polynomial of Herman (Physics in Medicine and Biology 24, 1979).
"""

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography import Grid, ParallelBeam, Projector, fbp

Floats = NDArray[np.float32]


def linearised(values: Floats, hardening: float) -> Floats:
    return values + np.float32(hardening) * np.maximum(values, 0) ** 2


def hardened(values: Floats, hardening: float) -> Floats:
    """The inverse of `linearised`."""
    root = np.sqrt(np.maximum(1 + 4 * np.float32(hardening) * np.maximum(values, 0), 0))
    return np.asarray(2 * values / (1 + root))


def with_cupping(image: Floats, spacing: tuple[float, ...], hardening: float) -> Floats:
    """What a complete scan of each slice would show, with no correction for ``hardening``."""
    shape = image.shape[-2:]
    pitch = min(spacing[-2:])
    columns = int(np.hypot(*np.multiply(shape, spacing[-2:])) / pitch) + 3
    grid = Grid(shape, spacing=spacing[-2:])
    views = max(shape)
    beam = ParallelBeam(np.arange(views) * np.pi / views, columns=columns, cell_width=pitch)
    projector = Projector(grid, beam, engine="fastest")
    result = np.empty_like(image)
    for plain, cupped in zip(image.reshape(-1, *shape), result.reshape(-1, *shape), strict=True):
        linear = projector @ plain
        measured = hardened(linear, hardening)
        # Only what is not a mere change of scale goes through FBP, which would soften it.
        scale = np.vdot(linear, measured) / (np.vdot(linear, linear) or 1)
        cupped[...] = scale * plain + fbp(measured - scale * linear, grid, beam, filter="hann")
    return result
