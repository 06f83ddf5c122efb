"""The problem that denoising, deblurring and segmentation share."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops._misfit import users_stacklevel
from l2l0ops._validation import one_of, refuse_where
from l2l0ops.recipes.observed import Observed
from l2l0ops.recipes.picture import Picture
from l2l0ops.recipes.problem import Problem
from l2l0ops.recipes.screening import Screening, screen, typical_weight
from l2l0ops.tuning.image_search import DeblurringSearch, DenoisingSearch
from l2l0ops.tuning.imaging.model import ImageModel
from l2l0ops.tuning.imaging.region import searched_part, typical_part
from l2l0ops.tuning.model import Solution
from l2l0ops.tuning.parameters import Chosen, Parameters, overlaid
from l2l0ops.tuning.risk import SteinRisk
from l2l0ops.tuning.search import Scales

BOUNDARIES = ("unknown", "reflect", "periodic", "zero")

# A larger image is searched on a typical part, of about this many pixels.
_SEARCHED_PIXELS = 2**17
_FEWEST_SEARCHED = 256
# No detail passes a PSF with a lower peak than this as a spike.
_WIDE_PEAK = 0.25
_COPIES_IN_MEMORY = 12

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
    is_first_version
        Whether it is posed as version 1 of the checkpoints posed it.
    """

    model: ImageModel
    observed: Observed
    screening: Screening
    recorded: NDArray[np.floating]
    is_first_version: bool

    def start(self) -> NDArray[np.floating]:
        return self.model.y

    def plain(self) -> NDArray[np.floating]:
        return self._as_recorded(np.where(self.observed.known, self.recorded, self.observed.values))

    def criterion(self) -> SteinRisk | None:
        observed = self.observed
        if self.screening.is_clean or np.count_nonzero(observed.known) < _FEWEST_SEARCHED:
            return None
        find = typical_part if self.is_first_version else searched_part
        part = observed.part((..., *find(observed.planes(), _SEARCHED_PIXELS)))
        is_whole = part.values.shape == observed.values.shape
        # Whatever lies beyond the image, beyond a part lies more of the image.
        sample = self.model if is_whole else part.model("unknown")[0]
        judged = None if sample.clipping is None else sample.clipping.is_far
        return SteinRisk(sample, self.settled.noise, judged)

    def image(self, solution: Solution, chosen: Chosen) -> NDArray[np.floating]:
        image = super().image(solution, chosen)
        if self.observed.psf is None:
            image = self._within_clipping(image)
        return self._as_recorded(image)

    def findings(self, solution: Solution, chosen: Chosen) -> dict[str, int]:
        return self.screening.counts

    def warn_of_samples(self) -> None:
        """Say how many samples are not taken as measurements."""
        for name, count in self.screening.counts.items():
            # Without a blur, a clipped sample comes out much as it went in.
            if name != "clipped_samples" or self.observed.psf is not None:
                message = f"{count} of the {self.recorded.size} samples in image {_SET_ASIDE[name]}"
                warnings.warn(message, stacklevel=users_stacklevel())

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
    psf: NDArray[np.float64] | None = None,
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
    require_memory(
        restoration_bytes(values.nbytes),
        what=f"An image of shape {values.shape}",
        advice="give it as float32, or as a Dask-backed DataArray (--workers on the command line)",
    )
    if poisson:
        refuse_where("image", values, values < 0, "must hold counts, which are not negative")
        if picture.weights is not None:  # Counts fix their own variance.
            unit = full_weight or typical_weight(picture)
            picture = replace(picture, weights=picture.weights / unit)
    one_of("boundary", boundary, BOUNDARIES)
    screening = screen(
        picture,
        given,
        poisson=poisson,
        is_blurred=psf is not None and psf.max() < _WIDE_PEAK,
        texture=texture,
        levels=levels,
        is_first_version=is_first_version,
    )
    observed = Observed(
        screening.filled,
        screening.weights,
        screening.known,
        screening.clipped,
        screening.noise / math.sqrt(typical_weight(picture)),
        picture.spacing,
        poisson,
        psf,
    )
    model, window = observed.model(boundary)
    spread = math.sqrt(model.channels)  # Norms over channels grow by this much.
    noise = screening.noise
    scales = Scales(noise / model.gain * spread, screening.contrast * spread, 0.55 * spread**2)
    rules = Parameters(
        noise=noise, outlier_delta=screening.outlier_delta, convex_delta=0.03 * scales.unit
    )
    return Restoration(
        model=model,
        given=overlaid(rules, given),
        scales=scales,
        search=DenoisingSearch if psf is None else DeblurringSearch,
        window=window,
        observed=observed,
        screening=screening,
        recorded=values,
        is_first_version=is_first_version,
    )


def restoration_bytes(nbytes: int) -> int:
    """The memory that it takes to restore an image whose floating-point values fill ``nbytes``."""
    return _COPIES_IN_MEMORY * nbytes
