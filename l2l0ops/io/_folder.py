"""Folders and patterns of files, with one frame in each."""

import collections
import dataclasses
import glob
import itertools
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from l2l0ops.io import _edf, _fits, _mrc, _picture, _raw, _tiff, _tilt_series
from l2l0ops.io._angles import read_angles
from l2l0ops.io._compressed import suffix_of
from l2l0ops.io._contents import SCAN_DIMS, Frames, ImageContents, ScanContents
from l2l0ops.io._errors import ContentError, HoldsScanError, reading
from l2l0ops.io._file_stack import FrameReader, stack_files
from l2l0ops.io._joined import joined
from l2l0ops.io._lazy import Stored
from l2l0ops.io._names import as_planes, as_views, natural_key, words

TIFF_SUFFIXES = (".tif", ".tiff")


@dataclasses.dataclass(frozen=True)
class _Kind:
    """A format of frames. ``image`` is given the lengths of the axes that the files make."""

    name: str
    suffixes: tuple[str, ...]
    frames: FrameReader
    scan: Callable[[Path], ScanContents]
    image: Callable[[Path, dict[str, int]], ImageContents]


# Of several kinds in one folder, the first is the data, and the others are previews or results.
_KINDS = (
    _Kind("TIFF", TIFF_SUFFIXES, _tiff.frames, _tiff.scan, _tiff.slice_of),
    _Kind("EDF", _edf.SUFFIXES, _edf.frames, _edf.scan, lambda file, _: _edf.image(file)),
    _Kind("FITS", _fits.SUFFIXES, _fits.frames, _fits.scan, lambda file, _: _fits.image(file)),
    _Kind("MRC", _mrc.SUFFIXES, _mrc.frames, _tilt_series.scan, lambda file, _: _mrc.image(file)),
    *(
        _Kind(name, (suffix,), _picture.frames, _picture.scan, lambda file, _: _picture.image(file))
        for name, suffix in (("JPEG 2000", ".jp2"), ("BMP", ".bmp"), ("PNG", ".png"))
    ),
)
_ROLES = {
    "flats": re.compile(r"(pre|post)?(flat|white|bright)(field)?s?|refs?|ff|ob|open(beam)?|io"),
    "darks": re.compile(r"(pre|post)?dark(field|current|end)?s?|df|dc|di"),
}
_ANGLE_FILE = re.compile(r"(angles?|theta)\.(txt|csv|npy)|.*\.(raw)?tlt", re.IGNORECASE)


def matches(pattern: Path) -> list[Path]:
    """Return the files that a wildcard pattern matches."""
    if pattern.parent.is_dir():  # Brackets in the folder's own name are not wildcards.
        pattern = Path(glob.escape(str(pattern.parent))) / pattern.name
    files = map(Path, glob.glob(str(pattern)))  # noqa: PTH207
    return [file for file in files if not file.name.startswith(".") and not file.is_dir()]


def frame_kind(path: Path) -> str | None:
    """Return the format of the frames in a folder or a pattern, if it has any."""
    kind = _kind_of(_files(path))
    return kind.name if kind else None


def frame_files(path: Path) -> list[Path]:
    """Return the files of a folder or a pattern that would be read as its frames."""
    files = _files(path)
    kind = _kind_of(files)
    suffixes = kind.suffixes if kind else _raw.SUFFIXES
    return [file for file in files if suffix_of(file) in suffixes]


def stack(files: list[Path]) -> Stored:
    """Stack files of one format."""
    kind = _kind_of(files)
    assert kind is not None
    return stack_files(files, kind.frames)


def scan(path: Path, part: str | None = None) -> ScanContents:
    """Read projections, with the flats, darks and angles that lie beside them."""
    kind, roles = _series(path, part)
    files = _one_series(path, roles)
    series = as_views(files.pop("projections"))
    projections = series.files
    with reading(projections[0]):
        contents = kind.scan(projections[0])
    if len(projections) > 1:
        contents = ScanContents(
            Frames(stack_files(projections, kind.frames)),
            paged=True,
            gap=series.gap,
            name_fields=series.fields,
            spacing=contents.spacing,
            attrs={name: contents.attrs.get(name) for name in ("cell_width", "cell_height")},
        )
    for role, group in {"projections": projections, **files}.items():
        names = group[0].name + (f" to {group[-1].name}" if len(group) > 1 else "")
        option = None if role == "projections" else role
        contents.notes.add(f"the {role} are {names} ({len(group)} files)", option)
    for role, group in files.items():
        setattr(contents, role, _frames(kind, group))
    try:
        _add_angles(path, kind, projections, contents)
    except ValueError as error:
        contents.why_no_angles = str(error)
    if kind.name == "EDF" and len(projections) > 1:
        _add_scan_info(projections, contents)
    return contents


def reference_frames(path: Path, role: str, part: str | None = None) -> Frames:
    """Return the files named as flats or darks, or else all that have no other role."""
    kind, roles = _series(path, part)
    groups = roles.get(role) or roles.get("projections")
    if not groups:
        raise ContentError(f"holds no {role}; name them with a quoted pattern")
    return _frames(kind, [file for group in groups for file in group])


