"""Running a command's recipe in slabs."""

import argparse
import contextlib
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from l2l0ops.cli.cluster import cluster
from l2l0ops.cli.running import given_parameters, print_parameters, write_figure


class SlabRun:
    """One command's files, which are checked before any work is done, and its slabs."""

    def __init__(
        self, args: argparse.Namespace, inputs: Iterable[str | None], preview: Path | None = None
    ) -> None:
        from l2l0ops import io
        from l2l0ops._validation import import_extra
        from l2l0ops.io._store import store_attrs

        if args.start:
            raise ValueError(
                "--start goes on in memory, not in slabs; for a better volume, give "
                f"--parameters {args.start} with a higher --effort"
            )
        if args.std:
            raise ValueError(
                "--std works in memory, not in slabs; take a part that fits, with an output other "
                "than .zarr and without --slab, --workers, --worker-memory or --scheduler"
            )
        import_extra("dask.array", extra="distributed", purpose="Working in slabs")
        self._args, self._preview, inputs = args, preview, [*inputs, args.parameters]
        io.check_writable(args.output, inputs=inputs, force=args.force)
        # The run that completed a store also drew the picture beside it.
        self._redraw = args.force or bool(store_attrs(args.output).get("complete"))
        self._report = None if args.no_report else args.output.with_suffix(".report.png")
        for picture in filter(None, (preview, self._report)):
            io.check_writable(picture, inputs=inputs, force=self._redraw)
        self._parameters = given_parameters(args)

    def thickness(self, slice_size: int) -> int:
        from l2l0ops.slabs.layout import usual_thickness

        return int(self._args.slab or usual_thickness(slice_size))

    def solve(self, recipe: Callable[..., Any], shape: tuple[int, ...]) -> None:
        """Write what ``recipe`` gives, which has this ``shape`` without its channels."""
        from l2l0ops import io
        from l2l0ops._scheduler import solved_here

        args = self._args
        if args.output.suffix.lower() != ".zarr":
            io.check_writable(args.output, force=args.force, shape=shape)
        require_room_to_gather(args, shape)
        with keeping_slabs(args), workers_on_demand(args):
            image = recipe(parameters=self._parameters, show=sys.stderr.isatty())
            print_parameters(image, "for all slabs")
            if not is_streamed(args.output):
                image = image.copy(data=solved_here(image.data).compute())
            io.write_image(args.output, image, force=args.force)
        self._draw(image)

    def _draw(self, image: Any) -> None:
        from l2l0ops import io
        from l2l0ops.slabs.report import slab_report

        output = self._args.output
        if is_streamed(output):  # The recipe's result is still lazy, and would be solved again.
            written = io.open_image(output)  # A store that was continued has its own choices.
            image = written.assign_attrs(image.attrs | written.attrs)
        if self._preview is not None:
            io.write_preview(self._preview, image, force=self._redraw)
        if self._report is not None:
            write_figure(self._report, slab_report(image, output.name), force=self._redraw)
        print(
            "Wrote", ", ".join(str(path) for path in (output, self._preview, self._report) if path)
        )


@contextlib.contextmanager
def workers_on_demand(args: argparse.Namespace) -> Iterator[None]:
    """Start or join the cluster once the size of a slab is known, which says how many fit."""
    from l2l0ops._scheduler import ON_SLABS

    with contextlib.ExitStack() as stack:

        def start(slabs: int, slab_bytes: float) -> None:
            ON_SLABS.set(None)
            stack.enter_context(cluster(args, slabs=slabs, slab_bytes=slab_bytes))

        stack.callback(ON_SLABS.reset, ON_SLABS.set(start))
        yield


def is_streamed(output: Path) -> bool:
    """Whether the output is written a slab at a time: a store, or a folder of slices."""
    return output.suffix.lower() in (".zarr", "")


def require_room_to_gather(args: argparse.Namespace, shape: tuple[int, ...]) -> None:
    from l2l0ops._memory import require_memory

    if not is_streamed(args.output):
        what = f"Gathering an image of shape {shape} for {args.output}"
        require_memory(8 * math.prod(shape), what=what, advice="write .zarr instead")


@contextlib.contextmanager
def keeping_slabs(args: argparse.Namespace) -> Iterator[None]:
    """On Ctrl-C, say that a store can be continued."""
    try:
        yield
    except KeyboardInterrupt:
        if args.output.suffix.lower() == ".zarr" and args.output.exists():
            raise KeyboardInterrupt(
                "finished slabs and any checkpoint are kept; run the same command to go on"
            ) from None
        raise


def say_in_memory(obstacle: str) -> None:
    print(f"Solving in memory, not in slabs, since {obstacle}", file=sys.stderr)
