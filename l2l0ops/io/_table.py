"""Tables of numbers, as scanners, people and spreadsheets save them. pandas reads the cells."""

import dataclasses
import io
import re
import unicodedata

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from l2l0ops.io._errors import ContentError

_UNIT = r"°|deg(?:rees?)?\b|rad(?:ians?)?\b"
# Nikon ends a row's number with a colon.
_NUMBER = rf"(?i)^'?([-+]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:e[-+]?\d+)?)(?:{_UNIT}|:)?$"
_SPREADSHEET_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"
_COMMENT = rf"(?!{_SPREADSHEET_ERROR})(?:#|%|//)"
_SUMMARY = r"(?i:total|sum|mean|average)\W*$"
# What is meant as a value, even if it is spoilt. Anything else may be a title.
_VALUE = rf"\W*\d[\W\d]*|{_SPREADSHEET_ERROR}|(?i:[-+]?(?:nan|inf)|n/?a|null|none)"
_DECIMAL_COMMAS = rf"(?i)(?:[-+]?\d+(?:,\d+)?(?:e[-+]?\d+)?(?:{_UNIT})?(?:\s+|$))+"


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells as text, indexed by their line from 1. An empty cell is NaN."""

    #: The lines above the first row of numbers: titles, the heading and its units.
    top: pd.DataFrame
    body: pd.DataFrame

    @property
    def numeric_columns(self) -> list[int]:
        return _numeric_columns(self.body)

    def heading(self, column: int) -> str:
        """Return the words above a column. A second line may hold its unit."""
        reaches = self.top.iloc[-2:, max(self.numeric_columns) :].notna().any(axis=1)
        return " ".join(self.top.iloc[-2:][reaches][column].dropna())

    def columns_named(self, pattern: str) -> list[int]:
        """Return the columns of numbers whose heading holds ``pattern``, in any letter case."""
        return [n for n in self.numeric_columns if re.search(pattern, self.heading(n), re.I)]

    def numbers(self, column: int) -> NDArray[np.float64]:
        cells = self.body[column]
        numbers = _numbers(cells)
        for line, cell in cells[numbers.isna()].fillna("").items():
            raise ContentError(f"line {line} has {cell!r} where a number should be; correct it")
        return numbers.to_numpy(np.float64)

    def named(self, name: str) -> NDArray[np.float64]:
        """Return the column headed ``name``."""
        columns = self.columns_named(rf"\b{name}\b")
        if len(columns) != 1:
            raise ContentError(f"has no single column headed {name}; copy it again, whole")
        return self.numbers(columns[0])


def parse_table(text: str, heading: str | None = None) -> Table:
    """Split ``text`` into cells. No data precede the first line that holds ``heading``."""
    cells = _cells(_tidied(text))
    is_comment = cells[0].str.match(f"{_COMMENT}|{_SUMMARY}", na=False)
    rows = cells[~is_comment]
    if heading:
        is_heading = _holds(rows, f"(?i).*(?:{heading}).*").any(axis=1)
        is_heading &= ~_holds(rows, _NUMBER).any(axis=1)
        rows = rows.loc[is_heading.idxmax() :] if is_heading.any() else rows
    rows = rows[_holds(rows, _NUMBER).any(axis=1) | _holds(rows, _VALUE).any(axis=1)]
    columns = _numeric_columns(rows)
    is_data = (_holds(rows, _NUMBER) | _holds(rows, _VALUE))[columns].mean(axis=1) > 0.5
    # A row that has only numbers is data with a cell missing, and not a title.
    is_data |= (_holds(rows, _NUMBER) | rows.isna()).all(axis=1)
    if not columns or not is_data.any():
        raise ContentError("has no line of numbers; list the values one on each line")
    first = is_data.idxmax()
    table = Table(cells.loc[: first - 1], cells[~is_comment].loc[first:])
    _refuse_ragged(table)
    return table


def _tidied(text: str) -> str:
    """Return plain digits, signs and spaces, with each unit joined to what it follows."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°"))
    text = text.translate(str.maketrans("−–", "--", "\u200b\u200e\u200f\ufeff"))
    text = re.sub(rf"(?<=\d)[ \t]+(?!{_SPREADSHEET_ERROR})#.*", "", text)
    text = re.sub(rf"(?m)^ *({_COMMENT}) +", r"\1", text)
    text = re.sub(r"(?m)^ *\[(?=[-+\d\s.])|(?<=[\d.]) *\] *$", "", text)  # A printed list.
    text = re.sub(r"(?m)^(,0|sep=.|[-=|+: ]{3,}|```\w*)$", "", text)  # Other programs' furniture.
    text = re.sub(rf"(?im)^([^,\n]*[a-z]), *(?:in )?({_UNIT}) *$", r"\1(\2)", text)
    text = re.sub(rf"(?i)(?<=[a-z]) +({_UNIT})", r"(\1)", text)
    return re.sub(rf"(?i)(?<=[\w.]) +(?=[(\[]|{_UNIT})", "", text)


