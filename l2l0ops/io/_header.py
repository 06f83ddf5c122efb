"""Headers of ``[sections]`` and ``key=value`` lines, however they were saved."""

import dataclasses
import math
import re
import unicodedata
from pathlib import Path

from l2l0ops.io._errors import ContentError
from l2l0ops.io._text import read_text

_SECTION = re.compile(r"\[([^\[\]=]*)\]")
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(mm|°|deg)?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Section:
    """Keys match whatever their case, spaces and punctuation, which vary between versions."""

    name: str
    #: All the values that each key is given.
    entries: dict[str, list[str]]

    def __contains__(self, key: str) -> bool:
        return bool(self.text(key))

    def text(self, key: str) -> str:
        """Return the value, which is empty if there is none."""
        values = list(dict.fromkeys(self.entries.get(_plain(key), [""])))
        if len(values) > 1:
            raise ContentError(
                f"[{self.name}] gives {key} twice, as {values[0]!r} and {values[1]!r}; delete one"
            )
        return values[0]

    def number(self, key: str, default: float | None = None) -> float:
        """Return a finite number. Without a ``default``, the key must be there."""
        value = self.text(key)
        if not value and default is not None:
            return default
        if not value:
            raise ContentError(f"has no {key} under [{self.name}]; copy the header again, whole")
        match = _NUMBER.fullmatch(unicodedata.normalize("NFKC", value).replace("−", "-"))
        number = float(match[1].replace(",", ".")) if match else math.nan
        if not abs(number) < 1e12:
            raise ContentError(f"{key} must be a number, got {value[:40]!r}; correct that line")
        return number

    def positive(self, key: str, default: float | None = None) -> float:
        number = self.number(key, default)
        if number <= 0:
            raise ContentError(f"{key} must be above zero, got {number:g}; correct that line")
        return number

    def count(self, key: str) -> int:
        number = self.positive(key)
        # 1,570 and 1.570 are both 1570 to someone, and no count is 1.57.
        if re.fullmatch(r"\d{1,3}[.,]\d{3}", self.text(key)):
            return round(1000 * number)
        if number != round(number):
            raise ContentError(f"{key} must be a whole number, got {number:g}; correct that line")
        return round(number)


@dataclasses.dataclass(frozen=True)
class Header:
    sections: dict[str, dict[str, list[str]]]

    def __getitem__(self, name: str) -> Section:
        """Return a section, which is empty if there is none."""
        return Section(name, self.sections.get(_plain(name), {}))

    def has(self, section: str, key: str | None = None) -> bool:
        entries = self.sections.get(_plain(section))
        return entries is not None and (key is None or _plain(key) in entries)


def read_header(path: Path) -> Header:
    return parse_header(read_text(path))


def parse_header(text: str) -> Header:
    """Lines that are neither a section nor an entry are passed over, as the makers' programs do."""
    sections: dict[str, dict[str, list[str]]] = {}
    entries = sections.setdefault("", {})
    for raw in re.sub("[\u200b\u200e\u200f\ufeff]", "", text).split("\n"):
        line = raw.strip()
        key, equals, value = line.partition("=")
        if match := _SECTION.match(line):
            entries = sections.setdefault(_plain(match[1]), {})
        elif equals and not line.startswith((";", "#")):
            entries.setdefault(_plain(key), []).append(value.strip().strip('"'))
    return Header(sections)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).lower().replace("μ", "u"))
