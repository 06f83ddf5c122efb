"""The ``.log`` of Bruker's SkyScan scanners."""

from pathlib import Path

from l2l0ops.io._contents import ScanContents
from l2l0ops.io._neighbours import beside
from l2l0ops.io._notes import Notes
from l2l0ops.io._scanners.header import Header, Section, read_header
from l2l0ops.io._scanners.numbered import Numbered, numbered_frames


def recognises(header: Header) -> bool:
    return header.has("Acquisition", "Object to Source (mm)")


def scan(path: Path) -> ScanContents:
    """Read the log and the projections that it names."""
    header = read_header(path)
    log = header["Acquisition"]
    prefixes = [log.text("Filename Prefix") or path.stem, path.stem]
    frames = numbered_frames(path.parent, prefixes, first=0, count=_count(path, log, prefixes))
    is_clockwise = log.text("Rotation Direction").upper() == "CW"
    step = log.number("Rotation Step (deg)") * (-1 if is_clockwise else 1)
    frames.set_angles(step * frames.places)
    is_corrected = not log.text("Flat Field Correction").upper().startswith("OFF")
    frames.set_white_level(
        "Reference Intensity", log.number("Reference Intensity", 0) * is_corrected
    )
    _add_geometry(header, frames)
    _doubts(path, log, prefixes[0], frames.scan.notes)
    return frames.scan


def _count(path: Path, log: Section, prefixes: list[str]) -> int:
    """Some versions count a preview, ``_arc.tif``, among the files."""
    count = log.count("Number of Files")
    last = numbered_frames(path.parent, prefixes, first=0, count=count).places[-1]
    return count - 1 if last == count - 2 else count


def _add_geometry(header: Header, frames: Numbered) -> None:
    log = header["Acquisition"]
    source = log.positive("Object to Source (mm)")
    # The camera's own pixel is that before binning, and before a correction of about 1%.
    voxel = log.positive("Image Pixel Size (um)") / 1000
    # Only the cone's angle and the voxel matter, so a detector at the axis serves as well.
    detector = log.positive("Camera to Source (mm)", source)
    cell = voxel * detector / source
    stated = (log.count("Number of Rows"), log.count("Number of Columns"))
    if frames.set_cone(source, detector, (cell, cell), stated) is None:
        return
    if "Optical Axis (line)" in log:
        frames.scan.attrs["center_row"] = stated[0] - 1 - log.number("Optical Axis (line)")
        frames.scan.notes.add(
            "unconfirmed: Optical Axis counts lines from the last row", "center_row"
        )


def _doubts(path: Path, log: Section, prefix: str, notes: Notes) -> None:
    if rotation := log.number("Image Rotation", 0):
        notes.add(
            f"unconfirmed: Image Rotation = {rotation:g} was applied as the frames were saved; "
            "any roll that is left is found from the views"
        )
    trajectory = log.text("Scanning Trajectory")
    if trajectory.upper() not in ("", "ROUND"):
        notes.warn(f"the trajectory is {trajectory}, but is read as round: its image will be wrong")
    if (parts := log.number("Number of connected scans", 1)) > 1:
        notes.add(f"it is one of {parts:g} connected scans, which are reconstructed one by one")
    if (positions := log.number("Number Of Horizontal Offset Positions", 1)) > 1:
        notes.add(f"unconfirmed: each frame already joins the camera's {positions:g} positions")
    if drift := beside(path, f"{prefix}_TS.csv", f"{prefix}TS.csv"):
        notes.warn(f"the thermal shifts in {drift.name} are not used")
