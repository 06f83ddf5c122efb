"""Joseph's projector in Numba.

A ray advances one line or plane of the grid at a time, along the axis that it follows most
closely, and the image is interpolated linearly where it crosses each. Every adjoint uses the
weights of its forward product, and every sum has an order that does not depend on the threads.

========== ====================================== ========================================
Engine     Geometry                               Built from
========== ====================================== ========================================
`Parallel` 2D parallel beam                       `sweep`
`Fan`      2D fan beam                            `sheaves`, `fan`, `taps`
`Stack`    3D parallel beam, a row for each slice `bands`, or `Parallel` for each slice
`Upright`  3D, detector columns along z           `planes`, `bands`, `even`, `taps`
`Thin`     the same, with a few rows              `planes`, `bands`
`Oblique`  any other 3D geometry                  scalar loops
========== ====================================== ========================================
"""

from typing import Any

import numpy as np

from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.native.fan_beam import Fan
from l2l0ops.tomography.native.oblique import Oblique
from l2l0ops.tomography.native.parallel_beam import Parallel
from l2l0ops.tomography.native.planes import find_planes
from l2l0ops.tomography.native.stack import Stack, is_stack
from l2l0ops.tomography.native.thin import Thin, is_thin
from l2l0ops.tomography.native.upright import Upright
from l2l0ops.tomography.native.window import LONGEST_AXIS


def native_engine(
    grid: Voxels, views: Views, dtype: np.dtype[Any]
) -> Parallel | Fan | Stack | Thin | Upright | Oblique:
    """The fastest kernels that can handle this geometry."""
    if max(*grid.shape, *views.cells) > LONGEST_AXIS:
        raise ValueError(
            f"the grid and the detector can be at most {LONGEST_AXIS} long, "
            f"got shapes {grid.shape} and {views.cells}"
        )
    if len(grid.shape) == 2:
        return (Fan if views.divergent else Parallel)(grid, views, dtype)
    if is_stack(grid, views):
        return Stack(grid, views, dtype)
    planes = find_planes(grid, views)
    if planes is None:
        return Oblique(grid, views, dtype)
    return (Thin if is_thin(grid, views, planes) else Upright)(grid, views, planes, dtype)
