"""A circular scan's geometry, with the sample's movements and the lean of its axis put in."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from l2l0ops._misfit import users_stacklevel
from l2l0ops._validation import real_number
from l2l0ops.tomography.coverage import resized, view_directions
from l2l0ops.tomography.geometry import read_grid, read_views
from l2l0ops.tomography.geometry.views import circular_vectors
from l2l0ops.tomography.preprocessing.motion import Motion

#: Attributes: the axis's distance from the central ray, and the radians by which it leans towards
#: higher columns and towards the source as the rows rise.
AXIS_ATTRIBUTES = ("axis_offset", "axis_roll", "axis_tilt")


def posed(
    proj_geom: dict[str, Any],
    angles: NDArray[np.float64],
    motion: Motion | None,
    attrs: Mapping[str, float],
) -> dict[str, Any]:
    """``proj_geom`` as the moving, leaning object sees it. The axis stays on its column."""
    offset, roll, tilt = (real_number(name, attrs.get(name, 0)) for name in AXIS_ATTRIBUTES)
    if motion is None and not (offset or roll or tilt):
        return proj_geom
    kind = proj_geom["type"].removesuffix("_vec")
    vectors = proj_geom["Vectors"] if "Vectors" in proj_geom else circular_vectors(proj_geom)
    ndim = 2 if "DetectorCount" in proj_geom else 3
    parts = np.zeros((ndim + 1, len(angles), 3))
    parts[..., :ndim] = np.reshape(vectors, (len(angles), ndim + 1, ndim)).swapaxes(0, 1)

    # In the laboratory, x runs along the detector's rows, y along the beam, and z up the axis.
    turn = Rotation.from_rotvec(np.outer(angles, [0, 0, 1]))
    source, middle, *steps = (turn.apply(part, inverse=True) for part in parts)
    axis = np.zeros_like(source)
    if motion is not None:
        axis += motion.sample
        middle += motion.detector
    if not kind.startswith("parallel"):
        axis[:, 0] += offset
        middle[:, 0] += offset * (1 - middle[:, 1] / source[:, 1])
        source -= axis
    middle -= axis

    if ndim == 3:
        turn = turn * Rotation.from_euler("yx", [roll, tilt]).inv()
    else:
        _warn_if_rising(motion, tilt, proj_geom["DetectorCount"])
    moved = [turn.apply(part)[:, :ndim] for part in (source, middle, *steps)]
    counts = {key: value for key, value in proj_geom.items() if key.endswith("Count")}
    return {"type": f"{kind}_vec", "Vectors": np.hstack(moved), **counts}


def over_the_whole_rise(vol_geom: dict[str, Any], proj_geom: dict[str, Any]) -> dict[str, Any]:
    """The default grid, with all the slices that a helix sees for half a turn."""
    views = read_views(proj_geom)
    grid = read_grid(vol_geom)
    if len(grid.shape) < 3:
        return vol_geom
    # The height at which the axis falls on the detector's middle row.
    to_row = views.matrices()[:, 0] - (views.cells[0] - 1) / 2 * views.matrices()[:, -1]
    levels = np.sort(-to_row[:, -1] / to_row[:, 0] - grid.middle()[0]) / grid.step[0]
    turned = np.ptp(np.unwrap(view_directions(views)))
    needed = int(len(levels) * min(np.pi / max(turned, np.pi), 0.5))
    before = max(round(-levels[needed]), 0)
    after = max(round(levels[-1 - needed]), 0)
    if before + after < 2:
        return vol_geom
    return resized(vol_geom, (before, 0, 0), (after, 0, 0))


def _warn_if_rising(motion: Motion | None, tilt: float, columns: int) -> None:
    rise = columns * abs(tilt) + (0 if motion is None else np.ptp(motion.rows))
    if rise > 1:
        warnings.warn(
            f"the object moves by {rise:.3g} rows between views, which a single slice cannot "
            "follow; reconstruct more rows than that together, as a parallel or a cone beam",
            stacklevel=users_stacklevel(),
        )
