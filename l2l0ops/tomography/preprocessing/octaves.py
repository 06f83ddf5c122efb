"""A row of a scan, split into octaves of width, with what stands still in each.

The transform is an undecimated wavelet transform along the detector. `stripes` says what for.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from ._stack import Array, median
from .filling import filled, in_groups
from .noise import FINEST, ScanNoise
from .turn import Turn

# It passes cubics unchanged, so the smooth parts of a shadow have no detail.
_LOW_PASS = np.array([-1, 4, 10, 4, -1]) / 16
_SECTORS = 6  # Of half a turn. Their spread shows how far a column is from standing still.
#: The degrees of freedom of that spread, which is a mean over three independent columns.
FREEDOM = 3 * (_SECTORS - 1)
_GROUPS = 72  # Of neighbouring views in half a turn, which are averaged first.
_LEAST_COLUMNS = 16
_FULL_TURN = 1.95 * np.pi
# In columns: how far the axis may be off, and how far it seems to be for a sharp concentric edge,
# whose two sides fall differently on the pixels.
_OFF_AXIS, _ALIASED = 0.2, 0.5


@dataclass(frozen=True)
class Mirror:
    """The reflection of a row about the axis."""

    axis: float
    columns: int

    @cached_property
    def is_seen(self) -> Array:
        """Whether each column's image lies on the detector."""
        images = 2 * self.axis - np.arange(self.columns)
        return np.asarray((images > -0.5) & (images < self.columns - 0.5))

    def __call__(self, profiles: Array, *, is_variance: bool = False) -> Array:
        """With zeros where the image lies off the detector. A variance must not overshoot."""
        shifts = (0,) * (profiles.ndim - 1) + (2 * self.axis - (self.columns - 1),)
        order: Literal[1, 3] = 1 if is_variance else 3
        images = ndimage.shift(profiles[..., ::-1], shifts, order=order, mode="mirror")
        return np.asarray(images * self.is_seen)

    def even_slopes(self, profile: Array, distance: int) -> Array:
        """How steep the even part is near each column, beyond what the odd part usually is."""
        image = self(profile)
        even, odd = (
            envelope(np.diff(part / 2, append=part[-1] / 2), distance)
            for part in (profile + image, profile - image)
        )
        usual = np.median(odd[self.is_seen]) if self.is_seen.any() else 0.0
        return np.asarray(np.maximum(even - 2 * usual, 0))


class OddPart(NamedTuple):
    """Its mean over the views, the error of that, and how much of it no object could give."""

    mean: Array
    error: Array
    unexplained: Array


@dataclass(frozen=True, eq=False)
class Octave:
    """A row's detail at one scale.

    Attributes
    ----------
    detail, angles
        As (group of views, column), and each group's angle.
    width
        Columns that lie this far apart have errors of their own.
    gain
        The variance that white stripes of variance 1 have in this octave.
    noise, least
        The deviation of the detail in a group, and the least that would matter in the mean.
    artefacts
        The odd part that even a concentric object may seem to have, in each column.
    """

    detail: Array
    angles: Array
    arc: float
    mirror: Mirror
    width: int
    gain: float
    noise: float
    least: float
    artefacts: Array

    def around(self, values: Array, widths: int = 1) -> Array:
        """The mean over so many widths to either side of each column."""
        return ndimage.uniform_filter1d(values, 2 * widths * self.width + 1)

    @cached_property
    def sectors(self) -> list[Array]:
        """The groups in each part of half a turn. Opposite views share one, and so cancel."""
        return np.array_split(np.argsort((self.angles + 1e-6) % np.pi, kind="stable"), _SECTORS)

    def still(self) -> tuple[Array, Array]:
        """What stands still in each column, and each sector's share of its error.

        It is a mean over the views, in which those that show an edge nearby count for little.
        """
        unrest = self.around((self.detail - median(self.detail)) ** 2) / self.noise**2
        weights = 1 / (1 + unrest.clip(0)) ** 2
        weights /= weights.sum(axis=0)
        still = np.sum(weights * self.detail, axis=0)
        pulls = weights * (self.detail - still) * np.sqrt(_SECTORS / (_SECTORS - 1))
        return still, np.stack([pulls[sector].sum(axis=0) for sector in self.sectors])

    @cached_property
    def odd(self) -> OddPart:
        medians = [median(self.detail[sector]) for sector in self.sectors]
        opposite = np.abs(self.angles - self.angles[0] - np.pi).argmin()
        seam = (self.detail[0] + self.detail[opposite]) / 2
        profiles = np.array([*medians, seam, self.detail[1] - self.detail[0]], float)
        odd = (profiles - self.mirror(profiles)) / 2
        by_sector, at_seam, step = odd[:-2], odd[-2], odd[-1]
        mean = by_sector.mean(axis=0)

        # The noise's own variance, in half the difference of two medians.
        chance = np.pi / 4 * self.noise**2 / len(self.sectors[-1])
        spread = np.maximum(self.around(by_sector.var(axis=0, ddof=1)), chance)
        variance = spread / _SECTORS + self.least**2
        if self.arc < _FULL_TURN:
            # An object near the axis gives a cosine, whose crest has a mean but shows by its bend.
            crest = np.cos(min(self.arc, np.pi) * np.linspace(-0.5, 0.5, 2 * _SECTORS + 1)[1::2])
            bend = crest - crest.mean()
            excess = self.around((bend @ by_sector) ** 2) / (bend @ bend) - spread
            variance += crest.mean() ** 2 / (bend @ bend) * np.maximum(excess, 0)

        # In a view and its opposite together, any object is even.
        leeway = np.maximum(np.sqrt(self.around(step**2).clip(0)), self.noise)
        unexplained = np.minimum(np.abs(mean), np.sign(mean) * at_seam + leeway) - self.artefacts
        return OddPart(mean, np.sqrt(variance), unexplained.clip(0) * self.mirror.is_seen)


