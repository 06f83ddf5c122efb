"""The ``.log`` of Bruker's SkyScan scanners, with its connected scans and thermal shifts."""

import math
import re
from pathlib import Path

import numpy as np

from l2l0ops.io._contents import IF_NO_EFFECT, SCAN_DIMS, SIGNS, Frames, ScanContents
from l2l0ops.io._errors import ContentError, reading
from l2l0ops.io._header import Header, Section, read_header
from l2l0ops.io._joined import joined
from l2l0ops.io._neighbours import beside
from l2l0ops.io._scanners.numbered import Numbered, numbered_frames
from l2l0ops.io._table import is_counter, parse_table
from l2l0ops.io._text import read_text
from l2l0ops.io._view_labels import DETECTOR_MOTION, about_its_middle

_HEIGHTS = ("Scanning position", "Vertical Object Position (mm)")


def recognises(header: Header) -> bool:
    return header.has("Acquisition", "Object to Source (mm)")


def scan(path: Path) -> ScanContents:
    """Read one log's projections, or all the parts if it is the log of a connected set."""
    return _one_scan(path) if path in connected_logs(path) else whole_scan(path)


def whole_scan(path: Path) -> ScanContents:
    """Read the scan that a log belongs to, with its connected parts end to end."""
    logs = connected_logs(path)
    if len(logs) < 2:
        return _one_scan(path)
    parts = []
    for log in logs:
        with reading(log):
            parts.append(_one_scan(log, is_alone=False))
    return _joined(parts, _heights([read_header(log)["Acquisition"] for log in logs]))


def connected_logs(path: Path) -> list[Path]:
    """Return the logs of the parts that are there. Their prefixes end in ~00, ~01 and so on."""
    log = read_header(path)["Acquisition"]
    name = re.fullmatch(r"(.*~)\d+(_?)", log.text("Filename Prefix") or path.stem)
    if name is None or log.number("Number of connected scans", 1) < 2:
        return []
    pattern = re.compile(rf"{re.escape(name[1])}\d+{name[2]}\.log", re.IGNORECASE)
    return sorted(file for file in path.parent.iterdir() if pattern.fullmatch(file.name))


def _one_scan(path: Path, *, is_alone: bool = True) -> ScanContents:
    log = read_header(path)["Acquisition"]
    prefixes = [log.text("Filename Prefix") or path.stem, path.stem]
    count = _count(path, log, prefixes)
    frames = numbered_frames(path.parent, prefixes, first=0, count=count)
    is_clockwise = log.text("Rotation Direction").upper() == "CW"
    step = log.number("Rotation Step (deg)") * (-1 if is_clockwise else 1)
    frames.set_angles(step * frames.places)
    is_corrected = not log.text("Flat Field Correction").upper().startswith("OFF")
    frames.set_white_level(
        "Reference Intensity", log.number("Reference Intensity", 0) * is_corrected
    )
    _add_geometry(log, frames)
    found = frames.scan
    if shifts := beside(path, f"{prefixes[0]}_TS.csv", f"{prefixes[0]}TS.csv"):
        _add_thermal_shifts(shifts, frames, count)
    if log.text("Scanning Trajectory").upper() not in ("", "ROUND"):
        found.set_helix(math.nan)
    if is_alone and (parts := log.number("Number of connected scans", 1)) > 1:
        found.notes.add(f"it is one of {parts:g} connected scans; their folder gives them joined")
    return found


def _count(path: Path, log: Section, prefixes: list[str]) -> int:
    """Some versions count a preview, ``_arc.tif``, among the files."""
    count = log.count("Number of Files")
    last = numbered_frames(path.parent, prefixes, first=0, count=count).places[-1]
    return count - 1 if last == count - 2 else count


