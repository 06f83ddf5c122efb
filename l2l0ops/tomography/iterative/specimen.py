"""What the user knows of a scanned object: its materials, and where it lies."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._misfit import Misfit
from l2l0ops._validation import integer
from l2l0ops.tomography.iterative.materials import estimate
from l2l0ops.tomography.iterative.model import confined
from l2l0ops.tomography.iterative.problem import Reconstruction
from l2l0ops.tomography.iterative.support import Circle, Mask, Outline, circle_of

_MOST_MATERIALS = 5
# In pixels, and as a share of the radius. Edges that stray more than both are no circle's.
_MOST_STRAY = (1.0, 0.01)


@dataclass(frozen=True, eq=False)
class Specimen:
    """``support`` is "circle" until one is found, or a mask in the result's shape or a slice's."""

    materials: int | None = None
    support: str | Circle | NDArray[np.bool_] | None = None

    @classmethod
    def of(cls, materials: int | None, support: ArrayLike | str | None) -> "Specimen":
        if materials is not None:
            materials = integer("materials", materials, minimum=1)
            if materials > _MOST_MATERIALS:
                raise ValueError(
                    f"materials must be at most {_MOST_MATERIALS}, got {materials}; leave it out "
                    "for an object with more"
                )
        if support is None or (isinstance(support, str) and support == "circle"):
            return cls(materials, support)
        mask = np.asarray(support)
        if mask.dtype.kind not in "biuf" or mask.ndim not in (2, 3) or np.isnan(mask).any():
            shown = (
                repr(support) if isinstance(support, str) else f"{mask.dtype} of shape {mask.shape}"
            )
            raise ValueError(f"support must be 'circle' or a mask of the image, got {shown}")
        if not mask.any():
            raise ValueError("support must be true where the object may lie, but it is all false")
        return cls(materials, mask != 0)

    @property
    def has_depth(self) -> bool:
        return isinstance(self.support, np.ndarray) and self.support.ndim == 3

    def settings(self) -> dict[str, str]:
        """What tells one store's job from another's."""
        support = self.support
        if isinstance(support, np.ndarray):
            support = hashlib.sha256(np.ascontiguousarray(support).data).hexdigest()
        given = {"materials": self.materials, "support": support}
        return {name: str(value) for name, value in given.items() if value is not None}

    def as_found(self, problem: Reconstruction) -> "Specimen":
        """With the circle that ``problem`` was given, for the other slabs of its volume."""
        outline = problem.tomogram.outline
        return replace(self, support=outline) if isinstance(outline, Circle) else self


def with_specimen(problem: Reconstruction, known: Specimen) -> Reconstruction:
    """``problem`` within its support, and with the levels of its materials among its parameters."""
    if known.support is not None:
        problem = _supported(problem, known.support)
    given = problem.given
    if (known.materials or given.levels) and problem.tomogram.scan.channel is not None:
        raise ValueError("materials have one level each, so they cannot go with channel_axis")
    if known.materials is None:
        return problem
    problem = replace(problem, corrects_hardening=True)
    if given.levels is not None:
        if len(given.levels) != known.materials:
            raise ValueError(
                f"materials is {known.materials}, but the parameters have {len(given.levels)}"
            )
        return problem
    found = estimate(problem.tomogram.few_rows(), known.materials, given.hardening)
    if found is None:
        raise ValueError(
            f"materials is {known.materials}, but the image does not have so many levels above "
            "air; give fewer, or leave it out"
        )
    return replace(problem, given=replace(given, **found._asdict()))


def _supported(
    problem: Reconstruction, support: str | Circle | NDArray[np.bool_]
) -> Reconstruction:
    tomogram = problem.tomogram
    dims = problem.model.Op.dims
    misfits = problem.misfits
    outline: Outline
    if isinstance(support, np.ndarray):
        seen = np.broadcast_to(0, dims)[problem.window].shape[tomogram.scan.channel is not None :]
        if support.shape not in (seen, seen[-2:]):
            raise ValueError(f"support must have the image's shape {seen}, got {support.shape}")
        outline = Mask(np.asarray(support.reshape(-1, *seen[-2:]).any(axis=0)), problem.grid)
    elif isinstance(support, Circle):
        outline = support
    else:
        outline = circle_of(problem.measured, problem.settled.noise)
        pixels = outline.radius / min(problem.model.spacing[-2:])
        if tomogram.is_limited and outline.misfit > max(_MOST_STRAY[0], _MOST_STRAY[1] * pixels):
            cause = (
                f"The shadow's edges stray from a circle by {outline.misfit:.1f} pixels, so the "
                "circle may cut the object where the views do not show its outline"
            )
            misfits += (Misfit(cause, "give a mask as support, or none"),)
    is_inside = outline.coverage(tomogram.vol_geom) > 0
    if isinstance(support, np.ndarray) and support.ndim == 3:
        is_inside = np.broadcast_to(is_inside, dims).copy()
        is_inside[problem.window] = support
    return replace(
        problem,
        model=replace(problem.model, bounds=confined(problem.model.bounds, is_inside, dims)),
        tomogram=replace(tomogram, outline=outline),
        misfits=misfits,
    )
