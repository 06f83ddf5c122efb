"""Running a command's recipe in slabs."""

import argparse
import math
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from l2l0ops.cli.cluster import cluster
from l2l0ops.cli.running import given_parameters, print_parameters


class SlabRun:
    """One command's files, which are checked before any work is done, and its slabs."""

    def __init__(
        self, args: argparse.Namespace, inputs: Iterable[str | None], preview: Path | None = None
    ) -> None:
        from l2l0ops import io
        from l2l0ops._validation import import_extra
        from l2l0ops.io._store import store_attrs

        import_extra("dask.array", extra="distributed", purpose="Working in slabs")
        self._args, self._preview, inputs = args, preview, [*inputs, args.parameters]
        io.check_writable(args.output, inputs=inputs, force=args.force)
        # The run that completed a store also drew the picture beside it.
        self._redraw = args.force or bool(store_attrs(args.output).get("complete"))
        if preview is not None:
            io.check_writable(preview, inputs=inputs, force=self._redraw)
        self._parameters = given_parameters(args)

    def thickness(self, slice_size: int) -> int:
        from l2l0ops.recipes.slabs.layout import usual_thickness

        return int(self._args.slab or usual_thickness(slice_size))

    def solve(
        self,
        recipe: Callable[..., Any],
        layout: Any,
        shape: tuple[int, ...],
        nbytes: float,
        *,
        slab_bytes: float | None = None,
    ) -> None:
        """Write what ``recipe`` gives.

        ``shape`` is the result's, and ``nbytes`` what a solve of the whole would take. A slab
        takes its share of that, unless ``slab_bytes`` is given.
        """
        from l2l0ops import io
        from l2l0ops._memory import require_memory

        args = self._args
        is_store = args.output.suffix.lower() == ".zarr"
        is_streamed = is_store or not args.output.suffix
        if not is_store:
            io.check_writable(args.output, force=args.force, shape=shape)
        if not is_streamed:
            what = f"Gathering an image of shape {shape} for {args.output}"
            require_memory(8 * math.prod(shape), what=what, advice="write .zarr instead")
        options: Any = {"parameters": self._parameters, "show": sys.stderr.isatty()}
        try:
            with cluster(args, slabs=len(layout), slab_bytes=slab_bytes or layout.share(nbytes)):
                image = recipe(**options)
                print_parameters(image, "for all slabs")
                image = image if is_streamed else image.compute()
                io.write_image(args.output, image, force=args.force)
        except KeyboardInterrupt:
            if is_store and args.output.exists():
                raise KeyboardInterrupt(
                    "finished slabs are kept; run the same command to go on"
                ) from None
            raise
        if self._preview is not None:
            shown = io.open_image(args.output) if is_streamed else image
            io.write_preview(self._preview, shown, force=self._redraw)
        print("Wrote", ", ".join(str(path) for path in (args.output, self._preview) if path))


def say_in_memory(obstacle: str) -> None:
    print(f"Solving in memory, not in slabs, since {obstacle}", file=sys.stderr)
