"""Find the angles in a text or CSV file, as people and spreadsheets save it."""

import collections
import csv
import re
import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._errors import ContentError
from l2l0ops.io._units import angle_unit_in

_NUMBER = re.compile(
    r"'?([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?) ?(°|deg(?:rees?)?|rad(?:ians?)?|:)?",
    re.IGNORECASE,
)
_MISSING = re.compile(r"[-+]?(nan|inf(inity)?)|#?n/?a|null|none", re.IGNORECASE)
_ANGLE_NAME = re.compile(r"angle|theta|θ|omega|rot|winkel|[aá]ngulo|angolo", re.IGNORECASE)
_OTHER_NAME = re.compile(r"(time|exposure)\w*\s*([(\[]\w+[)\]])?$", re.IGNORECASE)
_SPREADSHEET_ERROR = r"#(N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"(?!{_SPREADSHEET_ERROR})(#|%|//)\s*")
_SPOILT_NUMBER = re.compile(rf"\W*\d+([.,]\d+)?\W*|{_SPREADSHEET_ERROR}")
# A whole cell in quotes, which may hold line breaks. An inch mark does not start one.
_QUOTED_CELL = re.compile(r'(?<![^,;\t\n])"(?:[^"]|"")*+"(?![^,;\t\n])')
_SUMMARY = re.compile(r"(total|sum|mean|average)\W*", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_angle_table(text: str) -> tuple[NDArray[np.float64], str | None]:
    """Return the angles in ``text``, and their unit if the heading or the values give one."""
    lines = _lines(text)
    count = _nikon_count(lines)
    content = {number: line for number, line in lines.items() if not _COMMENT.match(line)}
    delimiter = _delimiter(content)
    rows = [_Row(number, _split(line, delimiter)) for number, line in content.items()]
    rows = _data_rows([row for row in rows if any(row.cells)])
    above = [
        _COMMENT.sub("", line, count=1) if _COMMENT.match(line) else line
        for number, line in lines.items()
        if number < rows[0].line
    ]
    if len(rows) == 1:
        line, cells = rows[0]
        above += [] if _is_value(cells[0]) else [cells.pop(0)]
        rows = [_Row(line, [cell]) for cell in cells]
    column, heading = _angle_column(rows, [_split(line, delimiter) for line in above])
    angles = np.array([_value(row, column) for row in rows])
    if count == len(rows) - 1:  # The last row is where the stage stopped, and has no frame.
        angles = angles[:count]
    suffixes = {angle_unit_in(row.cells[column]) for row in rows} - {None}
    if len(suffixes) > 1:
        raise ContentError("mixes degrees and radians; use one unit")
    # A title may give the unit, unless the word could belong to another column.
    titles = " ".join(
        line
        for line in above
        if len(_split(line, delimiter or ",")) == 1
        and (_ANGLE_NAME.search(line) or "unit" in line.lower())
    )
    return angles, next(iter(suffixes), None) or angle_unit_in(heading) or angle_unit_in(titles)


def _nikon_count(lines: dict[int, str]) -> int | None:
    """Remove the summary that starts a Nikon ``_ctdata.txt``, and return its count of views."""
    numbers = list(lines)[:10]
    for place, number in enumerate(numbers[:-1]):
        names = re.findall(r"projections|frames|exposure", lines[number].lower())
        if "projections" not in names or len(names) < 2 or _ANGLE_NAME.search(lines[number]):
            continue
        below = lines[numbers[place + 1]]
        has_separator = re.search(r"[\s;|]", below)  # Then a comma is a decimal mark.
        values = re.findall(r"\d+(?:[.,]\d+)?" if has_separator else r"[\d.]+", below)
        if len(values) == len(names):
            for above in numbers[: place + 2]:
                del lines[above]
            count = values[names.index("projections")]
            return int(count) if count.isdecimal() else None
    return None


def _lines(text: str) -> dict[int, str]:
    """Return the lines that hold anything, by number, in plain digits, signs and spaces."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°"))
    text = re.sub("[\u200b\u200e\u200f\ufeff]", "", re.sub("[−–]", "-", text))
    text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), text)
    lines = {}
    for number, line in enumerate(text.split("\n"), start=1):
        line = re.sub(rf"(?<=\d)\s+(?!{_SPREADSHEET_ERROR})#.*", "", line).strip(" ")
        if re.fullmatch(r"\[[^a-df-zA-DF-Z]*|[^a-df-zA-DF-Z]*\]", line):  # A printed list.
            line = line.strip("[] ")
        if line.strip(',;|"\t ') and not re.fullmatch(r"sep=.|[-=|+: ]{3,}|```\w*", line):
            lines[number] = line
    return lines


def _delimiter(lines: dict[int, str]) -> str | None:
    """Return what separates the cells, or None for spaces or a single column."""
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in lines.values()]
    numeric = [line for line in unquoted if re.search(r"\d", line)]
    numeric = [line for line in numeric if not re.search(r"[^\W\d_eE]", line)] or numeric
    for delimiter in ";\t|":
        if 2 * sum(delimiter in line for line in numeric) > len(numeric):
            return delimiter
    if any(re.search(r'",|,"', line) for line in list(lines.values())[-1:]):
        return ","
    with_comma = [line for line in numeric if "," in line]
    if not with_comma:
        return None
    if not all(re.fullmatch(r"([-+]?\d+(,\d+)?([eE][-+]?\d+)?(\s+|$))+", line) for line in numeric):
        with_unit = all(_NUMBER.fullmatch(line) and angle_unit_in(line) for line in numeric)
        headed = any(re.search(r"[^\W\d_],[^\W\d_]", line) for line in unquoted)
        return None if with_unit and not headed else ","
    if len(with_comma) < len(numeric) or any(" " in line for line in numeric):
        return None
    heading = unquoted[: unquoted.index(numeric[0])][-1:]
    if heading and "," not in heading[0] and _ANGLE_NAME.match(heading[0]):
        return None
    if heading and len(cells := heading[0].split(",")) == 2:
        # "angle, degrees" is one heading, and "index,angle" two.
        names_unit = re.fullmatch(r"\s*(in )?\w+", cells[1]) and angle_unit_in(cells[1])
        if not names_unit or _ANGLE_NAME.search(cells[1]):
            return ","
    return None if _has_decimal_commas(numeric) else ","


def _has_decimal_commas(lines: list[str]) -> bool:
    """Tell whether lines such as ``1,5`` hold one number or two."""
    if any(re.search(r",0\d|[eE]|^-0,", line) for line in lines):
        return True
    left, right = np.array([line.split(",") for line in lines], dtype=float).T
    steps = np.diff([float(line.replace(",", ".")) for line in lines])
    as_decimals = len(set(left)) < len(left) or bool(steps.size and np.ptp(steps) <= 0.0101)
    as_columns = any(
        _is_counter(index) and len(set(angles)) == len(angles)
        for index, angles in ((left, right), (right, left))
    )
    if as_decimals == as_columns:
        raise ContentError(
            f"{lines[-1]!r} could be one number with a decimal comma, or two columns; "
            "use decimal points, or add a heading such as index,angle"
        )
    return as_decimals


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        # A unit stays with the number or the word before it.
        line = re.sub(r"\s+(?=[(\[°]|(deg(rees?)?|rad(ians?)?)\b)", "", line, flags=re.IGNORECASE)
        cells = [cell.strip('"') for cell in line.split()]
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))


def _data_rows(rows: list[_Row]) -> list[_Row]:
    """Drop the titles and the heading: what precedes the first row that is like most rows."""
    patterns = [{i for i, cell in enumerate(row.cells) if _is_value(cell)} for row in rows]
    # Counted from the end, so that a tie goes to the data rather than to a title.
    usual = collections.Counter(frozenset(pattern) for pattern in reversed(patterns) if pattern)
    if not usual:
        raise ContentError(
            "holds no angles: it has no line of numbers; list one angle on each line"
        )
    columns = usual.most_common(1)[0][0]
    start = next(
        index
        for index, (row, pattern) in enumerate(zip(rows, patterns, strict=True))
        if pattern >= columns or len(pattern) == sum(map(bool, row.cells))
    )
    # A first row with a spoilt value is data, to be refused, and not a heading to be skipped.
    while start and _is_spoilt(rows[start - 1].cells, rows[start].cells, rows[: start - 1]):
        start -= 1
    if rows[start].cells == ["", "0"]:  # The heading that pandas makes up.
        start += 1
    stop = -1 if _SUMMARY.fullmatch(rows[-1].cells[0]) else None
    return rows[start:stop] or rows


def _is_spoilt(cells: list[str], below: list[str], above: list[_Row]) -> bool:
    if len(cells) == len(below) and any(map(_SPOILT_NUMBER.fullmatch, cells)):
        return True
    heading = above[-1].cells if above else []
    headed = len(heading) == len(below) and any(map(_ANGLE_NAME.search, heading))
    return headed and any(map(_SPOILT_NUMBER.fullmatch, cells))


def _angle_column(rows: list[_Row], above: list[list[str]]) -> tuple[int, str]:
    """Return the column of the angles, and its heading."""
    width = collections.Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    numeric = [
        column
        for column in range(width)
        if 2 * sum(any(map(_is_value, row.cells[column : column + 1])) for row in rows) >= len(rows)
    ]
    # A second line of the heading may hold the units.
    tabular = [cells for cells in above[-2:] if len(cells) >= width]
    tabular = tabular if len({len(cells) for cells in tabular}) == 1 else tabular[-1:]
    headings = [" ".join(cells[column] for cells in tabular) for column in range(width)]
    if width == 1:
        headings = [" ".join(above[-1]) if above else ""]
    for row in rows:
        if any(map(_is_value, row.cells[max(width, *map(len, tabular), 0) :])) or (
            width == 1 and len(row.cells) > 1
        ):
            raise ContentError(
                f"line {row.line} has more values than the others: {row.cells}; correct that line"
            )
    named = [column for column in numeric if _ANGLE_NAME.search(headings[column])]
    candidates = named or [c for c in numeric if angle_unit_in(headings[c])] or numeric
    if len(candidates) > 1:
        columns = {c: np.array([_value(row, c) for row in rows]) for c in candidates}
        varying = [column for column, values in columns.items() if np.ptp(values)]
        candidates = [column for column in varying if not _is_counter(columns[column])]
        if len(varying) == 2 and np.array_equal(columns[varying[0]], columns[varying[1]]):
            candidates = varying[1:]
        # Beside a counter that could itself be whole degrees, only angles keep one direction.
        if not named and len(candidates) == 1:
            steps = np.diff(columns[candidates[0]])
            candidates = candidates if np.all(steps >= 0) or np.all(steps <= 0) else []
    if not named and len(candidates) == 1 and _OTHER_NAME.match(heading := headings[candidates[0]]):
        raise ContentError(f"has the column {heading!r}, but no angles; head their column 'angle'")
    if len(candidates) != 1:
        raise ContentError(
            f"cannot tell which of the columns of line {rows[0].line}, {rows[0].cells[:8]}, holds "
            "the angles; head that column alone 'angle', or keep only that column"
        )
    return candidates[0], headings[candidates[0]]


def _is_counter(values: NDArray[np.float64]) -> bool:
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _value(row: _Row, column: int) -> float:
    cell = row.cells[column] if column < len(row.cells) else ""
    match = _NUMBER.fullmatch(cell)
    if match is None:
        raise ContentError(
            f"line {row.line} has {cell!r} where an angle should be; correct that line"
        )
    return float(match[1].replace(",", "."))
