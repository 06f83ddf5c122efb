"""The files that belong with a header or a stack, as Windows would find them."""

from pathlib import Path


def beside(path: Path, *names: str) -> Path | None:
    """Return the first of ``names`` that lies beside ``path``, in any letter case."""
    files = {file.name.lower(): file for file in path.parent.iterdir()}
    return next((files[name.lower()] for name in names if name.lower() in files), None)
