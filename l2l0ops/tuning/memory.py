"""The memory that each recipe takes at its peak, beyond its input.

The counts of arrays were fitted to measured peaks, which ``tests/recipes/test_footprint.py`` holds
them to.
"""

import math
from collections.abc import Sequence

from l2l0ops._compile.jit import thread_count
from l2l0ops.tomography.native.bands import BAND

# A search without a patch solves on so many slices, and keeps several solutions of them.
_SEARCHED_SLICES = 4
# The noise is measured on a sample, which takes at most this.
_MEASURING_BYTES = 40e6
# The centre is found on a few rows, which take at most this for each column.
_CENTRING_BYTES = 180e3


def restoration_bytes(
    nbytes: float,
    *,
    blur: float | None = None,
    weighted: bool = False,
    poisson: bool = False,
    bounded: bool = False,
) -> int:
    """For an image whose floating-point values fill ``nbytes``.

    ``blur`` is None to denoise, and otherwise how many times larger the blur's margins make it.
    """
    # Counts are kept from going negative, so they are bounded in any case.
    extra = 6.5 if poisson else 2.5 * bounded
    if blur is None:
        solving = nbytes * (10 + extra + (2.5 if poisson else 5.5) * weighted)
        return round(max(solving, min(15 * nbytes, _MEASURING_BYTES)))
    return round(nbytes * blur * (25.5 + extra + 2 * weighted))


def blur_growth(shape: Sequence[int], psf_shape: Sequence[int]) -> float:
    """How many times larger margins make an image, for a PSF whose outer half is negligible."""
    pairs = zip(shape[::-1], psf_shape[::-1], strict=False)
    return math.prod((length + span // 2 * 1.5) / length for length, span in pairs)


def regions_bytes(pixels: int, ndim: int) -> int:
    """For numbering the regions of a segmented image: indices of the links along each axis."""
    return pixels * (45 + 64 * ndim)


def reconstruction_bytes(
    voxels: int, samples: int, *, slices: float = math.inf, weighted: bool = False
) -> int:
    """For a scan. A few ``slices`` cost more, as the projector's scratch is that of one."""
    solving = 10.5 * voxels + (6 + 3.3 * weighted) * samples + 4 * (voxels + samples) / slices
    has_few_views = samples < voxels / 4
    searching = 24 * voxels * min(_SEARCHED_SLICES / slices, 1) * has_few_views
    return round(4 * max(solving, searching))


def cone_scratch_bytes(shape: Sequence[int], samples: int) -> int:
    """For a projector whose rays cross slices: the scan transposed, and a band for each thread."""
    share = min(thread_count(samples) * BAND / shape[-1], 1)
    return round(4 * (samples + share * math.prod(shape)))


def filtering_bytes(shape: Sequence[int], samples: int) -> int:
    """For the FBP or FDK, with this ``shape``, of a scan that is mended first."""
    voxels = math.prod(shape)
    projecting = 3 * voxels + 3.5 * samples + (3 * voxels + 5 * samples) / math.prod(shape[:-2])
    centring = min(28 * voxels + 36 * samples, _CENTRING_BYTES * shape[-1])
    return round(max(4 * projecting, 8 * samples + centring))


def inversion_bytes(solving: float, unknowns: int, samples: int, *, searched: bool) -> int:
    """For an operator with so many columns and rows, one solve of which takes ``solving``.

    Scales and scores are summed in double precision, whatever the type of the image.
    """
    return round(solving + 36 * unknowns + searched * (12 * unknowns + 24 * samples))
