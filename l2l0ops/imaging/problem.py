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
from l2l0ops.imaging.blur_check import BlurFinding, gaussian_found, psf_checked
from l2l0ops.imaging.blur_fit import gaussian_psf
from l2l0ops.imaging.candidates import deblurring_candidates, denoising_candidates, with_kept_blur
from l2l0ops.imaging.gauge import typical_weight
from l2l0ops.imaging.image import Picture
from l2l0ops.imaging.misfits import explained, range_under
from l2l0ops.imaging.model import ImageModel
from l2l0ops.imaging.noise_model import NoiseModel
from l2l0ops.imaging.observed import Observed
from l2l0ops.imaging.region import searched_part, typical_part
from l2l0ops.imaging.risk import DeblurringRisk, ImageRisk
from l2l0ops.imaging.screening import Screening, scale_array, screen
from l2l0ops.imaging.softness import softened
from l2l0ops.tuning.candidates import Row, Scales, convex_guess
from l2l0ops.tuning.fit_check import Symptom
from l2l0ops.tuning.memory import peak_bytes
from l2l0ops.tuning.model import Bounds, Image, Solution, image_of, is_bounded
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

_SET_ASIDE = {
    "outlier_samples": "stand far from their neighbours, and are masked as outliers (if they "
    "are real, pass parameters={'outlier_delta': math.inf})",
    "no_data_samples": "hold a no-data value, and are masked",
    "fill_samples": "lie in regions of one constant value, and are left as they are",
    "clipped_samples": "are clipped, and only bound the result, which is a guess there",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Restoration(Problem):
    """A noisy and perhaps blurred image.

    Attributes
    ----------
    recorded
        The values as they came.
    units
        What each channel was divided by, if anything.
    bounds
        The user's, in the unit of ``recorded``.
    is_first_version
        Whether it is posed as version 1 of the checkpoints posed it.
    """

    model: ImageModel
    observed: Observed
    screening: Screening
    recorded: NDArray[np.floating]
    units: NDArray[np.floating] | None
    bounds: Bounds
    is_first_version: bool

    def start(self) -> NDArray[np.floating]:
        return self.model.y

    def plain(self) -> NDArray[np.floating]:
        return self._as_recorded(
            np.where(self.observed.known, self.recorded, self._in_units(self.observed.values))
        )

    def criterion(self) -> ImageRisk | None:
        observed = self.observed
        if self.screening.is_clean or np.count_nonzero(observed.known) < _FEWEST_SEARCHED:
            return None
        find = typical_part if self.is_first_version else searched_part
        size = math.prod(observed.values.shape[-len(observed.spacing) :])
        few = observed.few_frames(max(_SEARCHED_PIXELS // size, _FEWEST_FRAMES))
        frames = len(few.values) if few.has_frames else 1
        part = few.part((..., *find(few.planes(), _SEARCHED_PIXELS // frames)))
        is_whole = part.values.shape == observed.values.shape
        # Whatever lies beyond the image, beyond a part lies more of the image.
        sample = self.model if is_whole else part.model("unknown")[0]
        judged = None if sample.clipping is None else sample.clipping.is_far
        if observed.psf is None:
            return ImageRisk(sample, self.settled.noise, judged)
        return DeblurringRisk(sample, convex_guess(self.given, self.scales), judged)

    def candidates(self, search: Search[Chosen, Image]) -> Iterable[Row]:
        table = denoising_candidates if self.observed.psf is None else deblurring_candidates
        return table(self.given, self.scales, search)

    def concluded(self, search: Search[Chosen, Image]) -> Chosen:
        is_open = self.given.psf_width and self.given.kept_blur is None
        return with_kept_blur(search) if is_open else search.best

    def image(self, solution: Solution, chosen: Chosen) -> NDArray[np.floating]:
        if self.model.poisson and chosen.brightness_power:
            solution = self.model.with_its_light(image_of(solution))
        solution = softened(image_of(solution), chosen.psf_width, chosen.kept_blur)
        image = self._in_units(super().image(solution, chosen))
        if self.observed.psf is None:
            image = self._within_clipping(image)
        image = self._as_recorded(image)
        return np.clip(image, *self.bounds) if is_bounded(self.bounds) else image

    def findings(self, solution: Solution, chosen: Chosen) -> dict[str, int]:
        return self.screening.counts

    def allowed_range(self) -> tuple[float, float]:
        known = self.recorded[self.observed.known]
        low, high = range_under(self.observed.psf, float(known.min()), float(known.max()))
        if self.screening.fill is None:
            return low, high
        fill = self.recorded[self.screening.fill]  # It is in the result as it came.
        return min(low, float(fill.min())), max(high, float(fill.max()))

    def explain(self, symptom: Symptom, evidence: Evidence) -> Misfit | None:
        if self.misfits:
            return None
        is_blurred = self.observed.psf is not None
        has_margin = self.model.y.shape != self.recorded.shape
        return explained(symptom, evidence, is_blurred=is_blurred, has_margin=has_margin)

    def start_at(self, image: NDArray[np.floating], chosen: Chosen) -> Solution:
        return super().start_at(image if self.units is None else image / self.units, chosen)

    def warn_of_samples(self) -> None:
        """Say how many samples are not taken as measurements."""
        for name, count in self.screening.counts.items():
            # Without a blur, a clipped sample comes out much as it went in.
            if name != "clipped_samples" or self.observed.psf is not None:
                message = f"{count} of the {self.recorded.size} samples in image {_SET_ASIDE[name]}"
                warnings.warn(message, stacklevel=users_stacklevel())

    def _in_units(self, image: NDArray[np.floating]) -> NDArray[np.floating]:
        return image if self.units is None else image * self.units

    def _within_clipping(self, image: NDArray[np.floating]) -> NDArray[np.floating]:
        """Nothing says how far beyond its limit a clipped sample was."""
        clipped = self.observed.clipped
        if clipped is None:
            return image
        return np.where(clipped * (image - self.recorded) > 0, self.recorded, image)

    def _as_recorded(self, image: NDArray[np.floating]) -> NDArray[np.floating]:
        """In the input's type, and with its fill."""
        image = image.astype(self.recorded.dtype, copy=False)
        fill = self.screening.fill
        return image if fill is None else np.where(fill, self.recorded, image)


def restoration_problem(
    picture: Picture,
    given: Parameters,
    *,
    poisson: bool,
    psf: NDArray[np.float64] | str | None = None,
    boundary: str = "unknown",
    texture: float = 1e-6,
    levels: tuple[float, float] | None = None,
    full_weight: float | None = None,
    is_first_version: bool = False,
) -> Restoration:
    """The model of an image that is noisy, and blurred too if there is a PSF of unit sum.

    The noise is taken to be at least ``texture`` times the image's range. A slab is given the
    `grey_levels` of its volume as ``levels``, so that all slabs judge outliers alike, and its
    `typical_weight` as ``full_weight``.
    """
    values = picture.values

    def checked_bytes(unknowns: int, solver_bytes: float | None = None) -> int:
        samples = 0 if psf is None and picture.weights is None and not poisson else unknowns
        nbytes = peak_bytes(unknowns, samples, values.itemsize, solver_bytes=solver_bytes)
        require_memory(
            nbytes,
            what=f"An image of shape {values.shape}",
            advice="give it as float32, or as a Dask-backed DataArray (--workers on the command "
            "line)",
        )
        return nbytes

    checked_bytes(values.size, 0)  # The solver is only known further on.
    if poisson:
        refuse_where("image", values, values < 0, "must hold counts, which are not negative")
        if picture.weights is not None:  # Counts fix their own variance.
            unit = full_weight or typical_weight(picture)
            picture = replace(picture, weights=picture.weights / unit)

    def observe(kernel: NDArray[np.float64] | None) -> tuple[Observed, Screening]:
        screening = screen(
            picture,
            given,
            poisson=poisson,
            psf=kernel,
            texture=texture,
            levels=levels,
            is_first_version=is_first_version,
        )
        return _observed(picture, screening, poisson, kernel, widths), screening

    widths = None if psf is None else _checked_widths(given.psf_width, picture)
    kernel = gaussian_psf(widths) if widths else None if isinstance(psf, str) else psf
    observed, screening = observe(kernel)
    finding = BlurFinding()
    if isinstance(psf, str) and not widths:
        finding = gaussian_found(observed, screening.noise)
    elif kernel is not None and not (widths or levels or is_first_version):
        finding = psf_checked(observed, screening.noise, is_replaced=not given.noise)
    if finding.widths:
        widths = finding.widths
        observed, screening = observe(gaussian_psf(widths))
    misfits = _doubts(screening.noise, given, poisson)
    if finding.error > 1 and not given.noise:
        given = overlaid(
            _raised(screening, finding.error, poisson, picture.nested(values).shape[1]), given
        )
        observed, screening = observe(observed.psf)
    if finding.misfit is not None:
        misfits += (finding.misfit,)

    model, window = observed.model(boundary)
    usual = Chosen(noise=1, convex_weight=1, convex_delta=1, nonnegative=poisson)
    nbytes = checked_bytes(model.y.size, model.solver(usual).memory_usage())
    spread = math.sqrt(model.channels)  # Norms over channels grow by this much.
    unit = screening.noise.deviation / model.gain * spread
    contrast = screening.contrast * spread
    rules = replace(
        screening.noise.parameters(),
        noise_scales=screening.scales,
        outlier_delta=screening.outlier_delta,
        convex_delta=0.03 * unit,
        psf_width=widths,
        nonnegative=(poisson and not is_first_version) or None,
    )
    # Weights that the user gives were meant for an even penalty, unless they say otherwise.
    if poisson and psf is not None and not (is_first_version or priors_in(given)):
        rules = replace(rules, brightness_power=1.0)
        if len(picture.spacing) == 3:
            # l2-l0 shrinks the spots and filaments of a stack, and few counts hide that it does.
            rules = replace(rules, nonconvex_weight=0.0)
    return Restoration(
        model=model,
        given=overlaid(rules, given),
        scales=Scales(unit, contrast, 0.55 * spread**2, doubt=min(unit, _OF_CONTRAST * contrast)),
        window=window,
        misfits=misfits,
        nbytes=nbytes,
        observed=observed,
        screening=screening,
        recorded=values,
        units=scale_array(screening.scales, picture) if screening.scales else None,
        bounds=picture.bounds,
        is_first_version=is_first_version,
    )


def _observed(
    picture: Picture,
    screening: Screening,
    poisson: bool,
    psf: NDArray[np.float64] | None,
    widths: tuple[float, ...] | None,
) -> Observed:
    bounds = picture.bounds
    if screening.scales:
        units = np.broadcast_to(scale_array(screening.scales, picture), picture.values.shape)
        lower, upper = (
            side if side is None or not np.any(side) else side / units for side in bounds
        )
        bounds = lower, upper
    return Observed(
        screening.filled,
        screening.weights,
        screening.known,
        screening.clipped,
        screening.noise.deviation / math.sqrt(typical_weight(picture)),
        screening.noise.spectrum,
        picture.spacing,
        poisson,
        psf,
        bounds,
        has_frames=bool(picture.axes.frames),
        has_growth=screening.noise.growths is not None,
        psf_width=widths,
    )


def _raised(screening: Screening, factor: float, poisson: bool, channels: int) -> Parameters:
    """What was measured, with the noise raised to cover the error of the PSF."""
    noise = screening.noise
    if poisson:  # That data term has no deviation, so only the weights can say it.
        noise = noise.grown(factor**2, channels)
    else:
        noise = replace(noise, deviation=factor * noise.deviation)
    return replace(
        noise.parameters(), noise_scales=screening.scales, outlier_delta=screening.outlier_delta
    )


def _checked_widths(widths: tuple[float, ...] | None, picture: Picture) -> tuple[float, ...] | None:
    """One deviation for each spatial axis, from one for all or one for each."""
    if not widths:
        return None
    ndim = len(picture.spacing)
    if len(widths) not in (1, ndim) or not 0 <= min(widths) <= max(widths) <= 1e3:
        raise ValueError(f"psf_width must be 1 or {ndim} deviations in pixels, got {widths}")
    return widths * (ndim // len(widths))


def _doubts(noise: NoiseModel, given: Parameters, poisson: bool) -> tuple[Misfit, ...]:
    """What the measurement of the noise found wrong."""
    if noise.is_hidden:
        cause = "Texture is everywhere and hides the noise, so little was removed"
        return (Misfit(cause, "if you know the noise's deviation, give it as the parameter noise"),)
    if poisson and noise.growths and not given.noise_growth:
        factor = np.mean([(each.at_dark + each.at_bright) / 2 for each in noise.growths])
        cause = f"The variance is {factor:.2g} times that of photon counts, which was allowed for"
        return (Misfit(cause, "remove the camera's offset and gain, or leave out poisson=True"),)
    return ()
