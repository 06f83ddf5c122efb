"""Combine what a file holds with what the user asked for, and settle the rest."""

import copy
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops.io._angles import AngleList, AngleRange, FromNames, stored_angles, to_radians
from l2l0ops.io._contents import SCAN_DIMS, Frames, ScanContents
from l2l0ops.io._errors import ContentError
from l2l0ops.io._geometry import GEOMETRY_KEYS, for_rows, settle_geometry
from l2l0ops.io._lazy import check_array, count_bytes, lazy_variable
from l2l0ops.io._notes import Notes, flag
from l2l0ops.io._pairing import angles_in_names, frame_order
from l2l0ops.io._quantity import QUANTITIES, infer_quantity
from l2l0ops.io._request import Request
from l2l0ops.io._scan_axes import confirm_axes, infer_axes
from l2l0ops.io._unconfirmed import apply_options, confirm
from l2l0ops.io._view_labels import motion_coords

_ADVICE = "read a part with --rows or --views"
_WIDEST_DETECTOR = 100_000


def assemble(found: ScanContents, request: Request, path: Path, *, will_load: bool) -> xr.Dataset:
    """Return the lazy scan. With ``will_load``, first check that it would fit in memory."""
    notes = found.notes
    given = request.settled()
    notes.withdraw(*given)
    for option in sorted(found.needs.keys() - given):
        example = " none" if option == "motion" else ""
        raise ContentError(f"{found.needs[option]}; pass {flag(option)}{example}")
    apply_options(found, request.trajectory | request.geometry)
    if found.unconfirmed:
        every_row = dataclasses.replace(request, rows=slice(None))
        confirm(found, _dataset(copy.deepcopy(found), every_row, path, will_load=False))
    scan = _dataset(found, request, path, will_load=will_load)
    earlier = str(scan.attrs.pop("assumptions", "")).splitlines()
    if earlier and given:  # The options may contradict a saved scan's own notes.
        scan.attrs["history"] = "\n".join([scan.attrs.get("history", ""), *earlier]).strip()
        earlier = []
    if lines := earlier + notes.report(path, stacklevel=4):
        scan.attrs["assumptions"] = "\n".join(dict.fromkeys(lines))
    return scan


def _dataset(found: ScanContents, request: Request, path: Path, *, will_load: bool) -> xr.Dataset:
    notes = found.notes
    stored = found.projections.stored
    check_array(stored, "the array of projections")
    if len(stored.shape) not in (2, 3):
        raise ContentError(
            f"projections must have two or three axes, got shape {stored.shape}; "
            "save one scan as (angle, row, column)"
        )
    if will_load and request.views == request.rows == slice(None):
        # Too large a file is the first thing to hear of, whatever else is wrong with it.
        require_memory(count_bytes(stored), what=f"reading shape {stored.shape}", advice=_ADVICE)
    angles = _angles(found, request, notes)
    axes, settled = _axes(found, request, angles.counts, notes)
    sizes = {"row": 1, **dict(zip(axes, stored.shape, strict=True))}
    frames = found.projections.indices
    frames = np.arange(sizes["angle"]) if frames is None else frames
    is_respread = found.has_spare_frames and request.angles is not None
    if is_respread and not found.gap and frames.size not in angles.counts:
        frames = np.arange(sizes["angle"])
    views = _choose("views", request.views, frames.size)
    rows = _choose("rows", request.rows, sizes["row"])

    radians = _radians(found, request, angles, frames.size, notes)
    if found.name_fields and axes[0] == "angle":
        frames = frames[frame_order(found.name_fields, radians, notes)]
    chosen = {"angle": frames[request.views], "row": np.array(rows)}
    variables = {"projections": lazy_variable(stored, axes, SCAN_DIMS, path=path, chosen=chosen)}
    for name in ("flats", "darks"):
        if reference := getattr(request, name) or getattr(found, name):
            variables[name] = _reference(name, reference, axes, sizes, rows, path)
    if will_load:
        require_memory(
            2 * sum(map(count_bytes, variables.values())),  # Decoding may need a second copy.
            what=f"reading {len(views)} views of {len(rows)} x {sizes['column']}",
            advice=_ADVICE,
        )
    if sizes["column"] > _WIDEST_DETECTOR:
        raise ContentError(
            f"declares {sizes['column']:,} columns, past the limit of {_WIDEST_DETECTOR:,}; "
            "check --axes, and that the file is intact"
        )

    coords: dict[str, Any] = {
        "angle": ("angle", radians[request.views], {"units": "rad"}),
        "row": found.coords.get("row", np.arange(sizes["row"]))[request.rows],
        "column": found.coords.get("column", np.arange(sizes["column"])),
    }
    if not settled:
        coverage = (views[-1] - views[0] + views.step) / frames.size
        confirm_axes(_sample(variables["projections"]), stored.shape, coverage=coverage)
    quantity = _quantity(found, request, variables, notes)
    geometry = _geometry(found, request, axes, sizes["row"], notes)
    coords |= motion_coords(found, geometry, radians, columns=sizes["column"], chosen=request.views)
    if found.frame_numbers is not None and "flats" in variables and not request.flats:
        coords["frame_number"] = ("angle", found.frame_numbers[request.views])
        coords["flat_number"] = ("flat", found.flat_numbers)
    for dim in found.mirrored:
        notes.add(
            f"the {dim}s are reversed, as the file's orientation demands; "
            "options still count them as the file does"
        )
    overridden = {*GEOMETRY_KEYS}
    if "center" in request.geometry:
        overridden.add("center_from")
    if geometry["beam"] == "parallel":
        overridden.add("axis_offset")
    attrs = {
        **{name: value for name, value in found.attrs.items() if name not in overridden},
        "quantity": quantity,
        **for_rows(geometry, rows, rows=sizes["row"]),
        "source": path.absolute().name,
    }
    known = {name: value for name, value in attrs.items() if value not in (None, "")}
    return _unmirrored(xr.Dataset(variables, coords, known), found.mirrored)


