"""The rotation centre from the path of the object's centre of mass.

In parallel views of a whole object, the centroid follows c + a cos θ + b sin θ (the first
Helgason-Ludwig condition), however few the views and however short the arc.
"""

import numpy as np

from ._stack import Array, noise_level
from .projections import Projections
from .shadow import LEAST_VIEWS, air_influence, complete_views, find_shadow, unevenness


def center_from_moments(views: Projections) -> tuple[float, float] | None:
    """The centre and its standard error, or None if too few views hold the whole object."""
    shadow = find_shadow(views)
    if shadow is None:
        return None
    isolated, inside, profiles = shadow

    center = (views.columns - 1) / 2
    # A fan's rays are regrouped about the centre, so its estimate is repeated.
    for _ in range(3 if views.source_detector else 1):
        rays, complete = complete_views(isolated, center)
        if complete.sum() < LEAST_VIEWS:
            return None
        offsets, spacing = views.offsets(center)
        mass = rays @ spacing
        centroids = rays @ (offsets * spacing) / mass
        hardening = rays**2 @ (offsets * spacing) / (rays**2 @ spacing) - centroids
        weights, error = _fit_sinusoid(isolated.angles[complete], centroids, hardening)
        center = float(np.clip(center + weights @ centroids, 0, views.columns - 1))

    # Errors that stay with a column move every centroid alike, so the fit cannot see them.
    lever = inside[complete] * (offsets - centroids[:, None]) / mass[:, None]
    influence = weights @ (lever - air_influence(lever, ~inside[complete]))
    stripes = noise_level(profiles.mean(axis=0)) * np.linalg.norm(influence)
    air = (profiles - isolated.values[:, 0])[complete]
    uneven = unevenness(profiles, inside) * np.abs(weights @ lever).sum()
    background = 0.1 * (weights @ (lever * air).sum(axis=1))
    return center, float(np.linalg.norm([error, 2 * stripes, uneven, background]))


def _fit_sinusoid(angles: Array, centroids: Array, hardening: Array) -> tuple[Array, float]:
    """Weights that take c from centroids near c + a cos θ + b sin θ, and the error of c.

    On a short arc a slow drift passes for a sinusoid, and least squares is far too sure of
    itself. So the errors are modelled as white noise, plus a smooth drift, plus an unknown
    multiple of the shift that ``hardening`` causes. Their sizes are averaged over a grid,
    by restricted likelihood.
    """
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    # The noise in ``hardening`` is the centroids' own, so only its trend may explain them.
    hardening = np.polynomial.Legendre.fit(angles, hardening, min(8, len(angles) // 3))(angles)
    harmonics = np.arange(2, 25)
    waves = np.exp(1j * np.outer(angles, harmonics)) / harmonics**1.5
    spectrum, basis = np.linalg.eigh((waves @ waves.conj().T).real)
    design, data = basis.T @ np.column_stack([design, hardening]), basis.T @ centroids

    white, drift = np.meshgrid(np.geomspace(1e-3, 30, 28), np.geomspace(1e-3, 100, 24))
    variance = white.reshape(-1, 1) ** 2 + drift.reshape(-1, 1) ** 2 * np.maximum(spectrum, 0)
    weighted = design.T / variance[:, None, :]
    # Wide priors keep the system regular: the object is near the detector, and hardening is mild.
    prior = np.array([1e-10, 1e-8, 1e-8, 0.3**-2])
    precision = weighted @ design + np.diag(prior)
    covariance = np.linalg.inv(precision)
    estimators = covariance @ weighted
    fits = estimators @ data
    misfit = ((data - fits @ design.T) ** 2 / variance).sum(axis=1) + fits**2 @ prior
    score = misfit + np.log(variance).sum(axis=1) + np.linalg.slogdet(precision)[1]
    # A real scan always drifts a little; a drift that hides under the noise is not ruled out.
    chance = np.exp((score.min() - score) / 2) * np.sqrt(drift.ravel())
    chance /= chance.sum()
    scatter = (fits[:, 0] - chance @ fits[:, 0]) ** 2
    return basis @ (chance @ estimators[:, 0]), float(
        np.sqrt(chance @ (covariance[:, 0, 0] + scatter))
    )
