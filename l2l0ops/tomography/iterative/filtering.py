"""Filtered back-projection of a scan that is prepared as `reconstruct` would."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import warn_of, with_misfits
from l2l0ops.tomography.analytic.weights import refuse_unless_circular
from l2l0ops.tomography.geometry import read_views
from l2l0ops.tomography.iterative.field import Field, ScanLabels, grid_of, with_engine
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.preprocessing.pipeline import prepare
from l2l0ops.tomography.preprocessing.reading import read_measurement
from l2l0ops.tomography.preprocessing.scan import Scan, Settings, warn_of_doubts
from l2l0ops.tuning.parameters import Parameters

if TYPE_CHECKING:
    import xarray as xr


def filtered(
    sinogram: "xr.DataArray", field: Field, settings: Settings, window: str, engine: str
) -> "xr.DataArray":
    """The labelled FBP or FDK of line integrals that are in memory."""
    scan = with_engine(read_measurement(sinogram), field, engine)
    require_circular(scan)
    scan = prepare(scan, settings)
    vol_geom = grid_of(field, scan)
    values = Tomogram(scan, vol_geom).back_projection(window)
    return labelled(values, sinogram, scan, vol_geom, window)


def labelled(
    values: Any,
    sinogram: "xr.DataArray",
    scan: Scan,
    vol_geom: dict[str, Any],
    window: str,
) -> "xr.DataArray":
    """``values`` with a record of how they were made. What could not be corrected is warned of."""
    labels = ScanLabels(sinogram, scan.with_attrs(filter=window), vol_geom)
    image = labels.present(values, Parameters())
    image.attrs = with_misfits(image.attrs, scan.misfits)
    warn_of_doubts(scan)
    warn_of(scan.misfits)
    return image


def require_circular(scan: Scan) -> None:
    views = read_views(scan.proj_geom)
    if len(views.cells) == 2:
        refuse_unless_circular(views)


def trial_slices(
    sinogram: "xr.DataArray",
    centers: Iterable[float],
    field: Field,
    settings: Settings,
    window: str,
    engine: str,
) -> NDArray[np.float32]:
    """The slice of a sinogram of one row, with the axis on each of these columns in turn."""
    middle = (sinogram.sizes["column"] - 1) / 2
    scan = with_engine(read_measurement(sinogram), field, engine)
    # Aligning the views would need the very centre that is in doubt.
    scan = prepare(scan, replace(settings, align=False))
    vol_geom = grid_of(field, scan.with_orbit(center=middle))
    trials = (Tomogram(scan.with_orbit(center=center), vol_geom) for center in centers)
    return np.stack([trial.back_projection(window) for trial in trials])
