"""The ``.pca`` header of GE's, now Waygate's, phoenix scanners, with its ``.pcp`` table."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._contents import ScanContents
from l2l0ops.io._neighbours import beside
from l2l0ops.io._scanners.header import Header, read_header
from l2l0ops.io._scanners.numbered import Numbered, numbered_frames
from l2l0ops.io._text import read_text


def recognises(header: Header) -> bool:
    return header.has("Geometry", "FDD") or header.has("Geometry", "FOD")


def scan(path: Path) -> ScanContents:
    """Read the header and the projections that share its name."""
    header = read_header(path)
    count = header["CT"].count("NumberImages")
    frames = numbered_frames(path.parent, [path.stem, f"{path.stem}_"], first=1, count=count)
    if (measured := _measured_angles(path, frames)) is not None:
        frames.set_angles(measured)
    else:
        frames.set_angles(header["CT"].number("RotationSector") / count * frames.places)
    frames.set_white_level("FreeRay", header["Image"].number("FreeRay", 0))
    _add_geometry(header, frames)

    notes = frames.scan.notes
    for key in ("DetectorRot", "Tilt"):
        if value := header["Geometry"].number(key, 0):
            notes.warn(f"{key} = {value:g} is not used, since its sense is not known")
    for section in ("Trajectory", "SectorScan"):
        if header[section].number("Active", 0):
            notes.warn(f"[{section}] is active, but the scan is read as a plain circle")
    if header["DetectorShift"].number("Mode", 0):
        notes.add("unconfirmed: the detector's shifts were undone as the frames were saved")
    return frames.scan


def _measured_angles(path: Path, frames: Numbered) -> NDArray[np.float64] | None:
    table = beside(path, f"{path.stem}.pcp")
    if table is None:
        return None
    rows = [re.split(r"\s*[\t;]\s*", line.strip()) for line in read_text(table).lower().split("\n")]
    try:
        start = next(n for n, cells in enumerate(rows) if {"imgnr", "rotpos"} <= set(cells))
        number, angle = map(rows[start].index, ("imgnr", "rotpos"))
        positions = {
            int(cells[number]): float(cells[angle].replace(",", "."))
            for cells in rows[start + 1 :]
            if len(cells) > max(number, angle)
        }
        angles = np.array([positions[place + 1] for place in frames.places])
    except (StopIteration, ValueError, KeyError):
        frames.scan.notes.warn(
            f"{table.name} lacks an image's RotPos, so RotationSector is used", "angles"
        )
        return None
    frames.scan.notes.add(f"the angles are those measured, in {table.name}", "angles")
    return angles


def _add_geometry(header: Header, frames: Numbered) -> None:
    geometry = header["Geometry"]
    source = geometry.positive("FOD")
    detector = geometry.positive("FDD")
    # The detector's own PixelsizeX is that before binning.
    voxel = geometry.positive("VoxelSizeX")
    cell = np.array([geometry.positive("VoxelSizeY", voxel), voxel]) * detector / source
    stated = (header["Image"].count("DimY"), header["Image"].count("DimX"))
    if frames.set_cone(source, detector, (float(cell[0]), float(cell[1])), stated) is None:
        return
    attrs = frames.scan.attrs
    attrs["center_row"] = geometry.number("cy", (stated[0] - 1) / 2)
    if "cx" in geometry:
        calibration = geometry.number("CalibValue", 0)
        attrs["center"] = geometry.number("cx") + calibration
        attrs["center_from"] = "cx + CalibValue"
        if calibration:
            frames.scan.notes.add(
                "unconfirmed: CalibValue moves the axis by that many columns", "center"
            )
