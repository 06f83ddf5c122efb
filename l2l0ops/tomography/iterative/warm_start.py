"""A start so close to the answer that a scan with many views needs only a few iterations.

From many views, the ramp FBP holds all that the data say, and RᵀR is a convolution. The problem
then needs no projector: see `l2l0ops.tomography.analytic.regularising`, which solves it. This
module states it for a scan and its parameters.
"""

import math

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography.analytic.regularising import Surrogate, regularised
from l2l0ops.tomography.analytic.weights import is_complete
from l2l0ops.tomography.geometry import Views, Voxels
from l2l0ops.tomography.iterative.noise import peak_of, typical_weight
from l2l0ops.tomography.iterative.resolution import modelled_variance
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.priors import SPARSITY_DELTA
from l2l0ops.tuning.schedule import Effort

# Smaller images are solved in a second or two as it is.
_LEAST_PIXELS = 2**17
# With fewer views than this for each column, streaks make RᵀR too unlike a convolution.
_LEAST_DENSITY = 0.25
# An iteration that gains less than the penalty's slope times this share of the image's sum changes
# the error by about a twentieth of a decibel.
_SETTLED = 2.4e-4


def is_dense(tomogram: Tomogram) -> bool:
    """Whether the scan is large, and its FBP holds all that its data say."""
    return is_dense_geometry(tomogram.grid, tomogram.views, math.prod(tomogram.shape))


def is_dense_geometry(grid: Voxels, views: Views, unknowns: int) -> bool:
    height, width = np.abs(grid.step[-2:])
    return (
        unknowns >= _LEAST_PIXELS
        and math.isclose(height, width, rel_tol=1e-3)
        and is_complete(views, _LEAST_DENSITY * min(views.cells[-1], max(grid.shape[-2:])))
    )


def warm_start(
    tomogram: Tomogram, chosen: Chosen, contrast: float, *, keep: bool = False
) -> NDArray[np.float32]:
    """Nearly the solution for the total variation that ``chosen`` starts from.

    With ``keep``, the tomogram holds it for the next call, which may ask for the same.
    """
    problem = surrogate_of(tomogram.few_views, chosen, contrast)
    image = tomogram.kept_starts.pop(problem, None)
    tomogram.kept_starts.clear()
    if image is None:
        image = solved_surrogate(tomogram, problem)
        if keep:
            tomogram.kept_starts[problem] = image
    return image


def contrast_of(tomogram: Tomogram) -> float:
    """The value of a uniform object that casts the same shadow, over all channels together."""
    scan = tomogram.scan
    peak = peak_of(scan.values)
    return peak / shadow_width(scan, tomogram, peak) * math.sqrt(len(scan.values))


def shadow_width(scan: Scan, tomogram: Tomogram, peak: float) -> float:
    """The object's mean width, in the row where that is greatest."""
    rows = (scan.values[place] for place in np.ndindex(scan.values.shape[:2]))
    columns = max(np.count_nonzero(np.abs(row) > 0.1 * peak) / len(row) for row in rows)
    return float(max(columns, 1) * tomogram.ray_spacing[-1])


def surrogate_of(tomogram: Tomogram, chosen: Chosen, contrast: float) -> Surrogate:
    scan = tomogram.scan
    grid, views = tomogram.grid, tomogram.views
    sides = np.abs(grid.step)
    rays = tomogram.ray_spacing
    pixel = float(sides[-1])
    # RᵀW R / noise² is this over |ν|, for ν in cycles per pixel.
    gain = typical_weight(scan.values, scan.weights) * len(views) * pixel**2 / np.pi
    gain *= float(np.prod(sides[-len(rays) :] / rays)) / chosen.noise**2
    thickness = float(sides[0]) / pixel if len(sides) == 3 else scan.row_pitch

    # Channels that share their edges share the penalty, too.
    spread = math.sqrt(len(scan.values))
    slope = max(chosen.start_weight, chosen.convex_weight) / chosen.convex_delta
    slope *= min(thickness, 1) / spread
    sparsity = chosen.sparsity_weight / (SPARSITY_DELTA * chosen.convex_delta)
    blur = math.sqrt(modelled_variance(chosen.resolution))
    return Surrogate(
        slope=slope / gain,
        sparsity=sparsity / gain,
        contrast=contrast / spread,
        cutoff=pixel / float(rays[-1]) / 2,
        thickness=thickness,
        blur=blur,
        cone=_unseen_cone(grid, views),
    )


def solved_surrogate(tomogram: Tomogram, problem: Surrogate) -> NDArray[np.float32]:
    """``tomogram`` may be a slab of the one that the ``problem`` was stated for."""
    image = tomogram.back_projection("ramp")
    if problem.slope:
        for channel in image.reshape(len(tomogram.scan.values), -1, *image.shape[-2:]):
            channel[...] = regularised(channel, problem)
    return image


def polishing(tomogram: Tomogram, effort: Effort) -> Effort:
    """``effort`` for a solve from the warm start."""
    grid = tomogram.grid
    sides = np.abs(grid.step)
    rays = tomogram.ray_spacing
    profiles = np.nan_to_num(tomogram.scan.values).mean(axis=2)
    total = float(np.abs(profiles).sum(dtype=float) * rays.prod() / sides.prod())
    return effort._replace(soft=0, settled=_SETTLED * total)


def _unseen_cone(grid: Voxels, views: Views) -> float | None:
    """The slope of the steepest ray through the axis, within the grid."""
    if not views.divergent or len(grid.shape) == 2:
        return None
    heights = grid.coordinates()[0][[0, -1]] - views.source[:, 0].mean()
    distance = np.linalg.norm(views.source[:, 1:], axis=1).mean()
    return float(np.abs(heights).max() / distance)
