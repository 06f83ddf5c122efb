"""Interpolation from a box of an oversampled spectrum, by FINUFFT.

FINUFFT does not do the FFT here: its own is complex, and takes three times as long as a real one.
Each plan has one thread, since its threads would add up in a different order each time.
"""

import importlib.util
import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: The spectrum is sampled this much more finely than the image needs.
OVERSAMPLING = 1.25

# Even the first is well below the difference between any two ways to interpolate pixels.
_TOLERANCES = {"complex64": 1e-3, "complex128": 1e-6}
# The kernel's width at either tolerance is no more. FINUFFT wants a box twice as wide.
_MARGIN = 12
_PROBES = 16


def is_installed() -> bool:
    """Some platforms have no wheel of FINUFFT, and users may remove it for its GPL code."""
    return importlib.util.find_spec("finufft") is not None


class Gridding:
    """Values at the points (y, x), which are in samples of the spectrum.

    Attributes
    ----------
    rows, columns
        The samples that the points need. They may be negative, or beyond one period.
    """

    def __init__(self, y: NDArray[Any], x: NDArray[Any], dtype: np.dtype[Any]) -> None:
        import finufft

        self.rows = _reach(y)
        self.columns = _reach(x)
        self._plan = finufft.Plan(
            2,
            (len(self.rows), len(self.columns)),
            eps=_TOLERANCES[dtype.name],
            dtype=dtype.name,
            upsampfac=OVERSAMPLING,
            spreadinterponly=1,
            spread_sort=1,
            nthreads=1,
        )
        real = np.finfo(dtype).dtype
        self._plan.setpts(_as_angles(y, self.rows, real), _as_angles(x, self.columns, real))

    def interpolate(self, box: NDArray[Any]) -> NDArray[Any]:
        return self._plan.execute(box)

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """The transpose of `interpolate`."""
        return self._plan.execute_adjoint(values.ravel())


def attenuation(places: NDArray[np.float64], dtype: np.dtype[Any]) -> NDArray[np.float64]:
    """How much interpolation dims the pixels at these places, in shares of the padded length."""
    distances, kernel = _kernel(dtype)
    return np.cos(2 * np.pi * np.outer(places, distances)) @ kernel


@cache
def _kernel(dtype: np.dtype[Any]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Fine samples of the kernel along one axis. It is measured, as releases of FINUFFT differ."""
    shifts = (np.arange(_PROBES) + 0.5) / _PROBES
    distances = []
    profiles = []
    for shift in shifts:
        gridding = Gridding(shifts, np.full(_PROBES, shift), dtype)
        distances.append(np.array(gridding.columns) - shift)
        profiles.append(gridding.spread(np.ones(_PROBES, dtype)).real.sum(axis=0, dtype=float))
    kernel = np.concatenate(profiles) / _PROBES**2
    return np.concatenate(distances), kernel / math.sqrt(kernel.sum())


def _reach(points: NDArray[Any]) -> range:
    return range(math.floor(points.min()) - _MARGIN, math.ceil(points.max()) + _MARGIN + 1)


def _as_angles(points: NDArray[Any], reach: range, dtype: np.dtype[Any]) -> NDArray[Any]:
    """FINUFFT's box runs from −π to π."""
    middle = reach.start + len(reach) / 2
    return ((points.ravel() - middle) * (2 * np.pi / len(reach))).astype(dtype)
