"""``l2l0ops reconstruct``: from a scanner's file to an image."""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from l2l0ops.cli.cluster import add_cluster_options, asks_for_slabs
from l2l0ops.cli.fbp import busy_part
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
from l2l0ops.cli.running import Run, add_bounds_option, add_recipe_options
from l2l0ops.cli.scan_options import (
    add_scan_options,
    scan_from_options,
    scan_inputs,
    scan_keywords,
)
from l2l0ops.cli.slabs import SlabRun, say_in_memory
from l2l0ops.cli.strengths import asks_for_sheet, compare_strengths

if TYPE_CHECKING:
    from l2l0ops.tomography.preprocessing.scan import Settings

_SHEET_ROWS = 3  # The penalty ties a slice to its neighbours.


def add_parser(subparsers: Any) -> None:
    """Add the ``reconstruct`` command."""
    parser = subparsers.add_parser(
        "reconstruct",
        help="reconstruct a slice or a volume from a scan",
        description="Reconstruct a slice or a volume from a scan. A preview goes beside the "
        "output, as NAME.png. `l2l0ops info SCAN` shows what is read and what is assumed.",
    )
    parser.add_argument("scan", metavar="SCAN", help="a file, a folder of TIFFs or a pattern")
    add_recipe_options(parser)
    add_bounds_option(parser)
    parser.add_argument(
        "--materials", type=int, metavar="N", help="the object is N uniform materials in air"
    )
    parser.add_argument(
        "--support",
        metavar="circle|FILE",
        help="the object lies in a circle that is fitted to its shadow, or where an image is not 0",
    )
    add_engine_option(parser)
    add_scan_options(parser)
    group = add_preparation_options(parser)
    group.add_argument(
        "--transmission-weights",
        action="store_true",
        help="trust a ray less, the less light it let through",
    )
    add_cluster_options(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from l2l0ops import io
    from l2l0ops.slabs.laziness import scan_in_slabs, scan_obstacle
    from l2l0ops.tomography.projector import checked_engine

    checked_engine(args.engine)
    in_slabs, inputs = asks_for_slabs(args), scan_inputs(args)
    inputs += [args.support] * (args.support not in (None, "circle"))
    if asks_for_sheet(args):
        _try_strengths(args, inputs)
        return
    io.check_writable(args.output, inputs=inputs, force=args.force)
    scan = cropped(args, io.open_scan(args.scan, **scan_keywords(args)))
    binned = after_binning(args, scan)
    obstacle = scan_obstacle(binned, support=args.support, has_materials=bool(args.materials))
    if in_slabs:
        obstacle = obstacle or alignment_obstacle(args, scan)
    preview = None if args.output.suffix.lower() == ".png" else args.output.with_suffix(".png")
    if in_slabs and not obstacle:
        _in_slabs(SlabRun(args, inputs, preview), args, scan, binned)
        return
    run = Run(args, inputs, [".png"] if preview else [])
    scan_in_slabs(binned, obstacle)  # Refuses what cannot fit, before it is read.
    if in_slabs and obstacle:
        say_in_memory(obstacle)
    _in_memory(run, args, preview)


def _try_strengths(args: argparse.Namespace, inputs: list[str]) -> None:
    from l2l0ops import io

    scan = cropped(args, io.open_scan(args.scan, **scan_keywords(args)))
    part = busy_part(args, scan, _SHEET_ROWS)
    title = f"{Path(args.scan).name}, row {part['row'].values[part.sizes['row'] // 2]}"
    compare_strengths(args, partial(_reconstruct, args, *prepared(args, part)), inputs, title)


def _in_memory(run: Run, args: argparse.Namespace, preview: Path | None) -> None:
    from l2l0ops import io

    sinogram, settings = _prepared(args, cropped(args, scan_from_options(args)))
    image, details = run.compute(
        partial(_reconstruct, args, sinogram, settings), image_shape(args, sinogram)
    )
    run.write(io.write_image, args.output, image)
    if preview:
        run.write(io.write_preview, preview, image)
    print_findings(image.attrs)
    run.finish(details, Path(args.scan).name)


def _in_slabs(run: SlabRun, args: argparse.Namespace, scan: Any, binned: Any) -> None:
    from l2l0ops.io._unpacking import unpack

    thickness = run.thickness(binned.sizes["column"] ** 2)

    def recipe(**options: Any) -> Any:
        rows = scan.chunk(row=thickness * binned_rows(args, scan))
        unpack(rows, args.output.parent)  # Every worker can see that folder.
        image = _reconstruct(args, *_prepared(args, rows), **options)
        print_findings(image.attrs)
        return image

    run.solve(recipe, image_shape(args, binned))


def _prepared(args: argparse.Namespace, scan: Any) -> "tuple[Any, Settings]":
    """Line integrals depend on estimates, so a stopped run is known by what they were made from."""
    from l2l0ops._identity import SOURCE, digest

    sinogram, settings = prepared(args, scan)
    flags = [args.bin, args.paganin, args.energy, args.propagation_distance, args.beam_hardening]
    sinogram.encoding[SOURCE] = {"scan": scan if scan.chunks else digest(scan), "flags": flags}
    return sinogram, settings


def _reconstruct(
    args: argparse.Namespace, sinogram: Any, settings: "Settings", **options: Any
) -> Any:
    from l2l0ops import io, reconstruct

    support = args.support
    if support not in (None, "circle"):
        support = io.read_image(support).values
    weights = "transmission" if args.transmission_weights else None
    return reconstruct(
        sinogram,
        grid=field_of(args),
        bounds=args.bounds,
        materials=args.materials,
        support=support,
        weights=weights,
        open_beam=settings.open_beam,
        remove_rings=settings.rings,
        align=settings.align,
        engine=args.engine,
        **options,
    )
