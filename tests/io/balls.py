"""An object with no symmetry, and its exact shadows in a laboratory's own terms."""

import numpy as np
from scipy.spatial.transform import Rotation

# The centre (x, y, z), radius and attenuation of each ball, in mm. The cells are about 0.1 mm.
BALLS = np.array(
    [
        [0.0, 0.0, 0.0, 1.0, 0.3],
        [0.5, 0.2, 0.25, 0.3, 0.6],
        [-0.3, 0.5, -0.3, 0.25, 0.9],
        [-0.2, -0.55, 0.1, 0.2, -0.3],
    ]
)
FINE = np.array([-0.25, 0.25])


def shadows(
    degrees, rows, columns, cell, *, source=None, behind=0, place=0, shift=0, lean=(0, 0, 0)
):
    """Line integrals as (view, row, column), each the mean of four rays.

    The beam runs along y, columns along x and rows along z. The object turns by ``-degrees``
    about z, then by the rotation vector ``lean``, and moves to ``place``. The detector's middle
    is ``shift`` (columns, rows) from the central ray.
    """
    place = np.broadcast_to(place, (len(degrees), 3))
    shift = np.broadcast_to(shift, (len(degrees), 2))
    views = np.zeros((len(degrees), rows, columns))
    for view, angle in enumerate(degrees):
        turn = Rotation.from_rotvec(lean) * Rotation.from_euler("z", -angle, degrees=True)
        across = np.add.outer(np.arange(columns) - (columns - 1) / 2 + shift[view, 0], FINE)
        up = np.add.outer(np.arange(rows) - (rows - 1) / 2 + shift[view, 1], FINE)
        x, z = np.meshgrid(cell * across.ravel(), cell * up.ravel())
        ends = np.stack([x, 0 * x + behind, z], axis=-1)
        rays = ends - [0, -source, 0] if source else 0 * ends + [0, 1, 0]
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        for *centre, radius, value in BALLS:
            miss = np.sum(np.cross(turn.apply(centre) + place[view] - ends, rays) ** 2, axis=-1)
            chords = 2 * np.sqrt(np.maximum(radius**2 - miss, 0))
            views[view] += value * chords.reshape(rows, 2, columns, 2).mean(axis=(1, 3))
    return views


def counts(line_integrals, white=50000):
    return np.rint(white * np.exp(-line_integrals)).astype("u2")


def error(image, *, lift=0):
    """The relative distance from the balls, at the image's own coordinates in mm."""
    axes = [np.add.outer(image[d].values, FINE * np.diff(image[d])[0]).ravel() for d in "zyx"]
    z, y, x = np.meshgrid(*axes, indexing="ij", sparse=True)
    truth = sum(
        value * ((x - a) ** 2 + (y - b) ** 2 + (z - lift - c) ** 2 < radius**2)
        for a, b, c, radius, value in BALLS
    )
    truth = truth.reshape(len(image), 2, -1, 2, image.shape[2], 2).mean(axis=(1, 3, 5))
    return float(np.linalg.norm(image.values - truth) / np.linalg.norm(truth))


def solved(scan, **options):
    """A quick reconstruction, with no search."""
    import l2l0ops as lo

    fixed = {"noise": 0.005, "convex_weight": 1, "nonconvex_weight": 0, "hessian_weight": 0}
    return lo.reconstruct(scan, parameters=fixed, **options)
