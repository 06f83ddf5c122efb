"""The arguments that denoising, deblurring and segmentation share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._validation import one_of
from l2l0ops.imaging.image import FrameAxis, ImageAxes, InputImage
from l2l0ops.imaging.measurement import LeastNoise, rounding_noise
from l2l0ops.imaging.problem import BOUNDARIES, GAUSSIAN, Restoration, restoration_problem
from l2l0ops.imaging.psf import prepared_psf
from l2l0ops.solvers.bounds.limits import Limits
from l2l0ops.tuning.parameters import Parameters
from l2l0ops.tuning.samples import Axis, is_labelled


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageCall:
    """What the user asked for, as `denoise` and `deblur` describe it.

    Attributes
    ----------
    least_noise
        What is assumed however little is measured.
    """

    given: Parameters
    channel_axis: Axis | None
    frame_axis: FrameAxis
    spacing: ArrayLike | None
    weights: ArrayLike | None
    poisson: bool
    bounds: Limits | None
    psf: ArrayLike | None = None
    boundary: str = "unknown"
    recenter: bool = True
    least_noise: LeastNoise = rounding_noise

    def __post_init__(self) -> None:
        one_of("boundary", self.boundary, BOUNDARIES)
        if isinstance(self.psf, str) and self.psf != GAUSSIAN:
            raise ValueError(f"psf must be an array or {GAUSSIAN!r}, got {self.psf!r}")

    def axes(self, image: ArrayLike) -> ImageAxes:
        """A spacing or a blur along a dimension that is named as frames makes it spatial."""
        axes = ImageAxes.of(image, self.channel_axis, self.frame_axis)
        if self.frame_axis is None and axes.frames:
            count = len(axes.frames) + len(axes.spatial)
            is_spaced = self.spacing is not None and np.size(self.spacing) == count
            if is_spaced or self._blurred_frames(image, axes):
                return ImageAxes.of(image, self.channel_axis, ())
        return axes

    def kernel(self, image: ArrayLike) -> NDArray[np.float64] | str | None:
        """The PSF on the image's pixels, with a unit sum."""
        if self.psf is None or isinstance(self.psf, str):
            return self.psf
        axes = self.axes(image)
        psf = self.psf
        if not is_labelled(psf) and np.ndim(psf) == len(axes.frames) + len(axes.spatial):
            places = _frame_places(axes)
            if all(np.shape(psf)[place] == 1 for place in places):
                psf = np.squeeze(psf, places)
        return prepared_psf(psf, image, axes.spatial, recenter=self.recenter)

    def problem(self, image: ArrayLike) -> tuple[Restoration, InputImage]:
        """The problem of a whole image, whose user is told of any faulty samples."""
        psf = self.kernel(image)
        frames = self.axes(image).frames
        source = InputImage.read(
            image, self.channel_axis, self.spacing, self.weights, frames, self.bounds
        )
        problem = restoration_problem(
            source,
            self.given,
            poisson=self.poisson,
            psf=psf,
            boundary=self.boundary,
            least_noise=self.least_noise,
        )
        problem.warn_of_samples()
        return problem, source

    def _blurred_frames(self, image: ArrayLike, axes: ImageAxes) -> bool:
        if self.psf is None or np.ndim(self.psf) != len(axes.frames) + len(axes.spatial):
            return False
        shape = np.shape(self.psf)
        if is_labelled(self.psf):
            return sum(length > 1 for length in shape) > len(axes.spatial)
        return any(shape[place] > 1 for place in _frame_places(axes))


def _frame_places(axes: ImageAxes) -> tuple[int, ...]:
    """Where the frames' axes are among all but that of the channels."""
    return tuple(map(sorted(axes.frames + axes.spatial).index, axes.frames))
