"""Pair frames with a list of angles, when the names of their files hold angles too."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from l2l0ops.io._angles import AngleList
from l2l0ops.io._errors import ContentError
from l2l0ops.io._names import Field
from l2l0ops.io._notes import Notes


def angles_in_names(fields: Sequence[Field]) -> AngleList:
    """Return the angles for ``--angles names``."""
    fitting = [field for field in fields if field.is_called_angle]
    unit = "degrees" if fitting and "rad" not in fitting[0].after else None
    fitting = fitting or [field for field in fields if not field.is_counter] or list(fields)
    if len(fitting) != 1:
        raise ContentError(
            f"{len(fitting)} numbers in the names of its files could be the angle; "
            "give --angles a range or a file"
        )
    return AngleList(fitting[0].values, unit)


def frame_order(
    fields: Sequence[Field], radians: NDArray[np.float64], notes: Notes
) -> NDArray[np.intp]:
    """Return the frame that belongs to each of the angles."""
    order = np.arange(radians.size)
    degrees = np.rad2deg(radians)
    # A list that shuffles 0 to 179 does not make angles of the numbers that count the files.
    suspects = [field for field in fields if field.is_called_angle or not field.is_counter]
    for field in suspects:
        for angles in (degrees, radians):
            if _agree(field.values, angles):
                return order
            if _agree(np.sort(field.values), np.sort(angles)):
                notes.add("each file is paired with the angle in its name")
                order[np.argsort(angles, kind="stable")] = np.argsort(field.values, kind="stable")
                return order
    for field in suspects:
        is_angle = field.is_called_angle or (not field.is_whole or field.values.min() < 0)
        if not is_angle or not np.isfinite(degrees).all():
            continue
        # An offset or the other direction of rotation is the user's to choose.
        if any(_agree(field.values - field.values[0], s * (degrees - degrees[0])) for s in (1, -1)):
            continue
        named = f"the numbers in the files' names, {field.values.min():g} to {field.values.max():g}"
        if len(fields) == 1 and len(set(np.sign(np.diff(degrees)))) > 1:
            raise ContentError(
                f"{named}, look like angles, but not those of the list, whose order they cannot "
                "show; pass --angles names, or list the angles in the order of the names"
            )
        if field.is_called_angle:
            notes.add(f"{named}, differ from the angles used; 'names' takes them", "angles")
    return order


def _agree(named: NDArray[np.float64], angles: NDArray[np.float64]) -> bool:
    """Whether ``named`` is ``angles``, rounded or cut off to its own number of decimals."""
    decimals = next((n for n in range(6) if np.allclose(named, named.round(n), 0, 1e-9)), 6)
    step = np.ptp(named) / named.size
    return bool(np.all(np.abs(named - angles) <= min(10.0**-decimals, step / 2) + step / 20))
