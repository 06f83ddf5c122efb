"""The problem that denoising, deblurring and segmentation share."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops._misfit import Misfit, users_stacklevel
from l2l0ops._validation import refuse_where
from l2l0ops.imaging import diagnosis
from l2l0ops.imaging.blur_width import Verdict, deviations, gaussian_widths, judged
from l2l0ops.imaging.candidates import (
    deblurring_candidates,
    denoising_candidates,
    with_kept_blur,
)
from l2l0ops.imaging.forward import model_of
from l2l0ops.imaging.image import InputImage
from l2l0ops.imaging.measurement import (
    LeastNoise,
    Measurement,
    measure,
    rounding_noise,
    typical_weight,
)
from l2l0ops.imaging.model import ImageModel
from l2l0ops.imaging.psf import gaussian_psf
from l2l0ops.imaging.risk import ImageRisk
from l2l0ops.imaging.softness import softened
from l2l0ops.tuning.candidates import USUAL_EXPERTS, USUAL_SLOPE, Row, Scales, no_lighter
from l2l0ops.tuning.fit_check import Symptom
from l2l0ops.tuning.memory import peak_bytes
from l2l0ops.tuning.model import Bounds, Image, is_bounded
from l2l0ops.tuning.parameters import Chosen, Parameters, overlaid
from l2l0ops.tuning.priors import priors_in
from l2l0ops.tuning.problem import Evidence, Problem
from l2l0ops.tuning.search import Search

GAUSSIAN = "gaussian"
BOUNDARIES = ("unknown", "reflect", "periodic", "zero")

# A larger image is searched on a typical part, of about this many pixels.
_SEARCHED_PIXELS = 2**17
_FEWEST_SEARCHED = 256
_FEWEST_FRAMES = 4
# Where the blur is so wide that a deviation exceeds the edges, this share of them stands in.
_OF_CONTRAST = 0.15


@dataclass(frozen=True, eq=False, kw_only=True)
class Restoration(Problem):
    """A noisy and perhaps blurred image.

    Attributes
    ----------
    recorded
        The values as they came.
    bounds
        The user's, in the unit of ``recorded``.
    needs_caution
        That of the PSF's `Verdict`.
    """

    model: ImageModel
    measurement: Measurement
    psf: NDArray[np.float64] | None
    recorded: Image
    bounds: Bounds
    needs_caution: bool

    def start(self) -> Image:
        return self.model.y

    def plain(self) -> Image:
        filled = self.measurement.values * self.measurement.units
        return self._as_recorded(np.where(self.measurement.known, self.recorded, filled))

    def criterion(self) -> ImageRisk | None:
        whole = self.measurement
        if whole.is_clean or np.count_nonzero(whole.known) < _FEWEST_SEARCHED:
            return None
        size = math.prod(whole.values.shape[-len(whole.spacing) :])
        part = whole.sample(_SEARCHED_PIXELS, max(_SEARCHED_PIXELS // size, _FEWEST_FRAMES))
        model = self.model
        if part.values.shape != whole.values.shape:
            # Whatever lies beyond the image, beyond a part lies more of the image.
            model = model_of(part, self.psf, "unknown", self.given.psf_width)[0]
        return ImageRisk(model, self.settled.noise)

    def candidates(self, search: Search[Chosen, Image]) -> Iterable[Row]:
        if self.psf is None:
            return denoising_candidates(self.given, self.scales, search)
        rows = deblurring_candidates(
            self.given, self.scales, search, trusts_psf=not self.needs_caution
        )
        # The estimate trusts the PSF. If that is a little wide, ringing fits the data best.
        return map(no_lighter, rows) if self.needs_caution else rows

    def concluded(self, search: Search[Chosen, Image]) -> Chosen:
        is_open = self.given.psf_width and self.given.kept_blur is None
        return with_kept_blur(search) if is_open else search.best

    def image(self, solution: Image, chosen: Chosen) -> Image:
        if self.model.poisson:
            solution = self.model.with_its_light(solution, locally=bool(chosen.brightness_power))
        image = super().image(softened(solution, chosen.psf_width, chosen.kept_blur), chosen)
        if self.measurement.noise.scales:
            image = image * self.measurement.units
        if self.psf is None and (clipped := self.measurement.clipped) is not None:
            # Nothing says how far beyond its limit a clipped sample was.
            image = np.where(clipped * (image - self.recorded) > 0, self.recorded, image)
        image = self._as_recorded(image)
        return np.clip(image, *self.bounds) if is_bounded(self.bounds) else image

    def findings(self, solution: Image, chosen: Chosen) -> dict[str, int]:
        return self.measurement.counts

    def methods(self, chosen: Chosen) -> Iterable[str]:
        return diagnosis.image_methods(self.measurement, chosen, has_psf=self.psf is not None)

    def allowed_range(self) -> tuple[float, float]:
        known = self.recorded[self.measurement.known]
        low, high = diagnosis.range_under(self.psf, float(known.min()), float(known.max()))
        if self.measurement.fill is None:
            return low, high
        fill = self.recorded[self.measurement.fill]  # It is in the result as it came.
        return min(low, float(fill.min())), max(high, float(fill.max()))

    def explain(self, symptom: Symptom, evidence: Evidence) -> Misfit | None:
        if set(self.misfits) - {diagnosis.PSF_DOUBT, diagnosis.PSF_UNTESTED}:
            return None
        has_margin = self.model.y.shape != self.recorded.shape
        is_blurred = self.psf is not None
        return diagnosis.explained(symptom, evidence, is_blurred=is_blurred, has_margin=has_margin)

    def start_at(self, image: Image, chosen: Chosen) -> Image:
        return super().start_at(image / self.measurement.units, chosen)

    def warn_of_samples(self) -> None:
        """Say how many samples are not taken as measurements."""
        for name, count in self.measurement.counts.items():
            # Without a blur, a clipped sample comes out much as it went in.
            if name != "clipped_samples" or self.psf is not None:
                some = f"{count} of the {self.recorded.size} samples in image"
                warnings.warn(f"{some} {diagnosis.SET_ASIDE[name]}", stacklevel=users_stacklevel())

    def _as_recorded(self, image: Image) -> Image:
        """In the input's type, and with its fill."""
        image = image.astype(self.recorded.dtype, copy=False)
        fill = self.measurement.fill
        return image if fill is None else np.where(fill, self.recorded, image)


