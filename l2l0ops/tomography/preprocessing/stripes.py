"""Stripes: offsets that detector pixels add to every view, which become rings in the image.

A view and its opposite are mirror images about the axis, so whatever the object, the part of its
shadow that is odd about the axis changes its sign within half a turn. An odd part that stands still
is the detector's. The even part looks just like a concentric object, but a detector's faults do not
know where the axis is, so they have the same power in both parts.

Each row is split into octaves by an undecimated wavelet transform, as stripes of each width are in
Münch, Trtik, Marone and Stampanoni (Optics Express 17, 2009). In each octave:

1. The odd part that stands still is tested against chance, by the statistic of Berk and Jones
   (1979), which finds one strong stripe as well as many faint ones. A scan without stripes passes
   at the rate `FALSE_ALARM`, and is otherwise left alone.
2. That part gives the stripes' power.
3. The stripes are the Wiener estimate at that power, from each column and its mirror image. What
   both show beyond that power is a concentric part of the object, and stays.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from l2l0ops._threads import fft_workers
from l2l0ops.tomography.threads import in_threads
from l2l0ops.tuning.noise import FALSE_ALARM

from ._stack import Array, as_stack, like
from .bands import bands_in
from .center import Center, turn_of
from .noise import ScanNoise
from .octaves import FREEDOM, Octave, envelope, kernels_for, octaves_of
from .scan import Attrs, Finding, Removed, Scan, Settings
from .turn import Turn

_SAMPLED_ROWS = 8
_LIKELY = 0.05  # Once a scan has shown stripes, this much evidence will do for another octave.


def remove_rings(sinogram: ArrayLike) -> Any:
    """Subtract from each detector pixel the offset that it adds to the views.

    A row is left alone unless it shows an offset that no object could give: one that stands still
    and has no mirror image across the rotation axis. The strength of those says how much to take
    from the rest, so a concentric object keeps its layers.

    Parameters
    ----------
    sinogram : array_like or xarray.DataArray
        Line integrals as (angle, column) or (angle, row, column). Rows are independent. The
        angles and the centre come from the labels. Without them the views must be in order, over
        half a turn or a whole one, and the centre is found.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        A corrected copy, with NaN where ``sinogram`` is not finite.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> striped = np.random.default_rng(0).normal(1, 0.01, (200, 64))
    >>> striped[:, [20, 41]] += [0.1, -0.1]
    >>> lo.preprocessing.remove_rings(striped).mean(axis=0)[[20, 41]].round(2)
    array([1., 1.])
    """
    stack = as_stack("sinogram", sinogram)
    turn = turn_of(sinogram, stack)
    for index, row in enumerate(stack.swapaxes(0, 1)):
        noise = ScanNoise.in_rows(row[None], turn.order)
        for band in bands_in(row, turn, index, noise, rows=1):
            band.subtract_from(row)
        if octaves := octaves_of(row, turn, index, noise):
            row -= _stripes(octaves, _powers([octaves], row.shape[1]), rows=1)
    return like(sinogram, stack)


@dataclass(frozen=True, eq=False)
class Stripes(Finding):
    """The offset of each (channel, row, column), and the ``powers`` that `_powers` found."""

    powers: Array
    offsets: Array

    method = (
        "Ring artefacts were reduced by subtracting a Wiener estimate of the sinogram's stripes "
        "in each wavelet band, after [Münch et al. 2009]."
    )

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        return cls._in_rows(scan, settings, None)

    @classmethod
    def find_in_block(cls, block: Scan, settings: Settings, sample: Self | None) -> Self | None:
        none = np.zeros(len(kernels_for(block.values.shape[3])))
        return cls._in_rows(block, settings, none if sample is None else sample.powers)

    @classmethod
    def _in_rows(cls, scan: Scan, settings: Settings, known: Array | None) -> Self | None:
        if not settings.rings or Center.is_doubtful(scan):
            return None
        channels, rows, _, columns = scan.values.shape
        turn = Turn.of(scan.proj_geom, rows)
        noise = ScanNoise.of(scan)
        places = list(np.ndindex(channels, rows))

        def octaves(place: tuple[int, ...]) -> list[Octave]:
            return octaves_of(scan.values[place], turn, place[1], noise)

        step = -(-len(places) // _SAMPLED_ROWS)
        sampled = places[step // 2 :: step] if known is None else []
        sample = {place: found for place in sampled if (found := octaves(place))}
        powers = _powers(list(sample.values()), columns) if known is None else known

        def stripes(place: tuple[int, ...]) -> Array:
            return np.zeros(columns) + _stripes(sample.get(place) or octaves(place), powers, rows)

        offsets = np.array(
            in_threads(stripes, places, fft_workers(scan.values[0, 0].size)), np.float32
        )
        return cls(powers, offsets.reshape(channels, rows, columns)) if offsets.any() else None

    def apply(self, scan: Scan) -> Scan:
        scan.values[...] -= self.offsets[:, :, None]
        return scan

    def sentence(self, attrs: Attrs) -> str:
        return f"rings were removed, from stripes of up to {np.abs(self.offsets).max():.2g}"

    def removed(self) -> Removed:
        rows = self.offsets.reshape(-1, self.offsets.shape[-1])
        return Removed("stripes", "column", rows[np.abs(rows).sum(axis=1).argmax()])


def _powers(rows: Sequence[Sequence[Octave]], columns: int) -> Array:
    """For each octave, the variance of white stripes that are as strong. Zero without evidence."""
    powers = np.zeros(len(kernels_for(columns)))
    if not rows:
        return powers
    # Rows may well show the same object, so their evidence does not add up.
    chances = len(rows) * np.min([[_chance(octave) for octave in row] for row in rows], axis=0)
    if chances.min() < FALSE_ALARM / len(powers):
        for level in np.flatnonzero(chances < _LIKELY).tolist():
            powers[level] = _odd_power([row[level] for row in rows])
    # A detector's blur only adds to the wider octaves, so each is a floor for the next.
    return np.maximum.accumulate(powers)


def _chance(octave: Octave) -> float:
    """That for some k, the k-th clearest of a faultless row's columns is as clear as this one's."""
    columns = np.flatnonzero(octave.mirror.is_seen)
    columns = columns[columns > octave.mirror.axis][:: octave.width]
    if not len(columns):
        return 1.0
    clearness = (octave.odd.unexplained / octave.odd.error)[columns]
    ranks = 2 ** np.arange(int(np.log2(len(columns))) + 1)
    least = np.sort(2 * special.stdtr(FREEDOM, -clearness))[ranks - 1]
    return float(len(ranks) * special.betainc(ranks, len(columns) - ranks + 1, least).min())


def _odd_power(octaves: Sequence[Octave]) -> float:
    """The variance of white stripes that best explains the odd parts, unmoved by a few."""
    odd = np.concatenate([each.odd.mean[each.mirror.is_seen] for each in octaves])
    errors = [np.hypot(each.odd.error, each.artefacts)[each.mirror.is_seen] for each in octaves]
    error = np.concatenate(errors)
    power = float(np.median(odd**2))
    for _ in range(8):
        variance = power + error**2
        excess = np.minimum(odd**2, 9 * variance) - error**2
        power = max(float(np.average(excess, weights=(variance.min() / variance) ** 2)), 0.0)
    return 2 * power / octaves[0].gain  # Half of a stripe's variance is odd.


def _stripes(octaves: Sequence[Octave], powers: Array, rows: int) -> Array:
    """The offsets in one of so many rows. A stripe that is beyond doubt brings its own power."""
    tests = rows * sum(octave.mirror.columns / octave.width for octave in octaves)
    total = lone = np.zeros(())
    for octave, power in zip(octaves, powers, strict=False):
        _, error, unexplained = octave.odd
        is_certain = unexplained > -special.stdtrit(FREEDOM, FALSE_ALARM / tests) * error
        if not (power or is_certain.any() or lone.any()):
            continue
        still, pulls = octave.still()
        size, image = (envelope(each, octave.width) for each in (still, octave.mirror(still)))
        is_own = envelope(is_certain & (size > 3 * image), octave.width)
        lone = np.maximum(lone, is_own * size**2 / octave.gain)
        prior = np.maximum(power, lone) * octave.gain
        total = total + _wiener(octave, still, pulls, prior)
        lone = envelope(lone, octave.width) / 2  # The next octave spreads it twice as wide.
    return total


def _wiener(octave: Octave, still: Array, pulls: Array, prior: Array) -> Array:
    """The estimate of stripes with this variance, from what stands still and its mirror image."""
    mirror = octave.mirror
    image = mirror(still)
    chance = octave.noise**2 / len(octave.detail)
    error = np.maximum(octave.around(np.sum(pulls**2, axis=0), 2), chance)
    # Whatever is well beyond the stripes' power is the object's, and concentric if it is mirrored.
    rest = np.maximum(octave.around(still**2) - 2 * prior - error, 0)
    on_both_sides = np.sqrt(rest * mirror(rest, is_variance=True).clip(0))
    concentric = np.clip(octave.around(still * image), 0, on_both_sides)

    own = prior + error + rest
    other = mirror(own, is_variance=True) + chance
    shared = concentric + octave.around(np.sum(pulls * mirror(pulls), axis=0), 2)
    shared = np.clip(shared / np.sqrt(own * other), -0.99, 0.99) * np.sqrt(own * other)
    shared *= mirror.is_seen
    estimate = prior * (other * still - shared * image) / (own * other - shared**2)
    return np.asarray(np.clip(estimate, -4 * np.sqrt(prior), 4 * np.sqrt(prior)))
