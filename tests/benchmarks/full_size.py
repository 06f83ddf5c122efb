"""Parallel-beam scans of the size that beamlines take, beside gridrec."""

import contextlib
import os
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numba
import numpy as np
import skimage.data
import skimage.transform
import xarray as xr

import l2l0ops as lo
from l2l0ops.cli import main
from l2l0ops.tomography.phantom import shepp_logan
from tests.benchmarks.measure import is_missing, timed
from tests.benchmarks.scans import angles, distance
from tests.benchmarks.table import as_large, as_long, faster, skipped

PHOTONS = 5000
_OFF_CENTER = 2.3
_GRIDREC = "midas-tomo's gridrec"


def stack_scan(size, rows):
    """Photon counts, their angles, and the slices of a textured head with a peak of 2."""
    grid = lo.Grid((size, size))
    texture = 1 + 0.3 * (skimage.transform.resize(skimage.data.gravel(), (size, size)) - 0.5)
    head = shepp_logan(grid).image(grid)
    slices = np.float32([head * np.roll(texture, 2 * row, axis=1) for row in range(rows)])
    turn = angles(size * 1500 // 2048)
    R = lo.Projector(grid, _beam(size, turn), engine="fastest")
    clean = np.stack([R @ image for image in slices])
    scale = 2 / clean.max()
    return PHOTONS * np.exp(-scale * clean), turn, scale * slices


def slice_scan(size):
    counts, turn, slices = stack_scan(size, 1)
    return counts[0], turn, slices[0]


def _beam(size, turn, rows=None):
    return lo.ParallelBeam(turn, columns=size, rows=rows, center=size / 2 + _OFF_CENTER)


def noisy(counts):
    return -np.log(np.random.default_rng(0).poisson(counts) / PHOTONS).astype(np.float32)


def once(task):
    """One run of a task that has been compiled, and a note of its time on all cores together."""
    began = sum(os.times()[:4])  # With any child processes.
    timing = timed(task, 1, warm_up=False)
    return timing, sum(os.times()[:4]) - began


def snr(image, truth):
    return f"{-20 * np.log10(distance(image, truth)):.1f} dB"


def gridrec(sinograms, turn):
    """midas-tomo's, padded as beamlines run it. It goes through files, and prints from C."""
    from midas_tomo import run_tomo_from_sinos

    options = {"shifts": -_OFF_CENTER, "extra_pad": True, "n_cpus": numba.get_num_threads()}
    table = os.dup(1)
    os.dup2(2, 1)
    try:
        with tempfile.TemporaryDirectory() as folder:
            timing, cpu = once(
                partial(run_tomo_from_sinos, sinograms, folder, np.rad2deg(turn), **options)
            )
    finally:
        os.dup2(table, 1)
        os.close(table)
    return replace(timing, result=None), cpu


def _warm_up(quick, rows=1):
    counts, turn, _ = stack_scan(48 if quick else 640, rows)
    sinogram = xr.DataArray(noisy(counts), {"angle": turn}, ("row", "angle", "column"))
    lo.reconstruct(sinogram)


def full_slice(quick):
    size = 64 if quick else 2048
    counts, turn, truth = slice_scan(size)
    sinogram = noisy(counts)
    _warm_up(quick)
    plain = timed(partial(lo.fbp, sinogram, lo.Grid((size, size)), _beam(size, turn)), 3)
    ours, cpu = once(partial(lo.reconstruct, sinogram, turn))
    work = f"{snr(ours.result, truth)}; {cpu:.1f} core seconds"
    yield as_long(f"`reconstruct`, {size}², {len(turn)} views", "our FBP", ours, plain, work)


def wide_slice(quick):
    _warm_up(quick)
    runs = []
    for size in (48, 96) if quick else (2048, 4096):
        counts, turn, _ = slice_scan(size)
        runs.append(once(partial(lo.reconstruct, noisy(counts), turn)))
    (small, small_cpu), (large, cpu) = runs
    case = f"`reconstruct`, {size}², {len(turn)} views"
    work = f"{cpu:.1f} / {small_cpu:.1f} core seconds"
    yield as_long(case, f"{size // 2}²", large, small, work)
    yield as_large(f"{case}: memory", f"{size // 2}²", large.peak, small.peak)


def _write_stack(path, counts, turn):
    """A Data Exchange file of (row, view, column) ``counts``, with their noise."""
    rows, _, columns = counts.shape
    with h5py.File(path, "w") as file:
        frames = np.random.default_rng(0).poisson(counts.swapaxes(0, 1))
        file["exchange/data"] = frames.astype("u2")
        file["exchange/data_white"] = np.full((1, rows, columns), PHOTONS, "u2")
        file["exchange/data_dark"] = np.zeros((1, rows, columns), "u2")
        file["exchange/theta"] = np.rad2deg(turn)


def full_stack(quick):
    size, rows = (48, 4) if quick else (2048, 16)
    counts, turn, truth = stack_scan(size, rows)
    _warm_up(quick, rows=4)
    geometry = lo.Grid(truth.shape), _beam(size, turn, rows)
    sinograms = noisy(counts)
    lo.fbp(sinograms[0], lo.Grid((size, size)), _beam(size, turn))  # Compiles the kernels.
    plain, plain_cpu = once(partial(lo.fbp, sinograms, *geometry, filter="hann"))
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        scan, output = Path(folder, "scan.h5"), Path(folder, "volume.nc")
        _write_stack(scan, counts, turn)
        ours, cpu = once(partial(main, ["reconstruct", str(scan), "-o", str(output)]))
        quality = snr(lo.io.read_image(output), truth)

    def work(own, other):
        return f"{own / rows:.2f} / {other / rows:.2f} core seconds"

    each = f"each of {rows} slices of {size}²"
    case = f"`reconstruct` from file to file, {each}"
    note = f"{quality}; {work(cpu, plain_cpu)}"
    yield as_long(case, "our FBP", ours.per(rows), plain.per(rows), note)
    if is_missing("midas_tomo"):
        yield skipped(case, _GRIDREC)
        return
    theirs, their_cpu = gridrec(sinograms, turn)
    yield as_long(case, _GRIDREC, ours.per(rows), theirs.per(rows), work(cpu, their_cpu))
    note = work(plain_cpu, their_cpu)
    yield faster(f"FBP, {each}", _GRIDREC, plain.per(rows), theirs.per(rows), note)


def slice_threads(quick):
    size = 48 if quick else 2048
    counts, turn, _ = slice_scan(size)
    sinogram = noisy(counts)
    timings = []
    for threads in (1, min(2, numba.config.NUMBA_NUM_THREADS)):
        numba.set_num_threads(threads)
        _warm_up(quick)
        timings.append(once(partial(lo.reconstruct, sinogram, turn))[0])
    yield faster(f"Two threads: `reconstruct`, {size}²", "one thread", *timings[::-1])


def slab_workers(quick):
    size, rows = (48, 32) if quick else (640, 128)
    counts, turn, _ = slice_scan(size)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        scan = Path(folder, "scan.h5")
        _write_stack(scan, np.broadcast_to(counts, (rows, *counts.shape)), turn)

        def command(name, *flags):
            output = f"{folder}/{name}.zarr"
            return once(partial(main, ["reconstruct", str(scan), "-o", output, *flags]))[0]

        command("compiled", "--rows", "0:16", "--slab", "8")
        timings = [command(count, "--workers", count, "--slab", "16") for count in "21"]
    yield faster(f"Two workers: {rows} slices of {size}², from file to store", "one", *timings)
