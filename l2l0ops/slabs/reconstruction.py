"""Reconstruction in slabs. Scans whose rays cross many slices go on to `cone`."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import with_misfits
from l2l0ops._scheduler import require_task_memory
from l2l0ops.slabs.cone import cone_in_slabs, require_slab_memory, slab_bytes
from l2l0ops.slabs.layout import Layout
from l2l0ops.slabs.laziness import goes_in_slabs, is_lazy
from l2l0ops.slabs.scans import across_rows, lazy_line_integrals
from l2l0ops.slabs.solving import record, solved
from l2l0ops.slabs.tiles import Reading
from l2l0ops.slabs.volume import Survey, Volume, lazy_weights, without_unknown
from l2l0ops.solvers.bounds.limits import Limits, checked_bounds
from l2l0ops.tomography.iterative.field import Field
from l2l0ops.tomography.iterative.labels import ScanLabels
from l2l0ops.tomography.iterative.problem import (
    Reconstruction,
    reconstruction_problem,
)
from l2l0ops.tomography.iterative.specimen import Specimen
from l2l0ops.tomography.iterative.truncation import Extension
from l2l0ops.tomography.preprocessing.air import Air
from l2l0ops.tomography.preprocessing.motion import is_moving
from l2l0ops.tomography.preprocessing.pipeline import prepare
from l2l0ops.tomography.preprocessing.reading import read_measurement
from l2l0ops.tomography.preprocessing.scan import Scan, Settings, warn_of_doubts
from l2l0ops.tomography.preprocessing.tilt import Tilt
from l2l0ops.tomography.preprocessing.unusable import Unusable
from l2l0ops.tuning.forecast import announce_slabs
from l2l0ops.tuning.job import choose
from l2l0ops.tuning.memory import reconstruction_bytes
from l2l0ops.tuning.parameters import Parameters, given_in, recorded
from l2l0ops.tuning.samples import channel_index, is_labelled

_OVERLAP = 8
# Of the way in which slabs are mended. A store whose record has none is finished without.
_MENDING_VERSION = 2
# A scan whose solve would take no more memory than this is its own sample.
_SAMPLE_BYTES = 2**28
_SPREAD_ROWS, _ADJACENT_ROWS = 12, 6
_LENGTHS = ("cell_width", "cell_height", "source_origin", "origin_detector")


def scan_obstacle(scan: Any) -> str | None:
    """Why a labelled scan or sinogram cannot go in slabs, if it cannot."""
    return "it has one row" if scan.sizes.get("row", 1) == 1 else None


def crosses_slices(scan: Any) -> bool:
    """Whether the labels of a scan or sinogram say that a detector row sees several slices."""
    attrs = {**_frames(scan).attrs, **scan.attrs}
    leans = attrs.get("axis_tilt") or attrs.get("axis_roll")
    return bool(attrs.get("beam") == "cone" or leans or is_moving(scan))


def cone_slab_bytes(scan: Any, field: Field) -> int:
    """The memory for a slab of a chunked scan for which `crosses_slices` holds."""
    frames = _frames(scan).transpose("row", "angle", "column")
    attrs = {**frames.attrs, **scan.attrs, "quantity": "line_integrals"}
    attrs.pop("center", None)  # It may count unbinned columns.
    volume = Volume("sinogram", frames.assign_attrs(attrs), None, scan_layout(scan))
    return slab_bytes(volume, Reading(None, None, None, None, Settings(is_whole=False)), field)


def geometry_obstacle(scan: Any, geometry: Any, field: Field | dict[str, Any]) -> str | None:
    """Why the user's own geometry or grid rules out slabs, if it does."""
    if geometry is None and isinstance(field, Field):
        return None
    if geometry is None:
        is_3d = is_labelled(scan) and is_lazy(scan) and crosses_slices(scan)
    else:
        is_3d = isinstance(geometry, Mapping) and "DetectorRowCount" in geometry
    return None if is_3d else "it has its own geometry or grid"


