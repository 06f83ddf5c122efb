"""Let the views decide the sign or the unit of a number in a scanner's header.

Each reading of the number is a factor on one of the scan's labels. The detector is binned, a
volume is fitted to three views in four by a few iterations of LSQR, and the readings are compared
by their paired losses on the fourth. A wrong geometry makes views that no object can give, so
it predicts worse. Some headers state no pitch for a helix, so that is found from the drift of the
rows' sums, and refined on the same loss.

This needs the whole height of the detector, which a slab lacks. So the readers call it once, on
the lazy scan, and it reads only the views that it uses.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import ndimage, optimize, stats
from scipy.sparse.linalg import LinearOperator, lsqr

from l2l0ops.tomography.coverage import crossed_slices, field_radius
from l2l0ops.tomography.geometry import Grid, read_grid, read_views
from l2l0ops.tomography.projector import Projector
from l2l0ops.tuning.noise import FALSE_ALARM
from l2l0ops.tuning.search import Losses, standard_gain

from .air import Air
from .binning import bin_detector
from .center import Center
from .flat_field import flat_fielded
from .motion import DETECTOR_LABELS, SAMPLE_LABELS, Motion, profile_mismatch
from .pipeline import prepare
from .reading import read_measurement
from .scan import Settings

# These set the cost, and so the finest difference that shows.
_CELLS = 64
_VIEWS_PER_TURN = 64
_MOST_TURNS = 4
_ITERATIONS = 12
_HELD_OUT = slice(1, None, 4)
_FEWEST_VIEWS = 16
_LEAST_REACH = 0.1  # In binned cells.
# A helix that climbs two detectors in a turn sees no point for half a turn.
_STEEPEST = 2.0
# A pitch counts as found if the views reject one that is this much steeper or flatter.
_PITCH_MARGIN = 0.1


@dataclass(frozen=True)
class Doubt:
    """A label whose value may be ``origin + factor * (value - origin)`` for any of ``factors``.

    With ``is_pitch`` the label climbs steadily, and any other factor is tried too.
    """

    label: str
    factors: tuple[float, ...]
    origin: float = 0.0
    is_pitch: bool = False


def decided_factors(scan: xr.Dataset, doubts: Sequence[Doubt]) -> dict[str, float | None]:
    """Return each doubt's factor, or None if readings that differ visibly fit the views alike."""
    sample = _sample(scan)
    values = sample.to_numpy()
    is_flat = sample.sizes["row"] < 2 and any(doubt.is_pitch for doubt in doubts)
    if len(sample) < _FEWEST_VIEWS or is_flat or not np.ptp(values[np.isfinite(values)]):
        return {doubt.label: _safe_factor(sample, doubt, doubt.factors) for doubt in doubts}
    origins = {doubt.label: _binned_origin(scan, sample, doubt) for doubt in doubts}
    # The middle of its readings is the least wrong that a label can be, until it is decided.
    factors = dict.fromkeys(origins, 0.0)
    verdicts: dict[str, float | None] = {}
    readings = {doubt.label: _plausible(sample, doubt) for doubt in doubts}
    helices = [doubt for doubt in doubts if doubt.is_pitch]
    factors |= {doubt.label: _drift(sample, doubt.label) for doubt in helices}
    rest = [doubt for doubt in doubts if not doubt.is_pitch]
    # Each label is judged with the others, and the centre, as the first round left them.
    for _ in range(2 if rest else 0):
        trials = _Trials(sample, origins, factors)
        before = dict(factors)
        for doubt in rest:
            losses = {f: trials.losses(factors | {doubt.label: f}) for f in readings[doubt.label]}
            tied = _tied_for_best(losses)
            factors[doubt.label] = tied[0]
            readings[doubt.label] = tuple(f for f in losses if abs(f) in (0, 1) or f in tied)
            verdicts[doubt.label] = _safe_factor(sample, doubt, tied)
        if factors == before or (len(doubts) == 1 and None not in verdicts.values()):
            break
    return verdicts | {doubt.label: _pitch(sample, doubt, factors, origins) for doubt in helices}