def _add_geometry(log: Section, frames: Numbered) -> None:
    source = log.positive("Object to Source (mm)")
    # The camera's own pixel is that before binning, and before a correction of about 1%.
    voxel = log.positive("Image Pixel Size (um)") / 1000
    # Only the cone's angle and the voxel matter, so a detector at the axis serves as well.
    detector = log.positive("Camera to Source (mm)", source)
    cell = voxel * detector / source
    stated = (log.count("Number of Rows"), log.count("Number of Columns"))
    frames.set_cone(source, detector, (cell, cell), stated)
    notes = frames.scan.notes
    if "Optical Axis (line)" in log:
        frames.set_position("center_row", stated[0] - 1 - log.number("Optical Axis (line)"))
        frames.scan.unconfirmed["center_row"] = SIGNS  # It may count from the first row.
    if rotation := log.number("Image Rotation", 0):
        notes.add(
            f"unconfirmed: Image Rotation = {rotation:g} was applied as the frames were saved; "
            "any roll that is left is found from the views",
            "roll",
        )
    if (positions := log.number("Number Of Horizontal Offset Positions", 1)) > 1:
        notes.add(f"unconfirmed: each frame already joins the camera's {positions:g} positions")


def _add_thermal_shifts(path: Path, frames: Numbered, count: int) -> None:
    """A row for each projection has its shifts in pixels: x, and then y unless headed otherwise."""
    try:
        table = parse_table(read_text(path))
        named = [n for axis in "xy" for n in table.columns_named(rf"\bd?{axis}\b")]
        columns = [table.numbers(n) for n in (named if len(named) == 2 else table.numeric_columns)]
    except ContentError as error:
        frames.scan.needs["motion"] = f"{path.name} {error}"
        return
    shifts = [column for column in columns if not is_counter(column)]
    if len(shifts) != 2 or len(table.body) not in (count, count + 1):
        frames.scan.needs["motion"] = f"{path.name} has not two shifts for each of {count} views"
        return
    for label, shift in zip(DETECTOR_MOTION, shifts, strict=True):
        frames.scan.motion[label] = shift[frames.places] / frames.binning
        frames.scan.unconfirmed[label] = SIGNS + IF_NO_EFFECT
    frames.scan.notes.add(f"the thermal shifts are those in {path.name}")


def _heights(logs: list[Section]) -> list[float]:
    """Return the stage's height in each part, in mm."""
    for key in _HEIGHTS:
        if all(key in log for log in logs) and np.ptp(heights := [g.number(key) for g in logs]):
            return heights
    log = logs[0]
    step = log.positive("Number of lines to be reconstructed") * log.number("Image Pixel Size (um)")
    return [step / 1000 * part for part in range(len(logs))]


def _joined(parts: list[ScanContents], heights: list[float]) -> ScanContents:
    """Return one scan, in which the sample rises between the parts and the angles go on."""
    whole = parts[0]
    if any(part.attrs != whole.attrs for part in parts):
        raise ContentError("its connected scans differ in geometry; name the log of one")
    angles = [np.asarray(part.angles) for part in parts]
    turns = math.copysign(360 * math.ceil(np.abs(angles[0]).max() / 360), angles[0][-1])
    whole.angles = np.concatenate([each + n * turns for n, each in enumerate(angles)])
    counts = [each.size for each in angles]
    whole.motion = {
        label: np.concatenate(
            [part.motion.get(label, np.zeros(n)) for part, n in zip(parts, counts, strict=True)]
        )
        for label in DETECTOR_MOTION
    }
    whole.motion["sample_axial"] = -about_its_middle(np.repeat(heights, counts))
    stacks = [part.projections.stored for part in parts]
    starts = np.cumsum([0, *(stack.shape[0] for stack in stacks)])
    indices = [start + part.projections.indices for start, part in zip(starts, parts, strict=False)]
    whole.projections = Frames(joined(stacks), SCAN_DIMS, np.concatenate(indices))
    for part in parts[1:]:
        whole.notes.extend(part.notes)
        whole.unconfirmed |= part.unconfirmed
        whole.needs |= part.needs
        whole.gap = whole.gap or part.gap
    whole.unconfirmed["sample_axial"] = SIGNS
    whole.notes.add(f"its {len(parts)} connected scans are joined")
    return whole
