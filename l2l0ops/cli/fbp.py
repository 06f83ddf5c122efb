"""``l2l0ops fbp``: a first look at a scan, and a sheet of trial centres."""

import argparse
import contextlib
import importlib.util
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from l2l0ops.cli.centers import centers, sheet
from l2l0ops.cli.cluster import add_cluster_options, asks_for_slabs
from l2l0ops.cli.preparing import (
    add_engine_option,
    add_preparation_options,
    after_binning,
    alignment_obstacle,
    binned_rows,
    cropped,
    field_of,
    image_shape,
    prepared,
    print_findings,
)
from l2l0ops.cli.running import write_figure
from l2l0ops.cli.scan_options import add_scan_options, scan_inputs, scan_keywords
from l2l0ops.cli.slabs import (
    is_streamed,
    keeping_slabs,
    require_room_to_gather,
    say_in_memory,
    workers_on_demand,
)

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr
    from numpy.typing import NDArray

_FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
# A scan with more samples goes in slabs, so that the first slices need not wait for the last.
_MOST_SAMPLES_AT_ONCE = 2**25
_SLAB_VOXELS = 2**22
_SURVEYED_VIEWS = 6


def add_parser(subparsers: Any) -> None:
    """Add the ``fbp`` command."""
    parser = subparsers.add_parser(
        "fbp",
        help="take a quick look at a scan, or try rotation centres",
        description="Filtered back-projection, or FDK for a cone beam. The scan is read and "
        "corrected as for reconstruct. A preview goes beside the output, as NAME.png; of a large "
        "scan, it is written first.",
    )
    parser.add_argument("scan", metavar="SCAN", help="a file, a folder of TIFFs or a pattern")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="the result, in any format that reconstruct writes (default: in this folder, "
        "SCAN_fbp.tif; SCAN_fbp.zarr for a large scan; SCAN_centers.png for --centers)",
    )
    parser.add_argument("--force", action="store_true", help="replace existing outputs")
    parser.add_argument(
        "--filter",
        choices=_FILTERS,
        default="hann",
        help="from the sharpest to the smoothest (default: hann)",
    )
    parser.add_argument(
        "--centers",
        type=centers,
        metavar="A:B:STEP",
        help="make a sheet of one slice with the axis on each of these columns, both ends "
        "included. An output that is not a PNG gets the slices, with the sheet beside it",
    )
    add_engine_option(parser)
    add_scan_options(parser)
    add_preparation_options(parser)
    add_cluster_options(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from l2l0ops import io
    from l2l0ops.io._store import store_attrs
    from l2l0ops.slabs.laziness import scan_obstacle
    from l2l0ops.tomography.projector import checked_engine

    checked_engine(args.engine)
    if args.centers and args.center is not None:
        raise ValueError("give --center or --centers, but not both")
    scan = cropped(args, io.open_scan(args.scan, **scan_keywords(args)))
    binned = after_binning(args, scan)
    obstacle = scan_obstacle(binned)
    is_large = binned["projections"].size > _MOST_SAMPLES_AT_ONCE
    if is_large or (args.output and asks_for_slabs(args)):
        obstacle = obstacle or alignment_obstacle(args, scan)
    is_large = is_large and not obstacle and importlib.util.find_spec("dask") is not None
    if args.output is None:
        ending = "centers.png" if args.centers else "fbp.zarr" if is_large else "fbp.tif"
        stem = re.sub(r"[*?\[\]]", "", Path(args.scan.partition("::")[0]).resolve().stem)
        args.output = Path(f"{stem}_{ending}")
    inputs = scan_inputs(args)
    shape = None if args.centers else image_shape(args, binned)
    io.check_writable(args.output, inputs=inputs, force=args.force)
    preview = args.output.with_suffix(".png")
    # A store that is there drew its picture first.
    redraw = args.force or bool(store_attrs(args.output))
    io.check_writable(preview, inputs=inputs, force=redraw)
    if not store_attrs(args.output):
        io.check_writable(args.output, force=args.force, shape=shape)

    if args.centers:
        _try_centers(args, scan, preview)
    elif (is_large or asks_for_slabs(args)) and not obstacle:
        _in_slabs(args, scan, preview)
    else:
        if obstacle and asks_for_slabs(args):
            say_in_memory(obstacle)
        _in_memory(args, scan, binned, preview)
    print("Wrote", ", ".join(map(str, dict.fromkeys([args.output, preview]))))


def _in_memory(
    args: argparse.Namespace, scan: "xr.Dataset", binned: "xr.Dataset", preview: Path
) -> None:
    from l2l0ops import io
    from l2l0ops._memory import require_memory
    from l2l0ops.tomography.iterative.filtering import filtered
    from l2l0ops.tuning.memory import peak_bytes

    shape = image_shape(args, binned)
    require_memory(
        peak_bytes(math.prod(shape), binned["projections"].size, solver_bytes=0) + 2 * scan.nbytes,
        what=f"Back-projecting an image of shape {shape} at once",
        advice="take fewer rows (--rows), bin the detector (--bin), or install "
        "l2l0ops[distributed] to work in slabs",
    )
    sinogram, settings = prepared(args, scan.compute())
    image = filtered(sinogram, field_of(args), settings, args.filter, args.engine)
    print_findings(image.attrs)
    io.write_image(args.output, image, force=args.force)
    if preview != args.output:
        io.write_preview(preview, image, force=True)


def _in_slabs(args: argparse.Namespace, scan: "xr.Dataset", preview: Path) -> None:
    from l2l0ops import io
    from l2l0ops._validation import import_extra
    from l2l0ops.io._unpacking import unpack
    from l2l0ops.slabs.filtering import filtered_in_slabs
    from l2l0ops.slabs.layout import THINNEST
    from l2l0ops.slabs.laziness import crosses_slices

    import_extra("dask.array", extra="distributed", purpose="Working in slabs")
    import dask

    shape = image_shape(args, after_binning(args, scan))
    require_room_to_gather(args, shape)
    # The rows that a cone's slabs share are filtered again for each, so those are thicker.
    least = max(THINNEST, min(shape[0] // 8, 64) * crosses_slices(scan))
    thickness = args.slab or max(_SLAB_VOXELS // (shape[1] * shape[2]), least)
    chunked = scan.chunk(row=thickness * binned_rows(args, scan))
    unpack(chunked, args.output.parent)
    with contextlib.ExitStack() as stack:
        stack.enter_context(keeping_slabs(args))
        # Without workers, slabs take turns, and the kernels' own threads share each.
        stack.enter_context(dask.config.set(scheduler="synchronous"))
        if args.workers or args.scheduler or args.worker_memory:
            stack.enter_context(workers_on_demand(args))
        sinogram, settings = prepared(args, chunked)
        energy, job = _energies(args, scan), _job(args, scan)
        found = filtered_in_slabs(
            sinogram, energy, job, field_of(args), settings, args.filter, args.engine
        )
        print_findings(found.image.attrs)
        if not args.output.exists():  # An old preview stays with its volume, which may be kept.
            io.write_preview(preview, found.first_look, force=True)
            print(f"A first slice is in {preview}", flush=True)
        image = found.image if is_streamed(args.output) else found.image.compute()
        io.write_image(args.output, image, force=args.force)
    shown = io.open_image(args.output) if is_streamed(args.output) else image
    io.write_preview(preview, shown, force=True)


def _try_centers(args: argparse.Namespace, scan: "xr.Dataset", preview: Path) -> None:
    import xarray as xr

    from l2l0ops import io
    from l2l0ops.tomography.iterative.filtering import trial_slices
    from l2l0ops.tomography.preprocessing.scan import in_file

    scan = busy_part(args, scan, 1)
    sinogram, settings = prepared(args, scan)
    origin, pitch = (in_file(sinogram.attrs, column, 0)[0] for column in (0, 1))
    own = [(column - origin) / (pitch - origin) for column in args.centers]
    if min(own) < -0.5 or max(own) > sinogram.sizes["column"] - 0.5:
        last = in_file(sinogram.attrs, sinogram.sizes["column"] - 1, 0)[0]
        raise ValueError(
            f"--centers must lie on the detector, between columns {origin:g} and {last:g}; got "
            f"{args.centers[0]:g} to {args.centers[-1]:g}"
        )
    slices = trial_slices(sinogram, own, field_of(args), settings, args.filter, args.engine)
    if preview != args.output:
        stack = xr.DataArray(slices, dims=("z", "y", "x"), attrs={"centers": args.centers})
        io.write_image(args.output, stack, force=args.force)
    title = f"{Path(args.scan).name}, row {scan['row'].values[0]}"
    captions = [f"--center {column:g}" for column in args.centers]
    write_figure(preview, sheet(slices, captions, title), force=True)


def busy_part(args: argparse.Namespace, scan: "xr.Dataset", count: int) -> "xr.Dataset":
    """So many binned rows that see much of the object, in memory: for a sheet of trial slices."""
    from l2l0ops.slabs.sampling import busy_band

    step = binned_rows(args, scan)
    level = scan.attrs.get("center_row", (scan.sizes["row"] - 1) / 2)
    band = busy_band({"center_row": level / step}, _energies(args, scan), count)
    part = scan.isel(row=slice(band.start * step, band.stop * step)).compute()
    is_cone = scan.attrs.get("beam") == "cone" and len(band) > 1
    return part.assign_attrs(center_row=level - band.start * step) if is_cone else part


def _energies(args: argparse.Namespace, scan: "xr.Dataset") -> "NDArray[np.float64]":
    """For each binned row, how much a few raw frames differ, which shows where the object is."""
    import numpy as np

    frames = scan["projections"].transpose("angle", "row", "column")
    views = np.unique(np.linspace(0, len(frames) - 1, _SURVEYED_VIEWS, endpoint=False).astype(int))
    values = np.nan_to_num(frames[views].values.astype(np.float32), posinf=0, neginf=0)
    energy = values.var(axis=0).mean(axis=1, dtype=float)
    step = binned_rows(args, scan)
    return energy[: len(energy) // step * step].reshape(-1, step).mean(axis=1)


def _job(args: argparse.Namespace, scan: "xr.Dataset") -> dict[str, object]:
    """What changes with the scan's files or with the flags that shape the result."""
    import glob

    files = []
    for name in scan_inputs(args):
        path = Path(name.partition("::")[0])
        matches = [path] if path.exists() else map(Path, glob.glob(str(path)))  # noqa: PTH207
        files += [file for each in matches for file in (each, *each.rglob("*")) if file.is_file()]
    stamps = [
        (file.name, file.stat().st_size, str(file.stat().st_mtime_ns)) for file in sorted(files)
    ]
    where = {"run", "scan", "output", "force", "workers", "scheduler", "worker_memory"}
    flags = {key: value for key, value in vars(args).items() if key not in where}
    flags["engine"] = None if args.engine == "auto" else args.engine
    return flags | {"recipe": "fbp", "files": stamps, "view": scan["projections"].isel(angle=0)}
