"""Folders of TIFF files, with one frame in each."""

import collections
import glob
import re
from pathlib import Path
from typing import Any

from l2l0ops.io import _tiff
from l2l0ops.io._angles import read_angles
from l2l0ops.io._contents import SCAN_DIMS, Frames, ImageContents, ScanContents
from l2l0ops.io._errors import ContentError, HoldsScanError, reading
from l2l0ops.io._file_stack import stack_files
from l2l0ops.io._lazy import Stored
from l2l0ops.io._names import as_planes, as_views, natural_key, words

TIFF_SUFFIXES = (".tif", ".tiff")

_ROLES = {
    "flats": re.compile(r"(pre|post)?(flat|white|bright)(field)?s?|refs?|ff|ob|open(beam)?|io"),
    "darks": re.compile(r"(pre|post)?dark(field|current)?s?|df|dc|di"),
}
_ANGLE_FILE = re.compile(r"(angles?|theta)\.(txt|csv|npy)", re.IGNORECASE)


def matches(pattern: Path) -> list[Path]:
    """Return the TIFF files that a wildcard pattern matches."""
    if pattern.parent.is_dir():  # Brackets in the folder's own name are not wildcards.
        pattern = Path(glob.escape(str(pattern.parent))) / pattern.name
    return [Path(name) for name in glob.glob(str(pattern)) if _is_frame(Path(name))]  # noqa: PTH207


def scan(path: Path) -> ScanContents:
    """Read projections, with the flats, darks and angles that lie beside them."""
    files = _sort_by_role(path)
    series = as_views(files.pop("projections"))
    projections = series.files
    if len(projections) == 1:
        contents = _first_frame(projections[0], _tiff.scan)
    else:
        contents = ScanContents(Frames(_stack(projections)), paged=True, gap=series.gap)
        contents.name_fields = series.fields
        contents.spacing = _first_frame(projections[0], _tiff.scan).spacing
    for role, group in {"projections": projections, **files}.items():
        names = group[0].name + (f" to {group[-1].name}" if len(group) > 1 else "")
        contents.notes.append(f"the {role} are {names} ({len(group)} files)")
    for role, group in files.items():
        setattr(contents, role, _frames(group))
    if len(lists := _angle_files(path)) == 1:
        try:
            angles = read_angles(lists[0])
        except ValueError as error:
            contents.why_no_angles = str(error)
        else:
            contents.angles, contents.angle_unit = angles.values, angles.unit
    return contents


def reference_frames(path: Path, role: str) -> Frames:
    """Return the files named as flats or darks, or else all that have no other role."""
    roles = _series(path)
    groups = roles.get(role) or roles.get("projections")
    if not groups:
        raise ContentError(f"holds no {role}")
    return _frames([file for group in groups for file in group])


def image(path: Path) -> ImageContents:
    """Read the files as the slices of a volume."""
    files = _sort_by_role(path)
    slices = files.pop("projections")
    if files or _angle_files(path):
        raise HoldsScanError
    coords = _first_frame(slices[0], _tiff.image).coords
    series, sizes = as_planes(slices)
    notes = [series.gap] if series.gap else []
    if list(sizes) != ["z"]:
        notes.append(f"the numbers in names such as {slices[0].name} count {', '.join(sizes)}")
    stored = _stack(series.files, tuple(sizes.values()))
    return ImageContents(stored, (*sizes, "y", "x"), coords, notes=notes)


def _angle_files(folder: Path) -> list[Path]:
    return [file for file in folder.glob("*") if _ANGLE_FILE.fullmatch(file.name)]


def _first_frame(file: Path, reader: Any) -> Any:
    with reading(file):
        return reader(file)


def _frames(files: list[Path]) -> Frames:
    if len(files) == 1:
        return _first_frame(files[0], _tiff.scan).projections
    return Frames(_stack(files), SCAN_DIMS)


def _stack(files: list[Path], leading: tuple[int, ...] | None = None) -> Stored:
    return stack_files(files, _tiff.frames, leading)


def _is_frame(file: Path) -> bool:
    return file.suffix.lower() in TIFF_SUFFIXES and not file.name.startswith(".")


def _series(path: Path) -> dict[str, list[list[Path]]]:
    """Group the files into series, whose names differ only in numbers, and those by role."""
    files = [*path.iterdir(), *path.glob("[!.]*/*")] if path.is_dir() else matches(path)
    series = collections.defaultdict(list)
    for file in sorted(filter(_is_frame, files), key=natural_key):
        name = file.relative_to(path).with_suffix("").as_posix() if path.is_dir() else file.stem
        series[words(name)].append(file)
    if not series:
        raise ContentError("holds no TIFF files")
    # A word in every name is the sample's, even if it is "white" or "dark".
    shared = collections.Counter(next(iter(series)))
    for key in series:
        shared &= collections.Counter(key)
    roles = collections.defaultdict(list)
    for key, group in series.items():
        own = collections.Counter(key) - shared
        named = [role for role, usual in _ROLES.items() if any(map(usual.fullmatch, own))]
        roles[named[-1] if named else "projections"].append(group)
    return dict(roles)


def _sort_by_role(path: Path) -> dict[str, list[Path]]:
    """Return the one series of projections, and all the flats and darks."""
    roles = _series(path)
    groups = roles.get("projections", [])
    # Subfolders of results do not compete with the projections at the top.
    groups = [group for group in groups if group[0].parent == path] or groups
    if len(groups) != 1:
        found = [group for role in roles.values() for group in role]
        names = ", ".join(f"{group[0].name} ({len(group)} files)" for group in found[:6])
        raise ContentError(
            f"cannot tell which series holds the projections: {names}; name it with a quoted "
            "pattern such as 'folder/proj_*.tif', and pass --flats and --darks likewise"
        )
    if len({file.parent for file in groups[0]}) > 1:
        raise ContentError("holds TIFF files in several subfolders; name one of them")
    roles["projections"] = groups
    return {role: [file for group in roles[role] for file in group] for role in roles}
