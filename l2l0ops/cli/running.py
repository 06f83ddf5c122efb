"""What the commands that run a recipe share: their flags, their files, and Ctrl-C."""

import argparse
import errno
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

_EFFORTS = {"draft": 0.25, "normal": 1.0, "thorough": 4.0}
# The single files that keep small values as they are, which a PNG does not.
_OF_ANY_VALUES = (".nc", ".tif", ".tiff", ".npy", ".mrc")


def _setting(text: str) -> tuple[str, float | bool]:
    name, _, value = text.partition("=")
    try:
        truth = {"true": True, "false": False}.get(value.lower())
        return name.replace("-", "_"), float(value) if truth is None else truth
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected NAME=VALUE, such as hessian_weight=0; got {text!r}"
        ) from None


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number or a list, such as 2 or 0.25,1,4; got {text!r}"
        ) from None


def _bounds(text: str) -> tuple[float | None, float | None]:
    try:
        lower, upper = (float(side) if side else None for side in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected LOWER:UPPER, such as 0: or 0:255; got {text!r}"
        ) from None
    return lower, upper


def add_bounds_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bounds",
        type=_bounds,
        metavar="LOWER:UPPER",
        help="limits that the result keeps, such as 0: or 0:255 (if negative, --bounds=-1:1)",
    )


def _effort(text: str) -> float:
    try:
        effort = _EFFORTS.get(text) or float(text)
    except ValueError:
        effort = 0
    if not 0 < effort <= 1000:
        raise argparse.ArgumentTypeError(
            f"expected draft, normal, thorough or a positive number, got {text!r}"
        )
    return effort


