"""The dark level and the open beam, from those flats and darks that are what they claim.

Every decision is made for each row on its own, so that blocks of rows give the same result.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import ndimage

from l2l0ops._validation import float_array

from ._stack import DIMS, Array, mean, median

# A frame with less than this share of the light in the views was taken without the beam.
_UNLIT = 0.05
# A flat whose shape strays this much from the others', as a logarithm, has something in the beam.
_SHADOW = 0.05
# With more of a row's flat saturated than this, masking would leave too little.
_MOST_SATURATED = 0.2

SATURATED_FLATS = "the flats are saturated, so the object's line integrals are too low"


class References(NamedTuple):
    """Flats and darks as (frame, row, column), with NaN for what is not to be trusted."""

    flats: Array | None
    darks: Array | None
    notes: list[str]


def as_frames(name: str, frames: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    """``frames`` as (frame, row, column), checked against the ``shape`` of one projection."""
    if frames is None:
        return None
    if isinstance(frames, xr.DataArray):
        frames = frames.transpose(..., *DIMS[1:], missing_dims="ignore")
    array = float_array(name, frames, allow_non_finite=True)
    one_row = shape[0] == 1 and array.ndim <= 2 and array.shape[-1:] == shape[1:]
    if not one_row and (array.ndim > 3 or array.shape[-2:] != shape):
        raise ValueError(
            f"{name} must be one or more frames of {shape[0]} rows and {shape[1]} columns, "
            f"like the projections, got shape {array.shape}"
        )
    return np.where(np.isfinite(array), array, np.nan).reshape(-1, *shape)


def trusted(counts: Array, flats: Array | None, darks: Array | None) -> References:
    """Set the false frames to NaN, in place. A whole set that is false is dropped."""
    notes = []
    brightest = median(_brightness(counts[:: max(1, len(counts) // 32)]))
    if flats is not None and darks is not None:
        is_lit = median(_brightness(darks)) > 2 * median(_brightness(flats))
        if is_lit.all():
            flats, darks = darks, flats
            notes.append("the darks are brighter than the flats, so the two were exchanged")

    floor = np.zeros(counts.shape[1])
    if darks is not None:
        levels = median(darks, axis=-1)
        floor = np.fmin.reduce(levels)
        is_lit = levels - floor > np.fmax(_UNLIT * (brightest - floor), 0.1 * np.abs(floor))
        notes += _discard(darks, is_lit, "darks were taken with the beam on")
        if (floor > 0.9 * brightest).all() and _lies_below(counts, floor):
            darks = None
            floor = np.zeros_like(floor)
            notes.append("the darks are brighter than the views, and were left out")

    if flats is not None:
        light = _brightness(flats) - floor
        is_unlit = light < np.fmax(_UNLIT * (brightest - floor), 0.25 * np.fmax.reduce(light))
        if (np.fmax.reduce(light) < 0.2 * _UNLIT * (brightest - floor)).all():
            return References(None, darks, [*notes, "the flats show no beam, and were left out"])
        is_unlit &= light < 0.5 * np.fmax.reduce(light)
        notes += _discard(flats, is_unlit, "flats were taken without the beam")
        notes += _discard(flats, _is_shaded(flats - floor[:, None]), "flats show a shadow")
    return References(flats, darks, notes)


def mask_saturation(counts: Array, flats: Array) -> list[str]:
    """Set to NaN the counts, and the flats, that the detector clipped at its largest value."""
    clipped = 0
    blinded = False
    for row, flat in zip(counts.swapaxes(0, 1), flats.swapaxes(0, 1), strict=True):
        ceiling = max(np.fmax.reduce(part, axis=None, initial=0) for part in (row, flat))
        below = [part[part < ceiling] for part in (row, flat)]
        next_highest = max(part.max(initial=0) for part in below)
        at_top, just_under = (
            np.count_nonzero(row == level) + np.count_nonzero(flat == level)
            for level in (ceiling, next_highest)
        )
        # Noise thins out towards its largest value. A simulation without noise has level flats.
        if at_top < 5 + 4 * just_under or len(np.unique(below[1])) < 2:
            continue
        if not _is_noisy(flat, ceiling):
            continue
        is_blind = np.mean(flat == ceiling, axis=0) > 0.5
        if is_blind.mean() > _MOST_SATURATED:
            blinded = True
            continue
        is_clipped = (row == ceiling) | is_blind
        clipped += int(is_clipped.sum())
        row[is_clipped] = np.nan
    notes = [f"{clipped} saturated samples were masked"] if clipped else []
    return notes + [SATURATED_FLATS] * blinded


def average(frames: Array) -> tuple[Array, Array]:
    """The mean frame without zingers, and each row's noise from one frame to the next."""
    # Zingers only add counts, so of two frames the darker is the one to trust.
    typical = np.fmin.reduce(frames) if len(frames) == 2 else median(frames)
    distance = np.abs(frames - typical)
    noise = median(np.sqrt(mean(distance**2)), axis=-1)[:, None]
    limit = 6 * (np.fmax(noise, median(distance)) if len(frames) > 2 else noise)
    return mean(np.where(distance <= limit, frames, np.nan)), noise


