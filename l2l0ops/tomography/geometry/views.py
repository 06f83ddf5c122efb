"""Where the source and the detector are in each view: ASTRA's projection geometry."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._validation import float_array, non_negative, one_of, positive
from l2l0ops.tomography.geometry.entries import Geometry, count, entry
from l2l0ops.tomography.geometry.grid import Voxels

_CIRCULAR_TYPES = ("parallel", "fanflat", "parallel3d", "cone")
_TYPES = _CIRCULAR_TYPES + tuple(f"{kind}_vec" for kind in _CIRCULAR_TYPES)


@dataclass(frozen=True)
class Views:
    """A checked projection geometry. Vectors are in array axis order, (y, x) or (z, y, x).

    Attributes
    ----------
    divergent
        Whether the rays leave a point source.
    cells
        The detector's shape, ``(columns,)`` or ``(rows, columns)``.
    source
        For each view, the source's position, or the rays' direction if they are parallel.
    corner
        For each view, the centre of the first cell.
    steps
        For each view and each axis of the detector, the vector from a cell to the next.
    """

    divergent: bool
    cells: tuple[int, ...]
    source: NDArray[np.float64]
    corner: NDArray[np.float64]
    steps: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, chosen: Any) -> "Views":
        source, corner, steps = self.source[chosen], self.corner[chosen], self.steps[chosen]
        return replace(self, source=source, corner=corner, steps=steps)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sinogram's shape: (view, column) or (row, view, column)."""
        return (*self.cells[:-1], len(self), self.cells[-1])

    def frames(self) -> NDArray[np.float64]:
        """For each view, a matrix whose columns are the steps and the first cell's ray."""
        ray = self.corner - self.source if self.divergent else self.source
        return np.concatenate([self.steps, ray[:, None]], axis=1).transpose(0, 2, 1)

    def matrices(self) -> NDArray[np.float64]:
        """For each view, the matrix that takes (point, 1) to depth · (cell indices, 1).

        The depth is 0 at the source and 1 on the detector, or 1 everywhere for parallel rays.
        """
        inverse = np.linalg.inv(self.frames())
        origin = self.source if self.divergent else self.corner
        matrices = np.concatenate([inverse, -inverse @ origin[..., None]], axis=2)
        if not self.divergent:
            matrices[:, -1, :-1], matrices[:, -1, -1] = 0, 1
        return matrices

    def rays(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """A point on each ray and its direction, as (axis, view, [row,] column)."""
        spread = (..., *[None] * len(self.cells))
        indices = np.indices(self.cells, dtype=np.float64)
        cell = self.corner.T[spread] + np.tensordot(self.steps.transpose(2, 0, 1), indices, 1)
        source = np.broadcast_to(self.source.T[spread], cell.shape)
        return (source, cell - source) if self.divergent else (cell, source)

    def in_indices(self, grid: Voxels) -> "Views":
        """The same views, in coordinates that are the array indices of ``grid``."""
        source = (self.source - grid.first if self.divergent else self.source) / grid.step
        corner = (self.corner - grid.first) / grid.step
        return replace(self, source=source, corner=corner, steps=self.steps / grid.step)

    def is_upright(self) -> bool:
        """Whether, in every view of a 3D geometry, columns run along z and rows are level."""
        direction = np.abs(self.steps) / np.linalg.norm(self.steps, axis=2, keepdims=True)
        return bool(max(direction[:, 0, 1:].max(), direction[:, 1, 0].max()) < 1e-9)

    def plane(self) -> "Views":
        """An upright 3D geometry as seen from above."""
        source, corner, steps = self.source[:, 1:], self.corner[:, 1:], self.steps[:, 1:, 1:]
        return Views(self.divergent, self.cells[1:], source, corner, steps)


def read_views(proj_geom: Geometry) -> Views:
    """Check a ``proj_geom`` dictionary and return what it describes."""
    kind = entry("proj_geom", proj_geom, "type", partial(one_of, choices=_TYPES))
    is_3d = kind.startswith(("parallel3d", "cone"))
    keys = ("DetectorRowCount", "DetectorColCount") if is_3d else ("DetectorCount",)
    cells = tuple(entry("proj_geom", proj_geom, key, count) for key in keys)
    ndim = len(cells) + 1
    if kind in _CIRCULAR_TYPES:
        vectors = circular_vectors(proj_geom)
    else:
        vectors = entry("proj_geom", proj_geom, "Vectors", float_array).astype(np.float64)
        if vectors.shape[1:] != (ndim * (ndim + 1),):
            raise ValueError(
                f"proj_geom['Vectors'] must have shape (views, {ndim * (ndim + 1)}) for "
                f"{kind!r}, got {vectors.shape}"
            )
    parts = vectors.reshape(-1, ndim + 1, ndim)[..., ::-1]
    steps = parts[:, :1:-1]
    corner = parts[:, 1] - (np.array(cells) - 1) / 2 @ steps
    views = Views(not kind.startswith("parallel"), cells, parts[:, 0], corner, steps)

    frames = views.frames()
    flat = np.abs(np.linalg.det(frames)) <= 1e-9 * np.linalg.norm(frames, axis=1).prod(axis=1)
    if flat.any():
        view = int(np.argmax(flat))
        raise ValueError(
            f"view {view} of proj_geom has a zero vector, or rays that run along the detector: "
            f"its vectors are {vectors[view].tolist()}"
        )
    return views


def circular_vectors(proj_geom: Geometry) -> NDArray[np.float64]:
    """ASTRA's rows of (source or ray, detector centre, u[, v]) for a geometry given by angles."""
    read = partial(entry, "proj_geom", proj_geom)
    angles = read("ProjectionAngles", float_array).astype(np.float64)
    if angles.ndim != 1:
        raise ValueError(
            f"proj_geom['ProjectionAngles'] must be one-dimensional, got shape {angles.shape}"
        )
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros_like(angles)
    to_source, along_row = np.stack([sin, -cos, zero], 1), np.stack([cos, sin, zero], 1)
    if proj_geom["type"].startswith("parallel"):
        source, middle = to_source, 0 * to_source
    else:
        source = to_source * read("DistanceOriginSource", positive)
        middle = -to_source * read("DistanceOriginDetector", non_negative)
    if proj_geom["type"] in ("parallel", "fanflat"):
        u = along_row * read("DetectorWidth", positive)
        return np.hstack([source[:, :2], middle[:, :2], u[:, :2]])
    u = along_row * read("DetectorSpacingX", positive)
    v = np.stack([zero, zero, zero + read("DetectorSpacingY", positive)], 1)
    return np.hstack([source, middle, u, v])


def sinogram_shape(proj_geom: Geometry) -> tuple[int, ...]:
    """The shape of the data in ASTRA's layout: (view, column) or (row, view, column)."""
    return read_views(proj_geom).shape


def select_views(proj_geom: Geometry, indices: Any) -> dict[str, Any]:
    """A copy of ``proj_geom`` with only the views picked by a slice, indices or a mask."""
    total = len(read_views(proj_geom))
    chosen = np.arange(total)[list(indices) if isinstance(indices, tuple) else indices]
    if chosen.ndim != 1 or chosen.size == 0:
        raise ValueError(f"indices must pick a list of the {total} views, got {indices!r}")
    key = "ProjectionAngles" if proj_geom["type"] in _CIRCULAR_TYPES else "Vectors"
    return {**proj_geom, key: np.asarray(proj_geom[key], dtype=np.float64)[chosen]}


def as_proj_geom(views: Views) -> dict[str, Any]:
    """The views in vector form, made of the plain types that ASTRA insists on."""
    middle = views.corner + (np.array(views.cells) - 1) / 2 @ views.steps
    parts = np.concatenate([views.source[:, None], middle[:, None], views.steps[:, ::-1]], axis=1)
    vectors = np.ascontiguousarray(parts[..., ::-1]).reshape(len(views), -1)
    if len(views.cells) == 1:
        kind = "fanflat_vec" if views.divergent else "parallel_vec"
        return {"type": kind, "DetectorCount": views.cells[0], "Vectors": vectors}
    return {
        "type": "cone_vec" if views.divergent else "parallel3d_vec",
        "DetectorRowCount": views.cells[0],
        "DetectorColCount": views.cells[1],
        "Vectors": vectors,
    }
