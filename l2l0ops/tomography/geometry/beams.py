"""Circular scans, as ASTRA's ``proj_geom`` dictionaries."""

from typing import Any

from numpy.typing import ArrayLike

from l2l0ops._validation import non_negative, positive, real_number
from l2l0ops.tomography.angles import checked_angles
from l2l0ops.tomography.geometry.entries import count
from l2l0ops.tomography.geometry.views import circular_vectors


def ParallelBeam(
    angles: ArrayLike,
    *,
    columns: int,
    rows: int | None = None,
    cell_width: float = 1.0,
    cell_height: float | None = None,
    center: float | None = None,
) -> dict[str, Any]:
    """Describe a parallel-beam scan, as ASTRA's ``proj_geom`` dictionary.

    At angle θ, the point (x, y) falls on column ``center + (x cos θ + y sin θ) / cell_width``.

    Parameters
    ----------
    angles : array_like
        The angle of each view, in radians.
    columns : int
        The number of pixels across the detector.
    rows : int, optional
        The number of pixels along the rotation axis. Giving it makes the geometry 3D.
    cell_width, cell_height : float
        The size of a detector pixel, in the grid's unit of length. It is square by default.
    center : float, optional
        The 0-based column on which the rotation axis falls; ``(columns - 1) / 2`` by default.

    Returns
    -------
    dict
        The geometry, for `Projector`, `fbp` or ASTRA itself.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> R = lo.Projector(lo.Grid((2, 3)), lo.ParallelBeam([0.0], columns=3))
    >>> R @ np.ones((2, 3))
    array([[2., 2., 2.]])
    """
    if rows is None and cell_height is not None:
        raise ValueError(f"cell_height needs rows, got cell_height={cell_height!r} without them")
    proj_geom = {
        "type": "parallel" if rows is None else "parallel3d",
        "ProjectionAngles": checked_angles(angles),
        **(
            _line(columns, cell_width)
            if rows is None
            else _panel(columns, rows, cell_width, cell_height)
        ),
    }
    return _shifted(proj_geom, _shift("center", center, columns))


def FanBeam(
    angles: ArrayLike,
    *,
    columns: int,
    source_origin: float,
    origin_detector: float,
    cell_width: float = 1.0,
    center: float | None = None,
) -> dict[str, Any]:
    """Describe a fan-beam scan with a flat detector, as ASTRA's ``proj_geom`` dictionary.

    At angle θ the source is at ``source_origin · (sin θ, −cos θ)``, and columns run along
    (cos θ, sin θ).

    Parameters
    ----------
    angles, columns, cell_width, center
        As for `ParallelBeam`. A ``center`` moves the detector and leaves the source in place.
    source_origin, origin_detector : float
        The distances from the source to the rotation axis, and from there to the detector.

    Returns
    -------
    dict
        The geometry, for `Projector`, `fbp` or ASTRA itself.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> angles = np.arange(12) * np.pi / 6
    >>> beam = lo.FanBeam(angles, columns=20, source_origin=100, origin_detector=50)
    >>> lo.Projector(lo.Grid((8, 8)), beam).dimsd
    (12, 20)
    """
    proj_geom = {
        "type": "fanflat",
        "ProjectionAngles": checked_angles(angles),
        **_line(columns, cell_width),
        **_distances(source_origin, origin_detector),
    }
    return _shifted(proj_geom, _shift("center", center, columns))


def ConeBeam(
    angles: ArrayLike,
    *,
    columns: int,
    rows: int,
    source_origin: float,
    origin_detector: float,
    cell_width: float = 1.0,
    cell_height: float | None = None,
    center: float | None = None,
    center_row: float | None = None,
) -> dict[str, Any]:
    """Describe a circular cone-beam scan, as ASTRA's ``proj_geom`` dictionary.

    The source circles in the plane z = 0, as in `FanBeam`, and the row index rises with z.

    Parameters
    ----------
    angles, columns, rows, cell_width, cell_height, center
        As for `ParallelBeam`.
    source_origin, origin_detector
        As for `FanBeam`.
    center_row : float, optional
        The 0-based row that is level with the source; ``(rows - 1) / 2`` by default.

    Returns
    -------
    dict
        The geometry, for `Projector`, `fbp` or ASTRA itself.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> distances = dict(source_origin=100, origin_detector=50)
    >>> beam = lo.ConeBeam(np.arange(12) * np.pi / 6, columns=16, rows=8, **distances)
    >>> lo.Projector(lo.Grid((4, 8, 8)), beam).dimsd
    (8, 12, 16)
    """
    proj_geom = {
        "type": "cone",
        "ProjectionAngles": checked_angles(angles),
        **_panel(columns, rows, cell_width, cell_height),
        **_distances(source_origin, origin_detector),
    }
    shifts = _shift("center", center, columns), _shift("center_row", center_row, rows)
    return _shifted(proj_geom, *shifts)


def _line(columns: int, cell_width: float) -> dict[str, Any]:
    return {
        "DetectorCount": count("columns", columns),
        "DetectorWidth": positive("cell_width", cell_width),
    }


def _panel(columns: int, rows: int, width: float, height: float | None) -> dict[str, Any]:
    return {
        "DetectorColCount": count("columns", columns),
        "DetectorRowCount": count("rows", rows),
        "DetectorSpacingX": positive("cell_width", width),
        "DetectorSpacingY": positive("cell_height", width if height is None else height),
    }


def _distances(source_origin: float, origin_detector: float) -> dict[str, Any]:
    return {
        "DistanceOriginSource": positive("source_origin", source_origin),
        "DistanceOriginDetector": non_negative("origin_detector", origin_detector),
    }


def _shift(name: str, center: float | None, cells: int) -> float:
    """How many cells the detector moves to bring ``center`` to where its middle was."""
    return 0.0 if center is None else (int(cells) - 1) / 2 - real_number(name, center)


def _shifted(proj_geom: dict[str, Any], *shifts: float) -> dict[str, Any]:
    """Move the detector along its rows, then its columns, which only vectors can express."""
    if not any(shifts):
        return proj_geom
    vectors = circular_vectors(proj_geom)
    ndim = 2 if "DetectorCount" in proj_geom else 3
    parts = vectors.reshape(len(vectors), ndim + 1, ndim)
    for axis, shift in enumerate(shifts):
        parts[:, 1] += shift * parts[:, 2 + axis]
    counts = {key: value for key, value in proj_geom.items() if key.endswith("Count")}
    return {"type": f"{proj_geom['type']}_vec", **counts, "Vectors": vectors}
