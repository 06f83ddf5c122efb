"""What was assumed in reading a file. The notes become the attr ``assumptions``."""

import dataclasses
import warnings
from pathlib import Path


@dataclasses.dataclass(frozen=True)
class _Note:
    text: str
    option: str | None
    warns: bool

    def __str__(self) -> str:
        return f"{self.text} ({flag(self.option)})" if self.option else self.text


@dataclasses.dataclass
class Notes:
    """Each note may name the keyword of `read_scan` that would settle its matter."""

    _notes: list[_Note] = dataclasses.field(default_factory=list)

    def add(self, text: str, option: str | None = None) -> None:
        self._notes.append(_Note(text, option, warns=False))

    def warn(self, text: str, option: str | None = None) -> None:
        """Add a note on something that may spoil the result, which `report` also warns of."""
        self._notes.append(_Note(text, option, warns=True))

    def extend(self, other: "Notes") -> None:
        self._notes += other._notes

    def withdraw(self, *options: str) -> None:
        """Remove the notes on matters that have been settled otherwise."""
        self._notes = [note for note in self._notes if note.option not in options]

    def report(self, path: Path, *, stacklevel: int) -> list[str]:
        """Give the warnings, and return every note once."""
        notes = list(dict.fromkeys(self._notes))
        for note in notes:
            if note.warns:
                warnings.warn(f"{path.absolute().name}: {note}", stacklevel=stacklevel + 1)
        return [str(note) for note in notes]


def flag(option: str) -> str:
    """Return the command's flag for a keyword."""
    return "--" + option.replace("_", "-")
