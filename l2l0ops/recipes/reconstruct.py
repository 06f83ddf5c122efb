"""Tomography with no parameters."""

import math
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from l2l0ops.recipes.arguments import Priors, given_to
from l2l0ops.recipes.resuming import job_of
from l2l0ops.recipes.runner import run
from l2l0ops.slabs.laziness import is_chunked, keyword_obstacle, scan_in_slabs, scan_obstacle
from l2l0ops.slabs.reconstruction import reconstruct_in_slabs
from l2l0ops.solvers.bounds.limits import Limits
from l2l0ops.tomography.iterative.field import Field, ScanLabels, as_field, with_engine
from l2l0ops.tomography.iterative.problem import reconstruction_problem
from l2l0ops.tomography.iterative.specimen import Specimen
from l2l0ops.tomography.preprocessing.air import checked_open_beam, with_open_beam
from l2l0ops.tomography.preprocessing.flat_field import flat_fielded
from l2l0ops.tomography.preprocessing.pipeline import prepare
from l2l0ops.tomography.preprocessing.reading import read_measurement
from l2l0ops.tomography.preprocessing.scan import Settings, warn_of_doubts
from l2l0ops.tomography.preprocessing.tilt_series import whole_views_obstacle
from l2l0ops.tomography.projector import checked_engine
from l2l0ops.tuning.parameters import denoiser_in
from l2l0ops.tuning.samples import is_labelled


