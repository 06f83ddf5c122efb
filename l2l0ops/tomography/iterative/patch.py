"""A scale model of a wide scan, so that the search for parameters does not grow with it.

A patch of the image, k times narrower, keeps its pixels. Its data are its own projection in a rough
reconstruction, plus what that reconstruction leaves unexplained along the same rays. That residual
is averaged over k neighbouring views, which then count k times. So each pixel is seen as strongly
as in the whole scan, through the real noise, and parameters mean the same in both. The patch's
share of a ray and the noise's variance both fall by k, so scores differ by the same ratios too.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography.coverage import field_radius, resized, view_directions
from l2l0ops.tomography.geometry import Views, Voxels, read_grid
from l2l0ops.tomography.geometry.pairing import shadow
from l2l0ops.tomography.geometry.views import as_proj_geom
from l2l0ops.tomography.iterative.tomogram import Tomogram

_LEAST_SIDE = 160
_LEAST_VIEWS = 90
# With less to gain than this, the whole is searched.
_LEAST_REDUCTION = 3


def reduction(tomogram: Tomogram) -> int:
    """How many times narrower the patch is. 1 means that there should be none."""
    grid, views = tomogram.grid, tomogram.views
    times = min(min(*grid.shape[-2:], views.cells[-1]) // _LEAST_SIDE, len(views) // _LEAST_VIEWS)
    return times if times >= _LEAST_REDUCTION else 1


def patch_of(tomogram: Tomogram, rough: NDArray[np.float32]) -> Tomogram:
    """The scale model of a typical patch of ``rough``, a reconstruction of ``tomogram``."""
    scan = tomogram.scan
    grid, views = tomogram.grid, tomogram.views
    times = reduction(tomogram)
    side = min(*grid.shape[-2:], views.cells[-1]) // times // 16 * 16
    y, x = typical_corner(rough, side, field_radius(grid, views) / abs(grid.step[-1]))
    before = np.zeros(len(grid.shape), int)
    after = before.copy()
    before[-2:] = -y, -x
    after[-2:] = np.add((y, x), side) - grid.shape[-2:]
    vol_geom = resized(tomogram.vol_geom, before, after)

    groups = _neighbouring_views(views, times)
    strips, columns = _strips(read_grid(vol_geom), views)
    residual = scan.values - tomogram.projected(rough)
    rays = (..., groups[..., None], columns[groups].clip(0, views.cells[-1] - 1))
    residual = residual[rays]
    is_known = np.isfinite(residual) & (columns[groups] == rays[-1])
    weights = is_known * (np.float32(1) if scan.weights is None else scan.weights[rays])
    totals = weights.sum(axis=-2)
    with np.errstate(invalid="ignore"):  # Where no ray is known, NaN masks the sample.
        values = (np.nan_to_num(residual) * weights).sum(axis=-2) / totals

    proj_geom = as_proj_geom(strips[groups[:, times // 2]])
    model = replace(scan, values=values, weights=totals, proj_geom=proj_geom)
    patch = replace(tomogram, scan=model, vol_geom=vol_geom, support=None)
    values += patch.projected(rough[..., y : y + side, x : x + side])
    return patch


def typical_corner(image: NDArray[np.float32], side: int, radius: float) -> tuple[int, int]:
    """Of the patches in the field of view, one that is as busy as where most of the edges are."""
    half = side // 2
    rows, columns = (length // half for length in image.shape[-2:])
    first_y, first_x = (length % half // 2 for length in image.shape[-2:])
    tiled = image[..., first_y:, first_x:][..., : rows * half, : columns * half]
    tiles = tiled.reshape(-1, rows, half, columns, half)
    energy = sum(np.square(np.diff(tiles, axis=axis)).sum(axis=(0, 2, 4)) for axis in (2, 4))
    energy = np.lib.stride_tricks.sliding_window_view(energy, (2, 2)).sum(axis=(2, 3))

    y, x = np.indices(energy.shape) * half + np.reshape((first_y, first_x), (2, 1, 1))
    distance = np.hypot(y + half - image.shape[-2] / 2, x + half - image.shape[-1] / 2)
    inside = np.flatnonzero(distance <= max(radius - half, distance.min()))
    order = inside[np.argsort(energy.flat[inside], kind="stable")]
    shares = np.cumsum(energy.flat[order])
    typical = order[np.searchsorted(shares, shares[-1] / 2)]
    return int(y.flat[typical]), int(x.flat[typical])


def _neighbouring_views(views: Views, size: int) -> NDArray[np.intp]:
    """The views in groups of ``size``, in order along the orbit. The last few may be left over."""
    directions = view_directions(views)
    order = np.argsort(directions, kind="stable")
    gaps = np.diff(directions[order], append=directions[order[0]] + 2 * np.pi)
    order = np.roll(order, -1 - np.argmax(gaps))
    return order[: len(order) // size * size].reshape(-1, size)


def _strips(patch: Voxels, views: Views) -> tuple[Views, NDArray[np.intp]]:
    """The part of the detector that follows the patch, and its columns in each view."""
    low, high = (bound[:, -1] for bound in shadow(patch, views))
    width = math.ceil((high - low).max())
    middle = views.matrices() @ np.append(patch.middle(), 1)
    first = np.rint(middle[:, -2] / middle[:, -1] - (width - 1) / 2).astype(np.intp)
    corner = views.corner + first[:, None] * views.steps[:, -1]
    strips = replace(views, cells=(*views.cells[:-1], width), corner=corner)
    return strips, first[:, None] + np.arange(width)
