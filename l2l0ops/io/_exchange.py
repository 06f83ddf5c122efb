"""Data Exchange, the layout of the Advanced Photon Source and TomoPy."""

from pathlib import Path

import h5py
import numpy as np

from l2l0ops.io._contents import Frames, ScanContents
from l2l0ops.io._errors import ContentError
from l2l0ops.io._hdf5 import (
    energy,
    follow,
    length,
    number,
    numbers,
    stored_array,
    text,
    units,
    values,
)
from l2l0ops.io._joined import joined
from l2l0ops.io._notes import Notes
from l2l0ops.io._scan_axes import axes_from_labels
from l2l0ops.io._units import angle_unit_in

# Sizes at the sample. The camera's own pitch is left out: the optics magnify it.
_PIXEL = (
    "detector/actual_pixel_size_{}",
    "detector/{}_actual_pixel_size",
    "objective/resolution",
    "detection_system/objective/resolution",
)
_PROPAGATION = ("sample/detector_distance", "instrument/camera_motor_stack/setup/camera_distance")
_TILTS = [f"instrument/sample_motor_stack/setup/{name}" for name in ("pitch", "sample_pitch")]
_LEAST_TILT = 1.0  # In degrees. Smaller ones are how a stage is aligned.
# The frames, and the level that stands in for them.
_REFERENCES = {
    "flats": ("data_white", "flat_fields/flat_field_value"),
    "darks": ("data_dark", "dark_fields/dark_field_value"),
}
_SHIFTS = {
    "column_shift": ("exchange/data_shift_x", "process/acquisition/sample_image_shift_x"),
    "row_shift": ("exchange/data_shift_y", "process/acquisition/sample_image_shift_y"),
}


def scan(path: Path) -> ScanContents:
    """Read the frames, and what the record of the acquisition adds to them."""
    with h5py.File(path, "r") as file:
        data = follow(file, "exchange/data")
        if data is None:
            raise ContentError(
                "has no exchange/data, where Data Exchange keeps the projections; "
                "name the array, as in 'FILE::/path/to/it'"
            )
        frames = _frames(data)
        found = ScanContents(frames, paged=True, usual_angle_unit="degrees")
        count = data.shape[(frames.axes or ("angle",)).index("angle")] if data.ndim else 0
        for role in _REFERENCES:
            setattr(found, role, _reference(file, role, found.notes))
        if found.flats is None or not found.flats.stored.shape:
            _add_flats_around(file, count, found)
        if (theta := follow(file, "exchange/theta")) is not None and theta.size:
            found.angles = values(theta)
            found.angle_unit = angle_unit_in(units(theta))
        else:
            _add_planned_angles(file.get("process/acquisition/rotation"), count, found)
        _add_motion(file, count, found)
        instrument = file.get("measurement/instrument")
        for name, axis in (("cell_width", "x"), ("cell_height", "y")):
            places = tuple(place.format(axis) for place in _PIXEL)
            found.attrs[name] = length(instrument, places, found.notes)
        for name in _TILTS:
            if abs(tilt := number(file.get("measurement"), name) or 0) > _LEAST_TILT:
                found.notes.warn(f"the tilt measurement/{name} = {tilt:g}° is not used")
        found.attrs["energy"] = energy(instrument, "monochromator/energy", "source/energy_beam")
        found.attrs["propagation_distance"] = length(file.get("measurement"), _PROPAGATION, Notes())
    return found


def _frames(dataset: h5py.Dataset) -> Frames:
    stored = stored_array(dataset)
    labels = text(dataset.attrs.get("axes")).split(":")
    axes = axes_from_labels(labels) if len(labels) == dataset.ndim else None
    is_usable = axes and ("angle" in axes or not dataset.name.endswith("/data"))
    return Frames(stored, axes if is_usable else None)


def _reference(file: h5py.File, role: str, notes: Notes) -> Frames | None:
    name, level_name = _REFERENCES[role]
    dataset = follow(file, f"exchange/{name}")
    frames = _frames(dataset) if dataset is not None and dataset.size else None
    level = number(file.get("process/acquisition"), level_name)
    # A scan that took no such frames may still hold a blank one.
    if level and (frames is None or not np.any(dataset[(slice(0, 2),) * (dataset.ndim - 1)])):
        notes.add(f"the {role} are the stated level of {level:g}", role)
        return Frames(np.array(level, np.float32))
    return frames


def _add_flats_around(file: h5py.File, count: int, found: ScanContents) -> None:
    """Some beamlines keep the flats from before and after the scan apart."""
    runs = {
        time: follow(file, f"exchange/data_white_{end}")
        for time, end in ((-1, "pre"), (count, "post"))
    }
    stacks = {time: stored_array(run) for time, run in runs.items() if run is not None and run.size}
    if not stacks:
        return
    found.notes.withdraw("flats")
    found.flats = Frames(joined(list(stacks.values())))
    found.frame_numbers = np.arange(count)
    found.flat_numbers = np.repeat(list(stacks), [stack.shape[0] for stack in stacks.values()])


def _add_planned_angles(rotation: h5py.Group | None, count: int, found: ScanContents) -> None:
    start = number(rotation, "rotation_start", "start") or 0.0
    step = number(rotation, "rotation_step", "step")
    stop = number(rotation, "rotation_end", "rotation_stop", "end")
    planned = number(rotation, "num_angles") or count
    found.angle_unit = "degrees"
    if rotation is not None:
        stated = {angle_unit_in(units(each)) for each in rotation.values() if each is not None}
        found.angle_unit = "radians" if "radians" in stated else "degrees"
    if planned != count:
        found.why_no_angles = f"{planned:g} were planned, but it holds {count} views"
    elif step:
        found.angles = start + step * np.arange(count)
        found.notes.add("the angles are those planned, since there is no theta", "angles")
    elif stop is not None and stop != start:
        found.angles = np.linspace(start, stop, count)
        found.notes.add(f"the angles are the planned {start:g} to {stop:g}, both ends", "angles")
    else:
        found.angles = np.linspace(0, 180, count)
        found.angle_unit = "degrees"
        found.notes.warn("it has no angles, so they are Data Exchange's default, 0..180", "angles")


def _add_motion(file: h5py.File, count: int, found: ScanContents) -> None:
    for label, names in _SHIFTS.items():
        for name in names:
            shifts = numbers(file, name)
            if shifts.size > 1 and np.ptp(shifts):
                found.motion.setdefault(label, shifts)
    for axis in "xyz":
        name = f"process/acquisition/sample_position_{axis}"
        positions = numbers(file, name)
        if positions.size > 1 and np.ptp(positions) and not found.motion:
            found.notes.warn(f"the sample moves, but {name} is not used")
    acquisition = file.get("process/acquisition")
    if acquisition is None or "helical" not in text(acquisition.get("scan_type")).lower():
        return
    pitch = number(acquisition, "pixels_y_per_360_deg")
    if pitch and found.angles is not None and found.angles.size == count:
        turns = found.angles.ravel() / (2 * np.pi if found.angle_unit == "radians" else 360)
        found.motion.setdefault("row_shift", pitch * (turns - turns.mean()))
    elif pitch != 0 and "row_shift" not in found.motion:
        found.notes.warn(
            "the scan is helical, but gives no pixels_y_per_360_deg, so it is read as circular "
            "and its image will be wrong; add that, or give the scan a coordinate row_shift"
        )
