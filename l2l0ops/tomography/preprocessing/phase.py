"""Turning the bright and dark fringes of a propagated beam back into thickness."""

import math
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from l2l0ops._validation import positive

from ._stack import Array, as_stack, attribute, like
from .filling import filled

_WAVELENGTH_AT_1_KEV = 1.23984198e-6  # In mm.
#: The filter's kernel falls to a thousandth within this many of its lengths.
REACH = 7


def retrieve_phase(
    sinogram: ArrayLike,
    delta_beta: float,
    *,
    energy: float | None = None,
    distance: float | None = None,
    cell_width: float | None = None,
) -> Any:
    """Apply Paganin's filter to each view, for an object of one material in phase contrast.

        p ← −ln F⁻¹[ F[exp(−p)] / (1 + π λ z (δ/β) abs(f)²) ]

    In a fan or cone beam of magnification M, z is ``distance``/M and the pixels are M times
    smaller. A single row is filtered along its columns only.

    Parameters
    ----------
    sinogram : array_like or xarray.DataArray
        Line integrals as (angle, column) or (angle, row, column). NaN stay NaN.
    delta_beta : float
        The material's δ/β, the ratio of its refraction to its absorption.
    energy : float, optional
        In keV. The default is the attribute ``energy``.
    distance : float, optional
        From the object to the detector, in mm. The default is the attribute
        ``propagation_distance``, or else ``origin_detector``.
    cell_width : float, optional
        In mm. The default is the attribute ``cell_width``.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        Line integrals of the attenuation, without fringes.

    Examples
    --------
    >>> from l2l0ops.tomography.preprocessing import retrieve_phase
    >>> fringed = [[0.0, 0.0, -0.3, 0.8, 0.5, 0.5]]
    >>> retrieve_phase(fringed, 100, energy=20, distance=10, cell_width=0.002).round(1) + 0
    array([[0. , 0. , 0. , 0.3, 0.4, 0.5]])
    """
    lengths = filter_lengths(sinogram, delta_beta, energy, distance, cell_width)
    return like(sinogram, phase_filtered(as_stack("sinogram", sinogram), lengths))


def filter_lengths(
    sinogram: object,
    delta_beta: float,
    energy: float | None = None,
    distance: float | None = None,
    cell_width: float | None = None,
) -> tuple[float, float]:
    """The length over which the filter smooths, in rows and in columns."""

    def setting(name: str, given: float | None, keys: tuple[str, ...], flag: str) -> float:
        known = [given, *(attribute(sinogram, key) for key in keys)]
        for value in known:
            if value is not None:
                return positive(name, value)
        raise ValueError(f"phase retrieval needs {name} ({flag}), which the scan does not state")

    wavelength = _WAVELENGTH_AT_1_KEV / setting("energy", energy, ("energy",), "--energy")
    keys = ("propagation_distance", "origin_detector")
    travelled = setting("distance", distance, keys, "--propagation-distance")
    width = setting("cell_width", cell_width, ("cell_width",), "--cell-width")
    height = width if cell_width else attribute(sinogram, "cell_height") or width
    source = attribute(sinogram, "source_origin")
    is_divergent = getattr(sinogram, "attrs", {}).get("beam", "parallel") != "parallel"
    magnification = 1 + travelled / source if source and is_divergent else 1.0
    area = positive("delta_beta", delta_beta) * wavelength * travelled / (4 * math.pi)
    length = math.sqrt(area * magnification)  # On the detector.
    return length / height, length / width


def phase_filtered(stack: Array, lengths: tuple[float, float]) -> Array:
    """The filter on (angle, row, column) line integrals. Views are mirrored at their borders."""
    down, across = (
        (np.pi * np.arange(count) / count * length) ** 2
        for count, length in zip(stack.shape[1:], lengths, strict=True)
    )
    response = (1 / (1 + down[:, None] + across)).astype(stack.dtype)
    result = np.empty_like(stack)
    for index, view in enumerate(stack):
        transmission = np.exp(-np.nan_to_num(filled(view)))
        smooth = scipy.fft.idctn(scipy.fft.dctn(transmission) * response)
        # The filter's slight ringing may dip below the darkest sample.
        thickness = -np.log(np.maximum(smooth, transmission.min() / 2))
        result[index] = np.where(np.isnan(view), np.nan, thickness)
    return result
