"""The flags that choose the field and say how a scan is prepared, and what they do."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import xarray as xr

    from l2l0ops.tomography.iterative.field import Field
    from l2l0ops.tomography.preprocessing.scan import OpenBeam, Settings


def _span(text: str) -> slice:
    try:
        start, stop = (int(part) if part.strip() else None for part in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected START:STOP, got {text!r}") from None
    return slice(start, stop)


def _region(text: str) -> tuple[slice, slice]:
    if text.count(",") != 1:
        raise argparse.ArgumentTypeError(f"expected TOP:BOTTOM,LEFT:RIGHT, got {text!r}")
    down, across = text.split(",")
    return _span(down), _span(across)


def _grid(text: str) -> int | Literal["whole"]:
    if text == "whole":
        return "whole"
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"expected a number of pixels or 'whole', got {text!r}")
    return int(text)


def _open_beam(text: str) -> "str | float | slice":
    if text in ("auto", "flats"):
        return text
    try:
        return _span(text) if ":" in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected auto, flats, a number or START:STOP, got {text!r}"
        ) from None


def add_preparation_options(parser: argparse.ArgumentParser) -> "argparse._ArgumentGroup":
    """Add the flags, and return the group of those that prepare the scan."""
    field = parser.add_argument_group("choosing the field")
    field.add_argument(
        "--columns",
        type=_span,
        metavar="A:B",
        help="use only these columns. Here and in every flag, columns are those of the file",
    )
    field.add_argument(
        "--grid",
        type=_grid,
        metavar="N|whole",
        help="make the image N pixels wide, or as wide as all that the scan saw",
    )
    field.add_argument(
        "--region",
        type=_region,
        metavar="Y0:Y1,X0:X1",
        help="keep only these rows and columns of the image",
    )
    group = parser.add_argument_group("preparing a scan")
    group.add_argument("--bin", type=int, default=1, metavar="N", help="average N x N pixels")
    group.add_argument(
        "--open-beam",
        type=_open_beam,
        default="auto",
        metavar="HOW",
        help="auto: find each view's level from the air in it; flats: trust the flats; A:B: "
        "columns that see only air; or a number, which is what air reads in the file",
    )
    group.add_argument("--keep-rings", action="store_true", help="do not remove rings")
    group.add_argument(
        "--no-align", action="store_true", help="do not correct a tilted axis or views that moved"
    )
    group.add_argument(
        "--beam-hardening",
        nargs="?",
        const="auto",
        type=lambda text: text if text == "auto" else float(text),
        metavar="A",
        help="replace each line integral p by p + A p^2; without A, fit it to one material",
    )
    group.add_argument(
        "--paganin",
        type=float,
        metavar="DELTA/BETA",
        help="retrieve the phase, for a material with this ratio of refraction to absorption",
    )
    group.add_argument(
        "--energy", type=float, metavar="KEV", help="for --paganin, if the file does not say"
    )
    group.add_argument(
        "--propagation-distance",
        type=float,
        metavar="MM",
        help="from the object to the detector, likewise",
    )
    return group


def add_engine_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--engine",
        choices=("auto", "fastest", "native", "fourier", "astra", "cuda"),
        default="auto",
        help="the projector; cuda is ASTRA on an NVIDIA GPU (default: the fastest on the CPU)",
    )


def field_of(args: argparse.Namespace) -> "Field":
    from l2l0ops.tomography.iterative.field import Field

    return Field(args.grid, args.region)


def cropped(args: argparse.Namespace, scan: "xr.Dataset") -> "xr.Dataset":
    """The scan's ``--columns``, as lazy as it came."""
    if args.columns is None:
        return scan
    total = scan.sizes["column"]
    kept = range(total)[args.columns]
    if not kept or (args.columns.stop or 0) > total:
        raise ValueError(f"--columns must lie within 0:{total}, got {_as_text(args.columns)}")
    own = _unreversed(args.columns, scan.attrs)
    kept = range(total)[own]
    scan = scan.isel(column=own).assign_attrs(first_column=kept.start)
    if "center" in scan.attrs:
        if not kept.start - 0.5 <= scan.attrs["center"] <= kept.stop - 0.5:
            raise ValueError(
                f"--columns {kept.start}:{kept.stop} must include the rotation centre, which is "
                f"column {scan.attrs['center']:g}"
            )
        scan.attrs["center"] -= kept.start
    return scan