def _sample(scan: xr.Dataset) -> xr.DataArray:
    """Return binned line integrals of evenly spread views, from the middle turns of the scan."""
    progress = np.r_[0, np.abs(np.diff(np.unwrap(scan["angle"].to_numpy()))).cumsum()] / math.tau
    middle = np.flatnonzero(np.abs(progress - progress[-1] / 2) <= _MOST_TURNS / 2)
    wanted = _VIEWS_PER_TURN * np.clip(progress[-1], 1, _MOST_TURNS)
    scan = scan.isel(angle=middle[:: max(round(middle.size / wanted), 1)])
    attrs = {"cell_width": 1.0, **scan.attrs}
    attrs.setdefault("cell_height", attrs["cell_width"])

    def binned(frames: xr.DataArray) -> xr.DataArray:
        first = frames.dims[0]
        frames = frames.swap_dims({first: "angle"}).assign_attrs(attrs)
        each = (_binned(frames[n : n + 1]) for n in range(len(frames)))
        return xr.concat(each, "angle").swap_dims({"angle": first})

    # Binning the counts first keeps one frame in memory at a time.
    parts = {name: binned(frames) for name, frames in scan.data_vars.items()}
    return flat_fielded(xr.Dataset(parts, attrs=parts["projections"].attrs))


