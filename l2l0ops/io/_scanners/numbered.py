"""The numbered frames beside a scanner's header, and what all such scanners share."""

import collections
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io import _folder
from l2l0ops.io._contents import SCAN_DIMS, Frames, ScanContents
from l2l0ops.io._errors import ContentError
from l2l0ops.io._lazy import LONGEST_AXIS

UNCONFIRMED_HAND = "unconfirmed: the side from which the frames are seen, and so the handedness"

_PICTURES = r"\.(tiff?|png|bmp)"


class NoFramesError(ContentError):
    """A header has none of its projections beside it."""


@dataclasses.dataclass
class Numbered:
    """A scan, and for each of its projections the place in the header's list of angles."""

    scan: ScanContents
    places: NDArray[np.intp]
    #: How many of the header's cells make one of the frames', and whether they were cropped.
    binning: int = 1
    is_cropped: bool = False

    def set_angles(self, degrees: NDArray[np.floating[Any]]) -> None:
        self.scan.angles = degrees
        self.scan.angle_unit = "degrees"

    def set_cone(
        self, source: float, detector: float, cell: tuple[float, float], stated: tuple[int, int]
    ) -> None:
        """Set the distances from the source, and the (height, width) of the ``stated`` cells."""
        if detector < source:
            raise ContentError(
                f"puts the detector {detector:g} mm from the source, nearer than the object at "
                f"{source:g} mm; correct those lines"
            )
        _, rows, columns = self.scan.projections.stored.shape
        binning = stated[1] // columns
        is_binned = binning > 1 and (stated[0] // binning, stated[1] // binning) == (rows, columns)
        binning = binning if is_binned else 1
        self.scan.attrs |= {
            "beam": "cone" if rows > 1 else "fan",
            "source_origin": source,
            "origin_detector": detector - source,
            "cell_height": cell[0] * binning,
            "cell_width": cell[1] * binning,
        }
        self.scan.notes.add(UNCONFIRMED_HAND)
        self.binning = binning
        self.is_cropped = not is_binned and (rows, columns) != stated
        size = f"the frames are {rows} x {columns}, not the header's {stated[0]} x {stated[1]}"
        if is_binned:
            self.scan.notes.warn(f"{size}, so they are taken as binned by {binning}", "cell_width")
        elif self.is_cropped:
            self.scan.notes.warn(f"{size}, so they are taken as cropped evenly", "center_row")

    def set_position(self, name: str, position: float, field: str | None = None) -> None:
        """Set ``center`` or ``center_row`` from a position in the header's cells."""
        if not self.is_cropped:
            self.scan.attrs[name] = (position + 0.5) / self.binning - 0.5
            self.scan.attrs |= {"center_from": field} if field else {}

    def set_white_level(self, name: str, level: float) -> None:
        """The frames were divided by a flat when they were taken, and scaled to ``level``."""
        self.scan.attrs["quantity"] = "counts"
        if level > 0:
            self.scan.flats = Frames(np.array(level, np.float32))
            self.scan.notes.add(f"the open beam reads {name} = {level:g}", "flats")


def numbered_frames(folder: Path, prefixes: Sequence[str], *, first: int, count: int) -> Numbered:
    """Find ``count`` projections whose numbers start at ``first``. Each keeps its own angle."""
    if count > LONGEST_AXIS:
        raise ContentError(f"declares {count:,} projections; check that it is intact")
    files = _files_by_number(folder, prefixes) or _renamed(folder, count)
    if not files:
        raise NoFramesError(
            f"has no projections beside it; put the {count} files named like "
            f"{prefixes[0]}{first:04}.tif in {folder}"
        )
    numbers = np.array(sorted(files))
    # An unbroken run that is long enough is the scan, from whatever number it was counted.
    is_whole = len(numbers) >= count and np.ptp(numbers) == len(numbers) - 1
    places = numbers - (numbers[0] if is_whole else min(first, numbers[0]))
    planned = np.flatnonzero(places < count)
    if not planned.size:
        raise ContentError(
            f"lists {count} projections from number {first}, but the files start at {numbers[0]}; "
            "read them with a quoted pattern and --angles"
        )
    ordered = [files[number] for number in numbers]
    scan = ScanContents(Frames(_folder.stack(ordered), SCAN_DIMS, planned), has_spare_frames=True)
    used = f"{ordered[0].name} to {ordered[planned[-1]].name} ({planned.size} files)"
    scan.notes.add(f"the projections are {used}", "angles")
    if planned.size < count:
        lost = f"{count - planned.size} of the {count} projections are missing"
        scan.gap = lost
        scan.notes.warn(f"{lost}; the others keep the angles of their numbers", "angles")
    if len(numbers) > planned.size + 1:  # Scanners often repeat the first view at the end.
        extra = f"{len(numbers) - planned.size} files after the header's {count} are left out"
        scan.notes.warn(extra, "angles")
    return Numbered(scan, places[planned])


def _renamed(folder: Path, count: int) -> dict[int, Path]:
    """Return the one series under another name that has as many files as the header lists."""
    pattern = re.compile(rf"(.*?)\d+{_PICTURES}", re.IGNORECASE)
    matches = (pattern.fullmatch(file.name) for file in folder.glob("[!.]*"))
    sizes = collections.Counter(match[1] for match in matches if match)
    fitting = [prefix for prefix, size in sizes.items() if size in (count, count + 1)]
    return _files_by_number(folder, fitting) if len(fitting) == 1 else {}


def _files_by_number(folder: Path, prefixes: Sequence[str]) -> dict[int, Path]:
    entries = sorted(folder.iterdir()) if folder.is_dir() else []
    for prefix in prefixes:
        pattern = re.compile(rf"{re.escape(prefix)}(\d+){_PICTURES}", re.IGNORECASE)
        found = [(match[1], file) for file in entries if (match := pattern.fullmatch(file.name))]
        # Another scan's name may go on from this one's with digits, as plug2 does from plug.
        digits = min((len(number) for number, _ in found if number[0] == "0"), default=0)
        found = [(number, file) for number, file in found if len(number) == digits or not digits]
        found.sort(key=lambda each: each[1].suffix.lower() in _folder.TIFF_SUFFIXES)
        if found:
            suffix = found[-1][1].suffix.lower()[:4]
            return {int(n): file for n, file in found if file.suffix.lower()[:4] == suffix}
    return {}
