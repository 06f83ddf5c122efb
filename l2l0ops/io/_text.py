"""Decode a small text file, whichever editor or spreadsheet saved it."""

import codecs
import re
from pathlib import Path

from l2l0ops._memory import format_bytes
from l2l0ops.io._errors import ContentError

_LARGEST_TEXT = 64 * 2**20


def read_text(path: Path) -> str:
    """Return the text of a UTF-8, UTF-16 or Windows-1252 file, with plain line ends."""
    with path.open("rb") as file:
        data = file.read(_LARGEST_TEXT + 1)
    if len(data) > _LARGEST_TEXT:
        raise ContentError(
            f"is past the limit of {format_bytes(_LARGEST_TEXT)} for a text file; "
            "check that it is the right file"
        )
    text = decode(data)
    if "\0" in text or data.startswith(b"PK\x03\x04"):
        raise ContentError("is not a text file; save it as plain text or CSV, in UTF-8")
    return text


def decode(data: bytes) -> str:
    """Return ``data``, which may be only the start of a file, as text with plain line ends."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    elif re.match(rb"([\t-~]\0){4}|(\0[\t-~]){4}", data):
        text = data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0").removesuffix("\x1a")
