"""Putting the beam's hardening back into an image, so that its values are those of FBP."""

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography import Grid, ParallelBeam, Projector, fbp
from l2l0ops.tomography.iterative.model import hardened


def with_cupping(
    image: NDArray[np.float32], spacing: tuple[float, ...], hardening: float
) -> NDArray[np.float32]:
    """What a complete scan of each slice would show, with no correction for ``hardening``."""
    shape = image.shape[-2:]
    cell = min(spacing[-2:])
    columns = int(np.hypot(*np.multiply(shape, spacing[-2:])) / cell) + 3
    grid = Grid(shape, spacing=spacing[-2:])
    views = max(shape)
    beam = ParallelBeam(np.arange(views) * np.pi / views, columns=columns, cell_width=cell)
    projector = Projector(grid, beam, engine="fastest")
    result = np.empty_like(image)
    for plain, cupped in zip(image.reshape(-1, *shape), result.reshape(-1, *shape), strict=True):
        linear = projector @ plain
        measured = hardened(linear, hardening)
        # Only what is not a mere change of scale goes through FBP, which would soften it.
        scale = np.vdot(linear, measured) / (np.vdot(linear, linear) or 1)
        cupped[...] = scale * plain + fbp(measured - scale * linear, grid, beam, filter="hann")
    return result