def restoration_problem(
    image: InputImage,
    given: Parameters,
    *,
    poisson: bool,
    psf: NDArray[np.float64] | str | None = None,
    boundary: str = "unknown",
    least_noise: LeastNoise = rounding_noise,
    full_weight: float | None = None,
) -> Restoration:
    """The model of an image that is noisy, and blurred too if there is a PSF of unit sum.

    A slab is given the `typical_weight` of its volume as ``full_weight``. Its PSF is not judged.
    """
    values = image.values
    is_plain = psf is None and image.weights is None and not poisson
    _checked_bytes(values, values.size, 0, is_plain=is_plain)  # The solver is not yet known.
    if poisson:
        refuse_where("image", values, values < 0, "must hold counts, which are not negative")
        if image.weights is not None:  # Counts fix their own variance.
            unit = full_weight or typical_weight(image.weights)
            image = replace(image, weights=image.weights / unit)

    def measured(blur: NDArray[np.float64] | str | None) -> Measurement:
        return measure(image, given, poisson=poisson, psf=blur, least_noise=least_noise)

    widths = None if psf is None else _checked_widths(given.psf_width, len(image.spacing))
    kernel = gaussian_psf(widths) if widths else None if isinstance(psf, str) else psf
    measurement = measured(psf if kernel is None else kernel)
    misfits: list[Misfit] = []
    verdict = Verdict()
    if psf is not None and not (widths or full_weight):
        verdict, misfits = _blur_shown(measurement, kernel, may_replace=not given.noise)
        if widths := verdict.widths:
            kernel = gaussian_psf(widths)
            measurement = measured(kernel)  # The blur says how sharp a real spike can be.
    misfits += diagnosis.doubts_of(measurement, is_blurred=psf is not None)
    if poisson and measurement.noise.growths and not given.noise_growth:
        misfits.append(diagnosis.gain_misfit(measurement))

    model, window = model_of(measurement, kernel, boundary, widths)
    solver = model.solver(Chosen(noise=1, convex_weight=1, convex_delta=1, nonnegative=poisson))
    is_plain = is_plain and measurement.weights is None
    nbytes = _checked_bytes(values, model.y.size, solver.memory_usage(), is_plain=is_plain)
    spread = math.sqrt(model.channels)  # Norms over channels grow by this much.
    unit = measurement.noise.level / model.gain * spread
    contrast = measurement.contrast * spread
    rules = replace(
        measurement.noise.parameters(),
        outlier_delta=measurement.outlier_delta,
        convex_delta=0.03 * unit,
        psf_width=widths,
        nonnegative=poisson or None,
    )
    # Weights that the user gives were meant for an even penalty, unless they say otherwise.
    if poisson and psf is not None and not priors_in(given):
        rules = replace(rules, brightness_power=1.0)
        if len(image.spacing) == 3:
            # l2-l0 shrinks the spots and filaments of a stack, and few counts hide that it does.
            rules = replace(rules, nonconvex_weight=0.0)
    doubt = min(unit, _OF_CONTRAST * contrast)
    return Restoration(
        model=model,
        given=overlaid(rules, given),
        scales=Scales(
            unit, contrast, USUAL_SLOPE * spread**2, doubt=doubt, experts=USUAL_EXPERTS * spread**2
        ),
        window=window,
        misfits=tuple(misfits),
        nbytes=nbytes,
        measurement=measurement,
        psf=kernel,
        recorded=values,
        bounds=image.bounds,
        needs_caution=verdict.needs_caution,
    )