def octaves_of(row: Array, turn: Turn, index: int, noise: ScanNoise) -> list[Octave]:
    """Those of the (view, column) ``row`` with this index, or none if it has too few samples."""
    views, columns = row.shape
    is_live: Array = ~np.asarray(np.isnan(row[:: -(-views // _SECTORS)]).all(axis=0))
    if views < _SECTORS or is_live.sum() < _LEAST_COLUMNS or turn.arc < np.pi / _SECTORS:
        return []
    groups = min(views, _GROUPS * (1 + (turn.arc > 1.5 * np.pi)))
    lines = filled(in_groups(row, turn.order, groups))
    angles = in_groups(turn.angles[:, None], np.arange(views), groups)[:, 0]
    kernels = kernels_for(columns)
    mirror = Mirror(turn.axis[index], columns)

    # Nothing is known beyond the last live column, so what depends on that proves nothing.
    is_inside = np.logical_or.accumulate(is_live) & np.logical_or.accumulate(is_live[::-1])[::-1]
    typical, other = (_details(median(lines)[None], len(kernels), way) for way in ("odd", "even"))
    walls = _ALIASED * mirror.even_slopes(typical[0][0] + typical[1][0], 4)
    octaves = []
    for level, detail in enumerate(_details(lines, len(kernels), "odd")):
        width = 2 ** (level + 1)
        kernel = kernels[level]
        ends = envelope((typical[level] - other[level])[0] + noise.contrast * ~is_inside, width)
        artefacts = ends + mirror(ends) + _OFF_AXIS * mirror.even_slopes(typical[level][0], width)
        artefacts += envelope(walls, width - 2) * kernel.max() / kernels[0].max()
        octave = Octave(
            detail,
            angles,
            turn.arc,
            mirror,
            width,
            gain=float(kernel @ kernel),
            noise=noise.model.deviation_of(kernel) / np.sqrt(views / groups),
            least=FINEST * noise.contrast / 10,
            artefacts=artefacts,
        )
        octaves.append(octave)
    return octaves


@cache
def kernels_for(columns: int) -> tuple[Array, ...]:
    """The filter of each octave, up to stripes an eighth of the detector wide, or 64 pixels."""
    count = int(np.clip(np.log2(columns / 8) + 1, 2, 7))
    impulse = np.eye(1, 2 ** (count + 3) + 1, 2 ** (count + 2))
    return tuple(np.trim_zeros(detail[0]) for detail in _details(impulse, count, "even"))


def envelope(profile: Array, distance: int) -> Array:
    """The greatest size within this distance of each column."""
    return ndimage.maximum_filter1d(np.abs(profile), 2 * distance + 1)


def _details(lines: Array, count: int, reflection: Literal["odd", "even"]) -> list[Array]:
    """The first octaves of ``lines``, which are reflected at their ends."""
    details = []
    for step in (2**level for level in range(count)):
        padded = np.pad(lines, ((0, 0), (2 * step,) * 2), "reflect", reflect_type=reflection)
        taps = (padded[:, k * step :][:, : lines.shape[1]] for k in range(len(_LOW_PASS)))
        smooth = sum(weight * tap for weight, tap in zip(_LOW_PASS.tolist(), taps, strict=True))
        details.append(lines - smooth)
        lines = np.asarray(smooth)
    return details
