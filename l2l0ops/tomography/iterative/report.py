"""The report on a scan: its methods, what each correction took out, and the edges no view saw."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.tomography.geometry import read_grid
from l2l0ops.tomography.preprocessing.plane import Plane
from l2l0ops.tomography.preprocessing.scan import Removed, Scan, in_file
from l2l0ops.tuning.parameters import Chosen

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STRONG = 0.25  # Of the steepest slope.


class ScanPanels(NamedTuple):
    """``columns`` are the file's. ``edges`` is from `unseen_edges`, if a wedge is missing."""

    corrections: list[str]
    removed: list[Removed]
    columns: NDArray[np.float64]
    views: int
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
        _, _, views, columns = scan.values.shape
        return cls(scan.corrections, removed, first + step * np.arange(columns), views, edges)

    def draw(self, row: Sequence["Axes"]) -> None:
        by_view, by_column, last = row
        self._draw_views(by_view)
        by_column.set(title="Taken from each column", xlabel="column", ylabel="line integral")
        for part in self._along("column"):
            by_column.plot(self.columns, part.values, lw=0.8, label=part.name)
        _name_the_parts(by_column)
        if self.edges is None:
            self._draw_masked(last)
            return
        colours = np.array([[1.0, 1.0, 1.0], [0.2, 0.2, 0.2], [0.9, 0.1, 0.1]])
        last.imshow(colours[self.edges])
        last.set(title="In red, edges that no view saw", xlabel="x (pixel)", ylabel="y (pixel)")

    def caption(self) -> str:
        notes = "; ".join(self.corrections) or "nothing needed it"
        return textwrap.fill(f"Corrected: {notes}.", 150)

    def _along(self, along: str) -> list[Removed]:
        return [part for part in self.removed if part.along == along]

    def _draw_views(self, axes: "Axes") -> None:
        axes.set(title="Taken from each view", xlabel="view", ylabel="line integral")
        parts = self._along("view")
        moves = axes.twinx() if any(part.is_length for part in parts) else axes
        pixel = abs(self.columns[-1] - self.columns[0]) / max(len(self.columns) - 1, 1)
        for index, part in enumerate(parts):
            on, scale = (moves, pixel) if part.is_length else (axes, 1)
            on.plot(scale * part.values, f"C{index}", lw=0.8, label=part.name)
        if moves is not axes:
            moves.set_ylabel("movement (the file's pixels)")
        _name_the_parts(moves, *([] if moves is axes else [axes]))

    def _draw_masked(self, axes: "Axes") -> None:
        axes.set(title="Samples that were masked", xlabel="column", ylabel="view")
        first, last = self.columns[[0, -1]]
        axes.set(xlim=(first - 0.5, last + 0.5), ylim=(self.views - 0.5, -0.5))
        for index, part in enumerate(self._along("sample")):
            view, column = part.values.T
            column = np.interp(column, np.arange(len(self.columns)), self.columns)
            axes.plot(column, view, f"C{index}.", ms=2, label=part.name)
            axes.vlines(column[np.isnan(view)], 0, self.views - 1, f"C{index}", lw=0.8)
            axes.hlines(view[np.isnan(column)], first, last, f"C{index}", lw=0.8)
        _name_the_parts(axes)


def _name_the_parts(axes: "Axes", *twins: "Axes") -> None:
    if lines := [line for each in (*twins, axes) for line in each.lines]:
        axes.legend(handles=lines, fontsize="small")
    else:
        axes.text(0.5, 0.5, "nothing", ha="center", transform=axes.transAxes)


def scan_methods(scan: Scan, chosen: Chosen, *, has_exterior: bool) -> Iterator[str]:
    """Sentences for a paper on how the scan was prepared and modelled."""
    attrs = scan.attrs
    if "bin" in attrs:
        yield f"The detector was binned by {attrs['bin']}."
    if "delta_beta" in attrs:
        yield f"The phase was retrieved with δ/β = {attrs['delta_beta']:g} [Paganin et al. 2002]."
    if attrs.get("beam_hardening"):
        yield "Beam hardening was corrected by a quadratic polynomial [Herman 1979]."
    if "center_uncertainty" in attrs:
        yield (
            "The centre of rotation was estimated from the symmetry of opposite views or the "
            "path of the centroid [Azevedo et al. 1990]."
        )
    yield from (each.method for each in scan.findings if each.method and each.sentence(attrs))
    if has_exterior:
        yield (
            "The object outside the field of view was estimated on a coarse grid and subtracted "
            "from the data [Ziegler et al. 2008]."
        )
    if chosen.noise_growth:
        yield "Rays were weighted by their noise, after [Sauer and Bouman 1993]."
    if chosen.hardening:
        yield "Beam hardening was modelled by a quadratic polynomial [Herman 1979]."
    if chosen.resolution:
        yield "The scan's blur was modelled, and kept in the image [Snyder and Miller 1985]."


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
