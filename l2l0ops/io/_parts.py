"""``FILE::PART``, which names one of the scans or images that a file holds."""

from collections.abc import Sequence
from pathlib import Path

from l2l0ops.io._errors import ContentError

_MOST_LISTED = 6


def split_part(path: Path) -> tuple[Path, str | None]:
    """Return the file and the part. A file that has ``::`` in its own name stays whole."""
    file, separator, part = str(path).rpartition("::")
    if not separator or path.exists():
        return path, None
    return Path(file), part.strip("/")


def choose_part(path: Path, part: str | None, names: Sequence[str], what: str) -> int:
    """Return the place among ``names`` of ``part``, which is a name or a number from 0."""
    if part is None and len(names) == 1:
        return 0
    # HDF5 groups can be named by a group above them.
    fitting = [n for n, name in enumerate(names) if name == part]
    fitting = fitting or [n for n, name in enumerate(names) if name.startswith(f"{part}/")]
    if len(fitting) == 1:
        return fitting[0]
    if part is not None and part.isdecimal() and int(part) < len(names):
        return int(part)
    labels = [name if name and names.count(name) == 1 else str(n) for n, name in enumerate(names)]
    listed = ", ".join(labels[:_MOST_LISTED]) + ", ..." * (len(labels) > _MOST_LISTED)
    fault = "" if part is None else f"has no single part {part!r}: it "
    raise ContentError(
        f"{fault}holds {len(names)} {what} ({listed}); name one, as in '{path.name}::{labels[0]}'"
    )