def after_binning(args: argparse.Namespace, scan: "xr.Dataset") -> "xr.Dataset":
    """A stand-in with the shape that the scan will have, still unread."""
    rows = scan.sizes["row"] // binned_rows(args, scan)
    return scan.isel(row=slice(rows), column=slice(scan.sizes["column"] // args.bin))


def image_shape(args: argparse.Namespace, scan: "xr.Dataset | xr.DataArray") -> tuple[int, ...]:
    """The image's shape, as far as it is known before the centre is."""
    rows = scan.sizes["row"]
    width = args.grid if isinstance(args.grid, int) else scan.sizes["column"]
    sides = [len(range(width)[part]) for part in args.region or (slice(None), slice(None))]
    return (rows,) * (rows > 1) + tuple(sides)


def binned_rows(args: argparse.Namespace, scan: "xr.Dataset | xr.DataArray") -> int:
    if not 1 <= args.bin <= scan.sizes["column"]:
        raise ValueError(f"--bin must be from 1 to {scan.sizes['column']}, got {args.bin}")
    return int(min(args.bin, scan.sizes["row"]))


def prepared(args: argparse.Namespace, scan: "xr.Dataset") -> "tuple[xr.DataArray, Settings]":
    """The line integrals of a `cropped` scan, as lazy as it came, and what is left to correct."""
    from l2l0ops.slabs import scans
    from l2l0ops.tomography import preprocessing
    from l2l0ops.tomography.preprocessing.air import checked_open_beam, with_open_beam
    from l2l0ops.tomography.preprocessing.flat_field import flat_fielded
    from l2l0ops.tomography.preprocessing.scan import Settings

    scan, open_beam = with_open_beam(scan, checked_open_beam(args.open_beam))
    is_lazy = scan["projections"].chunks is not None
    sinogram = scans.lazy_line_integrals(scan) if is_lazy else flat_fielded(scan)
    for name in ("views", "rows"):
        if (chosen := getattr(args, name)) is not None:
            sinogram.attrs[name] = _as_text(chosen, with_step=True)
    if args.bin != 1:
        sinogram = scans.binned(sinogram, columns=args.bin, rows=binned_rows(args, sinogram))
        sinogram.attrs["bin"] = args.bin
    if args.paganin is not None:
        sinogram = scans.with_phase(sinogram, args.paganin, args.energy, args.propagation_distance)
    elif args.energy is not None or args.propagation_distance is not None:
        raise ValueError("--energy and --propagation-distance are settings of --paganin; add it")
    if args.beam_hardening is not None:
        coefficients = (0.0, 1.0, args.beam_hardening)
        if args.beam_hardening == "auto":
            coefficients = preprocessing.estimate_beam_hardening(sinogram)
        sinogram = scans.without_hardening(sinogram, coefficients)
        sinogram.attrs["beam_hardening"] = coefficients[2]
    settings = Settings(rings=not args.keep_rings, align=not args.no_align)
    return sinogram, replace(settings, open_beam=_in_own_columns(open_beam, sinogram))


def print_findings(attrs: "dict[str, str | float]") -> None:
    """Say what was assumed and corrected, and give the centre as ``--center`` takes it."""
    from l2l0ops.tomography.preprocessing.scan import in_file

    for label, key in (("Assumed", "assumptions"), ("Corrected", "corrections")):
        for line in str(attrs.get(key, "")).splitlines():
            print(f"{label}: {line}")
    found = float(attrs["center"]), float(attrs.get("center_uncertainty", 0))
    center, uncertainty = in_file(attrs, *found)
    doubt = f" +- {uncertainty:.2f}" if "center_uncertainty" in attrs else ""
    print(f"Rotation centre: column {center:.2f}{doubt}")


def _in_own_columns(open_beam: "OpenBeam", sinogram: "xr.DataArray") -> "OpenBeam":
    """A slice of the file's columns, as one of the cropped and binned ones that lie within it."""
    if not isinstance(open_beam, slice):
        return open_beam
    open_beam = _unreversed(open_beam, sinogram.attrs)
    first = sinogram.attrs.get("first_column", 0)
    step = sinogram.attrs.get("bin", 1)
    columns = sinogram.sizes["column"]
    start = max(0, -((first - (open_beam.start or 0)) // step))
    stop = columns if open_beam.stop is None else min(columns, (open_beam.stop - first) // step)
    if start >= stop or (open_beam.start or 0) < 0:
        raise ValueError(
            f"--open-beam {_as_text(open_beam)} must cover some of the columns in use, which are "
            f"{first}:{first + step * columns}"
        )
    return slice(start, stop)


def _unreversed(columns: slice, attrs: "dict[str, int]") -> slice:
    """A slice of the file's columns, in a scan whose reader may have reversed them."""
    if "reversed_columns" not in attrs:
        return columns
    total = attrs["reversed_columns"]
    start, stop, _ = columns.indices(total)
    return slice(total - stop, total - start)


def _as_text(chosen: slice, *, with_step: bool = False) -> str:
    ends = (chosen.start, chosen.stop, chosen.step)[: 2 + with_step]
    return ":".join("" if end is None else str(end) for end in ends)


def alignment_obstacle(args: argparse.Namespace, scan: "xr.Dataset") -> str | None:
    """Why the views of a scan that is to go in slabs cannot be aligned there, if they cannot."""
    from l2l0ops.tomography.preprocessing.tilt_series import whole_views_obstacle

    return None if args.no_align else whole_views_obstacle(scan)