def _cells(text: str) -> pd.DataFrame:
    unquoted = re.sub(r'"[^"]*"', "0.0", text).split("\n")
    separator = _separator([line.strip() for line in unquoted if line.strip(",;|\t ")])
    divider = re.compile(separator.replace("|", r"\|"))
    width = max(len(divider.split(line)) for line in [*unquoted, *text.split("\n")])
    try:
        cells = pd.read_csv(
            io.StringIO(text + "\n"),
            sep=separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError:
        raise ContentError("has a quotation mark that is never closed; remove it") from None
    cells.index += 1
    cells = cells.loc[:, (cells != "").any() | (cells.columns == 0)].map(str.strip)
    cells.columns = pd.RangeIndex(cells.shape[1])
    return cells.where(cells != "").dropna(how="all").astype(object)


def _separator(lines: list[str]) -> str:
    """Return what divides the cells. A comma does so unless it can only be a decimal mark."""
    lines = [line for line in lines if not re.match(_COMMENT, line)]
    rows = [line for line in lines if re.search(r"\d", line)]
    for separator in ";\t|":
        if 2 * sum(separator in row for row in rows) > len(rows):
            return separator
    if 2 * sum(bool(re.fullmatch(_DECIMAL_COMMAS, row)) for row in rows) < max(len(rows), 1):
        return "," if 2 * sum("," in row for row in rows) >= len(rows) else r"\s+"
    start = next(n for n, line in enumerate(lines) if re.fullmatch(_DECIMAL_COMMAS, line))
    if start and re.search(r"\S,\S", lines[start - 1]):  # A heading of several columns.
        return ","
    pairs = [re.fullmatch(r"(-?\d+),(-?[1-9]\d*|0)", line) for line in lines[start:]]
    if not all(pairs) or (start and "," not in lines[start - 1]):
        return r"\s+"
    left, right = np.array([pair.groups() for pair in pairs if pair], float).T
    if (is_counter(left) and right.any()) or is_counter(right):
        raise ContentError(
            f"{lines[-1]!r} could be one number with a decimal comma, or two columns; "
            "use decimal points, or add a heading such as index,angle"
        )
    return r"\s+"


def is_counter(values: NDArray[np.float64]) -> bool:
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _holds(cells: pd.DataFrame, pattern: str) -> pd.DataFrame:
    matches = re.compile(pattern, re.DOTALL).fullmatch
    return cells.map(lambda cell: isinstance(cell, str) and bool(matches(cell))).astype(bool)


def _numbers(cells: pd.Series) -> pd.Series:
    return cells.fillna("").str.extract(_NUMBER)[0].str.replace(",", ".").astype(float)


def _numeric_columns(rows: pd.DataFrame) -> list[int]:
    return [int(n) for n in np.flatnonzero(2 * _holds(rows, _NUMBER).sum() > len(rows) - 1)]


def _refuse_ragged(table: Table) -> None:
    """A value in a column that has no heading, and is mostly empty, belongs to no row."""
    spare = table.body.drop(columns=table.numeric_columns)
    spare = spare.loc[:, 2 * spare.count() < len(spare)]
    spare = spare.loc[:, table.top.iloc[-1:][spare.columns].isna().all()]
    for line in spare.index[_holds(spare, _NUMBER).any(axis=1)]:
        raise ContentError(f"line {line} has more values than the others; correct it")
    if not table.numeric_columns:
        raise ContentError("has no column of numbers; list the values one on each line")
