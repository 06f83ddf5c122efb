"""What a format's reader found, before any option is applied or anything is assumed."""

import dataclasses
import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._errors import ContentError, HoldsScanError
from l2l0ops.io._lazy import Stored
from l2l0ops.io._names import Field
from l2l0ops.io._notes import Notes

SCAN_DIMS = ("angle", "row", "column")
IMAGE_DIMS = ("time", "z", "y", "x", "channel")

# The factors that a value in a header may need. It may count either way, be in another unit, or
# have no effect on the frames as they were saved.
SIGNS = (1.0, -1.0)
IF_RADIANS = (180 / math.pi, -180 / math.pi)
IF_NOT_MM = (1e-3, -1e-3, 1e3, -1e3)
IF_NO_EFFECT = (0.0,)

# What users call things in formats that have names but no standard. The first match wins.
USUAL_NAMES = {
    "projections": ("projections", "sinogram", "sino", "projs", "proj", "data"),
    "angles": ("angle", "angles", "theta", "thetas", "rotation_angle"),
    "flats": ("flats", "flat", "data_white", "whites", "white"),
    "darks": ("darks", "dark", "data_dark"),
    "image": ("image", "img", "volume", "psf", "data"),
}


@dataclasses.dataclass
class Frames:
    """Detector frames in a stored array. Flats and darks may be one level, with no axes."""

    stored: Stored
    #: The stored axes, named from SCAN_DIMS (also for flats and darks), if the file says.
    axes: tuple[str, ...] | None = None
    #: Which frames belong here, when projections, flats and darks share the array.
    indices: NDArray[np.intp] | None = None
    #: The file to name in errors, if it is not the scan's own.
    path: Path | None = None


@dataclasses.dataclass
class ScanContents:
    """The parts of a scan, and the notes on them that go into ``assumptions``."""

    projections: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    angles: NDArray[Any] | None = None
    angle_unit: str | None = None
    #: The format's default, for angles that could be in either unit.
    usual_angle_unit: str | None = None
    #: Why the file's angles could not be read: an error only if the user gives none.
    why_no_angles: str | None = None
    #: Whether the first stored axis counts pages or files, which are normally views.
    paged: bool = False
    #: Whether frames follow the last projection. They count if the user gives the angles.
    has_spare_frames: bool = False
    #: What the values are if they cannot show it themselves.
    usual_quantity: str | None = None
    #: Where the numbering of the files jumps, if it does.
    gap: str | None = None
    #: For each projection, where the sample or the detector was: see `_view_labels`.
    motion: dict[str, NDArray[np.float64]] = dataclasses.field(default_factory=dict)
    #: The label that a helix adds to, and its pitch for each turn. NaN if that is not stated.
    helix: tuple[str, float] | None = None
    #: The labels whose sign or unit no source confirms, with the factors that each may need.
    unconfirmed: dict[str, tuple[float, ...]] = dataclasses.field(default_factory=dict)
    #: For each option without which the scan would be reconstructed wrongly, the reason.
    needs: dict[str, str] = dataclasses.field(default_factory=dict)
    #: When each projection and each flat was taken, on any one scale.
    frame_numbers: NDArray[Any] | None = None
    flat_numbers: NDArray[Any] | None = None
    #: The axes, of "row" and "column", along which the frames are stored backwards.
    mirrored: tuple[str, ...] = ()
    #: The numbers that differ in the names of the files, which may be their angles.
    name_fields: list[Field] = dataclasses.field(default_factory=list)
    #: The pixel size in mm along stored axes, counted from the last, which is -1.
    spacing: dict[int, float] = dataclasses.field(default_factory=dict)
    coords: dict[str, NDArray[Any]] = dataclasses.field(default_factory=dict)
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: Notes = dataclasses.field(default_factory=Notes)

    def lean(self, label: str, radians: float, field: str, factors: tuple[float, ...]) -> None:
        """Add to ``axis_roll`` or ``axis_tilt`` an angle whose sense the views must confirm."""
        self.attrs[label] = self.attrs.get(label, 0) + radians
        self.unconfirmed[label] = factors
        self.notes.add(f"{label} comes from {field}", label.removeprefix("axis_"))

    def set_helix(self, pitch: float, label: str = "sample_axial") -> None:
        """Let ``label`` climb by ``pitch`` in a turn, or by what the views show if that is NaN."""
        self.helix = (label, pitch)
        self.unconfirmed[label] = () if math.isnan(pitch) else SIGNS


@dataclasses.dataclass
class ImageContents:
    """An image, and the notes on it that go into ``assumptions``."""

    stored: Stored
    #: The stored axes, if the file says. Those not in IMAGE_DIMS have length 1.
    axes: tuple[str, ...] | None = None
    coords: dict[str, Any] = dataclasses.field(default_factory=dict)
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: Notes = dataclasses.field(default_factory=Notes)


def find_name(role: str, names: Collection[str]) -> str | None:
    """Return the one of ``names`` that usually stands for ``role``, in any letter case."""
    lowered = {name.lower(): name for name in names}
    return next((lowered[name] for name in USUAL_NAMES[role] if name in lowered), None)


def main_array(role: str, shapes: dict[str, tuple[int, ...]]) -> str:
    """Return the name of the projections or the image: a usual name, or the only candidate."""
    others = {find_name(other, shapes) for other in ("flats", "darks", "angles")}
    candidates = [name for name, shape in shapes.items() if len(shape) > 1 and name not in others]
    if role == "image" and "image" not in shapes and any(others):
        raise HoldsScanError
    if name := find_name(role, candidates):
        return name
    if role == "projections" and "image" in candidates:
        raise ContentError("holds an image, not a scan; open it as an image, with no scan options")
    if len(candidates) == 1:
        return candidates[0]
    found = ", ".join(f"{name} {shape}" for name, shape in list(shapes.items())[:8]) or "no array"
    raise ContentError(
        f"has no array named {USUAL_NAMES[role][0]!r}; it holds {found}; rename the right one"
    )