def _binned(frames: xr.DataArray) -> xr.DataArray:
    """Bin to at most `_CELLS` along each side, but keep a few rows of a flat detector."""
    _, rows, columns = frames.shape
    return bin_detector(
        frames,
        columns=math.ceil(columns / _CELLS),
        rows=max(min(math.ceil(columns / _CELLS), rows // 8), math.ceil(rows / _CELLS)),
    )


def _binned_origin(scan: xr.Dataset | xr.DataArray, binned: xr.DataArray, doubt: Doubt) -> float:
    if doubt.label != "center_row":
        return doubt.origin
    height = scan.attrs.get("cell_height", scan.attrs["cell_width"])
    return (doubt.origin + 0.5) * height / binned.attrs["cell_height"] - 0.5


class _Trials:
    """The held-out losses of a binned scan under any factors, about the centre that some give."""

    def __init__(
        self, sample: xr.DataArray, origins: Mapping[str, float], factors: Mapping[str, float]
    ) -> None:
        self._sample = sample
        self._origins = origins
        scan = prepare(read_measurement(self._relabelled(factors)), Settings(), steps=(Air, Center))
        assert scan.orbit is not None
        self._center = float(np.clip(scan.orbit.center, 0, sample.sizes["column"] - 1))
        self._is_known = np.isfinite(scan.values[0])
        self._values = np.nan_to_num(scan.values[0])
        self._cached = functools.cache(self._losses)

    def losses(self, factors: Mapping[str, float]) -> Losses:
        return self._cached(tuple(factors.items()))

    def _relabelled(self, factors: Mapping[str, float]) -> xr.DataArray:
        sample = self._sample.copy(deep=False)
        for label, factor in factors.items():
            origin = self._origins[label]
            if label in sample.coords:
                sample[label] = factor * sample[label]
            else:
                sample.attrs[label] = origin + factor * (sample.attrs[label] - origin)
        return sample

    def _losses(self, factors: tuple[tuple[str, float], ...]) -> Losses:
        scan = read_measurement(self._relabelled(dict(factors)), center=self._center)
        R = Projector(_grid(scan.proj_geom, self._sample), scan.proj_geom)
        is_fitted = self._is_known.copy()
        is_fitted[:, _HELD_OUT] = False
        weights = is_fitted.ravel()
        fitted = LinearOperator(
            R.shape, lambda x: weights * R.matvec(x), lambda y: R.rmatvec(weights * y), dtype="f4"
        )
        x = lsqr(fitted, weights * self._values.ravel(), 0, 0, 0, iter_lim=_ITERATIONS)[0]
        residual = (R.matvec(x).reshape(self._values.shape) - self._values) * self._is_known
        # The finest detail is aliased by so few views, whatever the geometry.
        smooth = ndimage.gaussian_filter(residual[:, _HELD_OUT], (1, 0, 1))
        return np.sum(smooth**2, axis=(0, 2), dtype=np.float64)


def _grid(proj_geom: dict[str, object], sample: xr.DataArray) -> dict[str, object]:
    """Return a grid of the binned cells' size that holds all that the rays see."""
    views = read_views(proj_geom)
    width, height = _voxel(sample)
    ndim = len(views.cells) + 1
    one = read_grid(Grid((1,) * ndim, spacing=width))
    side = 2 * min(math.ceil(field_radius(one, views) / width), 2 * views.cells[-1])
    if ndim == 2:
        return Grid((side, side), spacing=width)
    spacing = (height, width, width)
    level = read_grid(Grid((1, side, side), spacing=spacing))
    seen = crossed_slices(level, views, range(views.cells[0]))
    middle = height * (seen[0] + seen[-1]) / 2
    return Grid((len(seen), side, side), spacing=spacing, offset=(middle, 0, 0))


def _voxel(sample: xr.DataArray) -> tuple[float, float]:
    """Return a cell's width and height at the axis."""
    attrs = sample.attrs
    magnification = 1 + attrs.get("origin_detector", 0) / attrs.get("source_origin", math.inf)
    return attrs["cell_width"] / magnification, attrs["cell_height"] / magnification


def _reach(sample: xr.DataArray, label: str) -> float:
    """Return the binned cells by which the label, as it stands, moves parts of the shadow."""
    if label == "center_row":
        return math.inf
    if label not in sample.coords:
        return abs(sample.attrs[label]) * sample.sizes["column"] / 2
    motion = _motion(sample, label)
    return float(np.ptp(motion.rows) + np.ptp(motion.columns))


def _motion(sample: xr.DataArray, label: str) -> Motion:
    """Return the movement that this label alone records."""
    others = {*SAMPLE_LABELS, *DETECTOR_LABELS} - {label}
    return Motion.of(sample.drop_vars(others, errors="ignore"), sample.attrs)


def _plausible(sample: xr.DataArray, doubt: Doubt) -> tuple[float, ...]:
    """Drop other units that would throw the object off the detector, or not move it at all."""
    reach = _reach(sample, doubt.label)
    is_lean = doubt.label not in sample.coords
    most = sample.sizes["column"] / 2 if is_lean else _MOST_TURNS * max(sample.shape[1:])
    return tuple(
        f for f in doubt.factors if abs(f) in (0, 1) or _LEAST_REACH < abs(f) * reach < most
    )


def _tied_for_best(losses: Mapping[float, Losses]) -> list[float]:
    """Return the best factor, and then those that it does not beat at the rate of false alarms."""
    best, *others = sorted(losses, key=lambda factor: losses[factor].sum())
    critical = stats.t.isf(FALSE_ALARM, losses[best].size - 1)
    # Ratios give each view the same say, however much of the object it sees.
    logs = {factor: np.log(each + np.finfo("f4").tiny) for factor, each in losses.items()}
    return [best, *(f for f in others if standard_gain(logs[f] - logs[best]) <= critical)]


def _safe_factor(sample: xr.DataArray, doubt: Doubt, tied: Sequence[float]) -> float | None:
    """Return the one reading left. A value too small to decide on is left to the alignment."""
    readings = [factor for factor in tied if factor]
    if doubt.is_pitch:
        return None
    if len(readings) < 2:
        return readings[0] if readings else 0.0
    # No later step looks for a tilt, so that must be too small to show at all.
    most = _LEAST_REACH if doubt.label == "axis_tilt" else 1
    return 0.0 if _reach(sample, doubt.label) <= most else None


def _pitch(
    sample: xr.DataArray, doubt: Doubt, factors: Mapping[str, float], origins: Mapping[str, float]
) -> float | None:
    """Return the factor, near the guess in ``factors``, that predicts plainly best, if any."""
    guess = factors[doubt.label]
    trials = _Trials(sample, origins, factors)

    def losses(factor: float) -> Losses:
        return trials.losses({**factors, doubt.label: factor})

    def is_a_minimum(factor: float) -> bool:
        near = (factor, factor * (1 - _PITCH_MARGIN), factor * (1 + _PITCH_MARGIN))
        return _tied_for_best({each: losses(each) for each in near}) == [factor]

    if not guess:
        return None
    bracket = sorted(guess * (1 + 2 * _PITCH_MARGIN * side) for side in (-1, 1))
    for stated in doubt.factors:
        if bracket[0] < stated < bracket[1] and is_a_minimum(stated):
            return stated
    found = optimize.minimize_scalar(
        lambda factor: losses(factor).sum(), bounds=bracket, options={"xatol": abs(guess) / 2000}
    )
    return float(found.x) if is_a_minimum(float(found.x)) else None


def _drift(sample: xr.DataArray, label: str) -> float:
    """Return the factor that best brings the sums of nearby views' rows into line."""
    sums = sample.mean("column").fillna(0).to_numpy().astype(np.float64)
    sums -= sums.mean(axis=0)  # What stays on the detector would favour no climb at all.
    rows = _motion(sample, label).rows
    turns = max(np.abs(np.diff(np.unwrap(sample["angle"].to_numpy()))).sum() / math.tau, 1)
    steepest = _STEEPEST * sample.sizes["row"] * turns / np.ptp(rows)
    factors = np.linspace(-steepest, steepest, 8 * sample.sizes["row"] + 1)
    return float(min(factors, key=lambda factor: profile_mismatch(sums, factor * rows, lag=None)))
