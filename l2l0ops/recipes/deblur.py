"""Deblurring with no parameters."""

from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from l2l0ops.recipes.picture import Picture, spatial_axes
from l2l0ops.recipes.progress import is_of_first_version
from l2l0ops.recipes.psf import prepared_psf
from l2l0ops.recipes.restoration import restoration_problem
from l2l0ops.recipes.runner import run
from l2l0ops.recipes.slabs.laziness import keyword_obstacle
from l2l0ops.recipes.slabs.restoration import PERIODIC_OBSTACLE, image_in_slabs, restore_in_slabs
from l2l0ops.tuning.parameters import as_parameters

# As a share of the image's range. Undoing a blur magnifies even the rounding of an exact image.
_LEAST_NOISE = 3e-4


def deblur(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    boundary: str = "unknown",
    recenter: bool = True,
    channel_axis: int | str | None = None,
    spacing: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    poisson: bool = False,
    parameters: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    show: bool = False,
    full_output: bool = False,
) -> Any:
    """Undo a known blur, and remove noise as `denoise` does.

    The other parameters, and the results, are those of `denoise`.

    Parameters
    ----------
    psf : array_like
        The point-spread function, with one axis for each spatial axis of the image, and its
        centre at index ``shape // 2``. It is divided by its sum, so the image keeps its scale.
        A level background is removed. If it and the image are DataArrays, it is matched to the
        image's dimensions by name, and to its pixel size by their coordinates.
    boundary : {"unknown", "reflect", "periodic", "zero"}
        What the blur saw beyond the image's border. A real scene goes on there, so the default
        estimates a margin along with the image. The others are those of `Blur`.
    recenter : bool
        Move a symmetric spot that is off centre to the centre, and warn of any PSF that is off
        centre. Pass False if it is meant to shift the image.
    """
    options: dict[str, Any] = {
        "poisson": poisson,
        "psf": prepared_psf(psf, image, spatial_axes(image, channel_axis), recenter=recenter),
        "boundary": boundary,
        "texture": _LEAST_NOISE,
    }
    obstacle = PERIODIC_OBSTACLE if boundary == "periodic" else None
    if image_in_slabs(image, obstacle or keyword_obstacle(checkpoint, full_output)):
        return restore_in_slabs(
            image, channel_axis, spacing, weights, parameters, show=show, **options
        )
    picture = Picture.read(image, channel_axis, spacing, weights)
    options["is_first_version"] = is_of_first_version(checkpoint)
    problem = restoration_problem(picture, as_parameters(parameters), **options)
    problem.warn_of_samples()
    return run(problem, picture, checkpoint=checkpoint, show=show, full_output=full_output)
