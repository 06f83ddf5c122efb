"""The report's row for a scan: what was corrected, and which edges no view saw."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.tomography.geometry import read_grid
from l2l0ops.tomography.preprocessing.columns import in_file
from l2l0ops.tomography.preprocessing.plane import Plane
from l2l0ops.tomography.preprocessing.scan import Removed, Scan

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STRONG = 0.25  # Of the steepest slope.


class ScanPanels(NamedTuple):
    """``columns`` are the file's. ``edges`` is from `unseen_edges`, if a wedge is missing."""

    corrections: list[str]
    removed: list[Removed]
    columns: NDArray[np.float64]
    edges: NDArray[np.int8] | None

    @classmethod
    def of(
        cls, scan: Scan, image: NDArray[Any], vol_geom: dict[str, Any], *, is_limited: bool
    ) -> "ScanPanels":
        first, step = in_file(scan.attrs, 0, 1)
        plane = Plane.of(scan.proj_geom) if is_limited else None
        slices = image.reshape(-1, *image.shape[-2:])
        edges = None if plane is None else unseen_edges(slices[len(slices) // 2], vol_geom, plane)
        removed = [part for finding in scan.findings if (part := finding.removed())]
        return cls(
            scan.corrections, removed, first + step * np.arange(scan.values.shape[-1]), edges
        )

    def draw(self, row: Sequence["Axes"]) -> None:
        by_view, by_column, last = row
        self._draw_views(by_view)
        by_column.set(title="Stripes removed", xlabel="column", ylabel="line integral")
        for part in self.removed:
            if part.along == "column":
                by_column.plot(self.columns, part.values, lw=0.8)
        if self.edges is None:
            last.set_axis_off()
            return
        colours = np.array([[1.0, 1.0, 1.0], [0.2, 0.2, 0.2], [0.9, 0.1, 0.1]])
        last.imshow(colours[self.edges])
        last.set(title="In red, edges that no view saw", xlabel="x (pixel)", ylabel="y (pixel)")

    def caption(self) -> str:
        notes = "; ".join(self.corrections) or "nothing needed it"
        return textwrap.fill(f"Corrected: {notes}.", 150)

    def _draw_views(self, axes: "Axes") -> None:
        axes.set(title="Corrections to each view", xlabel="view", ylabel="amount")
        parts = [part for part in self.removed if part.along == "view"]
        for part in parts:
            axes.plot(part.values, lw=0.8, label=part.name)
        if parts:
            axes.legend()
        else:
            axes.text(0.5, 0.5, "none was needed", ha="center", transform=axes.transAxes)


def unseen_edges(image: NDArray[Any], vol_geom: dict[str, Any], plane: Plane) -> NDArray[np.int8]:
    """0 off the edges, 1 on one that some ray runs along, and 2 on one that none does.

    Only a ray that is tangent to an edge shows it. The others are the penalty's guess.
    """
    grid = read_grid(vol_geom)
    width = max(1.0, max(image.shape) / 300)
    slopes = np.stack(
        [
            ndimage.gaussian_filter(image, width, order) / step
            for order, step in zip(((1, 0), (0, 1)), grid.step[-2:], strict=True)
        ]
    )
    steepness = np.hypot(*slopes)
    is_edge = steepness > _STRONG * steepness.max()
    normals = slopes[:, is_edge] / steepness[is_edge]
    y, x = grid.coordinates()[-2:]
    rows, columns = np.nonzero(is_edge)
    points = np.stack([y[rows], x[columns]])

    # A ray through the point is tangent to the edge where this changes its sign.
    views = plane[plane.spread_views(64)].views
    rays = views.source[..., None] - points * views.divergent
    across = np.sum(rays * normals, axis=1)
    edges = is_edge.astype(np.int8)
    edges[is_edge] += (across.min(axis=0) > 0) | (across.max(axis=0) < 0)
    return edges