def flats_in_time(flats: Array, flat_times: Array, view_times: Array) -> tuple[Array, Array]:
    """The mean of each run of flats, and each view's share of each run, linear in time."""
    run = np.searchsorted(np.sort(view_times), flat_times)
    runs = [run == each for each in np.unique(run)]
    means = np.stack([average(flats[members])[0] for members in runs])
    means = np.where(np.isnan(means), mean(means), means)
    times = [flat_times[members].mean() for members in runs]
    shares = np.stack([np.interp(view_times, times, unit) for unit in np.eye(len(runs))], axis=1)
    return means, shares


def _brightness(frames: Array) -> Array:
    """The level of the well-lit cells, as (frame, row)."""
    return np.quantile(np.nan_to_num(frames), 0.9, axis=-1)


def _lies_below(counts: Array, floor: Array) -> bool:
    """Whether the views are darker than ``floor`` by far more than their noise."""
    views = counts[:: max(1, len(counts) // 32)]
    return bool(np.mean(views < 0.9 * floor[:, None]) > 0.05)


def _is_noisy(flat: Array, ceiling: float) -> bool:
    """Whether the unsaturated cells change between frames, or along the only frame."""
    values = np.where(flat < ceiling, flat, np.nan)
    changes = np.diff(values, axis=0) if len(flat) > 1 else np.diff(values, 2)
    return bool(changes.size and median(np.abs(changes).ravel()) > 1e-4 * ceiling)


def _is_shaded(flats: Array) -> Array:
    """For each frame and row, whether part of it is darker than in the other frames."""
    if len(flats) < 2:
        return np.zeros(flats.shape[:2], bool)
    width = max(3, flats.shape[-1] // 32)
    without_zingers = ndimage.median_filter(np.nan_to_num(flats), (1, 1, 5), mode="mirror")
    smooth = ndimage.uniform_filter1d(without_zingers, width)
    smooth[np.isnan(flats).all(axis=-1)] = np.nan
    usual = median(smooth) if len(flats) > 2 else np.fmax.reduce(smooth)
    is_lit = usual > 0.3 * _brightness(usual)[:, None]
    ratio = np.log(np.where(is_lit & (smooth > 0), smooth / np.where(is_lit, usual, 1), np.nan))
    depth = np.fmax.reduce(np.fmax(median(ratio, axis=-1), 0)[..., None] - ratio, axis=-1)
    spread = np.fmax.reduce(ratio, axis=-1) - np.fmin.reduce(ratio, axis=-1)
    depth = np.fmin(depth, spread)
    calm = median(depth) if len(flats) > 2 else np.full(depth.shape[1], _SHADOW / 2)
    return np.asarray(depth > np.fmax(_SHADOW, 6 * calm))


def _discard(frames: Array, is_false: Array, what: str) -> list[str]:
    """Set the false rows of frames to NaN, and say so."""
    frames[is_false] = np.nan
    count = np.count_nonzero(is_false.mean(axis=1) > 0.5)
    return [f"{count} of the {len(frames)} {what}, and were left out"] if count else []