def knowledge_obstacle(scan: Any, geometry: Any, known: Specimen, given: Parameters) -> str | None:
    """Why materials or a support rule out slabs, if they do."""
    if known.has_depth:
        return "its support is a volume"
    if not (known.settings() or given.levels or given.hardening) or not is_lazy(scan):
        return None
    is_cone = geometry is not None or (is_labelled(scan) and crosses_slices(scan))
    return "slabs of a cone beam take no materials and no support" if is_cone else None


def scan_bytes(scan: Any) -> float:
    """The memory to load the whole and reconstruct it, on the default grid."""
    frames = _frames(scan)
    sizes = frames.sizes if is_labelled(frames) else {}
    views, columns = sizes.get("angle", frames.shape[0]), sizes.get("column", frames.shape[-1])
    return 4 * frames.size + reconstruction_bytes(frames.size // views * columns, frames.size)


def scan_layout(scan: Any) -> Layout:
    frames = _frames(scan).transpose("row", ...)
    return Layout.of(frames.data, 0, _OVERLAP, frames.sizes["column"] ** 2)


def scan_in_slabs(scan: Any, obstacle: str | None) -> bool:
    """Whether to call `reconstruct_in_slabs`. A lazy scan that must be loaded has to fit."""
    if not is_lazy(scan) or not getattr(_frames(scan), "shape", ()) or not _frames(scan).size:
        return False
    obstacle = (scan_obstacle(scan) if is_labelled(scan) else None) or obstacle
    what = f"Reconstructing a scan of shape {_frames(scan).shape}"
    return goes_in_slabs(scan, obstacle, scan_bytes(scan), what)


def reconstruct_in_slabs(
    scan: Any,
    angles: Any,
    center: float | None,
    channel_axis: Any,
    weights: Any,
    given: Parameters,
    settings: Settings,
    field: Field | dict[str, Any],
    *,
    show: bool,
    geometry: dict[str, Any] | None = None,
    bounds: Limits | None = None,
    known: Specimen,
) -> Any:
    """The lazy result for a Dask-backed scan or sinogram."""

    def again(parameters: Parameters, attrs: Mapping[str, Any]) -> Any:
        return repeat(parameters, settings, field, show=False, bounds=bounds, known=known)

    repeat = partial(reconstruct_in_slabs, scan, angles, center, channel_axis, weights)
    frames = _frames(scan)
    channel = channel_index(frames, channel_axis)
    channels = [] if channel is None else [frames.dims[channel]]
    if set(frames.dims) != {"angle", "row", "column", *channels}:
        raise ValueError(
            f"sinogram must have the dimensions angle, column and perhaps row, got {frames.dims}"
        )
    sinogram = scan
    if frames is not scan:
        sinogram = lazy_line_integrals(scan)
    scheme = weights if isinstance(weights, str) else None
    weights = None if scheme else lazy_weights(weights, frames.chunk(sinogram.chunksizes), channel)
    dims = ("row", "angle", "column", *channels)
    if weights is not None:
        weights = weights.transpose(frames.get_axis_num(dims))
    sinogram = sinogram.transpose(*dims)
    rows, layout = len(sinogram), scan_layout(sinogram)
    volume = Volume("sinogram", sinogram, weights, layout)
    level = replace(
        settings, is_whole=False
    )  # Only the whole can tell, and it is straightened below.
    if geometry is not None or crosses_slices(sinogram):
        reading = Reading(angles, center, geometry, scheme, level)
        require_slab_memory(slab_bytes(volume, reading, field), layout)
        survey = volume.survey(_energies)
        if geometry is None and not (is_moving(sinogram) or sinogram.attrs.get("axis_tilt")):
            volume, survey = upright(volume, survey, angles, settings)
        given = replace(given, levels_weight=0)  # Nor may their search try any.
        return cone_in_slabs(volume, survey, reading, field, given, bounds, show=show)

    assert isinstance(field, Field)
    require_task_memory(
        layout.share(scan_bytes(sinogram)),
        tasks=len(layout),
        what=f"A slab of {layout.widest} rows, with its overlap,",
        advice="make the slabs thinner, with .chunk(row=N) or --slab N, or bin the detector",
    )
    problem_of = partial(
        _problem,
        angles=angles,
        scheme=scheme,
        settings=level,
        field=field,
        known=known,
    )
    # A stand-in shows most mistakes in the arguments, before the whole scan is read.
    blank = sinogram[:2].copy(data=np.zeros(sinogram[:2].shape, np.float32))
    read_measurement(blank, angles, center, None, scheme, 3 if channels else None)

    survey = volume.survey(_energies)
    energy = np.concatenate(survey.measures)
    spread, adjacent = _sampled_rows(energy, survey.used, sinogram)
    volume, survey = upright(volume, survey, angles, settings)
    problem, sample_labels = problem_of(*volume.load((spread,)), given, center=center)
    warn_of_doubts(problem.measured)
    margin = problem.extension.before[-1]
    labelled = sample_labels.present(
        np.zeros(problem.model.Op.dims, np.float32)[problem.window], Parameters()
    )
    problem_of = partial(
        problem_of,
        center=center,
        sample=replace(
            problem.measured, values=problem.measured.values[:, :0].copy(), weights=None
        ),
        extension=problem.extension,
        known=problem.specimen,
    )
    if adjacent is not None:  # The penalty couples neighbours, so its search needs them.
        problem, _ = problem_of(*volume.load((adjacent,)), problem.given)
    unknowns = layout.solved * math.prod(labelled.shape[1:])
    mended = layout.solved * sinogram.size / rows
    nbytes = layout.share(scan_bytes(sinogram))
    announce_slabs(problem, unknowns, nbytes, len(layout), mended=mended)
    parameters, misfits = choose(problem, show=show)

    labels = (type(sinogram), dims, sinogram.attrs, _angle_coordinate(sinogram))
    identity = {
        "parameters": given_in(parameters),
        "angles": _angles_digest(sinogram["angle"] if angles is None else angles),
        "others": [margin, scheme, bool(settings.rings), sinogram.attrs.get("beam")],
        "center": round(1000 * labelled.attrs["center"]),
        "lengths": [sinogram.attrs.get(name) for name in _LENGTHS],
    }
    choices = {"open_beam": settings.open_beam, "align": settings.align, "field": field}
    defaults = {"open_beam": "auto", "align": True, "field": Field()}
    identity |= {name: repr(value) for name, value in choices.items() if value != defaults[name]}
    identity |= known.settings()
    if limits := checked_bounds(bounds, (), np.dtype(np.float32)):
        identity["bounds"] = repr(tuple(limits))
    version = {"mending": _MENDING_VERSION}
    pose = partial(_slab_problem, problem_of, labels, parameters)
    shape = (rows, *labelled.shape[1:])
    result = solved(
        volume, survey, pose, identity | version, shape, np.float32, given=given, again=again
    )
    image = _labelled_like(labelled, result, sinogram, parameters)
    image.attrs = with_misfits(image.attrs | record(layout, margin=margin, **version), misfits)
    return image


def upright(
    volume: Volume, survey: Survey, angles: Any, settings: Settings
) -> tuple[Volume, Survey]:
    """The volume and its survey, with any tilt of the axis taken out."""
    found = _tilt(volume, angles, np.concatenate(survey.measures), settings)
    if not found:
        return volume, survey
    straight = _straightened(volume.data, volume.weights, found, volume.layout)
    return straight, survey._replace(digest=f"{survey.digest} {found.slope:.3g}")


def _tilt(volume: Volume, angles: Any, energy: NDArray[Any], settings: Settings) -> Tilt | None:
    if not settings.align:
        return None
    sinogram = volume.data
    channel = 3 if sinogram.ndim == 4 else None
    blank = sinogram[:2].copy(data=np.zeros(sinogram[:2].shape, np.float32))
    empty = read_measurement(blank, angles, channel_axis=channel)
    assert empty.orbit is not None

    def read(rows: slice) -> NDArray[Any]:
        band = np.array(sinogram[rows], np.float32)
        band[~np.isfinite(band)] = np.nan
        values = np.moveaxis(band.reshape(*band.shape[:3], -1), -1, 0)
        if np.isnan(values).all():
            return values
        return prepare(replace(empty, values=values), settings, steps=(Unusable, Air)).values

    return Tilt.in_rows(read, np.sqrt(energy), sinogram.shape[2], empty.orbit)


def _straightened(sinogram: Any, weights: Any, found: Tilt, layout: Layout) -> Volume:
    middle = (len(sinogram) - 1) / 2
    reach = found.rows_needed(sinogram.sizes["column"])

    def turned(stack: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
        return found.straightened(stack, rows - middle)

    if weights is not None:
        weights = across_rows(sinogram.copy(data=weights), turned, reach).fillna(0).clip(0).data
    notes = [
        *sinogram.attrs.get("corrections", "").splitlines(),
        found.sentence(sinogram.attrs) or "",
    ]
    straight = across_rows(sinogram, turned, reach).assign_attrs(corrections="\n".join(notes))
    return Volume("sinogram", straight, weights, layout)


def _frames(scan: Any) -> Any:
    return scan if hasattr(scan, "shape") else scan.get("projections")


def _angle_coordinate(sinogram: Any) -> dict[str, Any]:
    return {"angle": sinogram["angle"].variable} if "angle" in sinogram.coords else {}


def _angles_digest(angles: Any) -> str:
    unit = str(getattr(angles, "attrs", {}).get("units", "")).encode()
    return hashlib.sha256(np.asarray(angles, float).tobytes() + unit).hexdigest()


def _energies(slab: NDArray[Any]) -> NDArray[np.float64]:
    return np.nansum(slab.reshape(len(slab), -1).astype(float) ** 2, axis=1)


def _sampled_rows(energy: NDArray[Any], used: NDArray[Any], sinogram: Any) -> tuple[Any, Any]:
    """Rows spread over the object, and a run of rows that sees most of it; or all and None."""
    rows = len(energy)
    # Unfinished stores depend on their sample, so this count must not follow the memory's.
    voxels = sinogram.size // sinogram.sizes["angle"] * sinogram.sizes["column"]
    if rows <= _SPREAD_ROWS or 36 * voxels + 48 * sinogram.size <= _SAMPLE_BYTES:
        return slice(None), None
    # A median of three keeps one faulty row from passing for the object.
    energy = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(energy, 1), 3), axis=1)
    energy[used == 0] = 0
    busy = np.flatnonzero((energy >= 0.05 * energy.max()) & (used > 0))
    spread = busy[(2 * np.arange(_SPREAD_ROWS) + 1) * len(busy) // (2 * _SPREAD_ROWS)]
    runs = np.convolve(energy if energy.any() else used, np.ones(_ADJACENT_ROWS), "valid")
    start = int(np.argmax(runs))
    return spread, slice(start, start + _ADJACENT_ROWS)


def _problem(
    sinogram: Any,
    weights: Any,
    given: Parameters,
    *,
    angles: Any,
    scheme: str | None,
    settings: Settings,
    field: Field,
    known: Specimen,
    center: float | None,
    extension: Extension | None = None,
    sample: Scan | None = None,
) -> tuple[Reconstruction, ScanLabels]:
    is_weighted = weights is not None
    weights = scheme or without_unknown(sinogram.values, weights)
    channel = 3 if sinogram.ndim == 4 else None
    scan = read_measurement(sinogram, angles, center, None, weights, channel)
    scan = scan.with_attrs(weights=scheme or ("given" if is_weighted else "none"))
    problem = reconstruction_problem(
        prepare(scan, settings, sample), field, given, known, extension
    )
    return problem, ScanLabels(sinogram, problem.tomogram.scan, problem.grid)


def _slab_problem(
    problem_of: Any, labels: Any, parameters: Parameters, values: Any, weights: Any, _: range
) -> Any:
    kind, dims, attrs, coords = labels
    return problem_of(kind(values, coords, dims, attrs=attrs), weights, parameters)


def _labelled_like(sample: Any, values: Any, sinogram: Any, parameters: Parameters) -> Any:
    """``values`` with the labels of the sample's image, continued along z."""
    z, rows = sample["z"], len(values)
    coords = {name: each.variable for name, each in sample.coords.items() if "z" not in each.dims}
    coords["z"] = ("z", (np.arange(rows) - (rows - 1) / 2) * float(z[1] - z[0]), z.attrs)
    if "row" in sinogram.coords:
        coords["row"] = ("z", sinogram["row"].values)
    attrs = recorded(sample.attrs, parameters)
    return type(sample)(values, coords, sample.dims, sample.name, attrs)
