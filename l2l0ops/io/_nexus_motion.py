"""The movements of the sample and the lean of its axis, as a NeXus entry records them.

NeXus has x to the left, y up and z along the beam. Before version 2, the ESRF's files had z up
and x along the beam. Frames are seen from the source, with the top row first.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._contents import IF_NO_EFFECT, IF_NOT_MM, SIGNS, ScanContents
from l2l0ops.io._h5py import h5py
from l2l0ops.io._hdf5 import groups, number, numbers, text, units
from l2l0ops.io._units import angle_unit_in, millimetres_in
from l2l0ops.io._view_labels import about_its_middle

LEAST_TILT = 1.0  # In degrees. Smaller ones are how a stage is aligned.

_DOUBT = SIGNS + IF_NO_EFFECT
# The label of a translation along each direction, and its sign.
_TRANSLATIONS = {
    "left": ("sample_across", -1),
    "up": ("sample_axial", -1),
    "beam": ("sample_along", 1),
}
# Likewise for a rotation of the stage about it.
_LEANS = {"left": ("axis_tilt", 1), "beam": ("axis_roll", -1)}
_MIRRORED_BY_HALF_TURN = {"left": {"row"}, "up": {"column"}, "beam": {"column", "row"}}


def add_motion(
    entry: h5py.Group, sample: h5py.Group | None, detector: h5py.Group, scan: ScanContents
) -> None:
    """Add to ``scan``, whose frames are already sorted."""
    is_old = text(entry.attrs.get("version")).startswith(("0.", "1."))
    is_esrf = is_old and "NeXus_Coordinate_System" not in entry.attrs
    directions = ("beam", "left", "up") if is_esrf else ("left", "up", "beam")
    _add_detector_turns(detector, directions, scan)
    if sample is None:
        return
    for axis, direction in zip("xyz", directions, strict=True):
        if f"{axis}_translation" in sample:
            _add_translation(sample, f"{axis}_translation", direction, 1, scan)
    _add_other_motors(sample, directions, scan)


def of_projections(each: NDArray[np.float64], scan: ScanContents) -> NDArray[np.float64]:
    """Return the values for the projections, if there is one for each frame."""
    frames = scan.projections
    return each[frames.indices] if each.size == frames.stored.shape[0] else each


def _transformations(
    parent: h5py.Group, kind: str, directions: tuple[str, ...]
) -> Iterator[tuple[h5py.Group, str, str, float]]:
    """Yield each one's group and name, the nearest direction, and its sign along that."""
    # The ESRF's library spells the class with an underscore.
    for group in (*groups(parent, "NXtransformations"), *groups(parent, "NX_transformations")):
        for name, step in group.items():
            if step is None or text(step.attrs.get("transformation_type")) != kind:
                continue
            vector = np.ravel(step.attrs.get("vector", 0)).astype(float)
            if vector.size == 3:
                nearest = int(np.abs(vector).argmax())
                yield group, name, directions[nearest], float(np.sign(vector[nearest]))


def _degrees(group: h5py.Group, name: str, scan: ScanContents) -> NDArray[np.float64]:
    angles = of_projections(numbers(group, name), scan)
    return np.rad2deg(angles) if angle_unit_in(units(group[name])) == "radians" else angles


def _add_detector_turns(
    detector: h5py.Group, directions: tuple[str, ...], scan: ScanContents
) -> None:
    mirrored: set[str] = set()
    for group, name, direction, sign in _transformations(detector, "rotation", directions):
        degrees = _degrees(group, name, scan)
        if not degrees.size or not np.isfinite(degrees).all():
            continue
        half_turns = round(float(np.median(degrees)) / 180)
        rest = float(np.median(degrees)) - 180 * half_turns
        if half_turns % 2:
            mirrored ^= _MIRRORED_BY_HALF_TURN[direction]
        if direction == "beam" and abs(rest) > 1e-6:
            scan.lean("axis_roll", math.radians(sign * rest), f"{group.name}/{name}", _DOUBT)
        elif abs(rest) > LEAST_TILT:
            scan.needs["tilt"] = f"{group.name}/{name} turns the detector {rest:g}° from the beam"
    stated = {dim for dim, a in (("column", "x"), ("row", "y")) if number(detector, f"{a}_flipped")}
    scan.mirrored = tuple(sorted(mirrored or stated))


def _add_translation(
    group: h5py.Group, name: str, direction: str, sense: float, scan: ScanContents
) -> None:
    label, sign = _TRANSLATIONS[direction]
    positions = of_projections(numbers(group, name), scan)
    finite = positions[np.isfinite(positions)]
    if not finite.size or not np.ptp(finite):
        return
    # Only the movement counts, unless zero lies on the way and so may be where the axis is.
    if not (finite.min() <= 0 <= finite.max() and label == "sample_across"):
        positions = about_its_middle(positions)
    if not (scale := millimetres_in(units(group[name]))):
        scan.unconfirmed[label] = _DOUBT + IF_NOT_MM
    scan.motion[label] = scan.motion.get(label, 0) + sense * sign * (scale or 1) * positions


def _add_other_motors(sample: h5py.Group, directions: tuple[str, ...], scan: ScanContents) -> None:
    """A motor may carry the rotation stage or ride on it, so the views must confirm each."""
    if not scan.motion:
        for group, name, direction, sign in _transformations(sample, "translation", directions):
            _add_translation(group, name, direction, sign, scan)
        scan.unconfirmed = dict.fromkeys(scan.motion, _DOUBT) | scan.unconfirmed
    for group, name, direction, sense in _transformations(sample, "rotation", directions):
        degrees = _degrees(group, name, scan)
        if direction in _LEANS and degrees.size and np.ptp(degrees) < LEAST_TILT:
            label, sign = _LEANS[direction]
            lean = (degrees[0] + 90) % 180 - 90
            if LEAST_TILT < abs(lean) < 90 - LEAST_TILT:
                scan.lean(label, math.radians(sense * sign * lean), f"{group.name}/{name}", _DOUBT)
