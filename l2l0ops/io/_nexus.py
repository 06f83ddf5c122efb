"""The frames and angles of NXtomo, or of any NeXus entry with a stack and a rotation."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from l2l0ops.io._contents import SCAN_DIMS, Frames, ScanContents
from l2l0ops.io._corrected import Exposed, Masked
from l2l0ops.io._errors import ContentError
from l2l0ops.io._h5py import h5py
from l2l0ops.io._hdf5 import (
    BrokenLinkError,
    calibrated_array,
    follow,
    groups,
    numbers,
    stored_array,
    text,
    units,
    values,
)
from l2l0ops.io._lazy import Stored
from l2l0ops.io._nexus_geometry import add_geometry
from l2l0ops.io._notes import Notes
from l2l0ops.io._parts import choose_part
from l2l0ops.io._units import angle_unit_in

_PROJECTION, _FLAT, _DARK, _INVALID, _ALIGNMENT = 0, 1, 2, 3, -1
_REJECTING_BITS = 0xFFFF  # Of a pixel_mask. The higher ones only describe a cell.


def scan(path: Path, part: str | None = None) -> ScanContents:
    """Read NXtomo, or any NeXus entry with a stack of frames and a rotation angle."""
    with h5py.File(path, "r") as file:
        entry, detector, data = _find_frames(file, part)
        stored = calibrated_array(data)
        count = stored.shape[0]
        keys = _image_keys(entry, detector, count)
        notes = Notes()
        stored = _masked(_equally_exposed(stored, detector, keys, notes), entry, detector, notes)
        indices = {key: np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK)}
        frames = {key: Frames(stored, SCAN_DIMS, at) for key, at in indices.items() if at.size}
        if _PROJECTION not in frames:
            raise ContentError(
                f"image_key marks none of its {count} frames as a projection; "
                "name another entry or file"
            )
        scan = ScanContents(frames[_PROJECTION], frames.get(_FLAT), frames.get(_DARK), notes=notes)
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


def _equally_exposed(stored: Stored, detector: h5py.Group, keys: Any, notes: Notes) -> Stored:
    """Scale the projections and the flats to the projections' usual ``count_time``."""
    times = numbers(detector, "count_time")
    is_lit = np.isin(keys, (_PROJECTION, _FLAT))
    if times.size != keys.size or _PROJECTION not in keys or not np.all(times[is_lit] > 0):
        return stored
    gains = np.ones(keys.size)
    gains[is_lit] = np.median(times[keys == _PROJECTION]) / times[is_lit]
    if np.allclose(gains, 1, rtol=0, atol=1e-3):  # Less is the jitter of a clock.
        return stored
    notes.add("the frames are scaled to one exposure, by their count_time")
    darks = np.flatnonzero(keys == _DARK)
    return Exposed(stored, gains, stored if darks.size else None, darks)


def _masked(stored: Stored, entry: h5py.Group, detector: h5py.Group, notes: Notes) -> Stored:
    """Leave out the cells that any of the detector's masks rejects."""
    # A plot only links to the frames of its detector.
    owners = [each for each in _detectors(entry) if each.get("data") == detector.get("data")]
    masks = {
        group[name]
        for group in (detector, *owners)
        for name in filter(re.compile(r"pixel_mask(_\d+)?").fullmatch, group)
        if getattr(follow(group, name), "size", 0)
    }
    for mask in masks:
        if mask.shape not in (stored.shape, stored.shape[1:]):
            raise ContentError(
                f"{mask.name} has shape {mask.shape}, but the frames {stored.shape}; "
                "correct it, or name the array as 'FILE::/path/to/it'"
            )
    marking = [m for m in masks if m.ndim == 3 or np.any(values(m).astype(int) & _REJECTING_BITS)]
    if not marking:
        return stored
    notes.add("the pixels that pixel_mask rejects are NaN")
    return Masked(stored, tuple(map(stored_array, marking)), _REJECTING_BITS)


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
                    "correct it, or name the array as 'FILE::/path/to/it'"
                )
            if unknown := set(keys.tolist()) - {_PROJECTION, _FLAT, _DARK, _INVALID, _ALIGNMENT}:
                raise ContentError(
                    f"{dataset.name} has the unknown value {min(unknown)}; "
                    "correct it: 0 is a projection, 1 a flat, 2 a dark and 3 invalid"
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
