"""An object of a few uniform materials: their levels, the beam's hardening, and a first image.

From a limited angle such an image takes hundreds of iterations to emerge, and a level that is off
by a twentieth spoils it. So all three are found together on a coarse grid, where that is cheap.

The image is drawn to its levels by a well about each, which deepens in stages. The levels are then
those that best explain the data with that image's shapes: the projection distance minimisation of
van Aarle, Batenburg and Sijbers (IEEE TIP 21, 2012). From a limited angle the shapes follow any
wrong level, so a range of levels is tried instead. The hardening enters the data linearly, and is
eliminated by variable projection (Golub and Pereyra, SIAM J. Numer. Anal. 10, 1973).
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pylops
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.functions.potentials import Hyperbolic
from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.base import ImageOperator
from l2l0ops.operators.differences import Differences
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.tomography.iterative.model import wells
from l2l0ops.tomography.iterative.noise import deviation_in, typical_weight
from l2l0ops.tomography.iterative.tomogram import Image, Tomogram, resampled
from l2l0ops.tomography.preprocessing.plane import in_order

_PIXELS = 128
_MOST_VIEWS = 48
_LEAST_NOISE = 0.0025  # Of the peak, for the errors of such large pixels.
# The slope of the total variation in pixels over the noise, and the wells' depth over that.
_SLOPE = 6.0
_DEPTH = 0.5
# The share of that depth in each stage, and the iterations in it.
_STAGES = ((0.0, 100), (0.25, 30), (0.5, 30), (1.0, 40))
# From a limited angle: the ratio of the levels tried, and the power of the misfit in their score.
_STEP = 1.2
_MISFIT_POWER = 0.65
_MOST_STEPS = 12
_HALVINGS = 4
# A hardening that changes the peak by less than this share is taken as none.
_LEAST_HARDENING = 0.03
# An image is of few materials if this share of its flat pixels is within that of a level's gap.
_MOST = 0.93
_NEAR = 0.2


class Materials(NamedTuple):
    """The levels above air, once each line integral p has become p + hardening·p²."""

    levels: tuple[float, ...]
    hardening: float


class _Fit(NamedTuple):
    """A solution, in the unit in which hardening leaves the mean line integral as it is."""

    image: Image
    levels: NDArray[np.float64]
    bend: float
    misfit: float = math.inf

    @property
    def score(self) -> float:
        """Too low a level cannot explain the data, and too high a one leaves the image grey."""
        return float(self.misfit**_MISFIT_POWER * _greyness(self.image, self.levels))


class _Without(ImageOperator):
    """``Op``, less the part along one unit ``pattern``, whose amount is thereby left free."""

    def __init__(self, Op: pylops.LinearOperator, pattern: Image) -> None:
        super().__init__(Op.dims, Op.dimsd, Op.dtype)
        self._Op = Op
        self._pattern = pattern.ravel()

    def _forward(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._rest(self._Op.matvec(x.ravel()))

    def _backward(self, z: NDArray[Any]) -> NDArray[Any]:
        return self._Op.rmatvec(self._rest(z.ravel()))

    def _rest(self, z: NDArray[Any]) -> NDArray[Any]:
        return z - self._pattern * (self._pattern @ z)


class _Pilot:
    """The scan in binned columns and fewer views, on pixels ``factor`` times as wide."""

    def __init__(self, tomogram: Tomogram, noise: float, factor: int, most_views: int) -> None:
        self.tomogram = tomogram.with_views(_spread_views(tomogram, most_views)).binned(factor)
        model = self.tomogram.model()
        self.Op = model.Op
        self.y = model.y
        weights = np.ones_like(model.y) if model.weights is None else model.weights
        self._root = np.sqrt(weights / np.float32(typical_weight(model.y, weights)))
        self._weighted: pylops.LinearOperator = (
            pylops.Diagonal(self._root, dtype="float32") @ self.Op
        )
        self.peak = float(ndimage.minimum_filter1d(self.y, 3).max() or 1.0)
        self.pixel = model.spacing[-1]
        self._sampling = [step / self.pixel for step in model.spacing]
        self._noise = max(
            deviation_in(tomogram.scan, noise) / math.sqrt(factor), _LEAST_NOISE * self.peak
        )
        self._slope = _SLOPE * self.pixel / self._noise
        self._has_support = tomogram.support is not None
        self.room = np.ones(self.Op.dims, np.float32)
        if self.tomogram.support is not None:
            self.room *= self.tomogram.support

        # p + a p² is a multiple of p + b·curve, in which the curve is orthogonal to p.
        energy = (weights * self.y**2).astype(float)
        self._mean_depth = float(np.vdot(energy, self.y) / (energy.sum() or 1.0))
        self._curve = self.y * (self.y - np.float32(self._mean_depth))

    def solve(
        self, levels: NDArray[np.float64], bend: float | None, start: Image | None = None
    ) -> _Fit:
        """The image for these levels. With no ``bend`` for the curve, that is found too."""
        root, Op = self._root, self._weighted
        pattern = root * self._curve
        length = float(np.linalg.norm(pattern)) or 1.0
        y = root * self.y + np.float32(bend or 0.0) * pattern
        if bend is None:
            Op = _Without(Op, pattern / length)
        top = float(levels[-1])
        convex = self._convex(Op, y, corner=0.05 * float(np.diff(levels, prepend=0).min()))
        x: Image = np.float32(0.8 * top * self._has_support) * self.room if start is None else start
        for share, niter in _STAGES if start is None else _STAGES[2:]:
            depth = share * _DEPTH * self._slope * top / len(levels)
            terms = wells(self.Op.dims, tuple(levels), depth) if depth else []
            # A projector's preconditioner would only swell what the missing views leave open.
            solver = MMSubspace(Objective([*convex.terms, *terms]), bounds=(0, top * self.room))
            x = np.asarray(solver.solve(x, niter=niter, tol=0).x, np.float32)
        misfit = float(np.sum((Op.matvec(x.ravel()) - y.ravel()) ** 2, dtype=float))
        if bend is None:
            bend = float(np.vdot(pattern, root * (self.Op @ x))) / length**2
        return _Fit(x, levels, bend, misfit + 0.01 * self._noise**2 * y.size)

    def least_level(self) -> float:
        """No material of a lower level could cast so deep a shadow, or fill so little room."""
        if self._has_support:
            paths = self.Op @ self.room
            return float(np.vdot(paths, self.y) / np.vdot(paths, paths))
        shadow = np.count_nonzero(self.y > 0.05 * self.peak, axis=-1).max() * self.pixel
        return 0.8 * self.peak / shadow

    def smooth_image(self) -> Image:
        """Total variation with no level in sight, to read the levels from."""
        start = self.tomogram.back_projection()
        objective = self._convex(self._weighted, self._root * self.y, 0.02 * self.least_level())
        bounds = (0, np.where(self.room > 0, np.inf, 0))
        solver = MMSubspace(objective, bounds=bounds, preconditioner="auto")
        return np.asarray(solver.solve(start, niter=60, tol=0).x)

    def refitted(self, image: Image, levels: NDArray[np.float64], bend: float | None) -> _Fit:
        """The levels, and the bend if it is open, that best explain the data with these shapes."""
        root = self._root.ravel()
        paths = [self.Op.matvec(part.ravel()) for part in _shares(image, levels)]
        curve = self._curve.ravel()
        design = np.stack(paths + [-curve] * (bend is None), axis=1) * root[:, None]
        target = (self.y.ravel() + (bend or 0.0) * curve) * root
        fit = np.linalg.lstsq(design.astype(float), target)[0]
        found = fit[: len(levels)]
        if not (np.diff(found, prepend=0) > 0).all():
            return _Fit(image, levels, bend or 0.0)
        return _Fit(image, found, float(fit[-1]) if bend is None else bend)

    def stated(self, fit: _Fit) -> Materials:
        scale = 1 - fit.bend * self._mean_depth
        return Materials(
            tuple(float(f"{level / scale:.5g}") for level in fit.levels),
            float(f"{fit.bend / scale:.4g}"),
        )

    def bend_of(self, hardening: float) -> float:
        return hardening / (1 + hardening * self._mean_depth)

    def image_of(self, materials: Materials, start: Image | None = None) -> Image:
        """As `solve`, in the unit of the materials."""
        scale = 1 + materials.hardening * self._mean_depth
        start = None if start is None else start / np.float32(scale)
        levels = np.array(materials.levels) / scale
        fit = self.solve(levels, self.bend_of(materials.hardening), start)
        return np.float32(scale) * fit.image

    def is_plausible(self, bend: float) -> bool:
        """A beam never softens, and the correction never more than triples a line integral."""
        scale = 1 - bend * self._mean_depth
        return scale > 0 and _LEAST_HARDENING < bend / scale * self.peak < 2

    def _convex(self, Op: pylops.LinearOperator, y: Image, corner: float) -> Objective:
        gradient = Differences(self.Op.dims, sampling=self._sampling, dtype="float32")
        variation = Term(gradient, Hyperbolic(corner), weight=self._slope * corner, group_axis=0)
        return Term(Op, LeastSquares(), y=y, weight=self._noise**-2) + variation


def estimate_materials(
    tomogram: Tomogram, noise: float, count: int, hardening: float | None
) -> Materials | None:
    """The levels of ``count`` materials, and the hardening unless it is given.

    None if the image has too few distinct values.
    """
    pilot = _Pilot(tomogram, noise, _factor(tomogram), _MOST_VIEWS)
    if not pilot.y.max() > 0:
        return None
    if count == 1 and tomogram.is_limited:
        levels: NDArray[np.float64] | None = np.array([pilot.least_level()])
    else:
        image = pilot.smooth_image()
        levels = _levels_in(image, count)
    if levels is None:
        return None

    def best(bend: float | None) -> _Fit:
        if tomogram.is_limited:
            return _scanned(pilot, levels * (1 if count == 1 else 0.8), bend)
        fit = pilot.refitted(image, levels, bend)
        for _ in range(2):
            fit = pilot.solve(fit.levels, bend, fit.image)
            fit = pilot.refitted(fit.image, fit.levels, bend)
        return fit

    fit = best(None if hardening is None else pilot.bend_of(hardening))
    if hardening is None and not pilot.is_plausible(fit.bend):
        is_slight = abs(fit.bend) * pilot.peak < _LEAST_HARDENING
        fit = fit._replace(bend=0.0) if is_slight else best(0.0)
    return pilot.stated(fit)


def first_image(tomogram: Tomogram, noise: float, materials: Materials) -> Image:
    """An image of these materials on the tomogram's grid, from coarser ones."""
    factor = _factor(tomogram)
    coarse = _Pilot(tomogram, noise, factor, _MOST_VIEWS)
    image = coarse.image_of(materials)
    if factor > 3:  # The full solve is too short to move an edge by so many pixels.
        finer = _Pilot(tomogram, noise, factor // 2, 2 * _MOST_VIEWS)
        start = resampled(image, coarse.tomogram.vol_geom, finer.tomogram.vol_geom)
        coarse, image = finer, finer.image_of(materials, start)
    return resampled(image, coarse.tomogram.vol_geom, tomogram.vol_geom)


def count_materials(image: Image, most: int = 3) -> int | None:
    """How many materials account for nearly all even parts of an image, if so few do."""
    values = _even_values(image)
    for count in range(1, most + 1):
        levels = _levels_in(image, count)
        if levels is None:
            return None
        steps = np.append(0, levels)
        nearest = np.abs(values[:, None] - steps).argmin(axis=1)
        is_near = np.abs(values - steps[nearest]) < _NEAR * np.diff(steps).min()
        if is_near[values > _NEAR * levels[0]].mean() > _MOST:
            return count
    return None


def _levels_in(image: Image, count: int) -> NDArray[np.float64] | None:
    """The typical values of ``count`` classes above air."""
    from skimage.filters import threshold_multiotsu

    values = _even_values(image)
    try:
        thresholds = threshold_multiotsu(values, count + 1, nbins=64 if count < 4 else 32)
    except ValueError:
        return None
    classes = np.digitize(values, thresholds)
    if len(np.unique(classes)) <= count:
        return None
    levels = np.array([np.median(values[classes == each]) for each in range(1, count + 1)], float)
    return levels if levels[0] > 0 else None


def _even_values(image: Image) -> NDArray[np.float32]:
    """The values of the pixels that do not lie on an edge."""
    size = (1,) * (image.ndim - 2) + (3, 3)
    spread = ndimage.morphological_gradient(image, size=size)
    return np.asarray(image[spread <= 0.1 * np.ptp(image)].clip(0))


def _scanned(pilot: _Pilot, lowest: NDArray[np.float64], bend: float | None) -> _Fit:
    """The best multiple of the ``lowest`` levels, in whole steps upwards and then in halves."""

    @cache
    def fit(steps: float) -> _Fit:
        return pilot.solve(lowest * _STEP**steps, bend)

    # A level far too low fills the whole support, and so is not grey either.
    last = 1
    while last < _MOST_STEPS and (
        fit(last).misfit < 0.85 * fit(last - 1).misfit or fit(last).score < fit(last - 1).score
    ):
        last += 1
    least = min(fit(step).misfit for step in range(last + 1))
    near = [step for step in range(last + 1) if fit(step).misfit < 30 * least]
    best = float(min(near, key=lambda step: fit(step).score))
    for halving in range(1, _HALVINGS + 1):
        for neighbour in (best - 0.5**halving, best + 0.5**halving):
            if fit(neighbour).score < fit(best).score:
                best = neighbour
                break
    return fit(best)


def _greyness(image: Image, levels: NDArray[np.float64]) -> float:
    """The share of the object that lies between the levels."""
    position = np.interp(image, np.append(0, levels), np.arange(len(levels) + 1))
    between = position % 1
    return float(np.sum(between * (1 - between)) / (position.clip(max=1).sum() or 1.0))


def _shares(image: Image, levels: NDArray[np.float64]) -> list[Image]:
    """How much of each pixel each material fills. Only those on an edge are split."""
    steps = np.append(0, levels)
    position = np.interp(image, steps, np.arange(len(steps)))
    size = (1,) * (image.ndim - 2) + (3, 3)
    nearest = np.rint(position)
    low = ndimage.minimum_filter(nearest, size).astype(int)
    high = ndimage.maximum_filter(nearest, size).astype(int)
    gap = np.where(high > low, steps[high] - steps[low], 1.0)
    filled = np.clip((image - steps[low]) / gap, 0, 1)
    return [
        ((high == each) * filled + (low == each) * (1 - filled)).astype(np.float32)
        for each in range(1, len(steps))
    ]


def _factor(tomogram: Tomogram) -> int:
    return max(1, round(tomogram.scan.values.shape[-1] / _PIXELS))


def _spread_views(tomogram: Tomogram, most: int) -> NDArray[np.intp]:
    """A narrow arc needs few views, and a helix all of its own."""
    order = in_order(tomogram.scan.proj_geom)
    if np.ptp(tomogram.views.source[:, :-2], axis=0).any():
        return order
    count = min(most, max(21, len(order) // 3)) if tomogram.is_limited else most
    return order[np.unique(np.linspace(0, len(order) - 1, count).round().astype(int))]
