"""A circular scan's geometry, with the sample's movements and the lean of its axis put in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from l2l0ops._validation import one_of, real_number
from l2l0ops.tomography.coverage import resized, view_directions
from l2l0ops.tomography.geometry import ConeBeam, FanBeam, ParallelBeam, read_grid, read_views
from l2l0ops.tomography.geometry.views import as_proj_geom, circular_vectors

from .motion import Motion
from .turn import unwound


@dataclass(frozen=True, eq=False)
class Orbit:
    """The numbers that a scan's geometry is made from, so that a step can correct one of them.

    Attributes
    ----------
    center
        The column of the axis. Unless ``is_center_given``, it is only what is expected: the
        middle, or what the ``header`` of this name states.
    offset, roll, tilt
        The axis's distance from the central ray, and the radians by which it leans towards higher
        columns and towards the source as the rows rise.
    motion
        The movements that the scan's labels record.
    shifts
        How many columns each view was found to have moved.
    """

    angles: NDArray[np.float64]
    center: float
    is_center_given: bool = False
    header: str | None = None
    beam: str = "parallel"
    cell_width: float = 1.0
    cell_height: float = 1.0
    source_origin: float = np.inf
    origin_detector: float = 0.0
    center_row: float | None = None
    offset: float = 0.0
    roll: float = 0.0
    tilt: float = 0.0
    motion: Motion | None = None
    shifts: NDArray[np.float64] | None = None

    @classmethod
    def of(cls, angles: NDArray[np.float64], center: float, attrs: Mapping[str, Any]) -> "Orbit":
        """The orbit that a scan's attributes describe."""
        beams = ("parallel", "fan", "cone")
        beam = one_of("the attribute beam", attrs.get("beam", "parallel"), beams)
        missing = {"cell_width", "source_origin", "origin_detector"} - attrs.keys()
        if missing and beam != "parallel":
            raise ValueError(f"a {beam} beam needs the attributes {sorted(missing)}, in one unit")
        width = attrs.get("cell_width", 1.0)
        return cls(
            angles,
            center,
            beam=beam,
            cell_width=width,
            cell_height=attrs.get("cell_height", width),
            source_origin=attrs.get("source_origin", np.inf),
            origin_detector=attrs.get("origin_detector", 0.0),
            center_row=attrs.get("center_row"),
            offset=real_number("axis_offset", attrs.get("axis_offset", 0)),
            roll=real_number("axis_roll", attrs.get("axis_roll", 0)),
            tilt=real_number("axis_tilt", attrs.get("axis_tilt", 0)),
        )

    @property
    def aspect(self) -> float:
        """A detector pixel's width over its height."""
        return self.cell_width / self.cell_height

    @property
    def source_detector(self) -> float | None:
        """From the source to the detector in columns, or None for a parallel beam."""
        if self.beam == "parallel":
            return None
        return (self.source_origin + self.origin_detector) / self.cell_width

    @property
    def is_tilt_series(self) -> bool:
        """Whether nothing says where the axis lies, as in an electron microscope's raw views.

        Over more than half a turn the axis may lie near the detector's end, and half an object
        looks like one that lies on its side.
        """
        is_stated = self.is_center_given or self.header or self.roll or self.tilt or self.motion
        is_short = np.ptp(unwound(self.angles)) < 1.1 * np.pi
        return bool(self.beam == "parallel" and self.aspect == 1 and is_short and not is_stated)

    def is_3d(self, rows: int) -> bool:
        return rows > 1 and self.beam != "fan"

    def level_row(self, rows: int) -> float:
        """The row that is level with the source, and in which `center` holds."""
        return (rows - 1) / 2 if self.center_row is None else self.center_row

    def proj_geom(self, rows: int, columns: int) -> dict[str, Any]:
        """ASTRA's geometry. In 3D its y is reversed, so that slices look like 2D images."""
        proj_geom = self._circular(rows, columns)
        if self.motion is not None or self.offset or self.roll or self.tilt:
            proj_geom = self._moved(proj_geom)
        if self.is_3d(rows):
            proj_geom = _with_vectors(proj_geom, _vectors(proj_geom) * np.tile([1, -1, 1], 4))
        if self.shifts is None:
            return proj_geom
        # Each view's detector is put where it must have been, so no sample is interpolated.
        views = read_views(proj_geom)
        corner = views.corner - self.shifts[:, None] * views.steps[:, -1]
        return as_proj_geom(replace(views, corner=corner))

    def _circular(self, rows: int, columns: int) -> dict[str, Any]:
        sizes: dict[str, Any] = {"columns": columns, "cell_width": self.cell_width}
        if self.is_3d(rows):
            sizes |= {"rows": rows, "cell_height": self.cell_height}
        if self.beam == "parallel":
            return ParallelBeam(self.angles, center=self.center, **sizes)
        sizes |= {"source_origin": self.source_origin, "origin_detector": self.origin_detector}
        if self.is_3d(rows):
            return ConeBeam(self.angles, center=self.center, center_row=self.center_row, **sizes)
        return FanBeam(self.angles, center=self.center, **sizes)

    def _moved(self, proj_geom: dict[str, Any]) -> dict[str, Any]:
        """``proj_geom`` as the moving, leaning object sees it. The axis stays on its column."""
        views = len(self.angles)
        ndim = 2 if "DetectorCount" in proj_geom else 3
        parts = np.zeros((ndim + 1, views, 3))
        parts[..., :ndim] = np.reshape(_vectors(proj_geom), (views, ndim + 1, ndim)).swapaxes(0, 1)

        # In the laboratory, x runs along the detector's rows, y along the beam, and z up the axis.
        turn = Rotation.from_rotvec(np.outer(self.angles, [0, 0, 1]))
        source, middle, *steps = (turn.apply(part, inverse=True) for part in parts)
        axis = np.zeros_like(source)
        if self.motion is not None:
            axis += self.motion.sample
            middle += self.motion.detector
        if self.beam != "parallel":
            axis[:, 0] += self.offset
            middle[:, 0] += self.offset * (1 - middle[:, 1] / source[:, 1])
            source -= axis
        middle -= axis

        if ndim == 3:
            turn = turn * Rotation.from_euler("yx", [self.roll, self.tilt]).inv()
        moved = [turn.apply(part)[:, :ndim] for part in (source, middle, *steps)]
        return _with_vectors(proj_geom, np.hstack(moved))


