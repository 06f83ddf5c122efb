"""The ``.pca`` header of GE's, now Waygate's, phoenix scanners.

Beside it, the ``.pcp`` table has each image's angle, and the ``.pcj`` the position of each motor.
"""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._contents import IF_RADIANS, SIGNS, ScanContents
from l2l0ops.io._errors import ContentError, reading
from l2l0ops.io._header import Header, read_header
from l2l0ops.io._neighbours import beside
from l2l0ops.io._scanners.numbered import Numbered, numbered_frames
from l2l0ops.io._table import parse_table
from l2l0ops.io._text import read_text
from l2l0ops.io._view_labels import about_its_middle

Columns = dict[str, NDArray[np.float64]]


def recognises(header: Header) -> bool:
    return header.has("Geometry", "FDD") or header.has("Geometry", "FOD")


def scan(path: Path) -> ScanContents:
    """Read the header and the projections that share its name."""
    header = read_header(path)
    count = header["CT"].count("NumberImages")
    frames = numbered_frames(path.parent, [path.stem, f"{path.stem}_"], first=1, count=count)
    found = frames.scan
    measured = _table(path, ".pcp", ("RotPos",), frames)
    motors = _table(path, ".pcj", ("XS", "YS", "ZS", "RS"), frames)
    if measured or motors:
        frames.set_angles(measured["RotPos"] if measured else motors["RS"])
        found.notes.add(f"the angles are those in the {'.pcp' if measured else '.pcj'}", "angles")
    else:
        frames.set_angles(header["CT"].number("RotationSector") / count * frames.places)
        if header["SectorScan"].number("Active", 0):
            found.needs["angles"] = "it is a sector scan, and its .pcp table of angles is missing"
    frames.set_white_level("FreeRay", header["Image"].number("FreeRay", 0))
    _add_geometry(header, frames)
    if motors:
        _add_trajectory(motors, found)
    elif header["Trajectory"].number("Active", 0):
        found.set_helix(math.nan)
    if header["DetectorShift"].number("Mode", 0):
        found.notes.add("unconfirmed: the detector's shifts were undone as the frames were saved")
    return found


def _table(path: Path, suffix: str, names: tuple[str, ...], frames: Numbered) -> Columns:
    """Return the named columns for each projection, or nothing if there is no usable table."""
    file = beside(path, path.stem + suffix)
    if file is None:
        return {}
    try:
        with reading(file):
            # The heading is spaced by more tabs than the rows are.
            table = parse_table(re.sub("\t+", "\t", read_text(file)), "ImgNr")
            rows = {int(number) - 1: row for row, number in enumerate(table.named("ImgNr"))}
            if lost := set(frames.places.tolist()) - rows.keys():
                raise ContentError(f"lacks image {min(lost) + 1}")
            return {name: table.named(name)[[rows[n] for n in frames.places]] for name in names}
    except ValueError as error:
        frames.scan.notes.warn(f"a table is left out: {error}", "angles")
        return {}


def _add_geometry(header: Header, frames: Numbered) -> None:
    geometry = header["Geometry"]
    source = geometry.positive("FOD")
    detector = geometry.positive("FDD")
    # The detector's own PixelsizeX is that before binning.
    voxel = geometry.positive("VoxelSizeX")
    cell = np.array([geometry.positive("VoxelSizeY", voxel), voxel]) * detector / source
    stated = (header["Image"].count("DimY"), header["Image"].count("DimX"))
    frames.set_cone(source, detector, (float(cell[0]), float(cell[1])), stated)
    frames.set_position("center_row", geometry.number("cy", (stated[0] - 1) / 2))
    if "cx" in geometry:
        calibration = geometry.number("CalibValue", 0)
        frames.set_position("center", geometry.number("cx") + calibration, "cx + CalibValue")
    for key, label in (("DetectorRot", "axis_roll"), ("Tilt", "axis_tilt")):
        if degrees := geometry.number(key, 0):
            frames.scan.lean(label, math.radians(degrees), key, SIGNS + IF_RADIANS)


def _add_trajectory(motors: Columns, found: ScanContents) -> None:
    """YS is the stage's height, and the size of ZS its distance from the source, in mm."""
    found.motion = {
        "sample_across": motors["XS"] - motors["XS"][0],
        "sample_along": np.abs(motors["ZS"]) - abs(motors["ZS"][0]),
        "sample_axial": -about_its_middle(motors["YS"]),
    }
    found.unconfirmed |= {"sample_across": SIGNS, "sample_axial": SIGNS}
