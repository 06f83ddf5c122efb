"""From detector counts to line integrals."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import ndimage

from l2l0ops._validation import one_of

from ._stack import Array, as_stack, like, noise_level, with_lines
from .references import as_frames, average, flats_in_time, mask_saturation, trusted

NO_FLATS = "no flats: the open beam of each row is the level of its brightest samples"


def line_integrals(scan: xr.Dataset) -> xr.DataArray:
    """Turn a scan into a sinogram, as its attribute ``quantity`` directs.

    Counts go through `normalize`, transmission T becomes −ln T, and line integrals pass
    through. Rows are independent, so a large scan can go through one ``isel(row=...)`` at a time.

    Parameters
    ----------
    scan : xarray.Dataset
        ``projections``, and perhaps ``flats`` and ``darks``, as `l2l0ops.io.read_scan` gives.

    Returns
    -------
    xarray.DataArray
        float32 line integrals as (angle, row, column), with NaN for dead samples and with the
        scan's coordinates and attributes. An estimated open beam is noted in ``assumptions``,
        and frames or samples that were left out in ``corrections``.

    Notes
    -----
    If the coordinates ``frame_number`` and ``flat_number`` say when the views and the flats were
    taken, each view is divided by the flats before and after it, interpolated linearly.

    Examples
    --------
    >>> import xarray as xr
    >>> from l2l0ops.tomography.preprocessing import line_integrals
    >>> counts = (("angle", "row", "column"), [[[100, 50]]])
    >>> flats = (("flat", "row", "column"), [[[100, 100]]])
    >>> round(float(line_integrals(xr.Dataset({"projections": counts, "flats": flats})).max()), 2)
    0.69
    """
    sinogram = flat_fielded(scan)
    _report_dead(sinogram.values)
    return sinogram


def flat_fielded(scan: xr.Dataset) -> xr.DataArray:
    """`line_integrals` for the recipes, which count dead samples when they mask them."""
    if not isinstance(scan, xr.Dataset):
        raise TypeError(
            f"scan must be an xarray.Dataset, got {type(scan).__name__}; normalize takes arrays"
        )
    if "projections" not in scan:
        raise ValueError(f"scan must hold projections, got the variables {list(scan.data_vars)}")
    projections, flats, darks = scan["projections"], scan.get("flats"), scan.get("darks")
    attrs = {**projections.attrs, **scan.attrs}
    surely_counts = flats is not None or darks is not None or projections.dtype.kind in "iu"
    quantity = one_of(
        "the scan's attribute quantity",
        attrs.get("quantity", "counts" if surely_counts else None),
        ("counts", "transmission", "line_integrals"),
    )
    stack = as_stack("projections", projections)
    if quantity == "counts":
        notes, runs = _transmission(stack, flats, darks, _times(scan))
        attrs = with_lines(attrs, "corrections", notes) | ({"flat_runs": runs} if runs > 1 else {})
        if flats is None:
            attrs = with_lines(attrs, "assumptions", [NO_FLATS])
    if quantity != "line_integrals":
        stack = _minus_log(stack)
    sinogram = like(projections, stack.astype(np.float32, copy=False)).rename("sinogram")
    attrs.pop("units", None)
    sinogram.attrs = {**attrs, "quantity": "line_integrals"}
    return sinogram


def normalize(
    projections: ArrayLike, flats: ArrayLike | None = None, darks: ArrayLike | None = None
) -> Any:
    """Turn counts into line integrals, −ln((projections − dark) / (flat − dark)).

    Parameters
    ----------
    projections : array_like
        Counts of any real type, as (angle, column) or (angle, row, column).
    flats, darks : array_like, optional
        One frame or a stack of frames, which are averaged without their zingers. With no
        flats, each row's open beam is the level of its brightest samples, and a warning says
        when these do not look like air. With no darks, the dark level is zero. Flats without
        the beam or with a shadow, and darks with the beam, are left out with a warning.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        float32 line integrals. Saturated samples, those with no positive transmission, and
        pixels that the open beam does not light, are NaN and are counted in a warning.

    Examples
    --------
    >>> from l2l0ops.tomography.preprocessing import normalize
    >>> normalize([[60, 35]], flats=[110, 110], darks=[10, 10]).round(2)
    array([[0.69, 1.39]], dtype=float32)
    """
    stack = as_stack("projections", projections)
    for note in _transmission(stack, flats, darks)[0]:
        warnings.warn(note, stacklevel=2)
    stack = _minus_log(stack)
    _report_dead(stack)
    sinogram = like(projections, stack.astype(np.float32, copy=False))
    if isinstance(sinogram, xr.DataArray):
        sinogram.attrs.pop("units", None)
        sinogram.attrs["quantity"] = "line_integrals"
    return sinogram


def _transmission(
    counts: Array,
    flats: ArrayLike | None,
    darks: ArrayLike | None,
    times: tuple[Array, Array] | None = None,
) -> tuple[list[str], int]:
    """Overwrite ``counts`` with their fraction of the open beam.

    Return what was corrected, and how many runs of flats the open beam was interpolated between.
    """
    shape = counts.shape[1:]
    bright, dim, notes = trusted(
        counts, as_frames("flats", flats, shape), as_frames("darks", darks, shape)
    )
    if bright is not None:
        notes += mask_saturation(counts, bright)
    dark, dark_noise = (np.zeros(()), np.zeros(())) if dim is None else average(dim)
    counts -= dark

    def divide(views: Array, beam: Array) -> None:
        views /= np.where(beam > 3 * dark_noise, beam, np.nan)

    if bright is None:
        divide(counts, _open_beam(counts))
    elif times is None or len(times[0]) != len(bright):
        divide(counts, average(bright)[0] - dark)
    else:
        runs, shares = flats_in_time(bright, *times)
        if len(runs) > 1 and _air_follows(counts, runs - dark, shares):
            for view, share in zip(counts, shares, strict=True):
                divide(view, np.tensordot(share, runs, 1) - dark)
            notes.append(f"the flats were interpolated in time between {len(runs)} runs of them")
            return notes, len(runs)
        divide(counts, average(bright)[0] - dark)
    return notes, 1


def _air_follows(counts: Array, beams: Array, shares: Array) -> bool:
    """False if air is plainly steadier under the mean flat than under flats that drift."""
    views = slice(None, None, max(1, len(counts) // 32))
    rows = slice(None, None, max(1, counts.shape[1] // 16))
    seen = counts[views, rows]
    drifting = np.tensordot(shares[views], beams[:, rows], 1)
    steady = drifting.mean(axis=0)
    is_air = np.all((seen > 0.9 * steady) & (drifting > 0), axis=0)
    if not is_air.any():
        return True
    spreads = [
        np.median(np.var(seen[:, is_air] / beam[..., is_air], axis=0))
        for beam in (steady, drifting)
    ]
    return bool(spreads[0] > spreads[1] / 2)


def _times(scan: xr.Dataset) -> tuple[Array, Array] | None:
    """When the flats and the views were taken, if the scan says."""
    if not {"flat_number", "frame_number"} <= scan.coords.keys():
        return None
    return np.ravel(scan["flat_number"]).astype(float), np.ravel(scan["frame_number"]).astype(float)


def _open_beam(counts: Array) -> Array:
    """The level of air in each row, as (row, 1)."""
    levels, doubtful = np.full((counts.shape[1], 1), np.nan), 0
    for index in range(counts.shape[1]):
        row = counts[:: max(1, len(counts) // 200), index]
        smooth = ndimage.median_filter(np.nan_to_num(row), size=(1, 5), mode="mirror")
        top = np.quantile(smooth, 0.995)
        if top <= 0:
            continue
        noise = noise_level(np.where(smooth > 0.8 * top, row, np.nan))
        air = smooth >= top - 3 * noise
        levels[index] = level = np.median(smooth[air])
        # Air lies level on both sides of the object; the thin end of a wide object slopes.
        ends = np.array_split(smooth, min(24, row.shape[1]), axis=1)
        seen = np.array([np.quantile(np.median(end, axis=1), 0.75) for end in ends[:2] + ends[-2:]])
        doubtful += bool(np.any(np.abs(seen - level) > 0.02 * level + noise))
    if doubtful:
        warnings.warn(
            f"there are no flats, and {doubtful} of {len(levels)} rows show no even air on both "
            "sides of the object, so their line integrals may be offset or uneven; give flats",
            stacklevel=4,
        )
    return levels


def _minus_log(transmission: Array) -> Array:
    """Overwrite ``transmission`` with its negative logarithm, or NaN where it has none."""
    transmission[transmission <= 0] = np.nan
    return np.negative(np.log(transmission, out=transmission), out=transmission)


def _report_dead(stack: Array) -> None:
    dead = np.count_nonzero(np.isnan(stack))
    if dead:
        warnings.warn(
            f"{dead} of {stack.size} samples are dead (not finite, no positive transmission, or "
            "no open beam in their pixel) and are set to NaN",
            stacklevel=3,
        )