def reconstruct(
    sinogram: Any,
    angles: ArrayLike | None = None,
    *,
    center: float | None = None,
    geometry: dict[str, Any] | None = None,
    grid: dict[str, Any] | int | str | Field | None = None,
    channel_axis: int | str | None = None,
    weights: ArrayLike | str | None = None,
    bounds: Limits | None = None,
    materials: int | None = None,
    support: ArrayLike | str | None = None,
    open_beam: str | float | slice = "auto",
    remove_rings: bool = True,
    align: bool = True,
    engine: str = "auto",
    priors: Priors | None = None,
    parameters: Any = None,
    start: ArrayLike | None = None,
    checkpoint: str | PathLike[str] | None = None,
    show: bool = False,
    full_output: bool = False,
) -> Any:
    """Reconstruct a slice or a volume from its projections.

    It masks faulty samples, levels the air, aligns the views, removes rings, and chooses the
    penalty that best predicts views that were held out. The data term is robust to outliers.
    What it corrected is in the attribute ``corrections``, and in ``Details.findings``.
    ``channel_axis``, ``priors`` and those after it are as for `denoise`.

    Parameters
    ----------
    sinogram : array_like, xarray.DataArray or xarray.Dataset
        Line integrals as (angle, column) or (angle, row, column), or a scan from
        `l2l0ops.io.read_scan`. Labelled data are ordered by their dimensions' names, and their
        attributes give the beam. Otherwise it is parallel, with pixels of size 1. NaN and
        infinite samples are masked, with a warning that counts them. Dask-backed rows give a
        lazy DataArray, solved in overlapping slabs, except with ``checkpoint``, ``full_output``,
        a 2D ``geometry``, or a ``grid`` of one's own for a parallel or fan beam.
    angles : array_like, optional
        The angle of each view, in radians. The default is the coordinate ``angle``.
    center : float, optional
        The 0-based column on which the rotation axis falls. The default is the attribute
        ``center``; failing that, it is found from the data.
    geometry : dict, optional
        ASTRA's ``proj_geom``, in place of ``angles`` and ``center``. Plain arrays and the result
        then have the layouts of `Projector`, where a 3D sinogram is (row, angle, column).
    grid : int, "whole" or dict, optional
        The default is N x N pixels for N columns, centred on the axis, each a detector pixel
        over the magnification, and a slice for each row. A number gives another N, and "whole"
        covers all that the scan saw, as a half acquisition needs. Or ASTRA's ``vol_geom``.
        Whatever the rays cross beyond it is solved for too, and left out of the result.
    weights : array_like or "transmission", optional
        The inverse variance of each sample, up to a factor. "transmission" is exp(−p/2) for the
        smoothed sinogram p. Any further growth of the noise with p is measured and used anyway.
    bounds : (lower, upper), optional
        Exact bounds on the image. Each is a number, None, or an array in the result's shape.
    materials : int, optional
        The object is this many uniform materials in air. Their levels and the beam's hardening
        are found with the image, and are in ``Details.parameters``.
    support : array_like or "circle", optional
        The image is zero outside this mask, which has its shape or that of a slice. "circle" is
        fitted to the edges of the object's shadow.
    open_beam : "auto", "flats", float or slice
        "auto" finds what air reads in each view, and subtracts it. "flats" trusts the data as
        they are. A number is what air reads in the data's own unit, counts included. A slice
        picks columns that see only air.
    remove_rings : bool
        Whether to subtract the offsets that detector pixels add to the views.
    align : bool
        Whether to correct a tilted axis, and views that moved. A ``geometry`` is taken as exact.
    engine : str
        What projects the image, as for `Projector`, except that "auto" is "fastest". With "cuda",
        the penalties and the corrections still run on the CPU.

    Returns
    -------
    image : numpy.ndarray or xarray.DataArray
        float32 attenuation per unit of length, as (y, x) or (z, y, x), with any channels last.
        Labelled input gives a DataArray with ``center`` among its attributes.
    details : Details
        Only with ``full_output``.

    Examples
    --------
    A disc of attenuation 0.05, under flats that were too bright:

    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> chords = 2 * np.sqrt(np.maximum(12**2 - (np.arange(48) - 23.5) ** 2, 0))
    >>> sinogram = np.tile(0.05 * chords + 0.3, (20, 1))
    >>> image = lo.reconstruct(sinogram, np.linspace(0, np.pi, 20, endpoint=False))
    >>> round(float(image[24, 24]), 2)
    0.05
    """
    job = job_of("reconstruct", locals() | {"engine": None if engine == "auto" else engine})
    checked_engine(engine)
    given = given_to("reconstruct", parameters, start, priors)
    field = as_field(grid)
    specimen = Specimen.of(materials, support, bounds)
    sinogram, level = with_open_beam(sinogram, checked_open_beam(open_beam))
    settings = Settings(level, remove_rings, align, outliers=given.outlier_delta != math.inf)
    has_materials = bool(materials or given.levels or given.hardening)
    needs = {"has_materials": has_materials, "has_denoiser": denoiser_in(given) is not None}
    obstacle = scan_obstacle(sinogram, geometry, field, support, **needs)
    obstacle = "its bounds are arrays" if specimen.has_array_bounds else obstacle
    if align and geometry is None and is_chunked(sinogram):
        obstacle = obstacle or whole_views_obstacle(sinogram, angles, center)
    if scan_in_slabs(sinogram, obstacle or keyword_obstacle(checkpoint, full_output, start)):
        return reconstruct_in_slabs(
            *(sinogram, angles, center, geometry, weights, channel_axis),
            settings=settings,
            field=field,
            given=given,
            specimen=specimen,
            engine=engine,
            job=job,
            show=show,
        )
    if is_labelled(sinogram) and not hasattr(sinogram, "shape"):
        sinogram = flat_fielded(sinogram)
    scan = read_measurement(sinogram, angles, center, geometry, weights, channel_axis)
    scan = prepare(with_engine(scan, field, engine), settings)
    warn_of_doubts(scan)
    problem = reconstruction_problem(scan, field, given, specimen)
    labels = ScanLabels(sinogram, problem.tomogram.scan, problem.grid)
    return run(
        problem,
        labels,
        job=job,
        checkpoint=checkpoint,
        show=show,
        full_output=full_output,
        start=start,
    )
