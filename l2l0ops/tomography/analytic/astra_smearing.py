"""Back-projection by ASTRA, on the CPU or on a GPU.

ASTRA's adjoint weighs a voxel by the density of the rays at it. For parallel rays that is one
number for each view, and in a cone it falls as 1/depth², as FDK's weight does. So dividing each
view by its density at unit depth gives the back-projection that FBP wants. A fan's density falls
only as 1/depth, and no factor on the data could make up for that.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography.astra_engines import ASTRA_ENGINES
from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.geometry.pairing import shadow

Array = NDArray[np.floating]


def can_smear_with(engine: str, views: Views) -> bool:
    """Whether this is one of ASTRA's engines, and the beam is not a fan."""
    return engine in ASTRA_ENGINES and (len(views.cells) == 2 or not views.divergent)


def astra_smearing(engine: str, grid: Voxels, views: Views) -> Callable[[Array], Array]:
    """The function that back-projects a filtered sinogram, in single precision."""
    padding = [(0, 0)] * len(views.shape)
    if views.divergent:  # Voxels near the source see past the end rows, where an object goes on.
        low, high = (bound[:, 0] for bound in shadow(grid, views))
        rows, columns = views.cells
        below, above = (max(math.ceil(each), 0) for each in (-low.min(), high.max() - rows + 1))
        corner = views.corner - below * views.steps[:, 0]
        views = replace(views, cells=(below + rows + above, columns), corner=corner)
        padding[0] = (below, above)
    adjoint = ASTRA_ENGINES[engine](grid, views).adjoint
    densities = _ray_densities(grid, views).astype(np.float32)[:, None]

    def smear(sinogram: Array) -> Array:
        padded = np.pad(sinogram.astype(np.float32, copy=False), padding, mode="edge")
        padded /= densities
        return adjoint(padded)

    return smear


def _ray_densities(grid: Voxels, views: Views) -> NDArray[np.float64]:
    """For each view, the length of all its rays within a voxel at unit depth."""
    frames = views.frames()
    volume = np.abs(np.linalg.det(frames))
    if views.divergent:  # The area of a cell.
        section = volume * np.linalg.norm(views.matrices()[:, -1, :-1], axis=1)
    else:  # The same, across the rays.
        section = volume / np.linalg.norm(views.source, axis=1)
    return np.asarray(np.abs(grid.step.prod()) / section)
