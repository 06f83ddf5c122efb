"""Nikon Metrology's ``.xtekct`` and ``.xtekhelixct`` headers, with their tables of angles."""

import math
import re
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._angles import read_angles
from l2l0ops.io._contents import ScanContents
from l2l0ops.io._errors import ContentError
from l2l0ops.io._header import Header, Section, read_header
from l2l0ops.io._neighbours import beside
from l2l0ops.io._scanners.numbered import Numbered, numbered_frames
from l2l0ops.io._units import millimetres_in

_HELIX = "XTekHelixCT"
_OFF = ("", "0", "0.0", "false")
# The settings with which Nikon's own reconstruction leaves the values as they are.
_NEUTRAL = {"CoefX4": 0, "CoefX3": 0, "CoefX2": 0, "CoefX0": 0, "Scattering": 0}


def recognises(header: Header) -> bool:
    return header.has("XTekCT") or header.has(_HELIX)


def scan(path: Path) -> ScanContents:
    """Read the header and the projections that it names."""
    header = read_header(path)
    ct = header[_HELIX if header.has(_HELIX, "Projections") else "XTekCT"]
    names = [ct.text("InputName"), ct.text("Name"), path.stem]
    separator = ct.text("InputSeparator") or "_"
    folder = path.parent.joinpath(*PureWindowsPath(ct.text("InputFolderName")).parts)
    count = ct.count("Projections")
    frames = numbered_frames(
        folder if folder.is_dir() else path.parent,
        [name + separator for name in names if name],
        first=1,
        count=count,
    )
    # The stage turns the other way from our angles.
    frames.set_angles(-_stage_angles(path, ct, names, frames, count))
    frames.set_white_level("WhiteLevel", ct.number("WhiteLevel", 0))
    _add_geometry(ct, frames)

    notes = frames.scan.notes
    if _is_helical(path, header, ct):
        pitch = header[_HELIX].number("Pitch", ct.number("Pitch", 0))
        frames.scan.set_helix(_unit(ct) * pitch or math.nan)
    if changed := [key for key, neutral in _NEUTRAL.items() if ct.number(key, 0) != neutral]:
        notes.add(f"Nikon's own correction ({changed[0]}) is not applied; see --beam-hardening")
    return frames.scan


def _is_helical(path: Path, header: Header, ct: Section) -> bool:
    switched_on = [key for key, values in ct.entries.items() if values[0].lower() not in _OFF]
    return any(
        re.search("heli(x|cal)", name)
        for name in (path.suffix.lower(), *header.sections, *switched_on)
    )


def _stage_angles(
    path: Path, ct: Section, names: list[str], frames: Numbered, count: int
) -> NDArray[np.float64]:
    """Return the measured angles if there is a table, and else those planned."""
    initial = ct.number("InitialAngle", 0)
    endings = ("_ctdata.txt", ".ang")
    table = beside(path, *(name + ending for ending in endings for name in [*names, ""]))
    if table is None:
        return initial + ct.number("AngularStep") * frames.places
    try:
        measured = read_angles(table).values
    except ValueError as error:
        fault = str(error)
    else:
        fault = f"{table.name} has {measured.size} angles for {count} projections"
        if measured.size in (count, count + 1):
            frames.scan.notes.add(f"the angles are those measured, in {table.name}", "angles")
            # A table usually counts from where the scan began, and InitialAngle turns the image.
            start = initial if abs(measured[0]) < abs(measured[0] - initial) else 0
            return start + measured[frames.places]
    frames.scan.notes.warn(f"{fault}, so AngularStep is used instead", "angles")
    return initial + ct.number("AngularStep") * frames.places


def _unit(ct: Section) -> float:
    unit = millimetres_in(ct.text("Units") or "mm")
    if unit is None:
        raise ContentError(f"Units is {ct.text('Units')!r}, which is not a length; correct it")
    return unit


def _add_geometry(ct: Section, frames: Numbered) -> None:
    """X runs along the rows, and Y up the detector."""
    unit = _unit(ct)
    source = unit * ct.positive("SrcToObject")
    detector = unit * ct.positive("SrcToDetector")
    width = unit * ct.positive("DetectorPixelSizeX")
    height = unit * ct.positive("DetectorPixelSizeY", width / unit)
    stated = (ct.count("DetectorPixelsY"), ct.count("DetectorPixelsX"))
    frames.set_cone(source, detector, (height, width), stated)

    # Older headers give the axis at the top and the bottom of the detector.
    top = unit * ct.number("CentreOfRotationTop", 0)
    bottom = unit * ct.number("CentreOfRotationBottom", 0)
    offset = unit * ct.number("ObjectOffsetX", (top + bottom) / 2 * source / detector / unit)
    # The axis of a helix may drift sideways as the stage climbs.
    start, end = (unit * ct.number(f"ObjectOffsetX{name}", 0) for name in ("Start", "End"))
    if start or end:
        offset = (start + end) / 2
        progress = frames.places / max(ct.count("Projections") - 1, 1)
        frames.scan.motion["sample_across"] = (end - start) * (progress - 0.5)
    if rise := unit * ct.number("ObjectOffsetY", 0):
        frames.scan.motion["sample_axial"] = np.full(frames.places.size, -rise)
        frames.scan.notes.add("unconfirmed: ObjectOffsetY is the height of the image's origin")
    roll = math.atan2(bottom - top, stated[0] * height)
    pose = {
        "axis_offset": offset,
        "axis_roll": math.radians(ct.number("ObjectRoll", math.degrees(roll))),
        "axis_tilt": math.radians(ct.number("ObjectTilt", 0)),
    }
    frames.scan.attrs |= {name: value for name, value in pose.items() if value}
    # These move the detector, so the axis and the source's level go the other way on it.
    across = unit * ct.number("DetectorOffsetX", 0)
    up = unit * ct.number("DetectorOffsetY", 0)
    frames.set_position("center_row", (stated[0] - 1) / 2 + up / height)
    if offset or across:  # Zero means that nobody has looked for the axis yet.
        shift = (offset * detector / source - across) / width
        frames.set_position("center", (stated[1] - 1) / 2 + shift, "the header")
