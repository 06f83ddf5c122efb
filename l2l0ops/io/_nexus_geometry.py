"""What a NeXus entry says of the beam and the detector."""

from __future__ import annotations

import numpy as np

from l2l0ops.io._contents import ScanContents
from l2l0ops.io._h5py import h5py
from l2l0ops.io._hdf5 import energy, groups, length, number, numbers, text, units
from l2l0ops.io._nexus_motion import add_motion, of_projections
from l2l0ops.io._notes import Notes
from l2l0ops.io._units import millimetres_in

# A synchrotron's source is so far away that its rays diverge by less than this.
_LEAST_DIVERGENCE = 1e-3


def add_geometry(entry: h5py.Group, detector: h5py.Group, scan: ScanContents) -> None:
    """Add to ``scan``, whose frames are already sorted."""
    sample = next(groups(entry, "NXsample"), None)
    _add_beam(entry, sample, detector, scan)
    _add_center(detector, scan)
    add_motion(entry, sample, detector, scan)
    beams = ("instrument/beam/incident_energy", "beam/incident_energy")
    scan.attrs["energy"] = energy(entry, *beams, "instrument/monochromator/energy")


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
        distances = of_projections(numbers(detector, "distance"), scan)
        if np.ptp(distances) > 1e-3 * np.abs(distances).max():
            scan.needs["origin_detector"] = "the detector's distance varies between the views"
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
