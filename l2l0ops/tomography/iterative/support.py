"""The circle that holds the object, for ``support="circle"``.

The rays at the two edges of a shadow are tangent to the object. The distance of a circle's tangent
from the origin is linear in its centre and its radius, so least squares gives all three.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops._misfit import Misfit
from l2l0ops.tomography.geometry import grid_coordinates, read_grid
from l2l0ops.tomography.preprocessing.filling import fill_missing
from l2l0ops.tomography.preprocessing.plane import Plane
from l2l0ops.tomography.preprocessing.scan import Scan

# The shadow begins at this share of its peak, or well above the noise.
_EDGE = 0.04
_LEAST_VIEWS = 3


class Circle(NamedTuple):
    """In the grid's unit. ``scatter`` is how far the shadow's edges stray from it."""

    y: float
    x: float
    radius: float
    scatter: float

    def coverage(self, vol_geom: dict[str, Any]) -> NDArray[np.float32]:
        """The share of each (y, x) pixel that lies inside."""
        at = grid_coordinates(vol_geom)
        depth = self.radius - np.hypot(at["y"][:, None] - self.y, at["x"] - self.x)
        pixel = np.abs(read_grid(vol_geom).step[-2:]).max()
        return np.asarray(np.clip(depth / pixel + 0.5, 0, 1), np.float32)

    def misfits(self, pixel: float) -> tuple[Misfit, ...]:
        """The warning for a limited angle, if the edges stray by over a pixel and over 1%."""
        if self.scatter <= max(pixel, self.radius / 100):
            return ()
        cause = (
            f"The shadow's edges stray from a circle by {self.scatter / pixel:.1f} pixels, so the "
            "circle may cut the object where the views do not show its outline"
        )
        return (Misfit(cause, "give a mask as support, or none"),)


def circle_of(scan: Scan, noise: float) -> Circle:
    """The circle that the rays at both edges of the shadow touch, widened to hold them all."""
    plane = Plane.of(scan.proj_geom)
    if plane is None:
        raise ValueError("support='circle' needs a scan that circles the z axis; give a mask")
    chosen = plane.spread_views(180)
    rows = np.fmax.reduce(scan.values[:, :, chosen], axis=(0, 1))
    is_taken = np.isfinite(rows).any(axis=1)
    profiles = ndimage.median_filter(fill_missing(rows[is_taken]), (1, 3), mode="mirror")
    views = plane[chosen[is_taken]].views
    points, directions = views.rays()
    threshold = max(_EDGE * profiles.max(), min(6 * noise, 0.3 * profiles.max()))

    normals = []
    distances = []
    for view, profile in enumerate(profiles):
        inside = np.flatnonzero(profile > threshold)
        if not len(inside) or inside[0] == 0 or inside[-1] == len(profile) - 1:
            continue
        last = len(profile) - 1
        edges = (_edge(profile, threshold), last - _edge(profile[::-1], threshold))
        for edge, outwards in zip(edges, (-1, 1), strict=True):
            column = min(int(edge), last - 1)
            shares = [column + 1 - edge, edge - column]
            point = points[:, view, column : column + 2] @ shares
            direction = directions[:, view, column : column + 2] @ shares
            normal = np.array([direction[1], -direction[0]]) / np.linalg.norm(direction)
            normal *= outwards * np.sign(normal @ views.steps[view, 0])
            normals.append([*normal, 1.0])
            distances.append(normal @ point)
    if len(distances) < 2 * _LEAST_VIEWS:
        raise ValueError(
            f"support='circle' needs {_LEAST_VIEWS} views with air on both sides of the object, "
            f"but there are {len(distances) // 2}; give a mask instead"
        )
    fit = np.linalg.lstsq(normals, distances)[0]
    beyond = np.array(distances) - np.array(normals) @ fit
    # Half a pixel is within the edges' own scatter, and any pixel that is touched is kept.
    radius = fit[2] + max(np.quantile(beyond, 0.98) - 0.5 * plane.pixel, 0)
    return Circle(float(fit[0]), float(fit[1]), float(radius), float(beyond.std()))


def _edge(profile: NDArray[Any], threshold: float) -> float:
    """Where the shadow begins. A column that it only touches puts the threshold too far out."""

    def crossing(level: float) -> float:
        column = int(np.argmax(profile > level))
        before, after = np.maximum(profile[column - 1 : column + 1], 0) ** 2
        return column - float((after - level**2) / (after - before))

    first = crossing(threshold)
    if profile.max() < 7 * threshold:
        return first
    # Near a disc's edge, the square of a chord grows in proportion to its depth.
    near = crossing(3 * threshold)
    far = crossing(6 * threshold)
    return float(np.clip(near - (far - near) / 3, first, first + 1))
