"""How a scan's views lie about its axis: their order, their angles and the axis's column."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography.coverage import view_directions
from l2l0ops.tomography.geometry import read_views

# Views that follow one another at wider steps, as by the golden angle, are no neighbours.
_WIDEST_STEP = np.pi / 8


@dataclass(frozen=True, eq=False)
class Turn:
    """What the steps need of any geometry, the user's own included.

    Attributes
    ----------
    order
        The indices of the views, so that each is like the one before.
    angles
        In that order, rising from 0.
    axis
        The column of the rotation axis, in each row.
    """

    order: NDArray[np.intp]
    angles: NDArray[np.float64]
    axis: NDArray[np.float64]

    @classmethod
    def through(cls, angles: NDArray[np.float64], axis: NDArray[np.float64]) -> Self:
        along = np.unwrap(angles)
        if len(angles) > 1 and np.median(np.abs(np.diff(along))) > _WIDEST_STEP:
            along = unwound(angles)
        order = np.argsort(along, kind="stable")
        return cls(order, along[order] - along.min(), axis)

    @classmethod
    def of(cls, proj_geom: dict[str, Any], rows: int) -> Self:
        views = read_views(proj_geom)
        matrices = views.matrices()
        origin = matrices[:, :-1, -1] / matrices[:, -1:, -1]
        axis = np.full(rows, np.median(origin[:, -1]))
        if len(views.cells) == 2:  # The axis may lean on the detector.
            down, across = (matrices[:, :-1, 0] - origin * matrices[:, -1:, 0]).T
            slope = np.divide(across, down, out=np.zeros_like(down), where=down != 0)
            at_first_row = origin[:, 1] - slope * origin[:, 0]
            axis = np.median(at_first_row) + np.median(slope) * np.arange(rows)
        return cls.through(view_directions(views), axis)

    @property
    def arc(self) -> float:
        """The angle that the views cover, with one step for each."""
        return float(self.angles[-1] * len(self.angles) / max(len(self.angles) - 1, 1))

    def is_off_axis(self, columns: NDArray[np.number], row: int) -> NDArray[np.bool_]:
        """Whether a point of the object that showed in these columns would have to leave them."""
        travel = np.abs(columns - self.axis[row]) * (1 - np.cos(min(self.arc, np.pi) / 2))
        return np.asarray(travel > 1.25)  # A narrow shadow covers two pixels at once.


def unwound(angles: NDArray[np.float64]) -> NDArray[np.float64]:
    """``angles`` moved by whole turns into the shortest arc that holds them all."""
    slack = 1e-5  # Rounding must not part the view at 360° from its twin at 0°.
    turned = (angles - angles.min() + slack) % (2 * np.pi)
    ranked = np.sort(turned)
    gaps = np.diff(ranked, prepend=ranked[-1] - 2 * np.pi)
    start = ranked[np.argmax(gaps >= gaps.max() - slack)]
    return np.asarray(np.where(turned < start, turned + 2 * np.pi, turned) + angles.min() - slack)