def add_recipe_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the output, the parameters and the checkpoint."""
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help="the result: .nc, .tif, .npy, .png, .mrc, .zarr (which is OME-Zarr), or with no "
        "suffix a folder of TIFF slices; a report goes beside it",
    )
    parser.add_argument(
        "--std",
        type=Path,
        metavar="FILE",
        help="also write each pixel's standard error, in the result's unit; not with slabs",
    )
    parser.add_argument("--force", action="store_true", help="replace existing outputs")
    parser.add_argument(
        "--no-report", action="store_true", help="do not write NAME.report.png and NAME.methods.txt"
    )
    parser.add_argument(
        "--no-checkpoint",
        action="store_true",
        help="do not save progress in FILE.checkpoint.npz, from which a stopped run goes on",
    )
    parser.add_argument(
        "--effort",
        type=_effort,
        metavar="HOW",
        help="trade time for quality: draft (0.25, with no search), normal (1), thorough (4), or "
        "a number",
    )
    parser.add_argument(
        "--start",
        metavar="FILE",
        help="go on from an earlier result for the same data, with its parameters",
    )
    group = parser.add_argument_group("parameters, which are otherwise chosen from the data")
    group.add_argument(
        "--noise", type=float, metavar="SIGMA", help="the noise's standard deviation"
    )
    group.add_argument(
        "--strength",
        type=_numbers,
        metavar="S",
        help="a factor on every penalty: above 1 is smoother than the data would choose. A list, "
        "such as 0.25,1,4, draws one slice at each, side by side",
    )
    group.add_argument(
        "--priors",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="NAMES",
        help="the only penalties to try, such as tv,hessian; also sparsity, l2l0 and experts",
    )
    group.add_argument("--parameters", metavar="FILE", help="use those of an earlier output")
    group.add_argument(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fix one, such as nonconvex_weight=0; may be repeated",
    )


class Run:
    """One command's files, all of which are checked before any work is done.

    Parameters
    ----------
    extras
        The endings of any further outputs, which replace the suffix of the main one.
    """

    def __init__(
        self, args: argparse.Namespace, inputs: Iterable[str | None], extras: Iterable[str] = ()
    ) -> None:
        from l2l0ops import io

        self._args, self._inputs = args, [*inputs, args.parameters, args.start]
        self._written: list[Path] = []
        output = args.output
        io.check_writable(output, inputs=self._inputs, force=args.force)
        if output.is_dir() and any(output.iterdir()) and not args.force:  # Only slabs resume it.
            raise FileExistsError(f"cannot write {output}: it exists; pass --force to replace it")
        others = [*map(self.beside, [*extras, *([] if args.no_report else [".report.png"])])]
        for path in others:
            io.check_writable(path, inputs=self._inputs, force=args.force)
        if not args.no_report:
            methods = self.beside(".methods.txt")
            io.check_writable(methods, inputs=self._inputs, force=args.force, suffixes=(".txt",))
        self._checkpoint = output.with_name(f"{output.name}.checkpoint.npz")
        suffix = ".nc" if output.suffix.lower() in (".zarr", ".mrc", "") else output.suffix
        self._partial = self.beside(f".partial{suffix}")
        # A picture by that name is ours to replace only if its checkpoint is there too.
        self._is_resumed = self._checkpoint.exists() and not args.no_checkpoint
        io.check_writable(self._partial, inputs=self._inputs, force=args.force or self._is_resumed)
        if args.std:
            self._check_std(args.std, [output, self._partial, *others])

    def _check_std(self, path: Path, outputs: Iterable[Path]) -> None:
        from l2l0ops import io

        if any(path.resolve().is_relative_to(each.resolve()) for each in outputs):
            raise ValueError(f"--std needs a file of its own, but another output goes to {path}")
        if path.suffix.lower() not in _OF_ANY_VALUES:
            raise ValueError(f"--std must end in one of {', '.join(_OF_ANY_VALUES)}, got {path}")
        io.check_writable(path, inputs=self._inputs, force=self._args.force)

    def beside(self, ending: str) -> Path:
        output: Path = self._args.output
        return output.with_name(output.stem + ending)

    def compute(self, recipe: Callable[..., Any], shape: tuple[int, ...]) -> tuple[Any, Any]:
        """Call ``recipe`` with the shared keywords. ``shape`` is the result's, without channels."""
        from l2l0ops import Interrupted, io

        args = self._args
        io.check_writable(args.output, force=args.force, shape=shape)
        if self._is_resumed:
            print(f"Going on from {self._checkpoint}", file=sys.stderr)
        try:
            return recipe(
                parameters=given_parameters(args),
                start=io.read_image(args.start) if args.start else None,
                checkpoint=None if args.no_checkpoint else self._checkpoint,
                show=sys.stderr.isatty(),
                full_output=True,
            )
        except Interrupted as interrupt:
            io.write_image(self._partial, interrupt.image, force=True)
            advice = "" if args.no_checkpoint else "; run the same command to go on"
            raise KeyboardInterrupt(f"the image so far is in {self._partial}{advice}") from None

    def write(self, writer: Callable[..., None], path: Path, content: Any) -> None:
        try:
            writer(path, content, force=self._args.force)
        except OSError as error:
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            if not (is_full and self._yields_room(getattr(content, "nbytes", 0))):
                raise
            self._checkpoint.unlink()
            writer(path, content, force=self._args.force)
        self._written.append(path)

    def _yields_room(self, needed: int) -> bool:
        """Whether our checkpoint takes up the room of a result that would surely fit in it."""
        is_ours = not self._args.no_checkpoint and self._checkpoint.exists()
        return bool(needed and is_ours and self._checkpoint.stat().st_size > 2 * needed + 2**16)

    def finish(self, details: Any, title: str) -> None:
        """Write any errors and the report, say what was done, and clear away a stopped run."""
        from l2l0ops import io

        if self._args.std:
            self.write(io.write_image, self._args.std, details.std())
        if not self._args.no_report:
            from matplotlib.figure import Figure

            self.write(
                write_figure, self.beside(".report.png"), details.plot(Figure(), title=title)
            )
            self.write(_write_text, self.beside(".methods.txt"), details.methods)
        if not self._args.no_checkpoint:
            self._checkpoint.unlink(missing_ok=True)
        if self._is_resumed:
            self._partial.unlink(missing_ok=True)
        how = f"after {len(details.trials)} trials" if details.trials else "without a search"
        print_parameters(details.parameters, how)
        print(details.result.message)
        if details.result.reason == "niter":
            print(f"To go on, run it again with --start {self._args.output} and another output")
        print("Wrote", ", ".join(map(str, self._written)))


def given_parameters(args: argparse.Namespace) -> Any:
    """The `Parameters` that the flags fix."""
    from l2l0ops import io
    from l2l0ops.recipes.arguments import with_only
    from l2l0ops.tuning.parameters import as_parameters, overlaid

    earlier = as_parameters(io.open_image(args.parameters) if args.parameters else None)
    flags = {"noise": args.noise, "effort": args.effort, "strength": (args.strength or [None])[0]}
    given = overlaid(earlier, as_parameters(flags | dict(args.set)))
    return given if args.priors is None else with_only(given, args.priors)


def print_parameters(source: Any, how: str) -> None:
    from l2l0ops.tuning.parameters import as_parameters, as_text, given_in

    print(f"Parameters, {how}:")
    for name, value in given_in(as_parameters(source)).items():
        print(f"  {name:18}{as_text(value)}")


def _write_text(path: Path, text: str, *, force: bool) -> None:
    from l2l0ops import io
    from l2l0ops._atomic import atomic_path

    io.check_writable(path, force=force, suffixes=(".txt",))
    with atomic_path(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def write_figure(path: Path, figure: Any, *, force: bool) -> None:
    import warnings

    from l2l0ops import io
    from l2l0ops._atomic import atomic_path

    io.check_writable(path, force=force, suffixes=(".png",))
    warnings.filterwarnings("ignore", "Glyph .* missing")  # A title in another script.
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=120)
