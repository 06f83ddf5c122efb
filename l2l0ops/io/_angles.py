"""Angles from a range, a file or an array, and their unit."""

import dataclasses
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._validation import float_array
from l2l0ops.io._angle_table import parse_angle_table
from l2l0ops.io._errors import ContentError, as_path, reading
from l2l0ops.io._lazy import LONGEST_AXIS
from l2l0ops.io._notes import Notes
from l2l0ops.io._text import read_text
from l2l0ops.io._units import angle_unit_in

ANGLE_UNITS = ("degrees", "radians")

_NUMBER = r"\s*([-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_RANGE = re.compile(rf"{_NUMBER}(?:\.\.{_NUMBER}|:{_NUMBER}(?::{_NUMBER})?)(°|[a-z]*)\s*")
_TURN = 2 * math.pi
_GOLDEN_STEPS = np.array([math.pi * (math.sqrt(5) - 1) / 2, math.pi * (3 - math.sqrt(5))])


@dataclasses.dataclass(frozen=True)
class AngleList:
    """One angle for each view."""

    values: NDArray[np.float64]
    unit: str | None

    @property
    def counts(self) -> tuple[int, ...]:
        """The numbers of views that these angles fit."""
        return (self.values.size,)

    def spread(self, count: int, notes: Notes) -> NDArray[np.float64]:
        """Return the angles of ``count`` views."""
        return self.values


@dataclasses.dataclass(frozen=True)
class AngleRange:
    """Evenly spaced angles."""

    start: float
    stop: float
    step: float | None
    includes_stop: bool
    unit: str | None

    @property
    def counts(self) -> tuple[int, ...]:
        """The numbers of views that these angles fit; empty if they fit any."""
        if self.step is None:
            return ()
        steps = (self.stop - self.start) / self.step
        # With the step known, a view at the stop changes none of the other angles.
        if math.isclose(steps, round(steps), rel_tol=1e-6):
            return (round(steps), round(steps) + 1)
        return (math.ceil(steps),)

    def spread(self, count: int, notes: Notes) -> NDArray[np.float64]:
        """Return the angles of ``count`` views."""
        if self.step is not None:
            return self.start + self.step * np.arange(count, dtype=np.float64)
        if not self.includes_stop:
            short = f"the {count} views stop one step short of {self.stop:g}"
            notes.add(f"{short}, which {self.start:g}..{self.stop:g} would include", "angles")
        return np.linspace(self.start, self.stop, count, endpoint=self.includes_stop)


class FromNames:
    """The angles are the numbers in the names of the files."""


def parse_angles(angles: Any) -> AngleList | AngleRange | FromNames:
    """Return the argument ``angles``: a range, the name of a file, the values, or "names"."""
    if not isinstance(angles, str | os.PathLike):
        unit = angle_unit_in(getattr(angles, "attrs", {}).get("units"))
        values = float_array("angles", angles)
        if values.ndim != 1:
            raise ValueError(f"angles must have one axis, got shape {values.shape}")
        return AngleList(values.astype(np.float64), unit)
    if match := _RANGE.fullmatch(os.fspath(angles)):
        return _parse_range(match)
    path = as_path("angles", angles)
    if angles == "names" and not path.is_file():
        return FromNames()
    if not path.exists():
        raise FileNotFoundError(
            f"angles must be a file or a range such as 0:180, 0..360 or 0:180:0.5; got '{angles}'"
        )
    return read_angles(path)


def read_angles(path: Path) -> AngleList:
    """Return the angles in a text, CSV or npy file."""
    with reading(path):
        if path.suffix.lower() == ".npy":
            return stored_angles(np.load(path, mmap_mode="r"), None)
        return stored_angles(*parse_angle_table(read_text(path)))


def stored_angles(values: NDArray[Any], unit: str | None) -> AngleList:
    """Return the angles that a file holds as a vector, a row or a column."""
    if values.dtype.kind not in "iuf" or not values.size or values.squeeze().ndim > 1:
        raise ContentError(
            f"the angles must be a list of numbers, got {values.dtype} of shape {values.shape}; "
            "give --angles a range or a list"
        )
    return AngleList(np.array(values, dtype=np.float64).ravel(), unit)


def to_radians(
    angles: NDArray[Any], unit: str | None, notes: Notes, usual: str | None = None
) -> NDArray[np.float64]:
    """Convert from ``unit``. Without one, the span of the angles must leave no doubt."""
    finite = angles[np.isfinite(angles)]
    if not finite.size:
        raise ContentError("none of the angles is a finite number; pass --angles")
    span = float(np.ptp(finite))
    extent = f"they run from {finite.min():g} to {finite.max():g}"
    if span == 0 and finite.size > 1:
        raise ContentError(f"all {finite.size} angles equal {finite[0]:g}; pass --angles")
    likely = _likely_unit(finite)
    if unit is None and likely is None and usual:
        unit = usual
        notes.add(f"the angles are taken as {unit}, the format's default", "angle_unit")
    elif unit is None:
        if likely is None:
            raise ContentError(
                f"the angles have no unit, and {extent}, which could be either; "
                "pass --angle-unit degrees or --angle-unit radians"
            )
        unit = likely
        notes.add(f"the angles are taken as {unit}, since {extent}", "angle_unit")
    elif likely not in (None, unit):
        effect = f"{span / _TURN:.0f} turns" if unit == "radians" else f"only {span:.3g}°"
        doubt = f"the angles are said to be {unit}, but then span {effect}; are they {likely}?"
        notes.warn(doubt, "angle_unit")
    return np.deg2rad(angles) if unit == "degrees" else angles


def _likely_unit(angles: NDArray[Any]) -> str | None:
    span = np.ptp(angles)
    if span <= 1.05 * _TURN:
        # Nobody scans over six degrees, or in whole radians.
        fractional = np.any(angles != np.round(angles))
        return "radians" if fractional and span > 0.25 and abs(angles).max() < 2.1 * _TURN else None
    # Only golden-angle scans, and those of several turns, go far in radians.
    step = np.median(np.abs(np.diff(angles)))
    if span <= 2.1 * _TURN or np.isclose(step, _GOLDEN_STEPS, rtol=1e-5).any():
        return None
    half_turns = np.array([span, span + step]) / math.pi
    in_half_turns = np.isclose(half_turns, np.round(half_turns), rtol=1e-6, atol=0).any()
    return None if in_half_turns and span < 100 else "degrees"


def _parse_range(match: re.Match[str]) -> AngleRange:
    start, last, stop, step = (None if part is None else float(part) for part in match.groups()[:4])
    unit = angle_unit_in(match[5])
    end = stop if last is None else last
    assert start is not None
    assert end is not None
    if match[5] and unit is None:
        raise ValueError(f"angles must end in deg, rad or a number, got {match.string!r}")
    if start == end or not math.isfinite(end - start):
        raise ValueError(f"angles must have two different, finite ends, got {match.string!r}")
    if step is not None and not (step and 1 < (end - start) / step <= LONGEST_AXIS):
        raise ValueError(
            f"angles {match.string!r} is START:STOP:STEP, and its step must lead from start to "
            "stop; to spread the views evenly, leave it out"
        )
    return AngleRange(start, end, step, last is not None, unit)
