"""The part of the data that is measured, and what several views of one object add.

Each view has noise of its own. Where views lie close, their differences hold all of that noise
and little of the signal, and no fixed pattern of the detector.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from l2l0ops.tuning.noise.blocks import ALIKE, SIGNIFICANT, Blocks, Floats, Samples
from l2l0ops.tuning.noise.model import Noise

_MOST_SAMPLES = 2**21
_TILE_SAMPLES = 2**12


def smoothest(views: Samples) -> Samples:
    """Of the views and their first and second differences, those with the least signal."""
    differences = [_difference(views, order) for order in range(len(views.values))]
    return min(differences, key=_roughness) if len(differences) > 1 else differences[0]


def arranged(
    data: NDArray[np.number], weights: ArrayLike | None, ndim: int, channels: bool, views: bool
) -> Samples:
    """A part of the data that is large enough, as (view, plane, channel, *axes)."""
    if not views and math.prod(data.shape[-ndim - channels :]) > _MOST_SAMPLES:
        if weights is not None:
            weights = _tiles(np.broadcast_to(weights, data.shape), ndim, channels)
        data = _tiles(data, ndim, channels)
    shape = (data.shape[-ndim - 1] if channels else 1, *data.shape[-ndim:])
    run = min(len(data), 3) if views and data.ndim > ndim + channels else 1
    step = math.ceil(data.size / _MOST_SAMPLES)
    planes = math.prod(data.shape[: -ndim - channels])
    between = planes // len(data) if run > 1 else 0
    # Each plane that is taken comes with the same one of the next views.
    taken = np.arange(0, planes - (run - 1) * between, step) + between * np.arange(run)[:, None]

    def part(array: ArrayLike) -> Floats:
        lead = data.shape[: -ndim - channels] or (1,)
        whole = np.broadcast_to(array, data.shape).reshape(*lead, *shape)
        return whole[np.unravel_index(taken, lead)].astype(np.result_type(whole, np.float32))

    values = part(data)
    values[~np.isfinite(values)] = np.nan
    precision = None if weights is None else part(weights)
    if precision is not None:
        values[~(precision > 0)] = np.nan
        precision[~(precision > 0)] = 1
    return Samples(values, precision, values)


def _difference(views: Samples, order: int) -> Samples:
    """The difference of that order along the first axis, scaled to keep the noise's variance."""
    runs, weights, _ = views
    if order == 0:
        first = runs[0]
        return Samples(first, None if weights is None else weights[0], first)
    taps = np.diff(np.eye(order + 1), order)[:, 0]
    taps /= np.linalg.norm(taps)
    used = slice(order + 1)
    return Samples(
        np.tensordot(taps, runs[used], 1),
        None if weights is None else 1 / np.tensordot(taps**2, 1 / weights[used], 1),
        np.tensordot(taps**2, runs[used], 1),
    )


def _roughness(samples: Samples) -> float:
    blocks = Blocks.cut(samples.planes())
    return float(np.median(blocks.power.mean(axis=1))) if blocks.are_enough else math.inf


def air_refutes(noise: Noise, views: Samples) -> bool:
    """Whether neighbours differ more than ``noise`` says, where the views differ least.

    From few views, an object's texture is as even as noise. But it is not in the air.
    """
    if len(views.values) < 2 or views.values.shape[1] < 4:
        return False
    change = _difference(views, 1).values
    change = change.reshape(len(change), -1, change.shape[-1])
    sums, steps = (change[..., 1:] + change[..., :-1]) ** 2, np.diff(change) ** 2
    # The columns are chosen by some views and judged by the others.
    is_known = np.isfinite(steps) & (sums + steps > 0)
    power = np.where(is_known, sums + steps, np.inf)[::2].mean(axis=(0, 1))
    quiet = np.argsort(power)[: max(len(power) // 16, 3)]
    used = is_known[1::2][..., quiet]
    if not used.any():
        return False
    ratio = steps[1::2][..., quiet][used].sum() / sums[1::2][..., quiet][used].sum()
    correlation = float(noise.autocorrelation(1))
    margin = ALIKE * math.exp(SIGNIFICANT * math.sqrt(4 / used.sum()))
    return bool(ratio > margin * (1 - correlation) / (1 + correlation))


def _tiles(array: NDArray[np.number], ndim: int, channels: bool) -> NDArray[np.number]:
    """(tile, channel, *axes): small tiles from all over planes that are too large to take whole."""
    sides = [min(length, round(_TILE_SAMPLES ** (1 / ndim))) for length in array.shape[-ndim:]]
    cut = sum(side < length for side, length in zip(sides, array.shape[-ndim:], strict=True))
    spacing = math.ceil((array.size / _MOST_SAMPLES) ** (1 / max(cut, 1)))
    windows = sliding_window_view(array, sides, tuple(range(-ndim, 0)))
    steps = tuple(slice(None, None, spacing * side) for side in sides)
    tiles = windows[(slice(None),) * (array.ndim - ndim) + steps]
    if not channels:
        return tiles.reshape(-1, *sides)
    return np.moveaxis(tiles, -2 * ndim - 1, -ndim - 1).reshape(-1, array.shape[-ndim - 1], *sides)
