"""`reconstruct` with no parameters on the measured scans, and on a 256³ cone-beam phantom.

Run with ``L2L0OPS_DATA=FOLDER python -m tests.benchmarks.quality_full_size``.
"""

import os
import warnings
from pathlib import Path

import numpy as np

import l2l0ops as lo
from l2l0ops.experiments import snr
from l2l0ops.tomography.phantom import shepp_logan
from l2l0ops.tomography.preprocessing.flat_field import flat_fielded
from tests.benchmarks.measure import timed
from tests.benchmarks.scans import circular_cone
from tests.recipes import real_scans as real


def from_file(path, views):
    return lo.reconstruct(lo.io.read_scan(path, views=views))


def sirt(sinogram, center, niter=200):
    """ASTRA's SIRT on the CPU, one row after another."""
    import astra

    columns = sinogram.sizes["column"]
    grid = lo.Grid((columns, columns))
    beam = lo.ParallelBeam(sinogram.angle.values, columns=columns, center=center)
    projector = astra.create_projector("linear", beam, grid)
    for row in sinogram.transpose("row", "angle", "column").values:
        astra.data2d.delete(astra.create_reconstruction("SIRT", projector, row, niter)[0])
    astra.projector.delete(projector)


def tooth(folder):
    path, views = folder / real.TOOTH, np.s_[::6]
    ours = timed(lambda: from_file(path, views), 1)
    error = real.held_out_error(ours.result, path, 6)
    yield "Tooth, every 6th view: held-out error", f"{error:.2%}"
    yield "The centre found", f"{ours.result.center:.2f}"
    with warnings.catch_warnings(action="ignore"):
        damaged = lo.reconstruct(real.with_dead_samples(path, views, 0.002))
    yield "With 0.2% of the counts set to zero", f"{real.held_out_error(damaged, path, 6):.2%}"
    sinogram = flat_fielded(lo.io.read_scan(path, views=views))
    theirs = timed(lambda: sirt(sinogram, ours.result.center), 1, warm_up=False)
    times = f"{ours.seconds / theirs.seconds:.2f} ({ours.seconds:.1f} s, {theirs.seconds:.1f} s)"
    yield "The whole run's time, over that of 200 iterations of ASTRA's SIRT", times


def htc(folder):
    path = folder / real.HTC
    error = real.held_out_error(from_file(path, np.s_[::24]), path, 24)
    yield "HTC, every 24th view: held-out error", f"{error:.3%}"
    for name, views in (("all views", np.s_[:]), ("the first 90°", np.s_[:181])):
        correlation = real.matthews_correlation(from_file(path, views), folder)
        yield f"HTC, {name}: Matthews correlation", f"{correlation:.3f}"


def cone(size=256, views=60):
    grid, beam = lo.Grid((size,) * 3), circular_cone(size, views)
    head = shepp_logan(grid)
    truth, sinogram = head.image(grid), head.sinogram(beam)
    deviation = 0.01 * float(np.sqrt(np.mean(sinogram**2)))
    sinogram += deviation * np.random.default_rng(0).standard_normal(sinogram.shape, np.float32)
    fdk = max(snr(truth, lo.fbp(sinogram, grid, beam, filter=name)) for name in ("ramp", "hann"))
    ours = timed(lambda: lo.reconstruct(sinogram, geometry=beam), 1, warm_up=False)
    name = f"Cone beam, {size}³ from {views} views with 1% noise"
    yield f"{name}: SNR", f"{snr(truth, ours.result):.1f} dB (FDK: {fdk:.1f} dB)"
    share = (ours.peak + sinogram.nbytes) / (10 * truth.nbytes + 6 * sinogram.nbytes)
    yield "Its peak memory, over 10 volumes plus 6 sinograms", f"{share:.2f}"


if __name__ == "__main__":
    folder = Path(os.environ["L2L0OPS_DATA"])
    print("| Case | Result |\n|---|---|")
    for rows in (tooth(folder), htc(folder), cone()):
        for name, result in rows:
            print(f"| {name} | {result} |", flush=True)
