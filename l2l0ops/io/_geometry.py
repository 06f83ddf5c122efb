"""A scan's geometry: from the scan's file, a TOML file and keywords, in rising priority."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from l2l0ops._validation import non_negative, one_of, positive, real_number
from l2l0ops.io._errors import ContentError, reading
from l2l0ops.io._notes import Notes
from l2l0ops.io._text import read_text

GEOMETRY_VERSION = 1

_CHECKS: dict[str, Any] = {
    "beam": lambda name, value: one_of(name, value, ("parallel", "fan", "cone")),
    "cell_width": positive,
    "cell_height": positive,
    "source_origin": positive,
    "origin_detector": non_negative,
    "center": real_number,
    "center_row": real_number,
}
GEOMETRY_KEYS = tuple(_CHECKS)
_DISTANCES = ("source_origin", "origin_detector")


def check_geometry(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the geometry among ``values``, checked, and without what is unknown."""
    known = {name: values[name] for name in GEOMETRY_KEYS if values.get(name) is not None}
    return {name: _CHECKS[name](name, value) for name, value in known.items()}


def read_geometry(path: Path) -> dict[str, Any]:
    """Return the geometry in a TOML file. A misspelt key is an error, not a default."""
    with reading(path):
        try:
            table = tomllib.loads(read_text(path).replace("\N{NO-BREAK SPACE}", " "))
        except tomllib.TOMLDecodeError as error:
            raise ContentError(
                f'is not valid TOML: {error}; write lines such as beam = "fan" or cell_width = 0.2'
            ) from None
        version = table.pop("version", GEOMETRY_VERSION)
        if version != GEOMETRY_VERSION:
            raise ContentError(
                f"has version = {version!r}, but this l2l0ops reads version = {GEOMETRY_VERSION}; "
                "upgrade it"
            )
        for name in table:
            if name not in GEOMETRY_KEYS:
                close = difflib.get_close_matches(name.lower(), GEOMETRY_KEYS, n=1, cutoff=0.82)
                hint = f"did you mean {close[0]}?" if close else f"use {', '.join(GEOMETRY_KEYS)}"
                raise ContentError(f"has the unknown key {name!r}; {hint}")
        if not table:
            raise ContentError(
                f"sets none of {', '.join(GEOMETRY_KEYS)}; add one, or drop --geometry"
            )
        if isinstance(table.get("beam"), str):
            table["beam"] = table["beam"].strip().lower()
        return _check_stored(table)


def settle_geometry(
    stored: Mapping[str, Any], given: Mapping[str, Any], *, rows: int, notes: Notes
) -> dict[str, Any]:
    """Lay the ``given`` geometry over the file's, and refuse one that is incomplete."""
    geometry = _check_stored({**stored, **given})
    if "cell_height" not in given and stored.get("cell_height") and stored.get("cell_width"):
        # Cells keep their proportions when the user corrects their width.
        geometry["cell_height"] *= geometry["cell_width"] / stored["cell_width"]
    distances_given = any(name in given for name in _DISTANCES)
    if distances_given and given.get("beam") == "parallel":
        raise ContentError(
            "a parallel beam takes no --source-origin or --origin-detector; drop them or --beam"
        )
    if distances_given and geometry.get("beam") == "parallel":
        del geometry["beam"]
    if "beam" not in geometry:
        diverges = distances_given or "source_origin" in geometry
        geometry["beam"] = ("cone" if rows > 1 else "fan") if diverges else "parallel"
        reason = "the source's distance is " + ("known" if diverges else "not given")
        notes.add(f"the beam is taken as {geometry['beam']}, since {reason}", "beam")
    if geometry["beam"] == "parallel":
        return {name: value for name, value in geometry.items() if name not in _DISTANCES}
    if missing := [name for name in ("cell_width", *_DISTANCES) if name not in geometry]:
        flags = " and ".join("--" + name.replace("_", "-") for name in missing)
        raise ContentError(
            f"a {geometry['beam']} beam also needs {flags}, in mm; or pass --beam parallel"
        )
    return geometry


def for_rows(geometry: dict[str, Any], chosen: range, *, rows: int) -> dict[str, Any]:
    """Return the geometry of the ``chosen`` rows of a detector that has ``rows``."""
    geometry = dict(geometry)
    if len(chosen) == rows:
        return geometry
    step = chosen.step if len(chosen) > 1 else 1
    if geometry["beam"] == "cone" or "center_row" in geometry:
        geometry["center_row"] = (geometry.get("center_row", (rows - 1) / 2) - chosen.start) / step
    if step > 1 and (height := geometry.get("cell_height", geometry.get("cell_width"))):
        geometry["cell_height"] = height * step
    return geometry


def _check_stored(values: Mapping[str, Any]) -> dict[str, Any]:
    try:
        return check_geometry(values)
    except (TypeError, ValueError) as error:
        raise ContentError(str(error)) from None
