"""Read a small text file, whichever editor or spreadsheet saved it."""

from pathlib import Path

import charset_normalizer

from l2l0ops._memory import format_bytes
from l2l0ops.io._errors import ContentError

_LARGEST_TEXT = 64 * 2**20
# Tables and headers have too few letters to tell one code page from another.
_ENCODINGS = ["utf_8", "utf_16", "latin_1"]


def read_text(path: Path) -> str:
    """Return the text, with plain line ends."""
    if path.stat().st_size > _LARGEST_TEXT:
        raise ContentError(
            f"is past the limit of {format_bytes(_LARGEST_TEXT)} for a text file; "
            "check that it is the right file"
        )
    text = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=100).best()
    if text is None or "\0" in str(text):
        raise ContentError("is not plain text; save it as text or CSV, in UTF-8")
    return "\n".join(str(text).splitlines())
