"""Scans of the size that beamlines and laboratories take, beside Algotom's FBP and RTK's FDK."""

import contextlib
import sys
import tempfile
import time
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

_PHOTONS = 5000


def slice_scan(size):
    """Photon counts, their angles and the image, of a textured head with a peak of 2."""
    grid = lo.Grid((size, size))
    texture = 1 + 0.3 * (skimage.transform.resize(skimage.data.gravel(), (size, size)) - 0.5)
    image = (shepp_logan(grid).image(grid) * texture).astype(np.float32)
    turn = angles(size * 1500 // 2048)
    beam = lo.ParallelBeam(turn, columns=size, center=size / 2 + 2.3)
    clean = lo.Projector(grid, beam, engine="fastest") @ image
    scale = 2 / clean.max()
    return _PHOTONS * np.exp(-scale * clean), turn, scale * image


def noisy(counts):
    return -np.log(np.random.default_rng(0).poisson(counts) / _PHOTONS).astype(np.float32)


def once(task):
    """One run of a task that has been compiled, and a note of its time on all cores together."""
    began = time.process_time()
    timing = timed(task, 1, warm_up=False)
    return timing, time.process_time() - began


def snr(image, truth):
    return f"{-20 * np.log10(distance(image, truth)):.1f} dB"


def algotom(sinogram, turn):
    from algotom.rec.reconstruction import fbp_reconstruction

    peer = partial(fbp_reconstruction, gpu=False, apply_log=False)
    peer(sinogram[:8, :32], 16, angles=turn[:8])
    return once(partial(peer, sinogram, sinogram.shape[1] / 2 + 2.3, angles=turn))


def _warm_up(quick):
    counts, turn, _ = slice_scan(48 if quick else 640)
    lo.reconstruct(noisy(counts), turn)


def full_slice(quick):
    size = 64 if quick else 2048
    counts, turn, truth = slice_scan(size)
    name = f"{size}², {len(turn)} views"
    if is_missing("algotom"):
        yield skipped(name, "Algotom's FBP")
        return
    sinogram = noisy(counts)
    _warm_up(quick)
    theirs, their_cpu = algotom(sinogram, turn)
    geometry = lo.Grid((size, size)), lo.ParallelBeam(turn, columns=size, center=size / 2 + 2.3)
    ours = timed(partial(lo.fbp, sinogram, *geometry, filter="hann"), 3)
    yield faster(f"FBP, {name}", "Algotom's FBP", ours, theirs, snr(ours.result, truth))
    ours, cpu = once(partial(lo.reconstruct, sinogram, turn))
    work = f"{snr(ours.result, truth)}; {cpu:.1f} / {their_cpu:.1f} core seconds"
    yield as_long(f"`reconstruct`, {name}", "Algotom's FBP", ours, theirs, work)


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


def _write_stack(path, counts, turn, rows):
    """A Data Exchange file whose rows differ only in their noise."""
    rng = np.random.default_rng(0)
    frame = (rows, counts.shape[1])
    with h5py.File(path, "w") as file:
        frames = file.create_dataset("exchange/data", (len(turn), *frame), "u2")
        for view, profile in enumerate(counts):
            frames[view] = rng.poisson(profile, frame)
        file["exchange/data_white"] = np.full((1, *frame), _PHOTONS, "u2")
        file["exchange/data_dark"] = np.zeros((1, *frame), "u2")
        file["exchange/theta"] = np.rad2deg(turn)


def full_stack(quick):
    size, rows = (48, 4) if quick else (2048, 32)
    counts, turn, truth = slice_scan(size)
    case = f"Each of {rows} slices of {size}², from file to file"
    if is_missing("algotom"):
        yield skipped(case, "Algotom's FBP")
        return
    with tempfile.TemporaryDirectory() as folder:
        scan, output = Path(folder, "scan.h5"), Path(folder, "volume.nc")
        _write_stack(scan, counts, turn, rows)
        theirs, their_cpu = algotom(noisy(counts), turn)
        with contextlib.redirect_stdout(sys.stderr):
            ours, cpu = once(partial(main, ["reconstruct", str(scan), "-o", str(output)]))
        quality = snr(lo.io.open_image(output)[rows // 2], truth)
    work = f"{quality}; {cpu / rows:.1f} / {their_cpu:.1f} core seconds"
    yield as_long(case, "Algotom's FBP", ours.per(rows), theirs, work)


def cone_scan(size, views, source=4.0):
    """Exact line integrals of the head with noise, labelled; the geometry; and the image."""
    grid = lo.Grid((size,) * 3)
    distance = source * size
    lengths = {"cell_width": 2.0, "source_origin": distance, "origin_detector": distance}
    beam = lo.ConeBeam(angles(views, 1), columns=size, rows=size, **lengths)
    head = shepp_logan(grid)
    clean = head.sinogram(beam)
    scale = 2 / clean.max()
    values = noisy(_PHOTONS * np.exp(-scale * clean))
    coords = {"angle": angles(views, 1)}
    sinogram = xr.DataArray(values, coords, ("row", "angle", "column"))
    return sinogram.assign_attrs(beam="cone", **lengths), (grid, beam), scale * head.image(grid)


def fdk(quick):
    size, views = (16, 20) if quick else (256, 360)
    case = f"FDK, {size}³, {views} views"
    if is_missing("itk"):
        yield skipped(case, "RTK")
        return
    grid = lo.Grid((size,) * 3)
    lengths = {"cell_width": 2.0, "source_origin": 4.0 * size, "origin_detector": 4.0 * size}
    beam = lo.ConeBeam(angles(views, 1), columns=size, rows=size, **lengths)
    sinogram = np.random.default_rng(0).random((size, views, size), np.float32)
    ours = timed(partial(lo.fbp, sinogram, grid, beam), 2)
    yield faster(case, "RTK", ours, _rtk(sinogram))


def _rtk(sinogram):
    import itk
    from itk import RTK

    size, views, _ = sinogram.shape
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.rad2deg(angles(views, 1)):
        geometry.AddProjection(4.0 * size, 8.0 * size, float(angle))
    projections = itk.image_from_array(np.ascontiguousarray(sinogram.swapaxes(0, 1)))
    projections.SetSpacing([2.0, 2.0, 1.0])
    projections.SetOrigin([1.0 - size, 1.0 - size, 0.0])
    volume = itk.image_from_array(np.zeros((size,) * 3, np.float32))
    volume.SetOrigin([(1 - size) / 2] * 3)
    peer = RTK.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
    peer.SetInput(0, volume)
    peer.SetInput(1, projections)
    peer.SetGeometry(geometry)
    return timed(peer.Update, 1, warm_up=False)


def full_cone(quick):
    sizes = [(16, 20)] if quick else [(128, 180), (256, 360)]
    lo.reconstruct(cone_scan(*sizes[0])[0])  # Compiles the kernels.
    for size, views in sizes:
        sinogram, geometry, truth = cone_scan(size, views)
        R = lo.Projector(*geometry)
        pair = timed(partial((R.H @ R).matvec, truth.astype(np.float32).ravel()), 3)
        ours, cpu = once(partial(lo.reconstruct, sinogram))
        work = f"{snr(ours.result.values[:, ::-1], truth)}; {cpu:.1f} core seconds"
        case = f"Cone-beam `reconstruct`, {size}³, {views} views"
        yield as_long(case, "one projector pair", ours, pair, work)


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
        _write_stack(scan, counts, turn, rows)

        def command(name, *flags):
            output = f"{folder}/{name}.zarr"
            return once(partial(main, ["reconstruct", str(scan), "-o", output, *flags]))[0]

        command("compiled", "--rows", "0:16", "--slab", "8")
        timings = [command(count, "--workers", count, "--slab", "16") for count in "21"]
    yield faster(f"Two workers: {rows} slices of {size}², from file to store", "one", *timings)
