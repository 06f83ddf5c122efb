"""Data Exchange, the layout of the Advanced Photon Source and TomoPy."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from l2l0ops.io._contents import IF_NO_EFFECT, IF_NOT_MM, SIGNS, Frames, ScanContents
from l2l0ops.io._corrected import Exposed
from l2l0ops.io._errors import ContentError
from l2l0ops.io._h5py import h5py
from l2l0ops.io._hdf5 import (
    calibrated_array,
    energy,
    follow,
    length,
    number,
    numbers,
    text,
    units,
    values,
)
from l2l0ops.io._joined import joined
from l2l0ops.io._nexus_motion import LEAST_TILT
from l2l0ops.io._notes import Notes
from l2l0ops.io._scan_axes import axes_from_labels
from l2l0ops.io._units import angle_unit_in, millimetres_in
from l2l0ops.io._view_labels import about_its_middle

# Sizes at the sample. The camera's own pitch is left out: the optics magnify it.
_PIXEL = (
    "detector/actual_pixel_size_{}",
    "detector/{}_actual_pixel_size",
    "objective/resolution",
    "detection_system/objective/resolution",
)
_PROPAGATION = ("sample/detector_distance", "instrument/camera_motor_stack/setup/camera_distance")
_TILTS = [f"instrument/sample_motor_stack/setup/{name}" for name in ("pitch", "sample_pitch")]
# The frames, and the level that stands in for them.
_REFERENCES = {
    "flats": ("data_white", "flat_fields/flat_field_value"),
    "darks": ("data_dark", "dark_fields/dark_field_value"),
}
_DETECTOR = "measurement/instrument/detector"
_FLAT_SETTINGS = "process/acquisition/flat_fields"
_FLAT_EXPOSURES = (
    f"{_FLAT_SETTINGS}/flat_exposure_time",
    f"{_DETECTOR}/exposure_time_flat",
    f"{_DETECTOR}/brightfield_exposure_time",
)
_POSITIONS = {"x": "sample_across", "y": "sample_axial", "z": "sample_along"}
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
        _scale_flats(file, found)
        if (theta := follow(file, "exchange/theta")) is not None and theta.size:
            found.angles = values(theta)
            found.angle_unit = angle_unit_in(units(theta))
        else:
            _add_planned_angles(file.get("process/acquisition/rotation"), count, found)
        _add_motion(file, found)
        instrument = file.get("measurement/instrument")
        for name, axis in (("cell_width", "x"), ("cell_height", "y")):
            places = tuple(place.format(axis) for place in _PIXEL)
            found.attrs[name] = length(instrument, places, found.notes)
        for name in _TILTS:
            if abs(tilt := number(file.get("measurement"), name) or 0) > LEAST_TILT:
                found.lean(
                    "axis_tilt", math.radians(tilt), f"measurement/{name}", SIGNS + IF_NO_EFFECT
                )
                break
        found.attrs["energy"] = energy(instrument, "monochromator/energy", "source/energy_beam")
        found.attrs["propagation_distance"] = length(file.get("measurement"), _PROPAGATION, Notes())
    return found


def _frames(dataset: h5py.Dataset) -> Frames:
    stored = calibrated_array(dataset)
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
    stacks = {
        time: calibrated_array(run) for time, run in runs.items() if run is not None and run.size
    }
    if not stacks:
        return
    found.notes.withdraw("flats")
    found.flats = Frames(joined(list(stacks.values())))
    found.frame_numbers = np.arange(count)
    found.flat_numbers = np.repeat(list(stacks), [stack.shape[0] for stack in stacks.values()])


def _scale_flats(file: h5py.File, found: ScanContents) -> None:
    """TomoScan can expose the flats for a time of their own, and says if it did."""
    modes = (text(file.get(f"{at}/different_flat_exposure")) for at in (_FLAT_SETTINGS, _DETECTOR))
    own = number(file, *_FLAT_EXPOSURES)
    usual = number(file, f"{_DETECTOR}/exposure_time")
    flats = found.flats
    if "different" not in map(str.lower, modes) or not (own and usual and flats):
        return
    if len(flats.stored.shape) != 3 or (flats.axes or ("angle",))[0] != "angle":
        return
    darks = found.darks.stored if found.darks else None
    dark_count = darks.shape[0] if darks is not None and darks.shape else 0
    gains = np.full(flats.stored.shape[0], usual / own)
    flats.stored = Exposed(flats.stored, gains, darks, np.arange(dark_count))
    found.notes.add(f"the flats are scaled by {usual / own:.4g}, for their exposure", "flats")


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


def _add_motion(file: h5py.File, found: ScanContents) -> None:
    for label, names in _SHIFTS.items():
        for name in names:
            shifts = numbers(file, name)
            if shifts.size > 1 and np.ptp(shifts):
                found.motion.setdefault(label, shifts)
    for axis, label in {} if found.motion else _POSITIONS.items():
        name = f"process/acquisition/sample_position_{axis}"
        positions = numbers(file, name)
        if positions.size > 1 and np.ptp(positions):
            scale = millimetres_in(units(file[name])) or 1
            found.motion[label] = scale * about_its_middle(positions)
            found.unconfirmed[label] = SIGNS + IF_NO_EFFECT + IF_NOT_MM
    is_helical = "helical" in text(file.get("process/acquisition/scan_type")).lower()
    if is_helical and not found.motion.keys() & {"row_shift", "sample_axial"}:
        pitch = number(file, "process/acquisition/pixels_y_per_360_deg")
        if pitch != 0:
            found.set_helix(pitch or math.nan, "row_shift")