def _unmirrored(scan: xr.Dataset, dims: tuple[str, ...]) -> xr.Dataset:
    scan = scan.isel(dict.fromkeys(dims, slice(None, None, -1)))
    for dim, name in (("column", "center"), ("row", "center_row")):
        if dim in dims and name in scan.attrs:
            scan.attrs[name] = scan.sizes[dim] - 1 - scan.attrs[name]
    if "column" in dims:
        scan.attrs["reversed_columns"] = scan.sizes["column"]
    return scan


def _angles(found: ScanContents, request: Request, notes: Notes) -> AngleList | AngleRange:
    if isinstance(request.angles, FromNames):
        return angles_in_names(found.name_fields)
    if request.angles is not None:
        return request.angles
    if found.angles is None:
        if not found.why_no_angles and any(field.is_called_angle for field in found.name_fields):
            notes.add("the angles are taken from the names of the files", "angles")
            return angles_in_names(found.name_fields)
        cause = found.why_no_angles or f"it holds frames of shape {found.projections.stored.shape}"
        raise ContentError(
            f"has no angles ({cause}); pass --angles with a range such as 0:180, or a text file"
            + "; 'names' takes them from the files' names" * bool(found.name_fields)
        )
    return stored_angles(found.angles, found.angle_unit)


def _axes(
    found: ScanContents, request: Request, counts: tuple[int, ...], notes: Notes
) -> tuple[tuple[str, ...], bool]:
    """Return the names of the stored axes, and whether they need no confirming."""
    frames = found.projections
    shape = frames.stored.shape
    if request.axes and len(request.axes) != len(shape):
        raise ContentError(
            f"--axes names {len(request.axes)} axes, but its shape is {shape}; name each of them"
        )
    if request.axes and frames.indices is not None and request.axes[0] != "angle":
        raise ContentError(
            "--axes must start with angle, since it stores frame after frame; change or drop it"
        )
    if (axes := request.axes or frames.axes) and "angle" in axes:
        return axes, True
    axes, settled = infer_axes(shape, counts, paged=found.paged)
    notes.add(f"the axes of shape {shape} are taken as {','.join(axes)}", "axes")
    return axes, settled


def _choose(name: str, part: slice, count: int) -> range:
    chosen = range(count)[part]
    if not chosen:
        ends = ":".join("" if end is None else str(end) for end in (part.start, part.stop))
        raise ContentError(f"--{name} {ends} selects none of its {count} {name}; they count from 0")
    return chosen


def _radians(
    found: ScanContents,
    request: Request,
    angles: AngleList | AngleRange,
    count: int,
    notes: Notes,
) -> NDArray[np.float64]:
    """Return the angles of all the views. The unit is judged on the whole list."""
    if angles.counts and count not in angles.counts:
        raise ContentError(
            f"has {count} projections but {angles.counts[0]} angles; check --angles and --axes"
        )
    if found.gap and not angles.counts:
        raise ContentError(
            f"{found.gap}, so a view may be missing; if none is, give --angles a step or a file"
        )
    if found.gap and not found.has_spare_frames:
        notes.add(found.gap)
    usual = found.usual_angle_unit if request.angles is None else None
    unit = request.angle_unit or angles.unit
    radians = to_radians(angles.spread(count, notes), unit, notes, usual)
    for view in range(count)[request.views]:
        if not np.isfinite(radians[view]):
            raise ContentError(
                f"angles must be finite, but view {view} has {radians[view]}; "
                "leave it out with --views, or pass --angles"
            )
    return radians