def _blur_shown(
    measurement: Measurement, psf: NDArray[np.float64] | None, *, may_replace: bool
) -> tuple[Verdict, list[Misfit]]:
    """The verdict to act on, and what to tell the user. Without a PSF, it is a Gaussian."""
    is_small = np.count_nonzero(measurement.known) < _FEWEST_SEARCHED
    if psf is None:
        widths = (0.0,) * len(measurement.spacing) if is_small else gaussian_widths(measurement)
        return Verdict(widths), [] if any(widths) else [diagnosis.NO_BLUR]
    verdict = Verdict() if is_small else judged(psf, measurement)
    doubt = diagnosis.PSF_UNTESTED if verdict.is_untested else diagnosis.PSF_DOUBT
    misfits = [doubt] if may_replace and (verdict.is_doubtful or verdict.is_untested) else []
    if verdict.widths:
        misfits = [diagnosis.psf_misfit(deviations(psf), verdict.widths, is_replaced=may_replace)]
    return verdict if may_replace else Verdict(), misfits


def _checked_bytes(values: Image, unknowns: int, solver_bytes: float, *, is_plain: bool) -> int:
    samples = 0 if is_plain else unknowns
    nbytes = peak_bytes(unknowns, samples, values.itemsize, solver_bytes=solver_bytes)
    require_memory(
        nbytes,
        what=f"An image of shape {values.shape}",
        advice="give it as float32, or as a Dask-backed DataArray (--workers on the command line)",
    )
    return nbytes


def _checked_widths(widths: tuple[float, ...] | None, ndim: int) -> tuple[float, ...] | None:
    """One deviation for each spatial axis, from one for all or one for each."""
    if not widths:
        return None
    if len(widths) not in (1, ndim) or not 0 <= min(widths) <= max(widths) <= 1e3:
        raise ValueError(f"psf_width must be 1 or {ndim} deviations in pixels, got {widths}")
    return widths * (ndim // len(widths))