def image(path: Path, part: str | None = None) -> ImageContents:
    """Read the files as the planes of a volume."""
    kind, roles = _series(path, part)
    files = _one_series(path, roles)
    slices = files.pop("projections")
    if files or _angle_files(path):
        raise HoldsScanError
    series, sizes = as_planes(slices)
    with reading(series.files[0]):
        first = kind.image(series.files[0], sizes)
    notes = first.notes
    if series.gap:
        notes.add(series.gap)
    if list(sizes) != ["z"]:
        notes.add(f"the numbers in names such as {slices[0].name} count {', '.join(sizes)}")
    stored = stack_files(series.files, kind.frames, tuple(sizes.values()))
    # One slice's own record may not describe the others.
    attrs = first.attrs if series.files[0].name.startswith("slice_") else {}
    return ImageContents(stored, (*sizes, "y", "x"), first.coords, attrs, notes)


def _add_angles(path: Path, kind: _Kind, files: list[Path], contents: ScanContents) -> None:
    lists = _angle_files(path)
    if len(lists) > 1:
        contents.why_no_angles = f"{lists[0].name} and {lists[1].name} could both list them"
    elif lists:
        angles = read_angles(lists[0])
        contents.angles = angles.values
        contents.angle_unit = "degrees" if lists[0].suffix.lower().endswith("tlt") else angles.unit
    elif kind.name == "EDF" and _edf.angle(files[0]) is not None:
        recorded = []
        for file in files:
            with reading(file):
                recorded.append(_edf.angle(file))
        contents.angles = np.array(recorded, float)
        contents.angle_unit = "degrees"
        contents.notes.add("the angles are the rotation motor's, in each header", "angles")


def _add_scan_info(files: list[Path], contents: ScanContents) -> None:
    """The ESRF's ``.info`` counts the projections. Frames for alignment may follow them."""
    info = _edf.scan_info(files[0].parent)
    if size := info.number("PixelSize", 0):  # At the sample, in micrometres.
        contents.attrs |= {"cell_width": size / 1000, "cell_height": None}
    contents.attrs["energy"] = info.number("Energy", 0) or None
    count = int(info.number("TOMO_N", 0))
    if not 0 < count <= len(files) or contents.gap:
        return
    if contents.angles is None and "ScanRange" in info:
        contents.angles = info.number("ScanRange") / count * np.arange(len(files))
        contents.angle_unit = "degrees"
        contents.notes.add("the angles are those planned, in the .info file", "angles")
    if contents.angles is not None and contents.angles.size == len(files) > count:
        contents.angles = contents.angles[:count]
        contents.projections = Frames(contents.projections.stored, SCAN_DIMS, np.arange(count))
        contents.has_spare_frames = True
        contents.name_fields = []
        contents.notes.add(f"the frames after the first TOMO_N = {count} are left out", "angles")


def _angle_files(folder: Path) -> list[Path]:
    return sorted(file for file in folder.glob("[!.]*") if _ANGLE_FILE.fullmatch(file.name))


def _frames(kind: _Kind, files: list[Path]) -> Frames:
    if len(files) > 1:
        # Each series may have its own type, as a mean has beside the frames that it was made of.
        runs = itertools.groupby(files, lambda file: words(file.stem))
        return Frames(joined([stack_files(list(run), kind.frames) for _, run in runs]), SCAN_DIMS)
    with reading(files[0]):
        return Frames(kind.frames(files[0]))


def _files(path: Path) -> list[Path]:
    return [*path.glob("[!.]*"), *path.glob("[!.]*/[!.]*")] if path.is_dir() else matches(path)


def _kind_of(files: list[Path]) -> _Kind | None:
    suffixes = {suffix_of(file) for file in files}
    return next((kind for kind in _KINDS if suffixes.intersection(kind.suffixes)), None)


def _raw_kind(path: Path, part: str, files: list[Path]) -> _Kind:
    layout = _raw.parse_layout(path, part)
    suffixes = _raw.SUFFIXES if path.is_dir() else tuple({suffix_of(file) for file in files})
    return _Kind(
        "raw",
        suffixes,
        layout.frames,
        lambda file: _raw.scan(file, part),
        lambda file, _: _raw.image(file, part),
    )


def _series(path: Path, part: str | None) -> tuple[_Kind, dict[str, list[list[Path]]]]:
    """Group the files into series, whose names differ only in numbers, and those by role."""
    files = _files(path)
    kind = _kind_of(files) if part is None else _raw_kind(path, part, files)
    frames = [file for file in files if kind and suffix_of(file) in kind.suffixes]
    if kind is None or not frames:
        names = ", ".join(sorted(file.name for file in files)[:4])
        advice = f"name one of its files ({names})" if files else "check the folder's name"
        raise ContentError(f"holds no TIFF files, nor other frames that we know; {advice}")
    series = collections.defaultdict(list)
    for file in sorted(frames, key=natural_key):
        name = file.relative_to(path).with_suffix("").as_posix() if path.is_dir() else file.stem
        series[words(name)].append(file)
    # A word in every name is the sample's, even if it is "white" or "dark".
    shared = collections.Counter(next(iter(series)))
    for key in series:
        shared &= collections.Counter(key)
    roles = collections.defaultdict(list)
    for key, group in series.items():
        own = collections.Counter(key) - shared
        named = [role for role, usual in _ROLES.items() if any(map(usual.fullmatch, own))]
        roles[named[-1] if named else "projections"].append(group)
    return kind, dict(roles)


def _one_series(path: Path, roles: dict[str, list[list[Path]]]) -> dict[str, list[Path]]:
    """Return the one series of projections, and all the flats and darks."""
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
        raise ContentError("holds frames in several subfolders; name one of them")
    roles["projections"] = groups
    return {role: [file for group in roles[role] for file in group] for role in roles}