def over_the_whole_rise(vol_geom: dict[str, Any], proj_geom: dict[str, Any]) -> dict[str, Any]:
    """The default grid, with all the slices that a helix sees for half a turn."""
    views = read_views(proj_geom)
    grid = read_grid(vol_geom)
    if len(grid.shape) < 3:
        return vol_geom
    # The height at which the axis falls on the detector's middle row.
    to_row = views.matrices()[:, 0] - (views.cells[0] - 1) / 2 * views.matrices()[:, -1]
    levels = np.sort(-to_row[:, -1] / to_row[:, 0] - grid.middle()[0]) / grid.step[0]
    turned = np.ptp(np.unwrap(view_directions(views)))
    needed = int(len(levels) * min(np.pi / max(turned, np.pi), 0.5))
    before = max(round(-levels[needed]), 0)
    after = max(round(levels[-1 - needed]), 0)
    if before + after < 2:
        return vol_geom
    return resized(vol_geom, (before, 0, 0), (after, 0, 0))


def _vectors(proj_geom: dict[str, Any]) -> NDArray[np.float64]:
    return proj_geom["Vectors"] if "Vectors" in proj_geom else circular_vectors(proj_geom)


def _with_vectors(proj_geom: dict[str, Any], vectors: NDArray[np.float64]) -> dict[str, Any]:
    counts = {key: value for key, value in proj_geom.items() if key.endswith("Count")}
    return {"type": proj_geom["type"].removesuffix("_vec") + "_vec", "Vectors": vectors, **counts}
