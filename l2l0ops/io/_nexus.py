"""The frames and angles of NXtomo, or of any NeXus entry with a stack and a rotation."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from l2l0ops.io._contents import SCAN_DIMS, Frames, ScanContents
from l2l0ops.io._errors import ContentError
from l2l0ops.io._hdf5 import BrokenLinkError, follow, groups, stored_array, text, units, values
from l2l0ops.io._nexus_geometry import add_geometry
from l2l0ops.io._parts import choose_part
from l2l0ops.io._units import angle_unit_in

_PROJECTION, _FLAT, _DARK, _INVALID, _ALIGNMENT = 0, 1, 2, 3, -1


def scan(path: Path, part: str | None = None) -> ScanContents:
    """Read NXtomo, or any NeXus entry with a stack of frames and a rotation angle."""
    with h5py.File(path, "r") as file:
        entry, detector, data = _find_frames(file, part)
        stored = stored_array(data)
        count = stored.shape[0]
        keys = _image_keys(entry, detector, count)
        indices = {key: np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK)}
        frames = {key: Frames(stored, SCAN_DIMS, at) for key, at in indices.items() if at.size}
        if _PROJECTION not in frames:
            raise ContentError(
                f"image_key marks none of its {count} frames as a projection; "
                "name another entry or file"
            )
        scan = ScanContents(frames[_PROJECTION], frames.get(_FLAT), frames.get(_DARK))
        if skipped := np.count_nonzero(np.isin(keys, (_INVALID, _ALIGNMENT))):
            scan.notes.add(f"{skipped} frames marked invalid or for alignment are left out")
        if (rotation := _find_rotation(entry, data, count, scan)) is not None:
            angles = values(rotation).ravel()
            scan.angles = angles[indices[_PROJECTION]] if angles.size == count else angles
            scan.angle_unit = angle_unit_in(units(rotation))
        if scan.flats is not None:
            scan.frame_numbers = indices[_PROJECTION]
            scan.flat_numbers = indices[_FLAT]
        add_geometry(entry, detector, scan)
    return scan


def _detectors(entry: h5py.Group) -> list[h5py.Group]:
    instruments = groups(entry, "NXinstrument")
    return [group for instrument in instruments for group in groups(instrument, "NXdetector")]


def _find_frames(file: h5py.File, part: str | None) -> tuple[h5py.Group, h5py.Group, h5py.Dataset]:
    """Return the entry, the group and the dataset of the chosen stack of frames."""
    entries = list(groups(file, "NXentry"))
    entries += [subentry for entry in entries for subentry in groups(entry, "NXsubentry")]
    entries = [entry for entry in entries if text(entry.get("definition")) == "NXtomo"] or entries
    stacks: dict[h5py.Dataset, tuple[h5py.Group, h5py.Group, h5py.Dataset]] = {}
    broken = []
    for entry in entries:
        for group in (*_detectors(entry), *groups(entry, "NXdata")):
            try:
                data = follow(group, text(group.attrs.get("signal")) or "data")
            except BrokenLinkError as error:
                broken.append((error.cause, "image_key" in group))
                continue
            if isinstance(data, h5py.Dataset) and data.ndim == 3:
                stacks.setdefault(data, (entry, group, data))
    # A detector with an image_key is the tomographic one: no other may stand in for it.
    lost = [reason for reason, keyed in broken if keyed]
    found = [stack for stack in stacks.values() if "image_key" in stack[1]]
    found = found or ([] if lost else list(stacks.values()))
    if not found:
        reasons = list(dict.fromkeys(lost or [reason for reason, _ in broken]))
        detail = "; ".join(reasons[:3]) or "no detector has 3D data"
        raise ContentError(
            f"has no readable stack of frames: {detail}; "
            "copy any linked files, or name the array as 'FILE::/path/to/it'"
        )
    entry_names = [entry.name.strip("/") for entry, _, _ in found]
    names = [group.name.strip("/") for _, group, _ in found]
    names = entry_names if len(set(entry_names)) == len(found) else names
    return found[choose_part(Path(file.filename), part, names, "scans")]


def _image_keys(entry: h5py.Group, detector: h5py.Group, count: int) -> Any:
    for group in (detector, *_detectors(entry), *groups(entry, "NXdata")):
        # The ESRF's image_key_control also marks the alignment frames.
        for name in ("image_key_control", "image_key"):
            if (dataset := follow(group, name)) is None:
                continue
            keys = values(dataset).ravel()
            if keys.size != count:
                raise ContentError(
                    f"{dataset.name} has {keys.size} values for {count} frames; "
                    "mend it, or name the array as 'FILE::/path/to/it'"
                )
            if unknown := set(keys.tolist()) - {_PROJECTION, _FLAT, _DARK, _INVALID, _ALIGNMENT}:
                raise ContentError(
                    f"{dataset.name} has the unknown value {min(unknown)}; "
                    "mend it: 0 is a projection, 1 a flat, 2 a dark and 3 invalid"
                )
            return keys
    return np.full(count, _PROJECTION)


def _find_rotation(
    entry: h5py.Group, data: h5py.Dataset, count: int, scan: ScanContents
) -> h5py.Dataset | None:
    """Return NXtomo's rotation_angle, or else the motor that is plotted against the frames."""
    plots = list(groups(entry, "NXdata"))
    broken = []
    for group in (*groups(entry, "NXsample"), *plots):
        try:
            if (angle := follow(group, "rotation_angle")) is not None:
                return angle
        except ContentError as error:
            broken.append(str(error))
    for plot in plots:
        if plot.get(text(plot.attrs.get("signal")) or "data") != data:
            continue
        motors = {}
        for name in filter(re.compile("theta|angle|rot|omega", re.IGNORECASE).search, plot):
            try:
                if getattr(motor := follow(plot, name), "shape", None) == (count,):
                    motors[name] = motor
            except ContentError as error:
                broken.append(str(error))
        declared = [name for name in text(plot.attrs.get("axes")).split(":") if name in motors]
        if len(names := declared or list(motors)) == 1:
            scan.notes.add(f"the angles are taken from {plot.name}/{names[0]}", "angles")
            return motors[names[0]]
    scan.why_no_angles = broken[0] if broken else None
    return None
