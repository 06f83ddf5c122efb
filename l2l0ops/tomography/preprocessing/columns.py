"""The columns of a file, for messages about a scan that a command has cropped or binned."""

from collections.abc import Mapping
from typing import Any


def in_file(attrs: Mapping[Any, Any], column: Any, length: Any) -> tuple[float, float]:
    """A position and a length, by ``first_column``, ``bin``, ``reversed_columns``."""
    step = float(attrs.get("bin", 1))
    position = float(attrs.get("first_column", 0)) + step * float(column) + (step - 1) / 2
    if "reversed_columns" in attrs:  # How many the file has.
        position = attrs["reversed_columns"] - 1 - position
    return position, step * float(length)
