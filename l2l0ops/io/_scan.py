"""Read a scan in any format as an ``xarray.Dataset``."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from l2l0ops._validation import float_array, integer, one_of, real_number
from l2l0ops.io._angles import ANGLE_UNITS, parse_angles
from l2l0ops.io._assemble import assemble
from l2l0ops.io._contents import Frames
from l2l0ops.io._errors import PathLike, as_path, reading
from l2l0ops.io._formats import reference_frames, scan_contents
from l2l0ops.io._geometry import GEOMETRY_KEYS, check_geometry, read_geometry
from l2l0ops.io._quantity import QUANTITIES
from l2l0ops.io._request import Request
from l2l0ops.io._scan_axes import parse_axes
from l2l0ops.io._unconfirmed import MOTIONS


def read_scan(
    path: PathLike,
    *,
    views: slice | None = None,
    rows: slice | None = None,
    angles: PathLike | ArrayLike | None = None,
    angle_unit: str | None = None,
    axes: str | Sequence[str] | None = None,
    quantity: str | None = None,
    flats: PathLike | ArrayLike | None = None,
    darks: PathLike | ArrayLike | None = None,
    geometry: PathLike | None = None,
    beam: str | None = None,
    cell_width: float | None = None,
    cell_height: float | None = None,
    source_origin: float | None = None,
    origin_detector: float | None = None,
    center: float | None = None,
    center_row: float | None = None,
    motion: str | None = None,
    helix_pitch: float | None = None,
    roll: float | None = None,
    tilt: float | None = None,
) -> xr.Dataset:
    """Read a tomographic scan, with its angles and geometry.

    Every option overrides what the file says. What neither says is decided only where
    the evidence is clear, and listed in ``attrs["assumptions"]``.

    Parameters
    ----------
    path
        A file, such as Data Exchange, NeXus, TIFF, MRC or npy; the folder or the header of a
        Nikon, Zeiss, SkyScan or phoenix scan; a folder of frames; or a pattern such as
        ``"scan/proj_*.tif"``. ``"FILE::PART"`` names one of several scans in a file.
    views, rows
        The projections and the detector rows to read, such as ``slice(None, None, 6)``.
    angles
        The angles of all the file's projections: their values, a text, CSV or npy file,
        or a range: ``"0:180"`` (end left out), ``"0..360"`` (both ends) or ``"0:180:0.5"``.
        ``"names"`` takes them from the names of the files.
    angle_unit
        ``"degrees"`` or ``"radians"``.
    axes
        The order of the stored axes, such as ``"row,angle,column"`` or ``"angle,column"``.
    quantity
        ``"counts"``, ``"transmission"`` or ``"line_integrals"``.
    flats, darks
        One or more frames of the whole detector: an array, a file, a folder or a pattern.
    geometry
        A TOML file that sets any of ``beam`` to ``center_row``. Keywords override it.
    beam
        ``"parallel"``, ``"fan"`` or ``"cone"``.
    cell_width, cell_height
        The pitch of the detector's columns and rows, in mm at the detector.
    source_origin, origin_detector
        The distances from the rotation axis to the source and to the detector, in mm.
    center, center_row
        The column where the rotation axis projects, and the row level with the source,
        as 0-based positions in the file. The middle of n pixels is (n - 1) / 2.
    motion
        ``"stated"``, ``"reversed"`` or ``"none"``: how to take the movements that the file
        records. By default the views decide, where a format leaves a sign or a unit in doubt.
    helix_pitch
        How far the sample moves towards higher rows in each turn, in mm.
    roll, tilt
        The degrees by which the rotation axis leans, as the rows rise, towards higher columns
        and towards the source.

    Returns
    -------
    xarray.Dataset
        ``projections`` (angle, row, column) in the file's dtype, and ``flats`` and ``darks``
        if there are any. ``angle`` is in radians; ``row`` and ``column`` are the file's
        indices. The attrs hold ``quantity`` and the geometry of the rows that were read.
        Movements that the file records are further coordinates along ``angle``.

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous. The message names the option that settles it.
    MemoryError
        If the chosen part cannot fit in memory.

    Warns
    -----
    UserWarning
        If the file is incomplete, as when frames are missing.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from l2l0ops import io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(path := pathlib.Path(folder, "a.npy"), np.ones((90, 2, 16)))
    ...     scan = io.read_scan(path, angles="0:180:2", quantity="line_integrals")
    >>> scan["projections"].dims
    ('angle', 'row', 'column')
    """
    options = dict(locals())
    path = as_path("path", path)
    scan = _open(path, options, will_load=True).load()
    _report_blank_views(scan)
    return scan


def open_scan(
    path: PathLike,
    *,
    views: slice | None = None,
    rows: slice | None = None,
    angles: PathLike | ArrayLike | None = None,
    angle_unit: str | None = None,
    axes: str | Sequence[str] | None = None,
    quantity: str | None = None,
    flats: PathLike | ArrayLike | None = None,
    darks: PathLike | ArrayLike | None = None,
    geometry: PathLike | None = None,
    beam: str | None = None,
    cell_width: float | None = None,
    cell_height: float | None = None,
    source_origin: float | None = None,
    origin_detector: float | None = None,
    center: float | None = None,
    center_row: float | None = None,
    motion: str | None = None,
    helix_pitch: float | None = None,
    roll: float | None = None,
    tilt: float | None = None,
) -> xr.Dataset:
    """Open a scan as `read_scan` does, but leave its frames in the file until they are used.

    Indexing reads only the part asked for, and ``.chunk()`` gives Dask arrays. The result
    can be pickled, and holds no file open.

    Parameters
    ----------
    path
        The file or folder. The keywords are those of `read_scan`.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> layout = dict(angles="0:180", axes="angle,column", quantity="line_integrals")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "sinogram.npy")
    ...     np.save(path, np.random.default_rng(0).random((30, 16)))
    ...     scan = lo.io.open_scan(path, **layout)
    ...     print(scan.sizes["angle"], scan.sizes["column"])
    30 16
    """
    options = dict(locals())
    return _open(as_path("path", path), options, will_load=False)


def _open(path: Path, options: dict[str, Any], *, will_load: bool) -> xr.Dataset:
    def optional(name: str, parse: Any, *choices: Any) -> Any:
        return None if options[name] is None else parse(name, options[name], *choices)

    geometry_file = optional("geometry", as_path)
    trajectory = {name: optional(name, real_number) for name in ("helix_pitch", "roll", "tilt")}
    trajectory["motion"] = optional("motion", one_of, tuple(MOTIONS))
    request = Request(
        views=optional("views", _forward_slice) or slice(None),
        rows=optional("rows", _forward_slice) or slice(None),
        angles=None if options["angles"] is None else parse_angles(options["angles"]),
        angle_unit=optional("angle_unit", one_of, ANGLE_UNITS),
        axes=None if options["axes"] is None else parse_axes(options["axes"]),
        quantity=optional("quantity", one_of, QUANTITIES),
        flats=optional("flats", _reference_frames),
        darks=optional("darks", _reference_frames),
        geometry=(read_geometry(geometry_file) if geometry_file else {})
        | check_geometry({name: options[name] for name in GEOMETRY_KEYS}),
        trajectory={name: value for name, value in trajectory.items() if value is not None},
    )
    with reading(path):
        return assemble(scan_contents(path), request, path, will_load=will_load)


def _forward_slice(name: str, value: Any) -> slice:
    if not isinstance(value, slice):
        raise TypeError(f"{name} must be a slice, such as slice(None, None, 6); got {value!r}")
    for end in (value.start, value.stop):
        if end is not None:
            integer(f"each end of {name}", end)
    if value.step is not None:
        integer(f"the step of {name}", value.step, minimum=1)
    return value


def _reference_frames(name: str, value: Any) -> Frames:
    if isinstance(value, str | os.PathLike):
        path = as_path(name, value)
        with reading(path):
            return dataclasses.replace(reference_frames(path, name), path=path)
    dims = getattr(value, "dims", ())
    axes = tuple(dim if dim in ("row", "column") else "angle" for dim in dims)
    labelled = "column" in axes and len(set(axes)) == len(axes)
    return Frames(float_array(name, value, allow_non_finite=True), axes if labelled else None)


def _report_blank_views(scan: xr.Dataset) -> None:
    """Warn of views that are all zeros, as an aborted scan leaves in a preallocated file."""
    blank = np.flatnonzero([not view.any() for view in scan["projections"].to_numpy()])
    if 0 < blank.size < scan.sizes["angle"]:
        note = (
            f"{blank.size} of the {scan.sizes['angle']} views read hold only zeros, the first at "
            f"position {blank[0]}; if the scan was cut short, leave them out with --views"
        )
        scan.attrs["assumptions"] = f"{scan.attrs.get('assumptions', '')}\n{note}".strip()
        warnings.warn(f"{scan.attrs['source']}: {note}", stacklevel=3)
