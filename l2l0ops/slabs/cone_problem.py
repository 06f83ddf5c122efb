"""`Reconstruction` for a scan in tiles: its start, its stages and their objectives.

What the whole problem takes from all the data, such as its contrast, comes from some of the views.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pylops

from l2l0ops._arrays import Array
from l2l0ops.backends.dask import BlockTerms
from l2l0ops.backends.halos import joined, pieces
from l2l0ops.backends.scattered import Block, Scattered, later, places
from l2l0ops.objective.term import Objective, Term, as_objective
from l2l0ops.slabs.descent import SplitObjective
from l2l0ops.slabs.projection import TiledProjector, Tiling, zeros_in
from l2l0ops.slabs.regularising import regularised_in_slabs
from l2l0ops.solvers.bounds.limits import checked_bounds
from l2l0ops.tomography.analytic.weights import refuse_unless_circular
from l2l0ops.tomography.geometry.pairing import is_seen
from l2l0ops.tomography.iterative.candidates import DENSE, SPARSE
from l2l0ops.tomography.iterative.model import ScanModel
from l2l0ops.tomography.iterative.noise import peak_of
from l2l0ops.tomography.iterative.specimen import Specimen
from l2l0ops.tomography.iterative.tomogram import Tomogram, views_for_all
from l2l0ops.tomography.iterative.warm_start import (
    contrast_of,
    is_dense,
    polishing,
    surrogate_of,
)
from l2l0ops.tomography.slabbing import Window
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.priors import priors_in
from l2l0ops.tuning.schedule import Stage, stages

_PROBE = (33, 16, 16)  # Deeper than any penalty reaches.
_SINGLE = np.dtype(np.float32)


@dataclass(frozen=True, eq=False)
class ConeProblem:
    """``y`` and ``weights`` are both zero where a sample is masked."""

    tiling: Tiling
    specimen: Specimen
    chosen: Chosen
    y: Scattered
    weights: Scattered

    @cached_property
    def model(self) -> ScanModel:
        """The whole model but for its operator and data, so that it can go with every task."""
        few_views = self._few_views
        tomogram, bounds = self.specimen.confine(few_views, (...,))
        return replace(
            self._middle,
            Op=pylops.Identity(1, dtype=_SINGLE),
            y=np.zeros(1, _SINGLE),
            bounds=bounds,
            is_limited=self._blank.is_limited,
            is_truncated=tomogram.is_truncated(),
        )

    @property
    def stages(self) -> list[Stage]:
        effort = polishing(self._few_views, DENSE.final) if self._is_dense else SPARSE.final
        return stages(self.chosen, effort)

    def objective(self, stage: Stage) -> SplitObjective:
        model, chosen = self.model, stage.parameters
        middle = self._middle.objective(chosen)._parts
        projector = TiledProjector(self.tiling, model.blur_of(chosen))
        is_weighted = model.is_truncated and any(p.is_on_values for p in priors_in(chosen))
        return SplitObjective(
            fit=replace(middle[0], operator=projector, y=self.y),  # type: ignore[arg-type]
            middle=middle,
            data=BlockTerms(partial(_fit, model, chosen), [self.weights]),
            penalties=BlockTerms(
                partial(_penalties, model, chosen),
                [self._coverage] if is_weighted else [],
                self.tiling.slabs,
                _reach(model, chosen),
            ),
            bounds=checked_bounds(model.bounds_with(chosen), (), _SINGLE),
            is_preconditioned=model.is_preconditioned(chosen),
            relaxation=stage.relaxation,
        )

    def start(self) -> Scattered:
        tiling = self.tiling
        slabs = range(len(tiling.slabs))
        try:
            refuse_unless_circular(tiling.views)
        except ValueError:  # There is no FBP to start from.
            return Scattered(self.y.pool, (zeros_in(tiling, k) for k in slabs), tiling.sizes[1])
        filtered = Scattered(self.y.pool, map(self._filtered, slabs), tiling.sizes[1])
        if not self._is_dense:
            return filtered
        problem = surrogate_of(self._few_views, self.chosen, contrast_of(self._few_views))
        if not problem.slope:
            return filtered
        solved = partial(
            regularised_in_slabs, slabs=tiling.slabs, shape=tiling.grid.shape, problem=problem
        )
        if tiling.scan.channel is None:
            return solved(filtered)
        channels = range(len(tiling.scan.values))
        first, *others = (solved(filtered.map(operator.getitem, k)) for k in channels)
        return first.map(_stacked, *others)

    def _filtered(self, slab: int) -> Block:
        tiling = self.tiling
        extent = tiling.slabs[slab]
        # FBP continues the end rows, so it needs some even where no ray meets the slab.
        rows = Window.onto(tiling.grid, tiling.views, extent, corners=True).rows
        blank = tiling.tomogram(extent, rows, range(len(tiling.views)))
        if not is_seen(blank.grid, blank.views):
            return zeros_in(tiling, slab)
        parts = [
            piece
            for vector in (self.y, self.weights)
            for tiles in tiling.by_run(vector)
            for piece in pieces(tiles, tiling.bands, rows)
        ]
        task = partial(_fbp, blank, None if self._is_dense else self.chosen.noise, len(tiling.runs))
        return later(task, *parts, at=places(len(tiling.slabs))[slab])

    @cached_property
    def _blank(self) -> Tomogram:
        return self._tomogram(range(len(self.tiling.views)))

    @cached_property
    def _is_dense(self) -> bool:
        return bool(peak_of(self._few_views.scan.values)) and is_dense(self._blank)

    @cached_property
    def _few_views(self) -> Tomogram:
        """What `Tomogram.few_views` would give."""
        tiling = self.tiling
        count = len(tiling.views)
        chosen = views_for_all(tiling.sizes[0], count).tolist()
        wanted = [
            later(_views, tile, [view - run.start for view in chosen if view in run])
            for vector in (self.y, self.weights)
            for run, tiles in zip(tiling.runs, tiling.by_run(vector), strict=True)
            for tile in tiles
        ]
        y, weights = _assembled(self.y.pool.values(wanted), len(tiling.runs))
        return _filled(self._tomogram(chosen), y, weights * (count / y.shape[2]))

    @cached_property
    def _middle(self) -> ScanModel:
        return self._blank.middle_model().under(self.chosen)

    @cached_property
    def _coverage(self) -> Scattered:
        projector = TiledProjector(self.tiling, self.model.blur_of(self.chosen))
        lengths = projector.adjoint(self.weights.map(np.sign))
        longest = max(lengths.pool.values(lengths.each(np.max)))
        return lengths.map(_share_of, float(longest) or 1.0)  # type: ignore[no-any-return]

    def _tomogram(self, views: Sequence[int]) -> Tomogram:
        tiling = self.tiling
        return tiling.tomogram(range(tiling.grid.shape[0]), range(tiling.views.cells[0]), views)


@dataclass(frozen=True, eq=False)
class _SlabModel(ScanModel):
    """Only its penalties are used. Its share of the whole's coverage is given."""

    given_coverage: Array | None = None

    @property
    def coverage(self) -> Array:  # type: ignore[override]
        assert self.given_coverage is not None
        return self.given_coverage


