"""What a file records of each view: when it was taken, and where sample and detector were."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._contents import ScanContents
from l2l0ops.io._errors import ContentError
from l2l0ops.io._notes import Notes

#: In mm: along the detector's rows, towards it, and along its columns.
SAMPLE_MOTION = ("sample_across", "sample_along", "sample_axial")
#: In the file's cells: what to add to a view's indices to bring it in line.
DETECTOR_MOTION = ("column_shift", "row_shift")

_LEAST_MOTION = 0.1  # In cells. Less is the jitter of an encoder.

Coordinate = tuple[str, NDArray[np.float64], dict[str, str]]


def motion_coords(
    found: ScanContents,
    geometry: Mapping[str, Any],
    columns: int,
    chosen: slice,
    count: int,
    notes: Notes,
) -> dict[str, Coordinate]:
    """Return the movements that matter, as coordinates of the ``chosen`` of ``count`` views."""
    source = geometry.get("source_origin", np.inf)
    voxel = geometry.get("cell_width", np.nan) / (1 + geometry.get("origin_detector", 0) / source)
    motion = {}
    for name, path in found.motion.items():
        if path.size != count or not np.isfinite(path[chosen]).all():
            finite = np.count_nonzero(np.isfinite(path))
            raise ContentError(
                f"records a movement ({name}) for {finite} of its {count} views; "
                "mend it, or leave out the others with --views"
            )
        if name in SAMPLE_MOTION and np.isnan(voxel):
            notes.warn("the sample's movement needs the cells' size", "cell_width")
        else:
            motion[name] = path[chosen]
    # Some writers keep the old habit of z for the height, where NeXus has the beam.
    along = motion.get("sample_along", np.zeros(1))
    is_level = np.ptp(motion.get("sample_axial", 0)) < _LEAST_MOTION * voxel
    if is_level and np.ptp(along) > voxel and _is_steady(along):
        notes.add("the steady movement along the beam is taken as a helix, if the views agree")
        motion["sample_axial"] = -motion.pop("sample_along")
    # In cells for each unit of movement. Along the beam, only the magnification changes.
    effects = {"sample_along": columns / 2 / source} | dict.fromkeys(DETECTOR_MOTION, 1.0)
    return {
        name: ("angle", path, {"units": "mm" if name in SAMPLE_MOTION else "cells"})
        for name, path in motion.items()
        if np.abs(path).max() * effects.get(name, 1 / voxel) > _LEAST_MOTION
    }


def _is_steady(path: NDArray[np.float64]) -> bool:
    return bool(abs(path[-1] - path[0]) > 0.9 * np.abs(np.diff(path)).sum())
