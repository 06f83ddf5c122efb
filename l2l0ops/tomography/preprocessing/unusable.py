"""Views and detector pixels that say nothing about the object.

Each is far outside the range of its fellows: a view taken without the beam is noise, and one taken
without the object is flat; a stuck pixel never changes, and a slit's shadow never moves. Arrays are
line integrals as (view, row, column), with NaN for masked samples.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ._stack import Array, deviation, mean, median
from .filling import filled
from .scan import Attrs, Finding, Removed, Scan, Settings, counted

Mask = NDArray[np.bool_]

_LEAST_VIEWS = 5
_LEAST_COLUMNS = 16
_ENOUGH_ROWS = 8
_ENOUGH_VIEWS = 64
# Noise this many times the usual comes from a thirtieth of the light.
_NOISY = 6.0
# A view with less than this share of the usual variance along its rows shows no object.
_EMPTY = 0.01
_LEAST_SHADE = 0.1  # Of a slit, over the object's own.


@dataclass(frozen=True, eq=False)
class Unusable(Finding):
    """For each channel, the views, the (row, column) pixels and the columns to mask."""

    views: Mask
    pixels: Mask
    columns: Mask

    method = "Views and detector pixels without signal were masked."

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        found = []
        for stack in scan.values.swapaxes(1, 2):
            few = stack[:, :: max(1, stack.shape[1] // _ENOUGH_ROWS)].copy()
            few[:, _stuck_pixels(few)] = np.nan
            columns = _shaded_columns(few)
            few[..., columns] = np.nan
            views = _false_views(few, may_be_empty=scan.is_moving)
            taken = np.flatnonzero(~views)
            pixels = _stuck_pixels(stack[taken[:: max(1, len(taken) // _ENOUGH_VIEWS)]])
            found.append((views, pixels, columns))
        masks = [np.array(each) for each in zip(*found, strict=True)]
        return cls(*masks) if any(mask.any() for mask in masks) else None

    @classmethod
    def find_in_block(cls, block: Scan, settings: Settings, sample: Self | None) -> Self | None:
        return cls.find(block, settings)

    def apply(self, scan: Scan) -> Scan:
        for stack, views, pixels, columns in zip(
            scan.values.swapaxes(1, 2), self.views, self.pixels, self.columns, strict=True
        ):
            stack[views] = np.nan
            stack[:, pixels | columns] = np.nan
        return scan

    def sentence(self, attrs: Attrs) -> str:
        parts = (
            (self.views.any(axis=0).sum(), "view", "with no beam or no object"),
            (self.pixels.sum(), "pixel", "with no response, as in a gap"),
            (self.columns.any(axis=0).sum(), "column", "in the shadow of a slit"),
        )
        return "\n".join(f"masked {counted(n, noun)} {why}" for n, noun, why in parts if n)

    def removed(self) -> Removed:
        columns = np.flatnonzero(self.pixels.any(axis=(0, 1)) | self.columns.any(axis=0))
        views = np.flatnonzero(self.views.any(axis=0))
        places = [(view, np.nan) for view in views] + [(np.nan, column) for column in columns]
        return Removed("unusable", "sample", np.array(places))


def _false_views(stack: Array, *, may_be_empty: bool = False) -> Mask:
    """For each view, whether it was taken without the beam or without the object."""
    views, _, columns = stack.shape
    if views < _LEAST_VIEWS or columns < _LEAST_COLUMNS:
        return np.zeros(views, bool)
    noise, lowest, signal = np.full((3, views), np.nan)
    for index, view in enumerate(stack):
        # Without the beam, most samples are dead and the rest are far apart.
        samples = view[~np.isnan(view)]
        if len(samples) >= 5:
            noise[index] = deviation(np.diff(samples, 2)) / 6**0.5
            lowest[index] = np.quantile(samples, 0.1)
        if len(samples) >= view.size / 2:
            signal[index] = samples.var()
    usual_noise = median(noise)
    usual_signal = median(signal)
    is_dark = noise > _NOISY * np.fmax(usual_noise, 0.02 * np.sqrt(usual_signal))
    is_dark &= lowest > median(lowest) + _NOISY * usual_noise
    if may_be_empty:  # A helix starts and ends beside the object.
        return np.asarray(is_dark)
    is_empty = signal < _EMPTY * usual_signal + 2 * noise**2
    return np.asarray(is_dark | (is_empty & (usual_signal > 8 * usual_noise**2)))


def _stuck_pixels(stack: Array) -> Mask:
    """The (row, column) pixels that read the same in every view, and not as their neighbours do.

    Such are the gaps between a detector's modules, and the padding at its ends.
    """
    stuck = np.zeros(stack.shape[1:], bool)
    if len(stack) < _LEAST_VIEWS:
        return stuck
    lowest = np.fmin.reduce(stack)
    is_constant = np.fmax.reduce(stack) == lowest
    for row in np.flatnonzero(is_constant.any(axis=1) & ~is_constant.all(axis=1)):
        profile = filled(mean(stack[:, row]))
        is_live = ~is_constant[row]
        least_jump = 0.05 * np.ptp(profile[is_live])
        for (run,) in ndimage.find_objects(ndimage.label(is_constant[row])[0]):
            sides = (profile[run.stop - 1 :][:3], profile[: run.start + 1][::-1][:3])
            steps = [np.abs(np.diff(side)) for side in sides if len(side) == 3]
            jumps = [first > 4 * second + least_jump for first, second in steps]
            stuck[row, run] = any(jumps)
    return stuck


def _shaded_columns(stack: Array) -> Mask:
    """The columns at either end of the detector that lie in the shadow of a slit.

    Without flats such a shadow is a steep rise that stands still, with air beside it. The wall of
    a container rises far more slowly. With flats, all that is left of it is noise.
    """
    views, _, columns = stack.shape
    shaded = np.zeros(columns, bool)
    if views < _LEAST_VIEWS or columns < 2 * _LEAST_COLUMNS:
        return shaded
    sample = stack[:: max(1, views // _ENOUGH_VIEWS)]
    profiles = mean(sample, axis=1)
    if np.isnan(profiles).all():
        return shaded
    lines = sample.reshape(-1, columns)
    noise = np.pad(deviation(np.diff(lines, 2), axis=0) / 6**0.5, 1, mode="edge")
    for inwards in (np.s_[:], np.s_[::-1]):
        width = max(
            _shadow_width(profiles[:, inwards]), _noisy_width(noise[inwards], profiles[:, inwards])
        )
        shaded[inwards][:width] = True
    return shaded & ~np.isnan(profiles).all(axis=0)


def _shadow_width(profiles: Array) -> int:
    """How many of the first columns a still, steep shadow covers."""
    columns = profiles.shape[1]
    outer = profiles[:, : columns // 3]
    if np.isnan(outer).all():
        return 0
    typical = ndimage.median_filter(filled(median(outer)), 3, mode="nearest")
    shade = typical - typical.min()
    height = shade[: max(2, columns // 100)].max()
    if (
        height <= _LEAST_SHADE * np.ptp(filled(profiles)[:, columns // 4 : -columns // 4])
        or height < 0.7 * shade[: shade.argmin() + 1].max()
    ):
        return 0
    top, middle, foot = (int(np.argmax(shade < share * height)) for share in (0.7, 0.4, 0.1))
    # A container's shadow has a long tail, where a slit's ends about as fast as it began.
    if foot - middle > 3 * (middle - top) + 1:
        return 0
    end = foot + (foot - middle) + 1
    air = np.s_[end : end + max(3, columns // 40)]
    if air.stop > len(shade) or shade[air].max() > 0.08 * height:
        return 0
    # An object's shadow moves.
    depth = mean(outer[:, : foot + 1], axis=1) - mean(outer[:, air], axis=1)
    return end if deviation(depth - median(depth)) < 0.15 * median(depth) else 0


def _noisy_width(noise: Array, profiles: Array) -> int:
    """How many of the first columns are far noisier than any in the middle of the detector."""
    columns = len(noise)
    middle = np.nan_to_num(noise[columns // 4 : -columns // 4])
    # Without noise, the curvature of the profiles would stand in for it.
    floor = 0.005 * np.ptp(filled(median(profiles))[columns // 4 : -columns // 4])
    usual = max(float(np.quantile(middle, 0.75)), floor)
    is_calm = noise[: columns // 4] <= 2 * usual
    width = int(np.argmax(is_calm))
    if not width or not median(noise[:width]) > _NOISY * usual / 2:
        return 0
    # An object's edge is rough too, but never reads less than air does.
    air = min(0.0, float(np.nanquantile(profiles[:, width:], 0.05)))
    return width if np.mean(~(profiles[:, :width] > air - usual)) > 0.1 else 0
