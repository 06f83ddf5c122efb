"""The defects of a scan that are mended before its geometry is known, and the record of all."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import Misfit
from l2l0ops._validation import real_number
from l2l0ops.tomography.preprocessing import air, tilt, unusable

Values = NDArray[np.float32]
OpenBeam = Literal["auto", "flats"] | float | slice

_SMALL_ROLL = math.radians(1)
_NO_LOGARITHM = Misfit(
    "The object reads lower than the air around it, so the data look like transmission or counts, "
    "and not line integrals",
    "take minus their logarithm, or say what they are with quantity= in read_scan or --quantity",
)


@dataclass(frozen=True)
class Mending:
    """Which defects to look for.

    Attributes
    ----------
    open_beam
        As in `reconstruct`, but a number is always a line integral.
    tilt
        Whether to look for a tilted axis. ``align`` covers the views' own movements.
    is_first_version
        Do only what version 0.1.0 did, for a run that it began.
    """

    open_beam: OpenBeam = "auto"
    rings: bool = True
    align: bool = True
    tilt: bool = True
    is_first_version: bool = False


@dataclass
class Repairs:
    """What was found and done. The curves are means over the rows, for the report.

    Attributes
    ----------
    air, shifts
        For each view, what air read, and how many columns the view had moved.
    stripes
        The offset that was taken from each column.
    """

    notes: list[str] = field(default_factory=list)
    misfits: list[Misfit] = field(default_factory=list)
    air: NDArray[np.float64] | None = None
    shifts: NDArray[np.float64] | None = None
    stripes: NDArray[np.float64] | None = None


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count} {noun}{'s' * bool(count != 1)}"


def checked_open_beam(value: object) -> OpenBeam:
    if isinstance(value, slice):
        return value
    if not isinstance(value, str):
        return real_number("open_beam", value)
    if value == "auto":
        return "auto"
    if value == "flats":
        return "flats"
    raise ValueError(
        f"open_beam must be 'auto', 'flats', what air reads, or a slice of columns; got {value!r}"
    )


def mask_unusable(values: Values, repairs: Repairs, *, is_moving: bool = False) -> None:
    """Set to NaN what says nothing of the object, in (channel, row, view, column) ``values``."""
    views = np.zeros(values.shape[2], bool)
    columns = np.zeros(values.shape[3], bool)
    cells = 0
    for stack in values.swapaxes(1, 2):
        is_stuck = unusable.stuck_cells(stack)
        stack[:, is_stuck] = np.nan
        is_shaded = unusable.shaded_columns(stack)
        stack[:, :, is_shaded] = np.nan
        is_false = unusable.false_views(stack, may_be_empty=is_moving)
        stack[is_false] = np.nan
        views |= is_false
        columns |= is_shaded
        cells += int(is_stuck.sum())
    if views.any():
        repairs.notes.append(f"masked {counted(views.sum(), 'view')} with no beam or no object")
    if cells:
        repairs.notes.append(f"masked {counted(cells, 'cell')} with no response, as in a gap")
    if columns.any():
        repairs.notes.append(f"masked {counted(columns.sum(), 'column')} in the shadow of a slit")


def level_air(values: Values, open_beam: OpenBeam, repairs: Repairs) -> None:
    """Subtract what air reads in each view, in place."""
    if isinstance(open_beam, float):
        values -= open_beam
        repairs.air = np.full(values.shape[2], open_beam)
    elif isinstance(open_beam, slice):
        is_air = _air_columns(open_beam, values)
        levels = [[air.air_in_columns(row, is_air) for row in rows] for rows in values]
        values -= np.array(levels, np.float32)[..., None]
        repairs.air = np.mean(levels, axis=(0, 1))
    elif all(map(air.lacks_logarithm, values)):
        repairs.misfits.append(_NO_LOGARITHM)
    elif open_beam == "auto":
        repairs.air = np.mean([air.subtract_air(rows) for rows in values], axis=0)
    if repairs.air is None or not repairs.air.any():
        repairs.air = None
        return
    low = f"{repairs.air.min():.3g}"
    high = f"{repairs.air.max():.3g}"
    reading = low if low == high else f"from {low} to {high}"
    repairs.notes.append(f"air read {reading}, which was subtracted from each view")


def straighten(
    values: Values,
    weights: Values | None,
    angles: NDArray[np.float64],
    attrs: dict[str, float],
    repairs: Repairs,
) -> None:
    """Find the tilt of the axis, and undo it in place."""
    _, rows, views, columns = values.shape
    if rows < 3:
        return

    _level_views(values, weights, repairs)

    def read(part: slice) -> Values:
        return np.asarray(values[:, part].mean(axis=0).swapaxes(0, 1))

    shadow = np.nan_to_num(values[:, :, :: max(1, views // 16)]).std(axis=3).mean(axis=(0, 2))
    found = tilt.find_tilt(
        tilt.Panel(read, shadow, columns, angles, source_distance(attrs), cell_aspect(attrs))
    )
    if found is None:
        return
    _turn(values, weights, attrs, found)
    repairs.notes.append(tilt_note(found.slope, attrs))


def undo_stated_roll(values: Values, weights: Values | None, attrs: dict[str, float]) -> bool:
    """Turn the views by a small ``axis_roll``, since upright views project much faster."""
    roll = real_number("axis_roll", attrs.get("axis_roll", 0))
    if not roll or (abs(roll) > _SMALL_ROLL and values.shape[1] > 1):
        return False
    aspect = cell_aspect(attrs)
    lean = tilt.Tilt(math.tan(roll) / aspect, math.sin(roll) * math.cos(roll) * aspect)
    _turn(values, weights, attrs, lean)
    return True


def _turn(
    values: Values, weights: Values | None, attrs: dict[str, float], found: tilt.Tilt
) -> None:
    rows = values.shape[1]
    heights = np.arange(rows) - attrs.get("center_row", (rows - 1) / 2)
    for stack in values.swapaxes(1, 2):
        stack[...] = tilt.straightened(stack, heights, found)
    for stack in () if weights is None else weights.swapaxes(1, 2):
        stack[...] = np.nan_to_num(tilt.straightened(stack, heights, found)).clip(0)


def _level_views(values: Values, weights: Values | None, repairs: Repairs) -> None:
    lifts = tilt.find_lifts(values[0].swapaxes(0, 1))
    if lifts is None:
        return
    for stack in values.swapaxes(1, 3):
        stack[...] = tilt.shifted_lines(stack, lifts)
    for stack in () if weights is None else weights.swapaxes(1, 3):
        stack[...] = tilt.shifted_lines(stack, lifts).clip(0)
    repairs.notes.append(f"the views had moved by {lifts.std():.2g} rows, and were aligned")


def source_distance(attrs: dict[str, float]) -> float | None:
    """From the source to the detector in cells, or None for a parallel beam."""
    lengths = {"cell_width", "source_origin", "origin_detector"}
    if str(attrs.get("beam", "parallel")) == "parallel" or not lengths <= attrs.keys():
        return None
    return (attrs["source_origin"] + attrs["origin_detector"]) / attrs["cell_width"]


def tilt_note(slope: float, attrs: dict[str, float]) -> str:
    degrees = math.degrees(math.atan(slope * cell_aspect(attrs)))
    return f"the axis leans by {degrees:.3g} degrees on the detector, and the views were turned"


def cell_aspect(attrs: dict[str, float]) -> float:
    width = attrs.get("cell_width", 1.0)
    return width / attrs.get("cell_height", width)


def _air_columns(columns: slice, values: Values) -> NDArray[np.bool_]:
    is_air = np.zeros(values.shape[3], bool)
    is_air[columns] = True
    if np.isnan(values[..., is_air]).all():
        raise ValueError(
            f"open_beam must pick some usable columns of the {len(is_air)}, got {columns}"
        )
    return is_air
