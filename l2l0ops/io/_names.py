"""What the numbers in the names of a series of files mean: order, angle, slice or channel."""

import dataclasses
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._errors import ContentError

_NUMBER = re.compile(r"(\d+(?:[.,p]\d+)?)")
_ANGLE_WORD = re.compile(r"ang(le)?|tilt|theta|omega|rot(ation)?|deg(rees?)?")
_IMAGE_WORDS = {
    "time": re.compile(r"t|tp|time(point)?"),
    "z": re.compile(r"z|slice|plane|section"),
    "channel": re.compile(r"c|ch|chan(nel)?|w|wave(length)?"),
}
_MOST_CHANNELS = 16  # More files than this named c1, c2, ... are slices.
_PATTERN_ADVICE = "choose one series with a quoted pattern such as 'folder/a_01_*.tif'"


@dataclasses.dataclass(frozen=True)
class Field:
    """A number that differs from name to name, with the texts before and after it."""

    values: NDArray[np.float64]
    before: str
    after: str

    @property
    def word(self) -> str:
        """The last word before the number."""
        return ["", *re.findall(r"[a-z]+", self.before)][-1]

    @property
    def is_distinct(self) -> bool:
        return np.unique(self.values).size == self.values.size

    @property
    def is_whole(self) -> bool:
        return bool(np.all(self.values == np.round(self.values)))

    @property
    def is_counter(self) -> bool:
        """Whether it counts the files in steps of one, perhaps with a few lost."""
        if not (self.is_distinct and self.is_whole and self.values.min() >= 0):
            return False
        return bool(np.median(np.diff(np.sort(self.values))) == 1)

    @property
    def is_called_angle(self) -> bool:
        if re.match(r"[ _]?(°|deg)", self.after):
            return True
        # In tilt_001, the word may as well name the series.
        return bool(_ANGLE_WORD.fullmatch(self.word)) and not self.is_counter


@dataclasses.dataclass(frozen=True)
class Series:
    """Files in their order, and the numbers that differ in their names, in the same order."""

    files: list[Path]
    fields: list[Field]
    #: Where the numbering jumps, if it does.
    gap: str | None = None

    def sorted_by(self, keys: Sequence[Field]) -> "Series":
        order = np.lexsort([key.values for key in reversed(keys)])
        fields = [dataclasses.replace(field, values=field.values[order]) for field in self.fields]
        return Series([self.files[index] for index in order], fields)


