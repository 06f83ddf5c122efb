"""``l2l0ops denoise``, ``segment`` and ``deblur``."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from l2l0ops.cli.cluster import add_cluster_options, asks_for_slabs
from l2l0ops.cli.running import Run, add_bounds_option, add_recipe_options
from l2l0ops.cli.slabs import SlabRun, say_in_memory
from l2l0ops.cli.strengths import asks_for_sheet, compare_strengths

_SHEET_SLICES = 17  # The middle one, and as many on each side as a slab's overlap has.


def add_parser(subparsers: Any) -> None:
    """Add the three commands that take an image."""
    parser = _add(subparsers, "denoise", "remove noise from an image, and keep its edges", _denoise)
    add_cluster_options(parser)
    _add(subparsers, "segment", "split an image into flat regions, and label them", _segment)
    parser = _add(subparsers, "deblur", "undo a blur", _deblur)
    blur = parser.add_mutually_exclusive_group(required=True)
    blur.add_argument("--psf", metavar="FILE", help="the point-spread function, as an image")
    blur.add_argument(
        "--gaussian",
        type=_width,
        nargs="+",
        metavar="SIGMA",
        help="a Gaussian blur's standard deviation in pixels, for all axes or each; or auto",
    )
    parser.add_argument(
        "--no-recenter", action="store_true", help="a PSF that is off centre shifts the image"
    )
    parser.add_argument(
        "--boundary",
        choices=("unknown", "reflect", "periodic", "zero"),
        default="unknown",
        help="what the blur saw beyond the border (default: unknown, so it is estimated)",
    )
    add_cluster_options(parser)


def _add(subparsers: Any, name: str, purpose: str, run: Any) -> Any:
    parser = subparsers.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
    parser.add_argument("image", metavar="IMAGE", help="a picture, a volume or a folder of slices")
    add_recipe_options(parser)
    parser.add_argument("--poisson", action="store_true", help="the values are photon counts")
    parser.add_argument(
        "--weights", metavar="FILE", help="an image of inverse variances; zero masks a pixel"
    )
    parser.add_argument(
        "--spacing",
        type=float,
        nargs="+",
        metavar="SIZE",
        help="a pixel's size along each axis, as [Z] Y X, if the file does not give it",
    )
    parser.add_argument(
        "--couple-frames", action="store_true", help="treat the frames of a series as slices"
    )
    add_bounds_option(parser)
    parser.set_defaults(run=run)
    return parser


def _width(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or auto, got {text!r}") from None


def _denoise(args: argparse.Namespace) -> None:
    from l2l0ops import denoise, io

    inputs = [args.image, args.weights]
    if asks_for_sheet(args):
        _try_strengths(args, denoise, io.open_image(args.image), inputs)
        return
    if asks_for_slabs(args):
        _restore_in_slabs(SlabRun(args, inputs), args, denoise, io.open_image(args.image))
        return
    run = Run(args, inputs)
    image, details = _restore(run, args, denoise, io.open_image(args.image))
    run.write(io.write_image, args.output, image)
    run.finish(details, Path(args.image).name)


def _deblur(args: argparse.Namespace) -> None:
    from l2l0ops import deblur, io
    from l2l0ops.slabs.laziness import PERIODIC_OBSTACLE

    inputs, in_slabs = [args.image, args.weights, args.psf], asks_for_slabs(args)
    obstacle = PERIODIC_OBSTACLE if args.boundary == "periodic" else None
    blurred = io.open_image(args.image)
    psf = io.read_image(args.psf) if args.psf else _gaussian(args, blurred)
    blurred.attrs |= {"psf": Path(args.psf).name} if args.psf else {"gaussian": args.gaussian}
    blurred.attrs["boundary"] = args.boundary
    recipe = partial(deblur, psf=psf, boundary=args.boundary, recenter=not args.no_recenter)
    if asks_for_sheet(args):
        _try_strengths(args, recipe, blurred, inputs)
        return
    if in_slabs and not obstacle:
        _restore_in_slabs(SlabRun(args, inputs), args, recipe, blurred)
        return
    run = Run(args, inputs)
    if in_slabs and obstacle:
        say_in_memory(obstacle)
    image, details = _restore(run, args, recipe, blurred, obstacle)
    run.write(io.write_image, args.output, image)
    run.finish(details, Path(args.image).name)


def _segment(args: argparse.Namespace) -> None:
    from l2l0ops import io, segment
    from l2l0ops.slabs.laziness import SEGMENT_OBSTACLE

    if asks_for_sheet(args):
        _try_strengths(args, segment, io.open_image(args.image), [args.image, args.weights])
        return
    is_netcdf = args.output.suffix.lower() == ".nc"
    run = Run(args, [args.image, args.weights], () if is_netcdf else (".labels.tif", ".edges.tif"))
    image, details = _restore(run, args, segment, io.open_image(args.image), SEGMENT_OBSTACLE)
    maps = {"labels": details.labels, "edges": details.edges.astype("uint8")}
    if is_netcdf:
        run.write(io.write_image, args.output, image.to_dataset(name="image").assign(maps))
    else:
        run.write(io.write_image, args.output, image)
        for name, values in maps.items():
            run.write(io.write_image, run.beside(f".{name}.tif"), values)
    print(f"Found {int(details.labels.max()) + 1} regions.")
    run.finish(details, Path(args.image).name)


def _try_strengths(
    args: argparse.Namespace, recipe: Any, image: Any, inputs: list[str | None]
) -> None:
    """Of a volume or a series, only the slices around the middle are solved."""
    from l2l0ops import io

    weights = io.open_image(args.weights) if args.weights else None
    for dim in [dim for dim in image.dims if dim != "channel"][:-2]:
        first = max((image.sizes[dim] - _SHEET_SLICES) // 2, 0)
        middle = {dim: slice(first, first + _SHEET_SLICES)}
        image = image.isel(middle)
        weights = None if weights is None else weights.isel(middle, missing_dims="ignore")
    bound = _bound(args, recipe, image.load(), None if weights is None else weights.values)
    compare_strengths(args, bound, inputs, Path(args.image).name)


def _restore(
    run: Run, args: argparse.Namespace, recipe: Any, image: Any, obstacle: str | None = None
) -> tuple[Any, Any]:
    from l2l0ops import io
    from l2l0ops.io._write import check_axes
    from l2l0ops.slabs.laziness import image_in_slabs

    check_axes(args.output, image)
    _say_assumptions(image)
    image_in_slabs(image, obstacle)  # Refuses what cannot fit, before it is read.
    weights = io.read_image(args.weights).values if args.weights else None
    return run.compute(_bound(args, recipe, image.load(), weights), _shape(image))


def _restore_in_slabs(run: SlabRun, args: argparse.Namespace, recipe: Any, image: Any) -> None:
    from l2l0ops import io
    from l2l0ops.io._write import check_axes

    check_axes(args.output, image)
    _say_assumptions(image)
    thickness = run.thickness(image.size // len(image))
    image = image.chunk({image.dims[0]: thickness})
    weights = io.open_image(args.weights) if args.weights else None
    run.solve(_bound(args, recipe, image, weights), _shape(image))


def _say_assumptions(image: Any) -> None:
    for line in str(image.attrs.get("assumptions", "")).splitlines():
        print(f"Assumed: {line}")


def _bound(args: argparse.Namespace, recipe: Any, image: Any, weights: Any) -> Any:
    """``recipe`` with the image and the flags, which go on record among its attributes."""
    options = {"weights": weights, "spacing": args.spacing, "poisson": args.poisson}
    record = options | {"weights": args.weights and Path(args.weights).name}
    image = image.assign_attrs({name: value for name, value in record.items() if value})
    frame_axis = () if args.couple_frames else None
    return partial(recipe, image, frame_axis=frame_axis, bounds=args.bounds, **options)


def _shape(image: Any) -> tuple[int, ...]:
    return tuple(length for dim, length in image.sizes.items() if dim != "channel")


def _gaussian(args: argparse.Namespace, image: Any) -> Any:
    from l2l0ops._validation import non_negative
    from l2l0ops.imaging.image import ImageAxes
    from l2l0ops.imaging.psf import gaussian_psf

    sigmas = args.gaussian
    if "auto" in sigmas:
        if len(sigmas) > 1:
            raise ValueError(f"--gaussian auto finds every axis and stands alone, got {sigmas}")
        return "gaussian"
    shape = _shape(image)
    if len(sigmas) != len(shape) and not args.couple_frames:
        shape = tuple(image.shape[axis] for axis in ImageAxes.of(image, None, None).spatial)
    if len(sigmas) not in (1, len(shape)):
        raise ValueError(f"--gaussian needs 1 or {len(shape)} values for this image, got {sigmas}")
    sigmas = sigmas * (len(shape) // len(sigmas))
    for sigma, length in zip(sigmas, shape, strict=True):
        if non_negative("--gaussian", sigma) > length:
            raise ValueError(f"--gaussian must be below the image's {length} pixels, got {sigma}")
    return gaussian_psf(tuple(sigmas))
