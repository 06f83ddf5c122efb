"""What the description of an ImageJ file says about its pixels, as ImageJ reads it back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from l2l0ops.io._calibrated import calibrated
from l2l0ops.io._lazy import Stored
from l2l0ops.io._notes import Notes
from l2l0ops.io._units import millimetres_in, seconds_in

#: The description's fields, and the binary ones such as Info and LUTs, as tifffile gives them.
Description = Mapping[str, Any]

_MOST_COMPOSITE_CHANNELS = 8  # ImageJ overlays no more, so more planes than this are slices.
_TIFFFILE_VERSION = "1.11a"  # What tifffile signs its files with.
_POLYNOMIALS = range(4)  # The calibration functions from a straight line to a quartic.
_NO_FUNCTION = 20


def is_mislabelled_stack(description: Description, planes: int) -> bool:
    """Spot a stack saved by tifffile's defaults, which call its first axis channels."""
    if description.get("ImageJ") != _TIFFFILE_VERSION or {"LUTs", "Ranges"} & description.keys():
        return False
    if description.get("mode") not in ("composite", "color"):
        return True
    return "Info" not in description and planes > _MOST_COMPOSITE_CHANNELS


def steps(description: Description, in_plane: Mapping[str, float]) -> dict[str, float]:
    """Return the steps in mm and seconds. ``in_plane`` has y and x in the file's own unit."""
    lengths = {**in_plane, "z": abs(float(description.get("spacing", 1)))}
    found = {
        dim: length * (millimetres_in(description.get(f"{dim}unit", description.get("unit"))) or 0)
        for dim, length in lengths.items()
    }
    second = seconds_in(description.get("tunit", "s")) or 0
    found["time"] = float(description.get("finterval", 0)) * second
    return {dim: step for dim, step in found.items() if 0 < step < np.inf}


def with_calibration(stored: Stored, description: Description, notes: Notes) -> Stored:
    """Apply the function that turns grey levels into values. Signed data are stored with one."""
    function = description.get("cf", _NO_FUNCTION)
    if function == _NO_FUNCTION or stored.dtype.kind == "f":
        return stored
    coefficients = [float(description[f"c{n}"]) for n in range(5) if f"c{n}" in description]
    if function not in _POLYNOMIALS or len(coefficients) < function + 2:
        notes.warn(
            f"ImageJ's calibration function {function} is not applied, so the values are grey "
            "levels; to apply it, convert the image to 32-bit in ImageJ"
        )
        return stored
    polynomial = np.polynomial.Polynomial(coefficients[: function + 2])
    if stored.dtype.name == "int16":  # ImageJ holds these as unsigned, and calibrates that.
        polynomial = polynomial(np.polynomial.Polynomial([2**15, 1]))
    return calibrated(stored, tuple(polynomial.coef))
