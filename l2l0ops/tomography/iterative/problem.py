"""The problem of reconstructing a scan, with its scales taken from the data."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from l2l0ops._memory import require_memory
from l2l0ops._misfit import Misfit
from l2l0ops.tomography.geometry import read_grid, read_pair
from l2l0ops.tomography.geometry.pairing import cell_size_at
from l2l0ops.tomography.iterative.candidates import (
    DENSE,
    FROM_MATERIALS,
    SPARSE,
    scan_candidates,
    with_own_blur,
    with_wells,
)
from l2l0ops.tomography.iterative.cross_validation import HeldOutError
from l2l0ops.tomography.iterative.cupping import with_cupping
from l2l0ops.tomography.iterative.diagnosis import explain_misfit
from l2l0ops.tomography.iterative.field import Field, grid_of, warn_if_cropped
from l2l0ops.tomography.iterative.materials import first_image
from l2l0ops.tomography.iterative.model import Materials, ScanModel
from l2l0ops.tomography.iterative.report import ScanPanels
from l2l0ops.tomography.iterative.tomogram import Tomogram
from l2l0ops.tomography.iterative.truncation import find_reach, without_exterior
from l2l0ops.tomography.iterative.warm_start import is_dense, polishing, warm_start
from l2l0ops.tomography.preprocessing.scan import Remark, Scan
from l2l0ops.tuning.candidates import Row, Scales
from l2l0ops.tuning.fit_check import Symptom
from l2l0ops.tuning.memory import cone_scratch_bytes, reconstruction_bytes
from l2l0ops.tuning.misfits import rests_on_bounds
from l2l0ops.tuning.model import Image, Solution, image_of, is_bounded
from l2l0ops.tuning.noise import estimate_noise
from l2l0ops.tuning.panels import Panels
from l2l0ops.tuning.parameters import Chosen, Parameters, overlaid
from l2l0ops.tuning.problem import Evidence, ModelCriterion, Problem
from l2l0ops.tuning.schedule import Effort, trial_solution
from l2l0ops.tuning.search import Search

# As shares of the largest line integral. Pixels cannot fit a scan more closely than the first.
_LEAST_NOISE, _LEAST_OUTLIER = 0.002, 0.05
# The first guess was fitted to traced rays, whose aliasing raises the gain by this factor.
_ALIASING = 1.05
_HELD_BACK = 2.0
_CORNER = 0.002  # The δ of the total variation, over the contrast.
_DOUBT = 0.1  # Of the contrast: the steps that few views leave in doubt.
_STRENGTH, _SPARSITY = 1.2, 0.6


class Shared(NamedTuple):
    """What all slabs of a volume must have alike."""

    margin: int
    reach: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Reconstruction(Problem):
    """A scan to be explained by pixels.

    Attributes
    ----------
    tomogram
        The cleaned scan, on a grid with any margin that it needs.
    grid
        ASTRA's ``vol_geom`` of the part that the user sees.
    peak
        The largest line integral that is not a spike.
    is_dense
        Whether the scan is large and has so many views that `warm_start` suits it.
    measured
        The cleaned scan, before any part of the object was taken out of it.
    corrects_hardening
        Whether the user asked for uniform materials. If not, values stay those of FBP.
    """

    model: ScanModel
    tomogram: Tomogram
    grid: dict[str, Any]
    peak: float
    shared: Shared
    measured: Scan
    is_dense: bool = False
    corrects_hardening: bool = False
    plain_name: ClassVar[str] = "Filtered back-projection"

    @property
    def guess(self) -> Chosen:
        guess = super().guess
        return with_wells(guess, self.given, self.scales) if self.given.levels else guess

    def candidates(self, search: Search[Chosen, Image]) -> Iterable[Row]:
        return scan_candidates(self.given, self.scales)

    def trial(
        self, criterion: ModelCriterion, index: int, chosen: Chosen, effort: Effort
    ) -> Iterator[Image]:
        assert isinstance(criterion, HeldOutError)
        guide = criterion.guide
        if not chosen.levels or guide is None:
            return super().trial(criterion, index, chosen, effort)
        start = guide.start(Materials(chosen.levels, chosen.hardening))
        effort = FROM_MATERIALS._replace(last=self.efforts.trial.last)
        return iter([trial_solution(criterion.models[0], chosen, start, effort)])

    def concluded(self, search: Search[Chosen, Image]) -> Chosen:
        return with_own_blur(search) if self.given.resolution is None else search.best

    def start(self) -> NDArray[Any]:
        return self.tomogram.start(self.model, self.settled.noise)

    def start_for(self, chosen: Chosen) -> NDArray[Any]:
        if self.is_dense:
            linear = self.tomogram.linearised(chosen.hardening)
            return warm_start(linear, chosen, self.scales.contrast)
        if chosen.levels:
            return first_image(self.tomogram, Materials(chosen.levels, chosen.hardening))
        return self.start()

    def effort(self, chosen: Chosen) -> Effort:
        if chosen.levels and not self.is_dense:
            return FROM_MATERIALS
        return polishing(self.tomogram, self.efforts.final) if self.is_dense else self.efforts.final

    def usual_iterations(self) -> float:
        if not self.is_dense:
            return 120
        is_cone = self.tomogram.scan.proj_geom["type"].startswith("cone")
        return 22 if is_cone else 11

    def criterion(self) -> HeldOutError | None:
        if not self.peak:
            return None
        return self.tomogram.cross_validation(
            self.guess, self.scales.contrast if self.is_dense else None
        )

    def image(self, solution: Solution, chosen: Chosen) -> NDArray[Any]:
        image = self.model.as_seen(image_of(solution), chosen)
        if chosen.hardening and not self.corrects_hardening:
            image = with_cupping(image, self.model.spacing, chosen.hardening)
        if is_bounded(self.model.bounds):  # The scan's blur spreads values past an array of bounds.
            image = np.clip(image, *self.model.bounds)
        return np.ascontiguousarray(image[self.window])

    def explain(self, symptom: Symptom, evidence: Evidence) -> Misfit | None:
        if self.misfits:
            return None
        # Air's noise always pulls on a lower bound of zero, so only a gross misfit is its fault.
        is_held = symptom.excess > _HELD_BACK and rests_on_bounds(evidence)
        return explain_misfit(self.measured, symptom, is_held=is_held)

    def findings(self, solution: Solution, chosen: Chosen) -> dict[str, Any]:
        attrs = self.tomogram.scan.described()
        return {name: attrs[name] for name in ("center", "corrections") if name in attrs}

    def panels(self, images: dict[str, NDArray[Any]], solution: Solution, chosen: Chosen) -> Panels:
        panels = super().panels(images, solution, chosen)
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

    def plain(self) -> NDArray[Any]:
        return np.ascontiguousarray(self.tomogram.back_projection()[self.window])


def reconstruction_problem(
    scan: Scan,
    field: Field | dict[str, Any],
    given: Parameters,
    *,
    shared: Shared | None = None,
) -> Reconstruction:
    """The problem for a ``scan`` that has been prepared."""
    vol_geom = grid_of(field, scan)
    _require_memory(Tomogram(scan, vol_geom))
    peak = _peak(scan.values)
    if field == Field() and shared is None:
        warn_if_cropped(scan, peak)
    reach = shared.reach if shared else find_reach(scan, peak)
    tomogram, window = Tomogram(scan, vol_geom, "fastest").with_margin(
        peak,
        along_z=isinstance(field, Field),
        margin=shared and shared.margin,
        is_surrounded=bool(reach),
    )
    nbytes = _require_memory(tomogram)
    if reach:
        note = (
            f"the object reaches about {reach:g} times as far as the field of view, and its "
            "outer part was estimated on a coarse grid; all values share that estimate's error"
        )
        scan = scan.with_finding(Remark(note))
        tomogram = replace(tomogram, scan=without_exterior(scan, tomogram.vol_geom, reach))
    model = tomogram.model()
    measured = estimate_noise(scan.values, scan.weights, ndim=1, views=True, exponential=True)
    noise = given.noise or max(measured.level, _LEAST_NOISE * peak) or 1.0
    spread = math.sqrt(model.channels)
    width = _width(scan, vol_geom, peak)
    contrast = peak / width or noise / model.gain  # Of a uniform object with the same shadow.
    gain = model.gain * (_ALIASING if tomogram.is_band_limited else 1)
    scales = Scales(
        noise / gain * spread,
        contrast * spread,
        _STRENGTH * spread**2,
        0.0 if reach else _SPARSITY * spread,  # It would drain the field into the margin.
        width / min(model.spacing),
        _DOUBT * contrast * spread,
    )
    rules = Parameters(
        noise=noise,
        outlier_delta=max(8 * noise, _LEAST_OUTLIER * peak),
        convex_delta=_CORNER * scales.contrast,
    )
    dense = bool(peak) and is_dense(tomogram)
    return Reconstruction(
        model=model,
        given=overlaid(rules, given),
        scales=scales,
        efforts=DENSE if dense else SPARSE,
        window=window,
        misfits=scan.misfits,
        tomogram=tomogram,
        grid=vol_geom,
        peak=peak,
        measured=scan,
        nbytes=nbytes,
        shared=Shared(int(window[-1].start) if isinstance(window[-1], slice) else 0, reach),
        is_dense=dense,
    )


def _require_memory(tomogram: Tomogram) -> int:
    """Return the bytes that it checked for."""
    scan = tomogram.scan
    grid, _ = read_pair(tomogram.vol_geom, scan.proj_geom)
    shape = (*tomogram.leading, *grid.shape)
    nbytes = reconstruction_bytes(
        math.prod(shape),
        scan.values.size,
        slices=math.prod(shape[:-2]),
        weighted=scan.weights is not None or bool(np.isnan(scan.values).any()),
    )
    if len(grid.shape) == 3:
        nbytes += cone_scratch_bytes(grid.shape, scan.values[0].size)
    require_memory(
        nbytes,
        what=f"Reconstructing an image of shape {shape}",
        advice="take fewer rows (--rows), bin the detector (--bin), or work in slabs (--workers)",
    )
    return nbytes


def _peak(values: NDArray[Any]) -> float:
    """The largest line integral that is not a spike."""
    profiles = np.abs(np.nan_to_num(values)).reshape(-1, values.shape[-1])
    return float(ndimage.minimum_filter1d(profiles, 3).max() or profiles.max())


def _width(scan: Scan, vol_geom: dict[str, Any], peak: float) -> float:
    """The mean width of the object, from its shadow."""
    grid, views = read_pair(vol_geom, scan.proj_geom)
    cells = np.count_nonzero(np.abs(scan.values) > 0.1 * peak, axis=-1).mean(axis=-1).max()
    return float(max(cells, 1) * cell_size_at(grid.middle(), views)[-1])