def _fit(model: ScanModel, chosen: Chosen, shape: tuple[int, ...], weights: Array) -> Objective:
    """The data term, as a function of a tile of the residual."""
    (term,) = as_objective(model.data_term(chosen.noise, chosen.outlier_delta)).terms
    residual = pylops.Identity(shape, dtype=_SINGLE)
    return as_objective(Term(residual, term.function, weight=float(term.weight) * weights))


def _penalties(
    model: ScanModel, chosen: Chosen, shape: tuple[int, ...], coverage: Array | None = None
) -> Objective:
    image = pylops.Identity(shape, dtype=_SINGLE)
    slab = _SlabModel(
        image,
        model.y,
        None,
        model.spacing,
        is_truncated=coverage is not None,
        given_coverage=coverage,
    )
    return Objective(term for prior in priors_in(chosen) for term in slab.penalties(prior, chosen))


def _reach(model: ScanModel, chosen: Chosen) -> int:
    """The most slices apart that one summand of a penalty ties together."""
    if not priors_in(chosen):
        return 0
    probe = np.zeros(_PROBE, _SINGLE)
    probe[len(probe) // 2] = np.random.default_rng(0).random(_PROBE[1:])
    reach = 0
    for part in _penalties(model, chosen, _PROBE).terms:
        response = np.reshape(part.Op.matvec(probe.ravel()), part.Op.dimsd)  # type: ignore[union-attr]
        # A filter that is applied by transforms leaves rounding errors everywhere.
        is_felt = np.abs(response) > 1e-5 * np.abs(response).max()
        reach = max(reach, int(np.ptp(np.nonzero(is_felt)[-3])))
    return reach


def _views(tile: Array, chosen: Sequence[int]) -> Array:
    return tile.take(np.array(chosen, np.intp), axis=2)


def _assembled(parts: Sequence[Array], runs: int) -> tuple[Array, Array]:
    """The values and the weights, whose pieces come in the order (kind, run, band)."""
    bands = len(parts) // (2 * runs)
    by_run = [joined(*parts[first : first + bands]) for first in range(0, len(parts), bands)]
    return np.concatenate(by_run[:runs], axis=2), np.concatenate(by_run[runs:], axis=2)


def _filled(blank: Tomogram, y: Array, weights: Array) -> Tomogram:
    """The columns that continue a truncated scan have values but no weight, and are not masked."""
    y[(weights == 0) & (y == 0)] = np.nan
    return replace(blank, scan=replace(blank.scan, values=y, weights=weights))


def _fbp(blank: Tomogram, noise: float | None, runs: int, *parts: Array) -> Array:
    """The start of a sparse scan that has this ``noise``; or with None, the ramp FBP."""
    tomogram = _filled(blank, *_assembled(parts, runs))
    if noise is None:
        return tomogram.back_projection("ramp")
    return tomogram.start(tomogram.model(), noise)


def _stacked(*channels: Array) -> Array:
    return np.stack(channels)


def _share_of(lengths: Array, longest: float) -> Array:
    return lengths.clip(0) / longest
