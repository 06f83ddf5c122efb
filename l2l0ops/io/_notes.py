"""Keep a scan's assumptions true. Each ends with the flag that changes it, as "(--beam)"."""

import re
from collections.abc import Collection

from l2l0ops.io._contents import ScanContents

# An option also settles the matters that follow from it.
_SETTLES = {
    "angles": ("angle_unit",),
    "source_origin": ("beam",),
    "origin_detector": ("beam",),
    "flats": ("quantity",),
    "darks": ("quantity",),
}
_VERDICT = re.compile(r"the (?:(beam) is|values are) taken as (\w+)")


def standing_notes(found: ScanContents, given: Collection[str]) -> list[str]:
    """Return the file's notes, without those that its own attrs or an option have outdated."""
    stored = str(found.attrs.get("assumptions", "")).splitlines()
    notes = [*(note for note in stored if _still_holds(note, found)), *found.notes]
    for name in given:
        for settled in (name, *_SETTLES.get(name, ())):
            withdraw(notes, settled)
    return notes


def withdraw(notes: list[str], option: str) -> None:
    """Remove the notes on a matter that has been settled otherwise."""
    flag = f"(--{option.replace('_', '-')}"
    notes[:] = [note for note in notes if not re.search(rf"{re.escape(flag)}( [^()]*)?\)$", note)]


def _still_holds(note: str, found: ScanContents) -> bool:
    """A scan that was saved keeps its notes, even if it was corrected in between."""
    verdict = _VERDICT.match(note)
    return not verdict or found.attrs.get(verdict[1] or "quantity") == verdict[2]
