"""The grid of pixels or voxels, which ASTRA calls a volume geometry."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._validation import array_shape, positive, real_number
from l2l0ops.tomography.geometry.entries import Geometry, count, entry

_COUNT_KEYS = {"Z": "GridSliceCount", "Y": "GridRowCount", "X": "GridColCount"}
# ASTRA reads all of these as one.
_OPTION_KEYS = ("option", "options", "Option", "Options")


def Grid(
    shape: Sequence[int],
    *,
    spacing: float | Sequence[float] = 1.0,
    offset: float | Sequence[float] = 0.0,
) -> dict[str, Any]:
    """Describe an image or a volume, as ASTRA's ``vol_geom`` dictionary.

    Parameters
    ----------
    shape : tuple of int
        The array's shape, ``(ny, nx)`` or ``(nz, ny, nx)``.
    spacing : float or tuple of float
        The size of a pixel, for all axes or for each in the order of ``shape``.
    offset : float or tuple of float
        The coordinates of the grid's middle, in the same order and unit.

    Returns
    -------
    dict
        The geometry, for `Projector`, `fbp` or ASTRA itself.

    Notes
    -----
    As in ASTRA, y falls with the row index in an image and rises with it in a volume.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> grid = lo.Grid((20, 30), spacing=0.5)
    >>> grid["GridColCount"], grid["option"]["WindowMaxX"]
    (30, 7.5)
    """
    lengths = array_shape("shape", shape)
    if len(lengths) not in (2, 3):
        raise ValueError(f"shape must be (ny, nx) or (nz, ny, nx), got {shape!r}")
    axes = "ZYX"[-len(lengths) :]
    sizes = _for_each_axis("spacing", spacing, axes, positive)
    middles = _for_each_axis("offset", offset, axes, real_number)
    vol_geom: dict[str, Any] = {"option": {}}
    for axis, length, size, middle in zip(axes, lengths, sizes, middles, strict=True):
        vol_geom[_COUNT_KEYS[axis]] = length
        vol_geom["option"][f"WindowMin{axis}"] = middle - length * size / 2
        vol_geom["option"][f"WindowMax{axis}"] = middle + length * size / 2
    return vol_geom


def _for_each_axis(
    name: str, value: Any, axes: str, check: Callable[[str, Any], float]
) -> list[float]:
    values = list(value) if np.ndim(value) else [value] * len(axes)
    if len(values) != len(axes):
        raise ValueError(
            f"{name} must be a number, or one for each of ({', '.join(axes.lower())}); "
            f"got {value!r}"
        )
    return [check(name, each) for each in values]


@dataclass(frozen=True)
class Voxels:
    """A checked grid in array axis order: element ``i`` is centred on ``first + i * step``."""

    shape: tuple[int, ...]
    first: NDArray[np.float64]
    step: NDArray[np.float64]

    def coordinates(self) -> list[NDArray[np.float64]]:
        """The centres of the elements along each axis."""
        return [
            first + step * np.arange(length)
            for first, step, length in zip(self.first, self.step, self.shape, strict=True)
        ]

    def corners(self) -> NDArray[np.float64]:
        """The corners of the region that interpolation reaches: one step past the end centres."""
        indices = np.array(list(itertools.product(*((-1, length) for length in self.shape))))
        return self.first + self.step * indices

    def middle(self) -> NDArray[np.float64]:
        """The centre of the grid."""
        return self.first + self.step * (np.array(self.shape) - 1) / 2

    def plane(self) -> "Voxels":
        """One slice of a volume."""
        return Voxels(self.shape[1:], self.first[1:], self.step[1:])


def read_grid(vol_geom: Geometry) -> Voxels:
    """Check a ``vol_geom`` dictionary and return what it describes."""
    entry("vol_geom", vol_geom, "GridColCount", count)
    axes = "ZYX" if "GridSliceCount" in vol_geom else "YX"
    options = _options(vol_geom)
    shape, first, step = [], [], []
    for axis in axes:
        length = entry("vol_geom", vol_geom, _COUNT_KEYS[axis], count)
        low, high = (
            real_number(f"vol_geom's {key}", options.get(key, default))
            for key, default in (
                (f"WindowMin{axis}", -length / 2),
                (f"WindowMax{axis}", length / 2),
            )
        )
        if low >= high:
            raise ValueError(
                f"vol_geom's WindowMin{axis} must be below WindowMax{axis}, got {low} and {high}"
            )
        if axes == "YX" and axis == "Y":
            low, high = high, low
        shape.append(length)
        step.append((high - low) / length)
        first.append(low + step[-1] / 2)
    return Voxels(tuple(shape), np.array(first), np.array(step))


def _options(vol_geom: Geometry) -> dict[str, Any]:
    """The options under every spelling of their key."""
    merged: dict[str, Any] = {}
    for key in _OPTION_KEYS:
        options = vol_geom.get(key, {})
        if not isinstance(options, Mapping):
            raise TypeError(f"vol_geom[{key!r}] must be a dictionary, got {options!r}")
        for name, value in options.items():
            if name in merged and not np.array_equal(merged[name], value):
                raise ValueError(
                    f"vol_geom gives {name} twice, as {merged[name]} and under {key!r} as {value}; "
                    "keep one dictionary of options"
                )
            merged[name] = value
    return merged


def grid_coordinates(vol_geom: Geometry) -> dict[str, NDArray[np.float64]]:
    """The pixel centres along ``"z"`` (in 3D), ``"y"`` and ``"x"``, in that order."""
    coordinates = read_grid(vol_geom).coordinates()
    return dict(zip("zyx"[-len(coordinates) :], coordinates, strict=True))
