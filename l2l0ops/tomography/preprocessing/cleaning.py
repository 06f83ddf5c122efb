"""The defects of a scan that are mended once its geometry is known: zingers and rings."""

from itertools import compress

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography import preprocessing
from l2l0ops.tomography.coverage import view_directions
from l2l0ops.tomography.geometry import read_views
from l2l0ops.tomography.preprocessing.alignment import find_shifts
from l2l0ops.tomography.preprocessing.bands import remove_bands
from l2l0ops.tomography.preprocessing.mending import counted
from l2l0ops.tomography.preprocessing.plane import Plane
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tomography.preprocessing.wide_rings import RingFinder

# If this many rows show no wide rings, the others are not searched.
_PROBED_ROWS = 3


def cleaned(
    scan: Scan, remove_rings: bool, mask_outliers: bool, *, is_first_version: bool = False
) -> Scan:
    """``scan``, changed in place. A wire on the axis is spared."""
    import xarray

    directions = np.unwrap(view_directions(read_views(scan.proj_geom)))
    order = np.argsort(directions, kind="stable")
    center = scan.axis_column
    stripes = np.zeros(scan.values.shape[3])
    outliers = 0
    banded = 0
    for channel in scan.values:
        rows = channel[:, order]
        sinogram = xarray.DataArray(rows, dims=("row", "angle", "column"), attrs={"center": center})
        if mask_outliers:
            sinogram = preprocessing.mask_outliers(sinogram).transpose("row", ...)
            outliers += int(np.isnan(sinogram.values).sum() - np.isnan(rows).sum())
        rows = sinogram.values
        if remove_rings:
            before = rows[len(rows) // 2].copy()
            if not is_first_version:
                banded += sum(remove_bands(r, center, np.ptp(directions)) for r in rows)
            rows = preprocessing.remove_rings(sinogram).transpose("row", ...).values
            stripes += np.nan_to_num(before - rows[len(rows) // 2]).mean(axis=0)
        channel[:, order] = rows
    if remove_rings and not is_first_version:
        stripes += _remove_wide_rings(scan)

    notes = scan.repairs.notes
    if outliers:
        notes.append(f"zingers and bad cells were masked, in {counted(outliers, 'sample')}")
    if stripes.any():
        scan.repairs.stripes = stripes / len(scan.values)
        notes.append(f"rings were removed, from stripes of up to {np.abs(stripes).max():.2g}")
    elif banded:
        notes.append(f"rings were removed, from stripes in {counted(banded, 'cell')}")
    return scan


def _remove_wide_rings(scan: Scan) -> NDArray[np.float64]:
    """Subtract wide stripes, and return those of the middle row."""
    _, count, _, columns = scan.values.shape
    middle = np.zeros(columns)
    plane = None if scan.is_moving else Plane.of(scan.proj_geom)
    finder = None if plane is None else RingFinder.of(plane)
    if finder is None:
        return middle
    probed = np.unique((2 * np.arange(_PROBED_ROWS) + 1) * count // (2 * _PROBED_ROWS)).tolist()
    probes = [{index: finder.stripes(rows[index]) for index in probed} for rows in scan.values]
    is_striped = [any(stripes is not None for stripes in found.values()) for found in probes]
    # Views that moved disagree, as wide stripes make them.
    if not any(is_striped) or find_shifts(scan) is not None:
        return middle
    for rows, found in compress(zip(scan.values, probes, strict=True), is_striped):
        for index, row in enumerate(rows):
            stripes = found[index] if index in found else finder.stripes(row)
            if stripes is not None:
                row -= stripes
                middle += stripes * (index == count // 2)
    return middle
