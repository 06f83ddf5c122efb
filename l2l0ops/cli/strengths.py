"""The sheet of trial strengths: one slice for each, side by side."""

import argparse
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from l2l0ops.cli.centers import sheet
from l2l0ops.cli.running import given_parameters, write_figure


def asks_for_sheet(args: argparse.Namespace) -> bool:
    return len(args.strength or ()) > 1


def compare_strengths(
    args: argparse.Namespace, recipe: Callable[..., Any], inputs: Iterable[str | None], title: str
) -> None:
    """Search once, and solve at each strength. ``recipe`` is bound to a slice, or to a few."""
    import numpy as np

    from l2l0ops import io
    from l2l0ops._validation import positive

    if args.std:
        raise ValueError("--std needs one --strength, not a list")
    output: Path = args.output
    path = output if output.suffix.lower() == ".png" else output.with_suffix(".strengths.png")
    io.check_writable(path, inputs=inputs, force=args.force)
    parameters = given_parameters(args)
    for strength in args.strength:
        positive("--strength", strength)
    slices = []
    for strength in args.strength:
        image, details = recipe(parameters=replace(parameters, strength=strength), full_output=True)
        parameters = details.parameters
        image = image.mean("channel") if "channel" in image.dims else image
        slices.append(image.values[tuple(length // 2 for length in image.shape[:-2])])
    titles = [f"--strength {strength:g}" for strength in args.strength]
    write_figure(path, sheet(np.array(slices), titles, title), force=args.force)
    print(f"Wrote {path}. Run it again with the one strength that you choose")
