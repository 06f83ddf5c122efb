"""Settle, from the views, the labels of a scan whose sign or unit no source confirms."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from l2l0ops.io._contents import ScanContents
from l2l0ops.io._errors import ContentError

if TYPE_CHECKING:
    from l2l0ops.tomography.preprocessing.conventions import Doubt

#: What the keyword ``motion`` multiplies the recorded movements by.
MOTIONS = {"stated": 1.0, "reversed": -1.0, "none": 0.0}

# The keyword of `read_scan` that states a label outright. For the others it is ``motion``.
_OPTIONS = {"axis_roll": "roll", "axis_tilt": "tilt", "center_row": "center_row"}
_VERDICTS = {1.0: "confirm the sign of", -1.0: "reverse the sign of", 0.0: "show no effect of"}


def apply_options(found: ScanContents, options: Mapping[str, Any]) -> None:
    """Put the keywords of `read_scan` that were given in place of what the file says."""
    for label, option in _OPTIONS.items():
        if option in options:
            found.unconfirmed.pop(label, None)
            if label != option:
                found.attrs[label] = math.radians(options[option]) or None
    if "motion" in options:
        factor = MOTIONS[options["motion"]]
        found.motion = {label: factor * path for label, path in found.motion.items()}
        for label in found.motion:
            found.unconfirmed.pop(label, None)
        if found.helix and not (factor and math.isnan(found.helix[1])):
            found.unconfirmed.pop(found.helix[0], None)
            found.helix = (found.helix[0], factor and factor * found.helix[1])
    if "helix_pitch" in options:
        found.unconfirmed.pop(found.helix[0] if found.helix else "sample_axial", None)
        found.motion.pop("sample_axial", None)
        found.helix = ("sample_axial", options["helix_pitch"])


def confirm(found: ScanContents, scan: xr.Dataset) -> None:
    """Correct ``found`` by what ``scan``, made from it with all its rows, shows. Or refuse it."""
    labels = sorted(found.unconfirmed.keys() & {*scan.coords, *scan.attrs}, reverse=True)
    labels = [label for label in labels if label != "sample_along"]  # It barely shows.
    doubts = [_doubt(label, found, scan) for label in labels]
    doubts = [doubt for doubt in doubts if doubt.label != "center_row" or _shows(doubt, scan)]
    if not doubts:
        return
    from l2l0ops.tomography.preprocessing.conventions import decided_factors

    factors = decided_factors(scan, doubts)
    for doubt in doubts:
        label = doubt.label
        factor = factors[label]
        if factor is None and label == "center_row":  # Other readers agree with ours.
            found.notes.add("the views cannot confirm the row level with the source", label)
        elif factor is None:
            raise ContentError(_refusal(doubt))
        elif doubt.is_pitch:
            _set_pitch(found, factor)
        else:
            _scale(found, doubt, factor)


def _doubt(label: str, found: ScanContents, scan: xr.Dataset) -> "Doubt":
    from l2l0ops.tomography.preprocessing.conventions import Doubt

    origin = (scan.sizes["row"] - 1) / 2 if label == "center_row" else 0.0
    is_pitch = found.helix is not None and label == found.helix[0]
    return Doubt(label, found.unconfirmed[label], origin, is_pitch)


def _shows(row: "Doubt", scan: xr.Dataset) -> bool:
    """Whether the other reading of the source's row would move the field's rim by half a cell."""
    distance = scan.attrs.get("source_origin", math.inf) + scan.attrs.get("origin_detector", 0)
    tilt = 2 * abs(scan.center_row - row.origin) * scan.cell_width / distance
    return bool(tilt * scan.sizes["column"] / 2 > 0.5)


def _set_pitch(found: ScanContents, factor: float) -> None:
    assert found.helix is not None
    label, stated = found.helix
    pitch = factor if math.isnan(stated) else factor * stated
    found.helix = (label, pitch)
    source = "the views confirm" if abs(factor) == 1 else "the views give"
    unit = "mm" if label == "sample_axial" else "rows"
    found.notes.add(f"{source} a helix of {pitch:.6g} {unit} in each turn", "helix_pitch")


def _scale(found: ScanContents, doubt: "Doubt", factor: float) -> None:
    label = doubt.label
    if label in found.motion:
        found.motion[label] = factor * found.motion[label]
    else:
        found.attrs[label] = doubt.origin + factor * (found.attrs[label] - doubt.origin)
    verdict = _VERDICTS.get(factor, f"put a factor of {factor:.4g} on")
    found.notes.add(f"the views {verdict} {label}", _OPTIONS.get(label, "motion"))


def _refusal(doubt: "Doubt") -> str:
    if doubt.is_pitch:
        return "the scan is helical, but the views cannot tell how it climbs; pass --helix-pitch"
    fault = f"the views cannot tell which way its {doubt.label} counts"
    if doubt.label in _OPTIONS:
        return f"{fault}; pass --{_OPTIONS[doubt.label]} in degrees, with the sign that is right"
    return f"{fault}; pass --motion stated, reversed or none"
