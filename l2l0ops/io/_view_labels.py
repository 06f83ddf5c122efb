"""Where the sample and the detector were in each view, as coordinates along the angles."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._contents import ScanContents
from l2l0ops.io._errors import ContentError

#: In mm: along the detector's rows, towards it, and along its columns.
SAMPLE_MOTION = ("sample_across", "sample_along", "sample_axial")
#: In the file's cells: what to add to a view's indices to bring it in line.
DETECTOR_MOTION = ("column_shift", "row_shift")

_LEAST_MOTION = 0.1  # In cells. Less is the jitter of an encoder.
_USUAL_CELL = 0.01  # In mm, to tell a movement from jitter where the file gives no size.

Positions = NDArray[np.float64]
Coordinate = tuple[str, Positions, dict[str, str]]


def motion_coords(
    found: ScanContents,
    geometry: Mapping[str, Any],
    radians: NDArray[np.float64],
    *,
    columns: int,
    chosen: slice,
) -> dict[str, Coordinate]:
    """Return the movements that matter in the ``chosen`` views."""
    source = geometry.get("source_origin", np.inf)
    voxel = geometry.get("cell_width", np.nan) / (1 + geometry.get("origin_detector", 0) / source)
    motion = dict(found.motion)
    _check_counts(motion, radians.size, chosen)
    if found.helix is not None:
        label, pitch = found.helix
        # One that is not stated is a factor on 1, for the views to find.
        motion[label] = motion.get(label, 0) + np.nan_to_num(pitch, nan=1) * _turns(radians)
    for name in motion.keys() & SAMPLE_MOTION if np.isnan(voxel) else ():
        if (travel := np.ptp(motion[name][chosen])) > _LEAST_MOTION * _USUAL_CELL:
            raise ContentError(
                f"the sample moves by {travel:g} mm ({name}), but the size of the detector's "
                "pixels is not given; pass --cell-width, or --motion none"
            )
    # Some writers keep the old habit of z for the height, where NeXus has the beam.
    along = motion.get("sample_along", np.zeros(1))
    is_level = np.ptp(motion.get("sample_axial", 0)) < _LEAST_MOTION * voxel
    if is_level and np.ptp(along) > voxel and _is_steady(along):
        found.notes.add(
            "the steady movement along the beam is taken as a helix, if the views agree"
        )
        motion["sample_axial"] = -motion.pop("sample_along")
    # In cells for each unit of movement. Along the beam, only the magnification changes.
    effects = {"sample_along": columns / 2 / source} | dict.fromkeys(DETECTOR_MOTION, 1.0)
    return {
        name: ("angle", path[chosen], {"units": "mm" if name in SAMPLE_MOTION else "cells"})
        for name, path in motion.items()
        if np.abs(path[chosen]).max() * effects.get(name, 1 / voxel) > _LEAST_MOTION
    }


def about_its_middle(path: Positions) -> Positions:
    """Return a motor's positions as a movement, since its zero may be anywhere."""
    return path - (np.nanmin(path) + np.nanmax(path)) / 2


def _check_counts(motion: Mapping[str, Positions], count: int, chosen: slice) -> None:
    for name, path in motion.items():
        if path.size != count or not np.isfinite(path[chosen]).all():
            finite = np.count_nonzero(np.isfinite(path))
            raise ContentError(
                f"records a movement ({name}) for {finite} of its {count} views; "
                "correct it, or leave out the others with --views"
            )


def _turns(radians: NDArray[np.float64]) -> Positions:
    """Return how far each view is along a helix, in turns from its middle."""
    radians = np.nan_to_num(radians)
    if np.ptp(radians) <= math.tau:  # A stage may count each turn from zero again.
        radians = np.unwrap(radians)
    return about_its_middle(np.abs(radians - radians[0]) / math.tau)


def _is_steady(path: Positions) -> bool:
    return bool(abs(path[-1] - path[0]) > 0.9 * np.abs(np.diff(path)).sum())
