"""An electron tilt series: an MRC stack, and the files that SerialEM and IMOD put beside it.

The conventions are those of IMOD's programs ``header`` and ``newstack``.
"""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io import _mrc
from l2l0ops.io._angles import read_angles
from l2l0ops.io._compressed import plain_name
from l2l0ops.io._contents import SCAN_DIMS, Frames, ImageContents, ScanContents
from l2l0ops.io._corrected import Aligned
from l2l0ops.io._errors import ContentError, HoldsScanError, reading
from l2l0ops.io._neighbours import beside
from l2l0ops.io._table import parse_table
from l2l0ops.io._text import read_text

# IMOD names a stage either a.ali or a_ali.mrc.
_STAGE = re.compile(r"(.*?)(?:[._](preali|ali|(?:full_)?rec))?(?:\.\w+)?", re.IGNORECASE)
_NUMBER = r"\s*=\s*([-+]?\d+(?:[.,]\d*)?)"
_AXIS = re.compile(rf"tilt axis (?:rotation )?angle{_NUMBER}", re.IGNORECASE)
_ROUNDING = 0.11  # In degrees. An mdoc's title has one decimal.


def scan(path: Path) -> ScanContents:
    """Read the stack with its tilts, turned so that the tilt axis runs along the columns."""
    file = _mrc.read(path)
    is_stack = len(file.stored.shape) == 3
    found = ScanContents(Frames(file.stored, SCAN_DIMS if is_stack else None))
    stem, stage = _stage(path)
    if stage.endswith("rec"):
        found.why_no_angles = "it is named as a tomogram"
        return found
    mdoc = ""
    try:
        mdoc = _mdoc(path, stem)
        found.angles = _tilts(path, stem, mdoc, file)
        found.why_no_angles = f"there is no {stem}.tlt or .rawtlt" if found.angles is None else None
    except ValueError as error:
        found.why_no_angles = str(error)
    # The mdoc's pixel is the camera's, and a later stage may be binned.
    pixels = [] if stage else _entries(mdoc, "PixelSpacing")
    pixel = pixels[0] * _mrc.ANGSTROM if pixels and pixels[0] not in (0, 1) else None
    found.attrs = {"cell_width": file.steps.get("x", pixel), "cell_height": file.steps.get("y")}
    if found.angles is not None:
        found.angle_unit = "degrees"
        found.attrs["beam"] = "parallel"
        found.usual_quantity = "line_integrals"  # As programs for electron tomography take them.
        found.notes.add("unconfirmed: the sense of the tilts, and so the hand", "angles")
    # Coarse alignment is also made by newstack, but only shifts the views.
    is_transformed = not stage and re.search("newstack.*transform", file.labels, re.IGNORECASE)
    if stage == "ali" or is_transformed or not is_stack:
        return found
    # The .xf holds the coarse shifts too, which a .preali has already had.
    if transforms := beside(path, f"{stem}.tltxf" if stage else f"{stem}.xf"):
        _align(transforms, found)
    elif (degrees := _tilt_axis(file, mdoc)) is not None:
        _turn(degrees, found)
    return found


def image(path: Path) -> ImageContents:
    """Read an MRC file as an image, unless there is a tilt for each of its sections."""
    file = _mrc.read(path)
    stem, stage = _stage(path)
    if not stage.endswith("rec"):
        try:
            tilts = _tilts(path, stem, _mdoc(path, stem), file)
        except ValueError:
            raise HoldsScanError from None
        if tilts is not None and len(file.stored.shape) == 3 and len(tilts) == file.stored.shape[0]:
            raise HoldsScanError
    return _mrc.image(path)


def _stage(path: Path) -> tuple[str, str]:
    """Return the name of the data set, and the stage of IMOD's work that the file is."""
    match = _STAGE.fullmatch(plain_name(path).name)
    assert match is not None
    return match[1], (match[2] or "").lower()


def _mdoc(path: Path, stem: str) -> str:
    names = (plain_name(path).name, stem, f"{stem}.mrc", f"{stem}.st")
    if record := beside(path, *(f"{name}.mdoc" for name in names)):
        with reading(record):
            return read_text(record)
    return ""


def _entries(mdoc: str, key: str) -> list[float]:
    return _floats(re.findall(rf"^\s*{key}\s*=\s*(\S+)", mdoc, re.IGNORECASE | re.MULTILINE))


def _floats(texts: list[str]) -> list[float]:
    return [float(text.replace(",", ".")) for text in texts]


def _tilts(path: Path, stem: str, mdoc: str, file: _mrc.File) -> NDArray[np.float64] | None:
    """The refined angles come first, then those of the stage."""
    stems = [plain_name(path).stem, plain_name(path).name, stem]
    if table := beside(path, *(each + end for end in (".tlt", ".rawtlt") for each in stems)):
        return read_angles(table).values
    # The stack's own header follows its sections when they are sorted. The mdoc may not.
    if file.tilts is not None:
        return file.tilts
    return np.array(tilts) if (tilts := _entries(mdoc, "TiltAngle")) else None


def _tilt_axis(file: _mrc.File, mdoc: str) -> float | None:
    """Return the degrees from the columns to the tilt axis, anticlockwise, if they are stated."""
    if file.tilt_axis is not None:
        return file.tilt_axis
    if stated := _floats(_AXIS.findall(f"{file.labels}\n{mdoc}")):
        return stated[0]
    # Versions of Tomography 5 mean three things by their title. RotationAngle tells which.
    titles = _floats(re.findall(f"TiltAxisAngle{_NUMBER}", mdoc))
    for title, rotation in zip(titles, _entries(mdoc, "RotationAngle"), strict=False):
        meanings = [(-rotation - 90, rotation), (rotation - 90, title), (90 - rotation, -title)]
        return next((axis for written, axis in meanings if abs(written - title) < _ROUNDING), None)
    return None


def _turn(degrees: float, found: ScanContents) -> None:
    """Quarter turns are exact. What is left stays in the geometry, as a roll."""
    quarters = round(degrees / 90)
    if quarters % 2:
        found.projections.axes = ("angle", "column", "row")
        attrs = found.attrs
        if attrs["cell_height"]:
            attrs |= {"cell_width": attrs["cell_height"], "cell_height": attrs["cell_width"]}
    found.mirrored = ((), ("row",), ("column", "row"), ("column",))[quarters % 4]
    found.attrs["axis_roll"] = math.radians(90 * quarters - degrees) or None
    if degrees:
        found.notes.add(f"the tilt axis lies {degrees:g} degrees anticlockwise from y", "roll")


def _align(path: Path, found: ScanContents) -> None:
    """Each line is A11 A12 A21 A22 DX DY, and takes a view's (x, y) to its aligned place."""
    stack = found.projections.stored
    with reading(path):
        table = parse_table(read_text(path))
        lines = np.column_stack([table.numbers(column) for column in table.numeric_columns])
        matrices = lines[:, 3::-1].reshape(-1, 2, 2) if lines.shape[1] == 6 else np.zeros((1, 2, 2))
        if len(lines) != stack.shape[0] or not np.linalg.det(matrices).all():
            raise ContentError(
                f"does not hold a transform of 6 numbers for each of the {stack.shape[0]} views; "
                "correct it, or move it away to have the views aligned from the data"
            )
    found.projections = Frames(Aligned(stack, matrices, lines[:, :3:-1]), SCAN_DIMS)
    found.notes.add(f"the views are aligned by {path.name}, as newstack would align them")
