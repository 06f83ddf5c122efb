"""Tomography with no parameters."""

from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from l2l0ops.recipes.measurement import line_integrals, read_measurement
from l2l0ops.recipes.picture import is_labelled
from l2l0ops.recipes.reconstruction import reconstruction_problem
from l2l0ops.recipes.runner import run
from l2l0ops.recipes.scan_image import ScanLabels
from l2l0ops.recipes.slabs.laziness import keyword_obstacle
from l2l0ops.recipes.slabs.reconstruction import reconstruct_in_slabs, scan_in_slabs
from l2l0ops.tuning.parameters import as_parameters


def reconstruct(
    sinogram: Any,
    angles: ArrayLike | None = None,
    *,
    center: float | None = None,
    geometry: dict[str, Any] | None = None,
    grid: dict[str, Any] | None = None,
    channel_axis: int | str | None = None,
    weights: ArrayLike | str | None = None,
    remove_rings: bool = True,
    parameters: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    show: bool = False,
    full_output: bool = False,
) -> Any:
    """Reconstruct a slice or a volume from its projections.

    It finds the rotation centre, masks faulty samples, removes rings, and chooses the penalty
    that best predicts views that were held out. The data term is robust to outliers.
    ``channel_axis``, ``parameters`` and those after it are as for `denoise`.

    Parameters
    ----------
    sinogram : array_like, xarray.DataArray or xarray.Dataset
        Line integrals as (angle, column) or (angle, row, column), or a scan from
        `l2l0ops.io.read_scan`. Labelled data are ordered by their dimensions' names, and their
        attributes give the beam. Otherwise it is parallel, with cells of size 1. NaN and
        infinite samples are masked, with a warning that counts them. Dask-backed rows of a
        parallel or fan beam give a lazy DataArray, solved in overlapping slabs, except with
        ``geometry``, ``grid``, ``checkpoint`` or ``full_output``.
    angles : array_like, optional
        The angle of each view, in radians. The default is the coordinate ``angle``.
    center : float, optional
        The 0-based column on which the rotation axis falls. The default is the attribute
        ``center``; failing that, it is found from the data.
    geometry : dict, optional
        ASTRA's ``proj_geom``, in place of ``angles`` and ``center``. Plain arrays and the result
        then have the layouts of `Projector`, where a 3D sinogram is (row, angle, column).
    grid : dict, optional
        ASTRA's ``vol_geom``. The default is N x N pixels for N columns, centred on the axis,
        with a pixel of one cell over the magnification, and a slice for each row.
    weights : array_like or "transmission", optional
        The inverse variance of each sample, up to a factor. "transmission" suits scans with few
        photons. It is exp(−p/2) for the smoothed sinogram p. The full exp(−p) gives worse images,
        since it trusts the rays that graze the object, which pixels fit least well.
    remove_rings : bool
        Whether to subtract the offsets that detector cells add to every view.

    Returns
    -------
    image : numpy.ndarray or xarray.DataArray
        float32 attenuation per unit of length, as (y, x) or (z, y, x), with any channels last.
        Labelled input gives a DataArray with ``center`` among its attributes.
    details : Details
        Only with ``full_output``.
    """
    given = as_parameters(parameters)
    obstacle = None if geometry is None and grid is None else "it has its own geometry or grid"
    if scan_in_slabs(sinogram, obstacle or keyword_obstacle(checkpoint, full_output)):
        return reconstruct_in_slabs(
            sinogram, angles, center, channel_axis, weights, given, remove_rings, show=show
        )
    if is_labelled(sinogram) and not hasattr(sinogram, "shape"):
        sinogram = line_integrals(sinogram)
    scan = read_measurement(sinogram, angles, center, geometry, weights, channel_axis)
    problem = reconstruction_problem(scan, grid, given, remove_rings=remove_rings)
    labels = ScanLabels(sinogram, problem.tomogram.scan, problem.grid)
    return run(problem, labels, checkpoint=checkpoint, show=show, full_output=full_output)
