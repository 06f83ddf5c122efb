"""Whether a lazy scan is a raw tilt series, which must be prepared as a whole."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ._stack import DIMS
from .air import Air
from .alignment import Lifts
from .filling import fill_missing
from .flat_field import flat_fielded
from .motion import is_moving
from .noise import ScanNoise
from .orbit import Orbit
from .pipeline import prepare
from .reading import angles_of, read_measurement
from .scan import Settings
from .tilt_axis import TiltAxis
from .turn import unwound

_SURVEYED_VIEWS = 24
_WIDEST_TILTS = np.radians(170)  # A microscope's holder allows no more.


def whole_views_obstacle(
    scan: Any, angles: ArrayLike | None = None, center: float | None = None
) -> str | None:
    """The reason against slabs, if the views must be turned, or moved along the axis.

    No block of rows could do that. Only a few views are read.
    """
    frames = scan["projections"] if isinstance(scan, xr.Dataset) else scan
    if set(frames.dims) != set(DIMS) or (angles is None and "angle" not in frames.coords):
        return None
    attrs = {**frames.attrs, **scan.attrs}
    radians = angles_of(frames, angles, frames.sizes["angle"])
    is_stated = center is not None or "center" in attrs or is_moving(scan)
    if is_stated or not Orbit.of(radians, 0.0, attrs).is_tilt_series:
        return None
    if np.ptp(unwound(radians)) > _WIDEST_TILTS:
        return None
    chosen = np.unique(np.linspace(0, len(radians) - 1, _SURVEYED_VIEWS).astype(int))
    few = scan.isel(angle=chosen).compute()
    few = flat_fielded(few) if isinstance(few, xr.Dataset) else few
    few = read_measurement(fill_missing(few), radians[chosen])
    found = prepare(few, Settings(), steps=(ScanNoise, Air, TiltAxis, Lifts))
    is_raw = found.finding(TiltAxis) or found.finding(Lifts)
    return "the views of a tilt series must be turned or aligned whole" if is_raw else None
