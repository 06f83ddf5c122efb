"""DICOM: a series of slices, or one file of several frames, placed in space and time."""

import collections
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._contents import Frames, ImageContents, ScanContents
from l2l0ops.io._coordinates import SLICE_OFFSETS, restore_coords
from l2l0ops.io._dicom_frames import Slice, Volume, is_dicom, slices_of
from l2l0ops.io._errors import ContentError, reading
from l2l0ops.io._names import natural_key
from l2l0ops.io._notes import Notes
from l2l0ops.io._parts import choose_part

_SAME_PLACE = 1e-2  # Of a pixel or a step. Positions are written with a few decimals.


def image(path: Path, part: str | None = None) -> ImageContents:
    """Read the slices in the order of their times and positions, with their values rescaled."""
    slices = _series(path, part)
    first = slices[0]
    notes = Notes()
    if first.is_inverted:
        notes.add("viewers show its lowest values as white")
    sizes = dict(zip("yx", first.shape, strict=False))
    coords = restore_coords(sizes, {}, dict(zip("yx", first.spacing, strict=False)))
    stacks = _stacks(slices, notes)  # One for each position, in the order of time.
    if len(stacks) > 1:
        coords |= _positions([stack[0] for stack in stacks])
    times = np.array([each.time for each in stacks[0]], float)
    if len(times) > 1 and np.all(np.diff(times) > 0):
        coords["time"] = ("time", times - times[0], {"units": "s"})
    lengths = {"time": len(stacks[0]), "z": len(stacks)}
    lengths = {dim: length for dim, length in lengths.items() if length > 1} or {"frame": 1}
    stored = Volume.of(list(itertools.chain(*zip(*stacks, strict=True))), tuple(lengths.values()))
    axes = (*lengths, "y", "x", "channel")[: len(stored.shape)]
    attrs = {"units": first.unit, "image_orientation": list(first.orientation)}
    known = {name: value for name, value in attrs.items() if value}
    return ImageContents(stored, axes, coords, known, notes)


def scan(path: Path, part: str | None = None) -> ScanContents:
    """Take the images as projections, in the order of their instance numbers."""
    slices = _series(path, part)
    if len(slices[0].shape) > 2:
        raise ContentError("has colour channels, so it is not a scan; save it as grey")
    found = ScanContents(Frames(Volume.of(slices, (len(slices),))), paged=True)
    found.attrs = dict(zip(("cell_height", "cell_width"), slices[0].spacing, strict=False))
    found.notes.add("DICOM's distances and angles are not read", "source_origin")
    numbers = np.unique([each.instance for each in slices])
    if np.any(np.diff(numbers) > 1):
        found.gap = "the instance numbers jump"
    return found


def _series(path: Path, part: str | None) -> list[Slice]:
    files = sorted(path.iterdir(), key=natural_key) if path.is_dir() else [path]
    groups = collections.defaultdict(list)
    for file in files:
        with reading(file):
            if is_dicom(file):
                for each in slices_of(file):
                    groups[each.series].append(each)
            elif file.suffix.lower() == ".dcm" and not file.name.startswith("."):
                raise ContentError("is not DICOM, or is damaged; export it again")
    if not groups:
        raise ContentError("holds no DICOM image; name the folder that has the slices")
    chosen = choose_part(path, part, [name for _, name in groups], "series")
    return sorted(list(groups.values())[chosen], key=lambda each: (each.instance, each.index))


def _stacks(slices: list[Slice], notes: Notes) -> list[list[Slice]]:
    """Group the slices by their height along their normal, which makes (x, y, z) right-handed."""
    if any(len(each.position) != 3 or len(each.orientation) != 6 for each in slices):
        if len(slices) == 1 or all(each.is_cine for each in slices):
            return [slices]
        notes.add("the slices have no positions, so they are in the order of their numbers")
        return [[each] for each in slices]
    if not np.allclose([each.orientation for each in slices], slices[0].orientation, atol=1e-3):
        raise ContentError("its slices are not parallel; move any localizer out of the folder")
    heights = _along_own_axes(slices)[:, 2]
    order = np.argsort(heights, kind="stable")
    steps = np.diff(heights[order])
    is_new = steps > _SAME_PLACE * min(slices[0].spacing or [steps.max(initial=0)])
    stacks = [
        sorted((slices[index] for index in run), key=lambda each: each.moment)
        for run in np.split(order, np.flatnonzero(is_new) + 1)
    ]
    counts = {len(stack) for stack in stacks}
    if len(counts) > 1 or counts != {len({each.moment for each in stack}) for stack in stacks}:
        raise ContentError(
            "several slices share a position, but make no complete series in time; "
            "put each volume in its own folder"
        )
    return stacks


def _along_own_axes(slices: list[Slice]) -> NDArray[np.float64]:
    """Return each slice's position along its rows, down its columns and along its normal."""
    across, down = np.reshape(slices[0].orientation, (2, 3))
    directions = np.array([across, down, np.cross(across, down)])
    return np.array([each.position for each in slices]) @ directions.T


def _positions(slices: list[Slice]) -> dict[str, Any]:
    """Return each slice's height, and how far it lies sideways if the grid is not regular."""
    first = slices[0]
    if any(len(each.position) != 3 or len(each.orientation) != 6 for each in slices):
        return restore_coords({"z": len(slices)}, {}, {"z": first.between})
    places = _along_own_axes(slices)
    coords = {"z": ("z", places[:, 2], {"units": "mm"})}
    offsets = places[:, :2] - places[0, :2]
    steps = np.diff(places[:, 2])
    is_even = np.allclose(steps, steps.mean(), rtol=_SAME_PLACE, atol=0)
    if not is_even or np.abs(offsets).max() > 0.1 * min(first.spacing, default=1.0):
        for name, offset in zip(SLICE_OFFSETS.values(), offsets.T, strict=True):
            coords[name] = ("z", offset, {"units": "mm"})
    return coords
