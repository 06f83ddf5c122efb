"""The columns of a file, for messages about a scan that a command has cropped or binned."""

from collections.abc import Mapping
from typing import Any


def in_file(attrs: Mapping[Any, Any], column: Any, length: Any) -> tuple[float, float]:
    """A position and a length, by the attributes ``first_column`` and ``bin``."""
    step = float(attrs.get("bin", 1))
    position = float(attrs.get("first_column", 0)) + step * float(column) + (step - 1) / 2
    return position, step * float(length)