def _reference(
    name: str, frames: Frames, axes: tuple[str, ...], sizes: dict[str, int], rows: range, path: Path
) -> xr.Variable:
    """Return the flats or the darks, laid out as the projections are."""
    check_array(frames.stored, name)
    if not frames.stored.shape:
        level = np.broadcast_to(frames.stored[()], (1, len(rows), sizes["column"]))
        return xr.Variable((name.removesuffix("s"), "row", "column"), level)
    shape = frames.stored.shape
    detector = tuple(axis for axis in axes if axis != "angle")
    usual = [axes, detector, SCAN_DIMS, SCAN_DIMS[1:], ("angle", "column"), ("column",)]
    for order in [frames.axes] if frames.axes else usual:
        lengths = {"row": 1, **dict(zip(order, shape, strict=False))}
        if len(order) == len(shape) and all(lengths.get(d) == sizes[d] for d in SCAN_DIMS[1:]):
            dims = {"angle": name.removesuffix("s"), "row": "row", "column": "column"}
            chosen = {"row": np.array(rows)}
            if frames.indices is not None:
                chosen[dims["angle"]] = frames.indices
            stored_dims = [dims[axis] for axis in order]
            return lazy_variable(
                frames.stored,
                stored_dims,
                list(dims.values()),
                path=frames.path or path,
                chosen=chosen,
            )
    raise ContentError(
        f"the {name} have shape {shape}, but the detector has {sizes['row']} rows and "
        f"{sizes['column']} columns; "
        f"give frames of the whole detector with --{name}"
    )


def _sample(frames: xr.Variable) -> NDArray[np.float64]:
    """Return at most 32 frames and 8 rows, evenly spread."""
    count, rows, _ = frames.shape
    row_step = -(-rows // 8)
    return frames[:: -(-count // 32), row_step // 2 :: row_step].to_numpy().astype(np.float64)


def _quantity(
    found: ScanContents, request: Request, variables: dict[str, xr.Variable], notes: Notes
) -> str:
    """Return what the projections measure, and drop the flats and darks that do not apply."""
    given = request.flats or request.darks
    quantity = request.quantity or ("counts" if given else found.attrs.get("quantity"))
    if quantity not in (None, *QUANTITIES):
        raise ContentError(f"its quantity is {quantity!r}; pass --quantity {', '.join(QUANTITIES)}")
    if given and quantity != "counts":
        raise ContentError(
            f"--flats and --darks apply to counts, but --quantity is {quantity}; drop one of them"
        )
    if "flats" in variables and not request.flats:
        # Some programs fill the field with zeros or ones when they have no flats.
        levels = np.unique(_sample(variables["flats"]))
        if levels.size == 1 and levels[0] in (0, 1):
            del variables["flats"]
            notes.withdraw("flats")
            notes.add(f"the flats are not used, since they hold only {levels[0]:g}", "flats")
    if quantity is None and "flats" in variables:
        quantity = "counts"
    if quantity is None:
        quantity, evidence = infer_quantity(_sample(variables["projections"]), found.usual_quantity)
        notes.add(f"the values are taken as {quantity}, since {evidence}", "quantity")
    for name in ("flats", "darks"):
        if quantity != "counts" and variables.pop(name, None) is not None:
            notes.withdraw(name)
            notes.add(f"the {name} are not used, since the values are {quantity}", "quantity")
    return quantity


def _geometry(
    found: ScanContents, request: Request, axes: tuple[str, ...], rows: int, notes: Notes
) -> dict[str, Any]:
    stored = {name: found.attrs.get(name) for name in GEOMETRY_KEYS}
    for name, axis in (("cell_width", "column"), ("cell_height", "row")):
        size = found.spacing.get(axes.index(axis) - len(axes)) if axis in axes else None
        if size and "cell_width" not in request.geometry:
            stored[name] = size
            notes.add("the TIFF's pixel size is taken as the detector's pitch", "cell_width")
    geometry = settle_geometry(stored, request.geometry, rows=rows, notes=notes)
    if "cell_width" not in geometry:
        notes.add("lengths are in detector pixels, since their size is not given", "cell_width")
    return geometry
