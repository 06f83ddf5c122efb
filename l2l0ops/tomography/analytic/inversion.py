"""Filtered back-projection."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._threads import fft_workers
from l2l0ops._validation import float_array, one_of
from l2l0ops.tomography.analytic.astra_smearing import astra_smearing, can_smear_with
from l2l0ops.tomography.analytic.ramp import WINDOWS, RampFilter
from l2l0ops.tomography.analytic.smearing import smear
from l2l0ops.tomography.analytic.upright_smearing import (
    can_smear_upright,
    fill_panel,
    panels_for,
    smear_upright,
)
from l2l0ops.tomography.analytic.weights import ray_weights, refuse_unless_circular
from l2l0ops.tomography.angles import checked_angles
from l2l0ops.tomography.astra_engines import ASTRA_ENGINES, as_planes
from l2l0ops.tomography.fourier import Fourier
from l2l0ops.tomography.geometry import Views, Voxels, read_pair
from l2l0ops.tomography.geometry.entries import Geometry
from l2l0ops.tomography.geometry.pairing import cell_size_at, shadow
from l2l0ops.tomography.native.stack import is_stack
from l2l0ops.tomography.projector import checked_engine, engine_for, require_suitable
from l2l0ops.tomography.threads import blocks, in_threads

_VIEWS_AT_ONCE = 24
_ROWS_AT_ONCE = 32


def fbp(
    sinogram: ArrayLike,
    vol_geom: Geometry,
    proj_geom: Geometry,
    *,
    filter: str = "ramp",
    engine: str = "auto",
) -> NDArray[Any]:
    """Reconstruct by filtered back-projection, or by FDK for a circular cone beam.

        x(t) = ∫₀^π (p_θ ∗ h)(t · (cos θ, sin θ)) dθ,  with ĥ(f) = abs(f) · window(f)

    Views may be unevenly spaced or repeated, and may cover any arc. Where a line is measured
    twice, as in a full turn, a short scan or a scan with an offset detector, its two rays share
    it smoothly. Rows are continued past the detector, so a truncated object has no bright rim.

    Parameters
    ----------
    sinogram : array_like
        Finite line integrals, as (view, column) or (row, view, column). A ``DataArray`` whose
        dimensions are named ``angle``, ``row`` and ``column`` may have them in any order.
    vol_geom, proj_geom : dict
        The geometry, as for `Projector`. In 3D the scan must circle about the z axis.
    filter : {"ramp", "shepp-logan", "cosine", "hamming", "hann"}
        The window, from the sharpest to the smoothest.
    engine : str
        What back-projects, as for `Projector`, except that "auto" is "fastest". ASTRA's engines
        leave a fan beam to "native", since they cannot weigh it as FBP must.

    Returns
    -------
    ndarray
        The attenuation per unit of length, in single precision if the sinogram is.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> angles = np.linspace(0, np.pi, 60, endpoint=False)
    >>> chord = 2 * np.sqrt(np.maximum(15**2 - (np.arange(48) - 23.5) ** 2, 0))
    >>> sinogram = np.tile(0.02 * chord, (60, 1))
    >>> image = lo.fbp(sinogram, lo.Grid((48, 48)), lo.ParallelBeam(angles, columns=48))
    >>> round(float(image[20:28, 20:28].mean()), 3)
    0.02
    """
    one_of("filter", filter, WINDOWS)
    grid, views = read_pair(vol_geom, proj_geom)
    engine = engine_for(checked_engine(engine), grid, views)
    if not proj_geom["type"].endswith("_vec"):
        checked_angles(proj_geom["ProjectionAngles"], name="proj_geom['ProjectionAngles']")
    data = _in_astra_layout(sinogram, views.shape)
    grid, views = as_planes(engine, grid, views)
    if len(grid.shape) == 2:
        slices = _slices(data.reshape(-1, *views.shape), grid, views, filter, engine)
        return slices.reshape(*data.shape[:-2], *grid.shape)
    if is_stack(grid, views) and engine not in ASTRA_ENGINES:
        return _slices(data, grid.plane(), views.plane(), filter, engine)
    return _feldkamp(data, grid, views, filter, engine)


def _in_astra_layout(sinogram: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    names = ("row", "angle", "column")[-len(shape) :]
    if set(getattr(sinogram, "dims", ())) == set(names):
        sinogram = sinogram.transpose(*names)
    data = float_array("sinogram", sinogram)
    if data.shape != shape:
        raise ValueError(
            f"sinogram must have shape {shape} for proj_geom, as ({', '.join(names)}); "
            f"got {data.shape}"
        )
    return data


def _slices(
    data: NDArray[Any], grid: Voxels, views: Views, window: str, engine: str
) -> NDArray[Any]:
    weights = ray_weights(views).astype(data.dtype)
    filtered, wide = _prepare(grid, views, window)
    back_project = _back_projector(grid, wide, data.dtype, engine)
    threads = fft_workers(data[0].size)
    sinogram = np.empty(wide.shape, data.dtype)

    def filter_views(rows: NDArray[Any], chosen: slice) -> None:
        sinogram[chosen] = filtered(rows[chosen] * weights[chosen])

    volume = np.empty((len(data), *grid.shape), data.dtype)
    for z, rows in enumerate(data):
        in_threads(partial(filter_views, rows), blocks(len(views), _ROWS_AT_ONCE), threads)
        volume[z] = back_project(sinogram)
    return volume


def _back_projector(
    grid: Voxels, views: Views, dtype: np.dtype[Any], engine: str
) -> Callable[[NDArray[Any]], NDArray[Any]]:
    if can_smear_with(engine, views):
        return astra_smearing(engine, grid, views)
    if engine == "fourier":
        return Fourier(grid, views, dtype, smears=True).adjoint
    # One slice, which falls on one row.
    matrices = np.pad(views.in_indices(grid).matrices(), ((0, 0), (1, 0), (1, 0)))
    return lambda rows: smear((1, *grid.shape), [(rows[:, None], matrices)], 0.5, dtype)[0]


def _feldkamp(
    data: NDArray[Any], grid: Voxels, views: Views, window: str, engine: str
) -> NDArray[Any]:
    """Filter each detector row as if its fan lay in the plane of the orbit."""
    refuse_unless_circular(views)
    require_suitable(engine, grid, views)
    weights = ray_weights(_level_row(views).plane())
    filtered, wide = _prepare(grid, views, window)
    matrices = wide.in_indices(grid).matrices()

    turns = blocks(len(views), _VIEWS_AT_ONCE)
    threads = fft_workers(data.size)

    def filtered_view(view: int) -> NDArray[Any]:
        factors = _cosines(views, view, data.dtype) * weights[view].astype(data.dtype)
        return filtered(data[:, view] * factors)

    def batch(chosen: slice) -> tuple[NDArray[Any], NDArray[np.float64]]:
        panels = in_threads(filtered_view, range(len(views))[chosen], threads)
        return np.stack(panels), matrices[chosen]

    def upright_batch(chosen: slice) -> tuple[NDArray[Any], NDArray[np.float64]]:
        numbers = range(len(views))[chosen]
        in_threads(
            lambda view: fill_panel(panels[view - chosen.start], filtered_view(view)),
            numbers,
            threads,
        )
        return panels[: len(numbers)], matrices[chosen]

    if can_smear_with(engine, views):
        sinogram = np.stack(in_threads(filtered_view, range(len(views)), threads), axis=1)
        return astra_smearing(engine, grid, wide)(sinogram).astype(data.dtype, copy=False)
    if can_smear_upright(views):
        panels = panels_for(_VIEWS_AT_ONCE, wide, data.dtype)
        return smear_upright(grid, wide, map(upright_batch, turns), data.dtype)
    # Voxels near the source see past the end rows, which is where a long object goes on.
    overhang = np.inf if views.divergent else 0.5
    return smear(grid.shape, map(batch, turns), overhang, data.dtype).copy()


def _cosines(views: Views, view: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """For each (row, column), the cosine of its ray's angle to the plane of the orbit."""
    frame = views[view : view + 1].frames()[0]
    frame /= np.linalg.norm(frame[:, 2])
    if not views.divergent:
        return np.linalg.norm(frame[1:, 2]).astype(dtype)
    rows, columns = (np.arange(count) for count in views.cells)
    down = np.outer(frame[:, 0], rows).astype(dtype)
    across = (np.outer(frame[:, 1], columns) + frame[:, 2:]).astype(dtype)
    z, y, x = np.square(down[:, :, None] + across[:, None])
    level = x + y
    return np.sqrt(level / (level + z))


def _prepare(
    grid: Voxels, views: Views, window: str
) -> tuple[Callable[[NDArray[Any]], NDArray[Any]], Views]:
    """The filter, which widens the detector to cover the grid, and the views of its output."""
    low, high = (bound[:, -1] for bound in shadow(grid, views))
    columns = views.cells[-1]
    margin = int(np.clip(max(-low.min(), high.max() - columns + 1), 0, 2 * columns)) + 2
    cells = (*views.cells[:-1], columns + 2 * margin)
    wide = replace(views, cells=cells, corner=views.corner - margin * views.steps[:, -1])
    pixel = np.abs(grid.step[-2:]).min() / cell_size_at(grid.middle(), views)[-1]
    return RampFilter(columns, window, pixel, margin), wide


def _level_row(views: Views) -> Views:
    """The views with their first row moved level with the source, which matters if they tilt."""
    if not views.divergent:
        return views
    middle = views.corner[:, 0] + (views.cells[1] - 1) / 2 * views.steps[:, 1, 0]
    rows = (views.source[:, 0] - middle) / views.steps[:, 0, 0]
    return replace(views, corner=views.corner + rows[:, None] * views.steps[:, 0])