def words(name: str) -> tuple[str, ...]:
    """Return the words of a name, which the files of a series share."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return tuple(re.findall(r"[^\W\d_]+", _NUMBER.sub(" ", spaced)))


def natural_key(path: Path) -> tuple[list[str | float], str]:
    """Order names as people do, with frame 2 before frame 10."""
    # A hyphen is a minus sign only after another separator, as in tilt_-30.5.tif.
    name = f"{path.parent.name}/{path.stem}".lower()
    parts = re.split(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)", name)
    return [float(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def as_views(files: list[Path]) -> Series:
    """Put the files in the order in which they were taken."""
    series = _parse(files)
    for field in series.fields:
        if _IMAGE_WORDS["channel"].fullmatch(field.word) and not field.is_distinct:
            raise ContentError(
                f"its names count channels, as in {files[0].name}; {_PATTERN_ADVICE}"
            )
    return _in_line(series)


def as_planes(files: list[Path]) -> tuple[Series, dict[str, int]]:
    """Arrange the files by time, slice and channel. Return the length of each, in that order."""
    series = _parse(files)
    dims = [_image_dim(field) for field in series.fields]
    counts = [np.unique(field.values).size for field in series.fields]
    if len(dims) == 1 and dims[0]:
        return _in_line(series), {dims[0]: len(files)}
    # A number that is new in every file only counts them, if other numbers place them.
    placing = [n for n, field in enumerate(series.fields) if not field.is_distinct]
    is_grid = len(placing) > 1 and math.prod(counts[n] for n in placing) == len(files)
    if not (is_grid or any(dims[n] for n in placing)):
        return _in_line(series), {"z": len(files)}
    keys = {dims[n] or "z": series.fields[n] for n in placing}
    if len(keys) < len(placing):
        raise ContentError(
            f"cannot tell which number in {files[0].name} counts the slices, and which the "
            f"channels or times; mark them with z, c and t, or {_PATTERN_ADVICE}"
        )
    keys = {dim: keys[dim] for dim in _IMAGE_WORDS if dim in keys}
    sizes = {dim: np.unique(field.values).size for dim, field in keys.items()}
    places = set(zip(*(field.values for field in keys.values()), strict=True))
    if not len(places) == len(files) == math.prod(sizes.values()):
        counted = " x ".join(f"{size} ({dim})" for dim, size in sizes.items())
        raise ContentError(
            f"its names count {counted}, but there are {len(files)} files; restore those that "
            f"are missing, or {_PATTERN_ADVICE}"
        )
    ordered = series.sorted_by(list(keys.values()))
    steps = np.diff(np.unique(keys["z"].values)) if "z" in keys else np.zeros(0)
    if steps.size and steps.max() >= 1.75 * np.median(steps):
        ordered = dataclasses.replace(ordered, gap="the numbering of the slices jumps")
    return ordered, sizes


def _image_dim(field: Field) -> str | None:
    dim = next((dim for dim, usual in _IMAGE_WORDS.items() if usual.fullmatch(field.word)), None)
    is_many = np.unique(field.values).size > _MOST_CHANNELS
    return None if len(field.word) == 1 and dim == "channel" and is_many else dim


def _in_line(series: Series) -> Series:
    """Order by the number that counts the files, or else by all numbers from the left."""
    if not series.fields:
        return dataclasses.replace(series, gap=_odd_name(series.files))
    distinct = [field for field in series.fields if field.is_distinct]
    plain = [field for field in distinct if not field.is_called_angle]
    keys = [field for field in plain if field.is_counter]
    keys = keys or [field for field in plain if field.is_whole and field.values.min() >= 0]
    keys = keys or distinct
    # A clock's seconds may tell a few files apart too, but start again with the next minute.
    first = series.fields[0]
    is_clock = first.is_whole and np.unique(first.values).size == 2 < len(series.files)
    if is_clock and keys and keys[0].is_whole and np.ptp(keys[0].values) >= len(series.files):
        keys = []
    if len({tuple(np.argsort(key.values)) for key in keys}) > 1:
        raise ContentError(
            f"the numbers in names such as {series.files[0].name} give two different orders; "
            "rename the files so that one number counts them, or mark an angle with 'deg'"
        )
    ordered = series.sorted_by(keys[:1] or series.fields)
    return dataclasses.replace(ordered, gap=_gap(ordered))


def _parse(files: list[Path]) -> Series:
    files = sorted(files, key=natural_key)
    pieces = [_NUMBER.split(file.stem.lower().replace("−", "-")) for file in files]
    if len({len(row) for row in pieces}) > 1:
        return Series(files, [])
    columns = list(zip(*pieces, strict=True))
    fields = [
        Field(_values(columns[n - 1], columns[n]), columns[n - 1][0], columns[n + 1][0])
        for n in range(1, len(columns), 2)
    ]
    return Series(files, [field for field in fields if np.ptp(field.values)])


def _values(leads: Sequence[str], numbers: Sequence[str]) -> NDArray[np.float64]:
    """Return the numbers at one place in the names. ``leads`` are the texts before them."""
    halves = [re.split("[.,p]", number) for number in numbers]
    if len({half[0] for half in halves}) == 1 and all(len(half) == 2 for half in halves):
        fractions = np.array([half[1] for half in halves], float)
        if Field(fractions, "", "").is_counter:  # As in run3.1 to run3.12.
            return fractions
    values = np.array([".".join(half) for half in halves], float)
    # A hyphen that every name has is a separator, unless it follows another one.
    is_sign = len(set(leads)) > 1
    separator = min(leads, key=len).removesuffix("+") if is_sign else None
    if is_sign and separator and separator.endswith("-") and f"{separator[:-1]}+" in leads:
        separator = separator[:-1]
    negative = [
        lead.endswith("-")
        and (lead != separator if is_sign else lead[-2:-1] in ("_", " ", "=", "["))
        for lead in leads
    ]
    return np.where(negative, -values, values)


def _odd_name(files: list[Path]) -> str | None:
    """Point out a name with a number more or less than the last, such as "proj_7 (1).tif"."""
    return _jump(files, np.diff([len(_NUMBER.findall(file.stem)) for file in files]) != 0)


def _gap(series: Series) -> str | None:
    """Describe the first jump in the files' numbering, unless some number counts evenly."""
    if len(series.files) < 3:
        return None
    steps = np.diff([field.values for field in series.fields])
    usual = np.median(steps, axis=1, keepdims=True)
    return _jump(series.files, min(np.abs(steps - usual) >= 0.75 * usual, key=np.sum))


def _jump(files: list[Path], jumps: NDArray[np.bool_]) -> str | None:
    if not jumps.any():
        return None
    first = int(np.argmax(jumps))
    return f"the numbering jumps from {files[first].name} to {files[first + 1].name}"
