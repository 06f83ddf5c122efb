"""How much each ray counts, so that every line through the object counts once in all."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography.geometry import Views
from l2l0ops.tomography.geometry.pairing import cell_size_at

_LARGEST_TILT = np.deg2rad(5)
_SAME_ANGLE = 1e-5
_NARROWEST_WEDGE = np.deg2rad(5)
_FADE_AT_A_WEDGE = np.deg2rad(30)


class _Coverage(NamedTuple):
    """The arc that each view stands for, and the missing wedges as rows of (start, width)."""

    arcs: NDArray[np.float64]
    wedges: NDArray[np.float64]


def ray_weights(views: Views) -> NDArray[np.float64]:
    """The factor for each (view, column) of a 2D scan, to apply before a unit-spaced ramp filter.

    It holds the view's share of the orbit, the ray's share of its line where the line is measured
    twice, and the Jacobian from (view, column) to the line's angle and distance. If a wedge of
    directions is missing, the rest are scaled up to keep the grey level.
    """
    return _fan_weights(views) if views.divergent else _parallel_weights(views)


def is_complete(views: Views, directions: float) -> bool:
    """Whether a level orbit sees every line, from this many directions in a half turn."""
    if len(views.cells) == 2:
        try:
            refuse_unless_circular(views)
        except ValueError:
            return False
    angles = np.arctan2(views.source[:, -2], views.source[:, -1])
    lines = _coverage(angles, np.pi)
    # Opposite rays of a fan do not coincide, so it needs half a turn more than its own width.
    orbit = _coverage(angles, 2 * np.pi if views.divergent else np.pi)
    return bool(
        not len(lines.wedges)
        and orbit.arcs.sum() >= np.pi * (1.1 if views.divergent else 0.99)
        and len(views) * np.pi / orbit.arcs.sum() >= directions
    )


def _parallel_weights(views: Views) -> NDArray[np.float64]:
    to_column = views.matrices()[:, 0]
    pitch = 1 / np.linalg.norm(to_column[:, :2], axis=1, keepdims=True)
    angles = np.arctan2(to_column[:, 0], to_column[:, 1])
    distance = (np.arange(views.cells[0]) - to_column[:, 2:]) * pitch
    turn = _coverage(angles, 2 * np.pi)
    off_center = np.abs(distance[:, 0] + distance[:, -1]).min() > 2 * pitch.max()
    if off_center and turn.arcs.sum() > 1.1 * np.pi:
        return _shares(angles, turn, distance, np.zeros(1)) / pitch
    arcs = _coverage(angles, np.pi).arcs[:, None]
    return np.broadcast_to(arcs * (np.pi / arcs.sum()) / pitch, views.shape)


def _fan_weights(views: Views) -> NDArray[np.float64]:
    source = views.source[:, 1] + 1j * views.source[:, 0]
    direction = views.rays()[1]
    angles, radius = np.angle(source), np.abs(source)
    fan = np.angle((direction[1] + 1j * direction[0]) / -source[:, None])
    shares = _shares(angles, _coverage(angles, 2 * np.pi), fan, 2 * fan)

    # The source's speed across the ray. Its radial part matters if the orbit is off the origin.
    step = np.pi / 36
    ahead, behind = (np.interp(angles + h, angles, radius, period=2 * np.pi) for h in (step, -step))
    speed = radius[:, None] * np.cos(fan) - ((ahead - behind) / (2 * step))[:, None] * np.sin(fan)
    return shares * np.abs(speed) / np.abs(np.linalg.det(views.frames()))[:, None]


def _shares(
    angles: NDArray[np.float64],
    turn: _Coverage,
    lateral: NDArray[np.float64],
    lag: NDArray[np.float64],
) -> NDArray[np.float64]:
    """Split each line between its ray and the opposite one, at (angle + π + lag, −lateral).

    A ray fades out towards the ends of the orbit and of the detector, and its opposite takes
    over. This gives smooth weights for short scans and for offset detectors alike.
    """
    own = _fade_at_wedges(angles, turn)[:, None]
    own_cell, opposite_cell = _fade_at_edges(lateral), _fade_at_edges(lateral, mirrored=True)
    opposite = _fade_at_wedges(angles[:, None] + np.pi + lag, turn)
    shares = own * own_cell / (own * own_cell + opposite * opposite_cell)
    through_axis = own / (own + _fade_at_wedges(angles + np.pi, turn)[:, None])
    return shares * turn.arcs[:, None] * (np.pi / (turn.arcs @ through_axis))


def _coverage(angles: NDArray[np.float64], period: float) -> _Coverage:
    """Give each view half of the gap on either side, unless that gap is a missing wedge."""
    wrapped = (angles - angles[0] + _SAME_ANGLE) % period
    order = np.argsort(wrapped)
    is_new = np.diff(wrapped[order], prepend=-np.inf) > _SAME_ANGLE
    group = np.empty(len(angles), int)
    group[order] = np.cumsum(is_new) - 1
    distinct = angles[0] - _SAME_ANGLE + wrapped[order][is_new]

    gaps = np.diff(distinct, append=distinct[0] + period)
    ordinary = np.sort(gaps)[: max(1, len(gaps) - 1)]
    is_wedge = gaps > max(_NARROWEST_WEDGE, 3 * np.quantile(ordinary, 0.9, method="lower"))
    usual = np.median(ordinary)
    filled = np.where(is_wedge, usual, gaps)
    arcs = (filled + np.roll(filled, 1)) / 2 / np.bincount(group)
    wedges = np.stack([distinct + usual / 2, gaps - usual], axis=1)[is_wedge]
    return _Coverage(arcs[group], wedges)


def _fade_at_wedges(angles: NDArray[np.float64], turn: _Coverage) -> NDArray[np.float64]:
    fade = np.ones(angles.shape)
    for start, width in turn.wedges:
        from_middle = np.abs((angles - start - width / 2 + np.pi) % (2 * np.pi) - np.pi)
        fade *= _rise((from_middle - width / 2) / _FADE_AT_A_WEDGE)
    return fade


def _fade_at_edges(lateral: NDArray[np.float64], *, mirrored: bool = False) -> NDArray[np.float64]:
    """Fade over the part of the detector that every view has, or over its mirror image."""
    low, high = lateral.min(axis=1).max(), lateral.max(axis=1).min()
    if high <= low:
        return np.ones(1)
    overlap = 2 * min(-low, high)
    width = np.clip(overlap, (high - low) / lateral.shape[1], (high - low) / 4)
    at = -lateral if mirrored else lateral
    # The floor shares a line equally when both of its rays are at an edge.
    return _rise((at - low) / width) * _rise((high - at) / width) + 1e-12


def _rise(t: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.sin(np.pi / 2 * np.clip(t, 0, 1)) ** 2


def refuse_unless_circular(views: Views) -> None:
    def elevation(vectors: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.arctan2(np.abs(vectors[:, 0]), np.linalg.norm(vectors[:, 1:], axis=1))

    tilts = [elevation(views.steps[:, 1]), np.pi / 2 - elevation(views.steps[:, 0])]
    tilt = np.max(tilts if views.divergent else [*tilts, elevation(views.source)])
    if tilt > _LARGEST_TILT:
        raise ValueError(
            f"fbp needs a scan about the z axis with level detector rows, but proj_geom is tilted "
            f"by {np.rad2deg(tilt):.3g} degrees. Reconstruct it iteratively instead"
        )
    row_height = cell_size_at(np.zeros(3), views)[0]
    climb = np.ptp(views.source[:, 0]) / row_height
    if views.divergent and climb > max(2, 0.05 * views.cells[0]):
        raise ValueError(
            f"fbp needs a circular orbit, but the source in proj_geom climbs by {climb:.3g} "
            "detector rows. Reconstruct it iteratively instead"
        )
    # Parallel views may jitter, but in a helix no slice is seen by all of them.
    climb = np.ptp(views.corner[:, 0]) / row_height
    if not views.divergent and climb > max(2, views.cells[0] / 2):
        raise ValueError(
            f"fbp needs a circular orbit, but the detector in proj_geom climbs by {climb:.3g} "
            "rows. Reconstruct it iteratively instead"
        )
