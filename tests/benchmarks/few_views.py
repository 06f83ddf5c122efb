"""Few views of real scans, against tuned TV: ``python -m tests.benchmarks.few_views [NAME ...]``.

The reference is the ramp FBP of the views not used, within 0.43 N of the axis. The rival is least
squares with isotropic total variation, at its best weight against that reference.
"""

import os
import sys
from pathlib import Path

import numpy as np

import l2l0ops as lo
from l2l0ops.operators.differences import Differences
from l2l0ops.tomography.geometry import default_grid, read_grid, select_views
from l2l0ops.tomography.preprocessing.flat_field import flat_fielded
from l2l0ops.tomography.preprocessing.reading import read_measurement

# The file, how to read it, and the views that are used.
SCANS = {
    "tooth": ("tooth.h5", {"rows": slice(1), "center": 295.8}, np.s_[::7]),
    "wood": ("psi/woodsino_0200.tif", {"angles": "0..360", "center": 252.49}, np.s_[:313:13]),
    "rod": (
        "savu_24737",
        {"angles": "0..180", "rows": slice(104, 105), "center": 85.8},
        np.s_[:90:4],
    ),
} | {
    disc: (f"htc2022_{disc}_full.mat", {"center": 279.5}, np.s_[:720:29])
    for disc in ("ta", "tb", "tc", "td")
}


def gain(name):
    """The recipe's gain over the rival, in dB."""
    file, options, views = SCANS[name]
    sinogram = flat_fielded(lo.io.read_scan(Path(os.environ["L2L0OPS_DATA"], file), **options))
    if name == "rod":  # Its flat is too bright, which the reference must not show.
        sinogram.values -= np.median(sinogram.values[..., np.r_[:10, -10:0]])
    scan = read_measurement(sinogram)
    values = scan.values[0, 0]
    grid = default_grid(scan.proj_geom)
    used = np.zeros(len(values), bool)
    used[views] = True
    reference = lo.fbp(values[~used], grid, select_views(scan.proj_geom, ~used))
    size = len(reference)
    field = np.hypot(*np.indices(reference.shape) - (size - 1) / 2) < 0.43 * size

    def error(image):
        return np.mean((np.asarray(image) - reference)[field] ** 2)

    beam = select_views(scan.proj_geom, used)
    fit = lo.Term(lo.Projector(grid, beam), lo.LeastSquares(), y=values[used])
    gradient = Differences(reference.shape, dtype="float32")
    corner = 0.004 * np.quantile(reference, 0.99)
    x = lo.fbp(values[used], grid, beam, filter="hann").clip(0)
    least = np.inf
    for slope in 3.2 * read_grid(grid).step[-1] / 2 ** np.arange(10):
        variation = lo.Term(gradient, lo.Hyperbolic(corner), weight=slope * corner, group_axis=0)
        x = lo.MMSubspace(fit + variation, preconditioner="auto").solve(x, niter=100, tol=0).x
        if error(x) > least:
            break
        least = error(x)
    return 10 * np.log10(least / error(lo.reconstruct(sinogram.isel(angle=views))))


if __name__ == "__main__":
    for name in sys.argv[1:] or SCANS:
        print(f"{name} {gain(name):+.2f} dB", flush=True)
