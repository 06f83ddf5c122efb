"""The options of `read_scan`, checked."""

import dataclasses
from typing import Any

from l2l0ops.io._angles import AngleList, AngleRange, FromNames
from l2l0ops.io._contents import Frames

_ALSO_SETTLES = {
    "angles": "angle_unit",
    "source_origin": "beam",
    "origin_detector": "beam",
    "flats": "quantity",
    "darks": "quantity",
}


@dataclasses.dataclass(frozen=True)
class Request:
    views: slice
    rows: slice
    angles: AngleList | AngleRange | FromNames | None
    angle_unit: str | None
    axes: tuple[str, ...] | None
    quantity: str | None
    flats: Frames | None
    darks: Frames | None
    geometry: dict[str, Any]
    #: Those of ``motion``, ``helix_pitch``, ``roll`` and ``tilt`` that were given.
    trajectory: dict[str, Any]

    def settled(self) -> set[str]:
        """Return the options that replace what the file says, and those that follow from them."""
        given = {name for name, value in vars(self).items() if value is not None}
        given -= {"views", "rows", "geometry", "trajectory"}
        given |= {*self.geometry, *self.trajectory}
        return given | {_ALSO_SETTLES[name] for name in given & _ALSO_SETTLES.keys()}
