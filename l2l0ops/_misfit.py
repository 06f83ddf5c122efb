"""How any layer says that a result does not explain its data."""

import json
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

ATTRIBUTE = "l2l0ops_misfits"
_FORMAT_VERSION = 1


class MisfitWarning(UserWarning):
    """The result does not explain the data. The message names the likely cause and the remedy.

    The same findings are in ``Details.misfits``, and in the attribute ``l2l0ops_misfits`` of a
    labelled result.

    Examples
    --------
    To make a pipeline stop at a doubtful result:

    >>> import warnings
    >>> import l2l0ops as lo
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", lo.MisfitWarning)
    """


class Misfit(NamedTuple):
    """One finding, as two sentences without their full stops.

    Attributes
    ----------
    cause
        What was seen, and what most likely made it.
    remedy
        What the user should do.
    """

    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy[:1].upper()}{self.remedy[1:]}."


def warn_of(misfits: Iterable[Misfit]) -> None:
    """Give a `MisfitWarning` for each, at the line of the user's own code."""
    for misfit in misfits:
        warnings.warn(str(misfit), MisfitWarning, stacklevel=users_stacklevel())


def users_stacklevel() -> int:
    """The ``stacklevel`` at which the caller's warning points just outside this package."""
    package = Path(__file__).parent
    frame = sys._getframe(1)
    level = 1
    while frame.f_back is not None and package in Path(frame.f_code.co_filename).parents:
        frame = frame.f_back
        level += 1
    return level


def with_misfits(attrs: Mapping[object, object], misfits: Iterable[Misfit]) -> dict[object, object]:
    """``attrs`` with a record of ``misfits``, in place of that of any earlier recipe."""
    others = {key: value for key, value in attrs.items() if key != ATTRIBUTE}
    found = [misfit._asdict() for misfit in misfits]
    if not found:
        return others
    return others | {ATTRIBUTE: json.dumps({"version": _FORMAT_VERSION, "misfits": found})}
