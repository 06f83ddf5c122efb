"""``l2l0ops demo``: a sparse-view reconstruction that needs no file."""

import argparse
from pathlib import Path
from typing import Any

from l2l0ops.cli.running import write_figure

_SIZE, _VIEWS, _NOISE = 256, 16, 0.005


def add_parser(subparsers: Any) -> None:
    """Add the ``demo`` command."""
    parser = subparsers.add_parser(
        "demo",
        help="reconstruct a phantom from a few views, and compare three methods",
        description=f"Reconstruct a phantom from {_VIEWS} noisy views, with no parameters given.",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("l2l0ops-demo.png"),
        metavar="PNG",
        help="the picture (default: %(default)s)",
    )
    parser.add_argument("--force", action="store_true", help="replace the picture if it exists")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    import numpy as np
    from matplotlib.figure import Figure

    import l2l0ops as lo
    from l2l0ops.experiments import snr
    from l2l0ops.tomography.phantom import porous_phantom

    lo.io.check_writable(args.output, force=args.force, suffixes=(".png",))
    grid = lo.Grid((_SIZE, _SIZE))
    beam = lo.ParallelBeam(np.linspace(0, np.pi, _VIEWS, endpoint=False), columns=_SIZE)
    phantom = porous_phantom(grid)
    truth, sinogram = phantom.image(grid), phantom.sinogram(beam)  # Exact line integrals.
    deviation = _NOISE * np.sqrt(np.mean(sinogram**2))
    sinogram += np.random.default_rng(0).normal(0, deviation, sinogram.shape)

    # The convex problem is the slower to settle, and must not lose by being cut short.
    convex = {"nonconvex_weight": 0, "effort": 2}
    images = {
        "FBP": lo.fbp(sinogram, grid, beam, filter="hann"),
        "Convex": lo.reconstruct(sinogram, geometry=beam, parameters=convex),
        "l2-l0": lo.reconstruct(sinogram, geometry=beam),
    }
    scores = {name: f"{snr(truth, each):.1f} dB" for name, each in images.items()}
    print(f"A porous disc, {_SIZE} x {_SIZE}, from {_VIEWS} views with {_NOISE:.1%} noise")
    print("   " + "".join(f"{name:>10}" for name in scores))
    print("SNR" + "".join(f"{score:>10}" for score in scores.values()))

    figure = Figure((10, 2.85), layout="constrained")
    for axes, (name, each) in zip(
        figure.subplots(1, 4), {"Truth": truth, **images}.items(), strict=True
    ):
        axes.imshow(each, cmap="gray", vmin=0, vmax=1.15)
        axes.set_title(f"{name}, {scores[name]}" if name in scores else name)
        axes.set_axis_off()
    write_figure(args.output, figure, force=args.force)
    print(f"Wrote {args.output}")
