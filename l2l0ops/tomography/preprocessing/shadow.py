"""The object's shadow without the air around it, whose moments obey conservation laws."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ._stack import Array, deviation, noise_level
from .projections import Projections
from .truncation import overhangs

LEAST_VIEWS = 5


class Shadow(NamedTuple):
    """One band of ``views`` with the air set to zero; the rest are (angle, column) arrays."""

    views: Projections
    inside: Array
    measured: Array


def find_shadow(views: Projections) -> Shadow | None:
    """The shadow in the views that hold the whole object, or None if most do not."""
    profiles = views.values.mean(axis=1)
    shadow, inside = _without_air(profiles)
    mass = shadow.sum(axis=1)
    # A blank or spoilt frame gives itself away by its mass.
    jump = mass - ndimage.median_filter(mass, 5, mode="mirror")
    steady = np.abs(jump) <= 6 * deviation(np.diff(mass)) + 0.01 * np.abs(np.median(mass))
    whole = steady & (mass > 0) & ~overhangs(profiles)
    if whole.sum() < max(LEAST_VIEWS, len(whole) / 2):
        return None
    kept = Projections(shadow[whole, None], views.angles[whole], views.source_detector)
    return Shadow(kept, inside[whole], profiles[whole])


def complete_views(views: Projections, center: float) -> tuple[Array, Array]:
    """The parallel views of a one-band shadow that miss none of it, and which these are."""
    if views.source_detector is None:
        return views.values[:, 0], np.ones(len(views.angles), bool)
    rays = views.parallel(views.angles, center)[:, 0]
    rays[:, ~views.values.any(axis=(0, 1))] = 0
    complete = rays.sum(axis=1) > 0
    return rays[complete], complete


def _without_air(profiles: Array) -> tuple[Array, Array]:
    """Each view less the straight line through its air and zero there, and where it is not air."""
    columns = profiles.shape[1]
    noise, tip = noise_level(profiles), max(1, columns // 100)
    # Smooth until the noise is a fiftieth of the signal, so that the object's outline shows.
    needed = (50 * noise / (np.ptp(profiles.mean(axis=0)) or 1.0)) ** 2
    width = int(max(tip, min(needed, columns / 20)))
    smooth = ndimage.uniform_filter1d(profiles, width)
    from_end = np.minimum(np.arange(columns), np.arange(columns)[::-1])
    air = np.broadcast_to(from_end < width, profiles.shape)
    for _ in range(3):
        excess = smooth - _line_through(profiles, air)
        seen = excess > 0.01 * excess.max() + 4.5 * noise / width**0.5
        inside = (
            np.logical_or.accumulate(seen, 1) & np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
        )
        inside = ndimage.maximum_filter1d(inside, 2 * (width + tip) + 1)
        air = ~inside | (from_end < tip)
    return inside * (profiles - _line_through(profiles, air)), ~air


def _line_basis(air: Array) -> tuple[Array, Array]:
    """The basis of straight lines, and each view's inverse Gram matrix over its air."""
    basis = np.stack([np.ones(air.shape[1]), np.linspace(-1, 1, air.shape[1])], axis=1)
    gram = air @ (basis[:, :, None] * basis[:, None, :]).reshape(-1, 4)
    return basis, np.linalg.pinv(gram.reshape(-1, 2, 2))


def _line_through(profiles: Array, air: Array) -> Array:
    basis, inverse = _line_basis(air)
    return np.einsum("vij,vj->vi", inverse, (profiles * air) @ basis) @ basis.T


def air_influence(lever: Array, air: Array) -> Array:
    """The transpose of `_line_through`, applied to ``lever``."""
    basis, inverse = _line_basis(air)
    return air * (np.einsum("vij,vj->vi", inverse, lever @ basis) @ basis.T)


def unevenness(profiles: Array, inside: Array) -> float:
    """How far the air strays from a straight line, in a way that all views share."""
    seen = (~inside).sum(axis=0)
    left = (~inside * (profiles - _line_through(profiles, ~inside))).sum(axis=0)
    common = seen >= len(profiles) / 2
    stray = ndimage.uniform_filter1d(left[common] / seen[common], max(1, len(seen) // 16))
    return float(deviation(stray))
