"""Why a scan's image does not explain it: other geometries are tried on a small copy.

The views of any one object agree with each other (Helgason, Acta Mathematica 113, 1965; Ludwig,
Comm. Pure Appl. Math. 19, 1966). So an image without negative values, and with no other prior,
leaves a large residual under a wrong geometry and a small one under the right one.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import Misfit
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.term import Term
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.tomography import FanBeam, Grid, ParallelBeam, Projector
from l2l0ops.tomography.preprocessing.alignment import WORTH_A_WARNING, middle_rows
from l2l0ops.tomography.preprocessing.center import estimate_center
from l2l0ops.tomography.preprocessing.filling import fill_missing
from l2l0ops.tomography.preprocessing.plane import Plane, binned_columns
from l2l0ops.tomography.preprocessing.scan import Scan, in_file
from l2l0ops.tuning.fit_check import Symptom

_COLUMNS = 96
_LEAST_COLUMNS = 16  # Fewer pixels fit no scan well.
_VIEWS = 90
_ITERATIONS = 25
# Another geometry is named if it leaves less than this share of the residual.
_BETTER = 0.7
# Real beams and detectors miss the check's limit by a few times. This much is a fault.
_GROSS = 4.0
_ARC_FACTORS = (0.5, 2.0, 0.75, 1.33, 0.9, 1.1)
_DISTANCE_FACTORS = (0.5, 2.0)
_CENTER = Misfit(
    "the views agree far better about a centre near column {column:.1f}",
    "correct center or --center, or leave it out",
)


class _Guess(NamedTuple):
    """A circular scan, with lengths in columns at the axis. A centre of None is to be found."""

    angles: NDArray[np.float64]
    distance: float
    center: float | None


def explain_misfit(
    scan: Scan, symptom: Symptom, *, is_held: bool, is_limited: bool
) -> Misfit | None:
    """The geometry that fits far better; or failing that, a warning if the misfit is gross.

    ``is_held`` says that the data pull the image past its bounds or its support.
    """
    is_gross = symptom.excess >= _GROSS
    # Views from a narrow arc fit many a wrong geometry better, if it ties them less to each other.
    if (is_gross or not is_limited) and (found := _better_geometry(scan)):
        return Misfit(f"{symptom.seen}, and {found.cause}", found.remedy)
    if is_held:
        cause = f"{symptom.seen}, and the image rests on its bounds or the edge of its support"
        return Misfit(cause, "widen them, since they may shut the true object out")
    if not is_gross or scan.values.shape[-1] < _LEAST_COLUMNS:
        return None
    return Misfit(
        f"{symptom.seen}: no one object casts all of these shadows",
        "check the angles and their order, the centre, the distances, that the data are line "
        "integrals, and that the object kept still and keeps any bounds, materials and support",
    )


def _better_geometry(scan: Scan) -> Misfit | None:
    plane = None if scan.is_moving else Plane.of(scan.proj_geom)
    if plane is None or plane.columns < _LEAST_COLUMNS:
        return None
    factor = -(-plane.columns // _COLUMNS)
    sinogram = binned_columns(middle_rows(scan), factor)
    taken = np.flatnonzero(np.isfinite(sinogram).mean(axis=1) > 0.5)
    if len(taken) < 8 or not np.nanmax(sinogram) > 0:
        return None
    chosen = taken[np.unique(np.linspace(0, len(taken) - 1, _VIEWS).round().astype(int))]
    sinogram = fill_missing(sinogram[chosen]) / np.nanmax(sinogram)
    center = (scan.axis_column - (factor - 1) / 2) / factor
    stated = _Guess(_angles(plane)[chosen], plane.source_distance / plane.pixel / factor, center)
    first, _ = _residual(sinogram, stated)
    least = _BETTER * first
    best = None
    arc = math.degrees(np.ptp(_angles(plane)) * len(plane.views) / (len(plane.views) - 1))
    for guess, misfit in _alternatives(stated, arc):
        residual, found = _residual(sinogram, guess)
        if residual < least:
            # A later, less usual fault must do clearly better still.
            least = 0.9 * residual
            column, _ = in_file(scan.attrs, factor * found + (factor - 1) / 2, 0)
            is_as_stated = misfit is _CENTER and factor * abs(found - center) < WORTH_A_WARNING
            best = (
                None if is_as_stated else Misfit(misfit.cause.format(column=column), misfit.remedy)
            )
    return best


def _alternatives(stated: _Guess, arc: float) -> Iterator[tuple[_Guess, Misfit]]:
    free = stated._replace(center=None)
    yield free, _CENTER
    is_divergent = math.isfinite(stated.distance)
    if is_divergent:
        yield (
            free._replace(angles=-stated.angles),
            Misfit(
                "the views agree far better if the object turned in the other direction",
                "change the sign of the angles",
            ),
        )
    for factor in _ARC_FACTORS:
        yield (
            free._replace(angles=factor * stated.angles),
            Misfit(
                f"the views agree far better over an arc of about {factor * arc:.0f} degrees than "
                f"over the {arc:.0f} that were given",
                "correct the angles, or --angles",
            ),
        )
    lengths = "check the beam, the source's distances and the detector's pixel size"
    if is_divergent:
        for factor in _DISTANCE_FACTORS:
            yield (
                free._replace(distance=factor * stated.distance),
                Misfit(
                    "the views agree far better with the source at a "
                    f"{'greater' if factor > 1 else 'smaller'} distance from the detector",
                    lengths,
                ),
            )
        yield (
            free._replace(distance=math.inf),
            Misfit(
                "the views agree far better with a parallel beam, or a source at a great distance",
                lengths,
            ),
        )
        return
    for sign in (1, -1):
        for distance in (2 * _COLUMNS, 4 * _COLUMNS):
            yield (
                _Guess(sign * stated.angles, distance, None),
                Misfit(
                    "the views agree far better with a fan beam, from a source at some distance",
                    lengths,
                ),
            )


def _angles(plane: Plane) -> NDArray[np.float64]:
    """As `FanBeam` counts them, even if the geometry is a mirror image."""
    along = plane.views.steps[:, 0]
    angles = np.unwrap(np.arctan2(along[:, 0], along[:, 1]))
    source = plane.views.source[0]
    return np.asarray(angles * np.sign(source[1] * along[0, 0] - source[0] * along[0, 1]))


def _residual(sinogram: NDArray[np.float32], guess: _Guess) -> tuple[float, float]:
    """The least misfit of an image without negative values, and the centre that was used."""
    columns = sinogram.shape[1]
    distance = guess.distance if math.isfinite(guess.distance) else None
    is_whole = sinogram[:, [0, -1]].max() < 0.1
    angles = guess.angles % (2 * np.pi)
    if guess.distance < 0.75 * columns:
        return math.inf, 0.0
    center = guess.center
    if center is None:
        center = estimate_center(sinogram, angles, distance).center
        center = float(np.clip(center, 0, columns - 1))
    beam = ParallelBeam(angles, columns=columns, center=center)
    if distance is not None:
        beam = FanBeam(
            angles, columns=columns, center=center, source_origin=distance, origin_detector=0
        )
    width = 2 * max(center, columns - 1 - center) * (1 if is_whole else 1.6)
    size = int(min(width, 1.3 * guess.distance))
    projector = Projector(Grid((size, size)), beam)
    fit = Term(projector, LeastSquares(), y=sinogram)
    solver = MMSubspace(fit, bounds=(0, None), preconditioner="auto")
    return math.sqrt(solver.solve(niter=_ITERATIONS, tol=0).cost[-1]), center
