"""The problem of reconstructing a scan, with its scales taken from the data.

A prepared scan is weighted by its noise, its grid is extended to hold the object, and what the user
knows confines the image. The runner then searches, solves and checks through `Reconstruction`.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from l2l0ops._memory import require_memory
from l2l0ops._misfit import Misfit
from l2l0ops.functions.base import sealed
from l2l0ops.tomography.geometry import read_grid
from l2l0ops.tomography.iterative.candidates import (
    DENSE,
    FROM_MATERIALS,
    SPARSE,
    scan_candidates,
    with_own_blur,
    with_wells,
)
from l2l0ops.tomography.iterative.cross_validation import HeldOutViews, cross_validation
from l2l0ops.tomography.iterative.diagnosis import explain_misfit
from l2l0ops.tomography.iterative.field import Field, grid_of, warn_if_cropped
from l2l0ops.tomography.iterative.hardening import linearised, with_cupping
from l2l0ops.tomography.iterative.materials import Materials, first_image
from l2l0ops.tomography.iterative.model import ScanModel
from l2l0ops.tomography.iterative.noise import deviation_in, noise_of, peak_of, weighted
from l2l0ops.tomography.iterative.report import ScanPanels, scan_methods
from l2l0ops.tomography.iterative.specimen import Specimen, Window
from l2l0ops.tomography.iterative.support import Circle, circle_of
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.iterative.truncation import (
    Extension,
    find_extension,
    near_grid,
    without_exterior,
)
from l2l0ops.tomography.iterative.warm_start import (
    contrast_of,
    is_dense,
    polishing,
    shadow_width,
    warm_start,
)
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tuning.candidates import USUAL_EXPERTS, Row, Scales
from l2l0ops.tuning.fit_check import Symptom
from l2l0ops.tuning.memory import peak_bytes
from l2l0ops.tuning.misfits import rests_on_bounds
from l2l0ops.tuning.model import Image, is_bounded
from l2l0ops.tuning.noise import Noise
from l2l0ops.tuning.panels import Panels
from l2l0ops.tuning.parameters import Chosen, Parameters, overlaid
from l2l0ops.tuning.problem import Evidence, ModelCriterion, Problem
from l2l0ops.tuning.schedule import Effort, trial_solution
from l2l0ops.tuning.search import Search

_LEAST_OUTLIER = 0.05  # Of the largest line integral: pixels miss a sharp edge by nearly as much.
# The first guess was fitted to traced rays, whose aliasing raises the gain by this factor.
_ALIASING = 1.05
# Air's noise always pulls on a lower bound of zero, so only this gross a misfit is its fault.
_HELD_BACK = 2.0
_CORNER = 0.002  # The δ of the total variation, over the contrast.
_DOUBT = 0.1  # Of the contrast: the steps that few views leave in doubt.
_STRENGTH, _SPARSITY = 1.2, 0.6  # The first slopes, as `Scales` counts them.


@dataclass(frozen=True, eq=False, kw_only=True)
class Reconstruction(Problem):
    """A scan to be explained by pixels.

    Attributes
    ----------
    measured
        The prepared scan, before any part of the object was taken out of it.
    grid
        ASTRA's ``vol_geom`` of the pixels that the user gets.
    extension, specimen
        What that grid needed to hold the object, and what is known of the object, with any circle
        that was found. The other slabs of a volume are given both.
    tomogram
        The scan on the extended grid.
    peak
        The largest line integral that is not a spike.
    """

    model: ScanModel
    measured: Scan
    grid: dict[str, Any]
    extension: Extension
    specimen: Specimen
    tomogram: Tomogram
    peak: float
    plain_name: ClassVar[str] = "Filtered back-projection"

    @property
    def is_dense(self) -> bool:
        return self.model.is_dense

    @property
    def guess(self) -> Chosen:
        guess = super().guess
        return with_wells(guess, self.given, self.scales) if self.given.levels else guess

    def candidates(self, search: Search[Chosen, Image]) -> Iterable[Row]:
        return scan_candidates(search, self.given, self.scales, is_dense=self.is_dense)

    def trial(
        self, criterion: ModelCriterion, index: int, chosen: Chosen, effort: Effort
    ) -> Iterator[Image]:
        assert isinstance(criterion, HeldOutViews)
        if not chosen.levels or self.is_dense:
            return super().trial(criterion, index, chosen, effort)
        start = criterion.start_for(chosen)
        effort = FROM_MATERIALS._replace(last=self.efforts.trial.last)
        return iter([trial_solution(criterion.models[0], chosen, start, effort)])

    def concluded(self, search: Search[Chosen, Image]) -> Chosen:
        return with_own_blur(search) if self.given.resolution is None else search.best

    def start(self) -> Image:
        return self.tomogram.start(self.model, self.settled.noise)

    def start_for(self, chosen: Chosen) -> Image:
        if self.is_dense:
            linear = self.tomogram.linearised(chosen.hardening)
            return warm_start(linear, chosen, self._contrast)
        if chosen.levels:
            materials = Materials(chosen.levels, chosen.hardening)
            return first_image(self.tomogram, chosen.noise, materials)
        return self.start()

    def effort(self, chosen: Chosen) -> Effort:
        if chosen.levels and not self.is_dense:
            return FROM_MATERIALS
        final = self.efforts.final
        return polishing(self.tomogram.few_views, final) if self.is_dense else final

    def usual_iterations(self) -> float:
        if not self.is_dense:
            return 120
        return 22 if self.model.crosses_slices else 11

    def timed_model(self) -> ScanModel:
        return self.tomogram.few_rows().model() if self.model.is_stack else self.model

    def criterion(self) -> HeldOutViews | None:
        if not self.peak:
            return None
        return cross_validation(self.tomogram, self.guess, self._contrast, is_dense=self.is_dense)

    def image(self, solution: Image, chosen: Chosen) -> Image:
        image = self.model.as_seen(solution, chosen)
        # Unless the user asked for uniform materials, values stay those of FBP.
        if chosen.hardening and not self.specimen.materials:
            image = with_cupping(image, self.model.spacing, chosen.hardening)
        if is_bounded(self.model.bounds):  # The scan's blur spreads values past an array of bounds.
            image = np.clip(image, *self.model.bounds)
        return np.ascontiguousarray(image[self.window])

    def explain(self, symptom: Symptom, evidence: Evidence) -> Misfit | None:
        if self.misfits:
            return None
        is_held = symptom.excess > _HELD_BACK and rests_on_bounds(evidence)
        values = linearised(self.measured.values, evidence.chosen.hardening)
        scan = replace(self.measured, values=values)
        return explain_misfit(scan, symptom, is_held=is_held, is_limited=self.tomogram.is_limited)

    def findings(self, solution: Image, chosen: Chosen) -> dict[str, Any]:
        attrs = self.tomogram.scan.described()
        return {name: attrs[name] for name in ("center", "corrections") if name in attrs}

    def methods(self, chosen: Chosen) -> Iterable[str]:
        return scan_methods(self.measured, chosen, has_exterior=bool(self.extension.radius))

    def panels(self, images: dict[str, Image], predicted: Image, chosen: Chosen) -> Panels:
        panels = super().panels(images, predicted, chosen)
        scan = self.measured
        # The columns that stand in for rays past the detector hold no data.
        first = round(self.tomogram.scan.axis_column - scan.axis_column)
        residual = panels.residual[..., first : first + scan.values.shape[-1]]
        grid = read_grid(self.grid)
        ends = np.stack(
            [grid.first - grid.step / 2, grid.first + grid.step * np.add(grid.shape, -0.5)]
        )
        if scan.is_mirrored:
            ends[:, 1] *= -1
        extent = [(start, stop) for start, stop in ends.T.tolist()]
        if len(panels.spacing) > len(extent):
            half = panels.spacing[0] * scan.values.shape[1] / 2
            extent.insert(0, (-half, half))
        return panels._replace(
            residual=residual,
            extent=tuple(extent),
            unit="mm" if "cell_width" in scan.attrs else "pixel",
            scan=ScanPanels.of(
                scan, images["Result"], self.grid, is_limited=self.tomogram.is_limited
            ),
        )

    def plain(self) -> Image:
        return np.ascontiguousarray(self.tomogram.back_projection()[self.window])

    @cached_property
    def _contrast(self) -> float:
        """For `warm_start`, from the views that a solve in slabs has too."""
        return contrast_of(self.tomogram.few_views) or self.scales.contrast


def reconstruction_problem(
    scan: Scan,
    field: Field | dict[str, Any],
    given: Parameters,
    specimen: Specimen | None = None,
    extension: Extension | None = None,
) -> Reconstruction:
    """The problem for a ``scan`` that has been prepared. A slab is given its ``extension``."""
    grid = grid_of(field, scan)
    _require_memory(Tomogram(scan, grid))
    peak = peak_of(scan.values)
    statistics = noise_of(scan, given, peak)
    noise = deviation_in(scan, statistics.level)

    rays = weighted(scan, statistics)
    if extension is None:
        if field == Field():
            warn_if_cropped(scan, peak)
        rays = near_grid(rays, grid)
        extension = find_extension(rays, grid, noise, peak)
    vol_geom = extension.grid(grid)
    window: Window = (..., *extension.window())
    nbytes = _require_memory(Tomogram(rays, vol_geom))
    if extension.radius:
        rays = without_exterior(rays, vol_geom, extension.radius)
    for samples in (rays.values, rays.weights):
        if samples is not None:
            sealed(samples)  # The model then shares them.

    specimen = specimen or Specimen()
    if isinstance(specimen.support, str):
        specimen = replace(specimen, support=circle_of(scan, noise))
    tomogram, bounds = specimen.confine(Tomogram(rays, vol_geom), window)
    dense = bool(peak) and is_dense(tomogram)
    model = replace(tomogram.model(), bounds=bounds, is_dense=dense)
    misfits = scan.misfits
    if isinstance(specimen.support, Circle) and tomogram.is_limited:
        misfits += specimen.support.misfits(min(model.spacing[-2:]))

    scales = _scales(scan, tomogram, model, statistics, peak)
    measured = replace(
        statistics.parameters(),
        outlier_delta=max(8 * noise, _LEAST_OUTLIER * peak),
        convex_delta=_CORNER * scales.contrast,
    )
    return Reconstruction(
        model=model,
        given=specimen.with_levels(overlaid(measured, given), tomogram),
        scales=scales,
        efforts=DENSE if dense else SPARSE,
        window=window,
        misfits=misfits,
        nbytes=nbytes,
        measured=scan,
        grid=grid,
        extension=extension,
        specimen=specimen,
        tomogram=tomogram,
        peak=peak,
    )


def _scales(scan: Scan, tomogram: Tomogram, model: ScanModel, noise: Noise, peak: float) -> Scales:
    """Those of a uniform object that casts the same shadow as ``scan`` shows."""
    width = shadow_width(scan, tomogram, peak)
    # A cone's product takes time in proportion to its views, and a few of them give the gain.
    gain = (tomogram.few_views.model() if model.crosses_slices else model).gain
    contrast = peak / width or noise.level / gain
    gain *= _ALIASING if tomogram.engine == "fourier" else 1
    spread = math.sqrt(model.channels)  # Channels share their edges.
    # Noise that neighbouring columns share does not average out, and takes a heavier penalty.
    shared = noise.deviation_of(np.ones(3)) / (math.sqrt(3) * noise.level)
    return Scales(
        unit=noise.level / gain * spread,
        contrast=contrast * spread,
        strength=_STRENGTH * shared * spread**2,
        sparsity=_SPARSITY * spread,
        width=width / min(model.spacing),
        doubt=_DOUBT * contrast * spread,
        experts=USUAL_EXPERTS * spread**2,
    )


def _require_memory(tomogram: Tomogram) -> int:
    """Return the bytes that it checked for."""
    shape = tomogram.shape
    nbytes = peak_bytes(math.prod(shape), tomogram.scan.values.size)
    require_memory(
        nbytes,
        what=f"Reconstructing an image of shape {shape}",
        advice="take fewer rows (--rows), bin the detector (--bin), or work in slabs (--workers)",
    )
    return nbytes
