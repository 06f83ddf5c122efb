"""What a NeXus entry says of the beam, the detector and the movements of the sample."""

import h5py
import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._contents import ScanContents
from l2l0ops.io._hdf5 import energy, groups, length, number, numbers, text, units
from l2l0ops.io._notes import Notes
from l2l0ops.io._units import angle_unit_in, millimetres_in

# Each translation's label and sign. Frames are seen from the source, with the top row first.
_MCSTAS = {"x": ("sample_across", -1), "y": ("sample_axial", -1), "z": ("sample_along", 1)}
_ESRF = {"y": ("sample_across", -1), "z": ("sample_axial", -1), "x": ("sample_along", 1)}
# A synchrotron's source is so far away that its rays diverge by less than this.
_LEAST_DIVERGENCE = 1e-3
_LEAST_TILT = 1.0  # In degrees. Smaller ones are how a stage is aligned.
_USUAL_CELL = 0.01  # In mm, to tell a movement from jitter where the file gives no size.


def add_geometry(entry: h5py.Group, detector: h5py.Group, scan: ScanContents) -> None:
    """Add to ``scan``, whose frames are already sorted."""
    sample = next(groups(entry, "NXsample"), None)
    is_esrf = _has_esrf_axes(entry)
    _add_beam(entry, sample, detector, scan)
    _add_center(detector, scan)
    _add_flips(detector, scan, is_esrf=is_esrf)
    if sample is not None:
        _add_translations(sample, scan, _ESRF if is_esrf else _MCSTAS)
        _name_other_motors(sample, scan)
    _name_what_is_left(detector, scan)
    beams = ("instrument/beam/incident_energy", "beam/incident_energy")
    scan.attrs["energy"] = energy(entry, *beams, "instrument/monochromator/energy")


def _has_esrf_axes(entry: h5py.Group) -> bool:
    """Before version 2, the ESRF's files had z up and x along the beam."""
    is_old = text(entry.attrs.get("version")).startswith(("0.", "1."))
    return is_old and "NeXus_Coordinate_System" not in entry.attrs


def _add_beam(
    entry: h5py.Group, sample: h5py.Group | None, detector: h5py.Group, scan: ScanContents
) -> None:
    notes = scan.notes
    source = length(entry, ("instrument/source/distance",), notes)
    behind = length(detector, ("distance",), notes)
    # The detector's pixel may be the bare camera's, before any optics. The sample's is the voxel.
    voxel = [length(sample, (f"{axis}_pixel_size",), notes) for axis in "xy"]
    pixel = [length(detector, (f"{axis}_pixel_size",), notes) for axis in "xy"]
    magnification = (source + behind) / source if source and behind else 1.0
    cell = [size and size * magnification for size in voxel] if voxel[0] else pixel
    half_width = scan.projections.stored.shape[-1] * (cell[0] or 0) / 2
    if source and behind and half_width > _LEAST_DIVERGENCE * (source + behind):
        scan.attrs |= {"source_origin": source, "origin_detector": behind}
    else:
        cell = voxel if voxel[0] else pixel
        if source:
            scan.attrs["beam"] = "parallel"
            notes.add(f"the beam is taken as parallel, with the source {source:g} mm away", "beam")
    scan.attrs |= {"cell_width": cell[0], "cell_height": cell[1]}
    effective = behind and behind / magnification
    scan.attrs["propagation_distance"] = (
        length(sample, ("propagation_distance",), Notes()) or effective
    )


def _add_center(detector: h5py.Group, scan: ScanContents) -> None:
    rows, columns = scan.projections.stored.shape[-2:]
    if position := number(detector, "x_rotation_axis_pixel_position"):
        # It is defined from the first column, but the ESRF's own programs count from the middle.
        center = position if position > 0 else (columns - 1) / 2 + position
        if 0 <= center < columns:
            scan.attrs |= {"center": center, "center_from": "x_rotation_axis_pixel_position"}
    if number(detector, "half_acquisition") or text(detector.get("field_of_view")) == "Half":
        scan.notes.add("it is a half acquisition, whose whole field needs --grid whole")
    if "source_origin" in scan.attrs and (height := number(detector, "beam_center_y")):
        scale = millimetres_in(units(detector["beam_center_y"]))
        pitch = length(detector, ("y_pixel_size", "x_pixel_size"), Notes())
        row = height * scale / pitch if scale and pitch else height
        scan.attrs["center_row"] = row
        scan.notes.add(f"the source is level with row {row:g} of {rows}", "center_row")


