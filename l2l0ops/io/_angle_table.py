"""Find the column of angles in a table, and their unit."""

import re

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._errors import ContentError
from l2l0ops.io._table import Table, is_counter, parse_table
from l2l0ops.io._units import angle_unit_in

_ANGLE_NAME = r"angle|theta|θ|omega|rot|winkel|[aá]ngulo|angolo"


def parse_angle_table(text: str) -> tuple[NDArray[np.float64], str | None]:
    """Return the angles in ``text``, and their unit if the values or the lines above give one."""
    table = parse_table(text, _ANGLE_NAME)
    if len(table.body) == 1:  # The angles stand side by side.
        table = Table(table.top[[0]], table.body[table.numeric_columns].T.set_axis([0], axis=1))
    column = _angle_column(table)
    angles = table.numbers(column)
    if _nikon_count(table) == angles.size - 1:  # The last row is where the stage stopped.
        angles = angles[:-1]
    units = set(map(angle_unit_in, table.body[column])) - {None}
    if len(units) > 1:
        raise ContentError("mixes degrees and radians; use one unit")
    # A unit in another line counts only if it cannot belong to another column.
    lines = (" ".join(cells.dropna()) for _, cells in table.top.iterrows())
    others = {table.heading(n) for n in table.top if n != column} - {""}
    titles = [
        line
        for line in lines
        if re.search(f"{_ANGLE_NAME}|unit", line, re.IGNORECASE)
        and (len(table.numeric_columns) == 1 or not any(other in line for other in others))
    ]
    places = [*units, table.heading(column), " ".join(titles)]
    return angles, next(filter(None, map(angle_unit_in, places)), None)


def _angle_column(table: Table) -> int:
    """Return the column that is headed as angles, or else the only one that can be them."""
    named = table.columns_named(_ANGLE_NAME)
    times = table.columns_named(r"^(time|exposure)")
    numeric = [column for column in table.numeric_columns if column not in times]
    columns = named or [n for n in numeric if angle_unit_in(table.heading(n))] or numeric
    if len(columns) == 1 and (named or not times):
        return columns[0]
    values = {column: table.numbers(column) for column in columns}
    varying = [column for column in columns if np.ptp(values[column])]
    if len(varying) == 2 and np.array_equal(values[varying[0]], values[varying[1]]):
        return varying[1]
    columns = [column for column in varying if not is_counter(values[column])]
    # Beside a counter that could itself be whole degrees, only angles keep one direction.
    if len(columns) == 1 and (named or np.ptp(np.sign(np.diff(values[columns[0]]))) < 2):
        return columns[0]
    raise ContentError(
        f"cannot tell which of the columns of line {table.body.index[0]} holds the angles; "
        "head that column alone 'angle', or keep only that column"
    )


def _nikon_count(table: Table) -> float | None:
    """Return the number of views in the summary that starts Nikon's ``_ctdata.txt``."""
    first = table.top[0].astype(str).str.lower().tolist()
    count = first[first.index("projections") + 1] if "projections" in first[:-1] else ""
    return int(count) if count.isdecimal() else None
