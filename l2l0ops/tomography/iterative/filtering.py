"""Filtered back-projection of a scan that is read and mended as `reconstruct` would."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import warn_of, with_misfits
from l2l0ops.tomography.analytic.weights import refuse_unless_circular
from l2l0ops.tomography.geometry import read_views
from l2l0ops.tomography.geometry.views import as_proj_geom
from l2l0ops.tomography.iterative.field import Field, grid_of
from l2l0ops.tomography.iterative.labels import ScanLabels
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.preprocessing.cleaning import cleaned
from l2l0ops.tomography.preprocessing.mending import Mending
from l2l0ops.tomography.preprocessing.scan import Scan, read_measurement
from l2l0ops.tuning.parameters import Parameters

if TYPE_CHECKING:
    import xarray as xr


def filtered(
    sinogram: "xr.DataArray", field: Field, mending: Mending, window: str
) -> "xr.DataArray":
    """The labelled FBP or FDK of line integrals that are in memory."""
    scan = read_measurement(sinogram, None, None, None, None, None, mending)
    require_circular(scan)
    scan = cleaned(scan, mending.rings, True)
    vol_geom = grid_of(field, scan)
    values = Tomogram(scan, vol_geom).back_projection(window)
    return labelled(values, sinogram, scan, vol_geom, mending, window)


def labelled(
    values: Any,
    sinogram: "xr.DataArray",
    scan: Scan,
    vol_geom: dict[str, Any],
    mending: Mending,
    window: str,
) -> "xr.DataArray":
    """``values`` with a record of how they were made. What could not be mended is warned of."""
    attrs = scan.attrs | {"remove_rings": int(mending.rings), "filter": window}
    if scan.repairs.notes:
        attrs["corrections"] = "\n".join(scan.repairs.notes)
    image = ScanLabels(sinogram, replace(scan, attrs=attrs), vol_geom).present(values, Parameters())
    image.attrs = with_misfits(image.attrs, scan.repairs.misfits)
    warn_of(scan.repairs.misfits)
    return image


def require_circular(scan: Scan) -> None:
    views = read_views(scan.proj_geom)
    if len(views.cells) == 2:
        refuse_unless_circular(views)


def trial_slices(
    sinogram: "xr.DataArray", centers: Iterable[float], field: Field, mending: Mending, window: str
) -> NDArray[np.float32]:
    """The slice of a sinogram of one row, with the axis on each of these columns in turn."""
    middle = (sinogram.sizes["column"] - 1) / 2
    sinogram = sinogram.copy(deep=False)
    sinogram.attrs.pop("center_from", None)
    # Aligning the views would need the very centre that is in doubt.
    scan = read_measurement(sinogram, None, middle, None, None, None, replace(mending, align=False))
    scan = cleaned(scan, mending.rings, True)
    vol_geom = grid_of(field, scan)
    views = read_views(scan.proj_geom)
    images = []
    for center in centers:
        moved = replace(views, corner=views.corner + (middle - center) * views.steps[:, -1])
        trial = Tomogram(replace(scan, proj_geom=as_proj_geom(moved)), vol_geom)
        images.append(trial.back_projection(window))
    return np.stack(images)
