"""The flags that say how to read a scan, shared by every command that takes one."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr


def _slice(text: str) -> slice:
    """Parse ``START:STOP:STEP`` as Python does, or a single index."""
    try:
        parts = [int(part) if part.strip() else None for part in text.split(":")]
    except ValueError:
        parts = []
    if len(parts) == 1 and parts[0] is not None:
        return slice(parts[0], parts[0] + 1 or None)
    if len(parts) == 2 or (len(parts) == 3 and (parts[2] is None or parts[2] > 0)):
        return slice(*parts)
    raise argparse.ArgumentTypeError(
        f"expected an index, or a slice with a positive step such as 10:20 or ::6; got {text!r}"
    )


def _length(meaning: str) -> dict[str, Any]:
    return {"type": float, "metavar": "MM", "help": meaning}


def _angle(meaning: str) -> dict[str, Any]:
    return {"type": float, "metavar": "DEGREES", "help": meaning}


# Each is the keyword of read_scan with the same name.
_OPTIONS: dict[str, dict[str, Any]] = {
    "views": {"type": _slice, "metavar": "SLICE", "help": "use only these views, e.g. ::6"},
    "rows": {"type": _slice, "metavar": "SLICE", "help": "use only these rows, e.g. 100:110"},
    "angles": {
        "metavar": "RANGE|FILE",
        "help": "the angles of all the views: a text file, 0:180 (end left out), 0..360 (both "
        "ends) or 0:180:0.5 (with a step), or names for those in the file names; "
        "write a negative start as --angles=-90:90",
    },
    "angle_unit": {"choices": ("degrees", "radians"), "help": "the unit of the angles"},
    "axes": {"metavar": "ORDER", "help": "the order of the stored axes, e.g. row,angle,column"},
    "quantity": {
        "choices": ("counts", "transmission", "line_integrals"),
        "help": "what the values are; line integrals are minus the logarithm of transmission",
    },
    "flats": {"metavar": "FILE", "help": "open-beam frames: a file, folder or quoted pattern"},
    "darks": {"metavar": "FILE", "help": "frames taken without the beam, likewise"},
    "geometry": {"metavar": "TOML", "help": "a file that sets any of --beam to --center-row"},
    "beam": {"choices": ("parallel", "fan", "cone"), "help": "the shape of the beam"},
    "cell_width": _length("the pitch of the detector's columns"),
    "cell_height": _length("the pitch of its rows, if that differs"),
    "source_origin": _length("the distance from the source to the rotation axis"),
    "origin_detector": _length("the distance from the rotation axis to the detector"),
    "center": {
        "type": float,
        "metavar": "COLUMN",
        "help": "where the rotation axis projects, from 0; the middle is (n-1)/2",
    },
    "center_row": {"type": float, "metavar": "ROW", "help": "the row level with a cone's source"},
    "motion": {
        "choices": ("stated", "reversed", "none"),
        "help": "how to take the movements that the file records; by default the views decide",
    },
    "helix_pitch": _length("how far the sample moves towards higher rows in each turn"),
    "roll": _angle("the axis's lean towards higher columns, as the rows rise"),
    "tilt": _angle("the axis's lean towards the source, as the rows rise"),
}


def add_scan_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that select part of a scan, or supply what its file does not say."""
    group = parser.add_argument_group("reading a scan")
    for name, settings in _OPTIONS.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)


def scan_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return the flags that were given, as keywords for `read_scan` or `open_scan`."""
    return {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}


def scan_inputs(args: argparse.Namespace) -> list[str]:
    """Return everything that the scan is read from, for `check_writable`."""
    names = (args.scan, args.angles, args.flats, args.darks, args.geometry)
    return [name for name in names if name is not None]


def scan_from_options(args: argparse.Namespace) -> "xr.Dataset":
    """Read the scan that the command's positional argument ``scan`` names."""
    from l2l0ops.io import read_scan

    return read_scan(args.scan, **scan_keywords(args))