def _add_flips(detector: h5py.Group, scan: ScanContents, *, is_esrf: bool) -> None:
    """Half turns about the vertical mirror the columns, and about the horizontal, the rows."""
    about_beam = {"column", "row"}
    half_turns = [about_beam, {"row"}, {"column"}] if is_esrf else [{"row"}, {"column"}, about_beam]
    mirrored: set[str] = set()
    # The ESRF's library spells the class with an underscore.
    for group in (*groups(detector, "NXtransformations"), *groups(detector, "NX_transformations")):
        for name, step in group.items():
            if step is None or text(step.attrs.get("transformation_type")) != "rotation":
                continue
            angles = numbers(group, name)
            degrees = np.rad2deg(angles) if angle_unit_in(units(step)) == "radians" else angles
            vector = np.abs(np.ravel(step.attrs.get("vector", 0)).astype(float))
            if np.allclose(degrees % 360, 180) and degrees.size and sorted(vector) == [0, 0, 1]:
                mirrored ^= half_turns[int(vector.argmax())]
            elif np.any(degrees % 360):
                scan.notes.warn(f"the detector's rotation {step.name} is not used")
    stated = {dim for dim, a in (("column", "x"), ("row", "y")) if number(detector, f"{a}_flipped")}
    scan.mirrored = tuple(sorted(mirrored or stated))


def _add_translations(
    sample: h5py.Group, scan: ScanContents, axes: dict[str, tuple[str, int]]
) -> None:
    for axis, (label, sign) in axes.items():
        name = f"{axis}_translation"
        positions = _of_projections(numbers(sample, name), scan)
        if positions.size < 2 or not np.isfinite(positions).any():
            continue
        if np.nanmin(positions) == np.nanmax(positions):
            continue
        if not (scale := millimetres_in(units(sample[name]))):
            scan.notes.warn(f"{name} varies, but is not used: it has no unit of length")
            continue
        # Only the movement counts, unless zero lies on the way and so may be where the axis is.
        low = np.nanmin(positions)
        high = np.nanmax(positions)
        origin = 0 if low <= 0 <= high and label == "sample_across" else (low + high) / 2
        scan.motion[label] = sign * scale * (positions - origin)


def _name_other_motors(sample: h5py.Group, scan: ScanContents) -> None:
    """Warn of a chain of transformations that tilts the axis, or moves the sample."""
    for group in groups(sample, "NXtransformations"):
        for name, step in group.items():
            path = _of_projections(numbers(group, name), scan)
            if not path.size or not np.isfinite(path).all():
                continue
            kind = text(step.attrs.get("transformation_type"))
            vector = np.abs(np.ravel(step.attrs.get("vector", 0)).astype(float))
            degrees = np.rad2deg(path) if angle_unit_in(units(step)) == "radians" else path
            is_level = vector.size == 3 and vector[1] < 0.5 * vector.max()
            is_tilt = kind == "rotation" and is_level and np.ptp(degrees) < _LEAST_TILT
            if is_tilt and abs((degrees[0] + 45) % 90 - 45) > _LEAST_TILT:
                scan.notes.warn(f"the tilt {step.name} = {degrees[0]:g}° is not used")
            travel = np.ptp(path) * (millimetres_in(units(step)) or 0)
            if not scan.motion and travel > (scan.attrs["cell_width"] or _USUAL_CELL):
                scan.notes.warn(f"the movement {step.name}, {travel:g} mm, is not used")


def _of_projections(each: NDArray[np.float64], scan: ScanContents) -> NDArray[np.float64]:
    frames = scan.projections
    return each[frames.indices] if each.size == frames.stored.shape[0] else each


def _name_what_is_left(detector: h5py.Group, scan: ScanContents) -> None:
    if masked := np.count_nonzero(numbers(detector, "pixel_mask")):
        scan.notes.warn(f"pixel_mask, which marks {masked} cells, is not used")
    distances = _of_projections(numbers(detector, "distance"), scan)
    if "source_origin" in scan.attrs and np.ptp(distances) > 1e-3 * np.abs(distances).max():
        scan.notes.warn("the detector's distance varies, but only its median is used")
    times = numbers(detector, "count_time")
    if times.size == scan.projections.stored.shape[0] and scan.flats is not None:
        used = np.r_[times[scan.projections.indices], times[scan.flats.indices]]
        if used.min() > 0 and used.max() > 1.02 * used.min():
            scan.notes.warn(
                f"count_time runs from {used.min():g} to {used.max():g}, but the frames are "
                "not scaled by it; air beside the object is levelled in each view instead"
            )
