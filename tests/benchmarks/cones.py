"""Cone-beam scans, beside RTK's FDK and our own projector."""

from functools import partial

import numba
import numpy as np
import xarray as xr

import l2l0ops as lo
from l2l0ops.tomography.phantom import shepp_logan
from tests.benchmarks.full_size import PHOTONS, noisy, once, snr
from tests.benchmarks.measure import is_missing, timed
from tests.benchmarks.scans import angles
from tests.benchmarks.table import as_long, faster, skipped


def ball_scan(size, views, photons=3000, seed=0):
    """As `cone_scan`, of a ball with 25 inclusions, on voxels and cells that are twice as fine."""
    rng = np.random.default_rng(seed)
    fine = 2 * size
    z, y, x = np.ix_(*[(np.arange(fine) - (fine - 1) / 2) / fine] * 3)
    ball = np.float32(z**2 + y**2 + x**2 < 0.44**2)
    for _ in range(25):
        at = rng.normal(size=3)
        at *= 0.33 * rng.uniform() ** (1 / 3) / np.linalg.norm(at)
        radius = rng.uniform(0.02, 0.08)
        is_inside = (z - at[0]) ** 2 + (y - at[1]) ** 2 + (x - at[2]) ** 2 < radius**2
        ball[is_inside] = rng.choice([0, 0.5, 1.5, 2])

    turn = angles(views, 1)
    lengths = {"source_origin": size * 500 / 128, "origin_detector": size * 250 / 128}
    beam = lo.ConeBeam(turn, columns=fine, rows=fine, cell_width=0.75, **lengths)
    clean = lo.Projector(lo.Grid(ball.shape, spacing=0.5), beam) @ ball
    clean = clean.reshape(size, 2, views, size, 2).mean(axis=(1, 4))
    scale = 2 / clean.max()
    values = -np.log(rng.poisson(photons * np.exp(-scale * clean)) / photons).astype(np.float32)
    truth = scale * ball.reshape(size, 2, size, 2, size, 2).mean(axis=(1, 3, 5))
    return _labelled(values, turn, lengths | {"cell_width": 1.5}, truth)


def cone_scan(size, views, source=4.0):
    """Exact line integrals of the head with noise, labelled; the geometry; and the image."""
    grid, turn = lo.Grid((size,) * 3), angles(views, 1)
    lengths = {"cell_width": 2.0, "source_origin": source * size, "origin_detector": source * size}
    head = shepp_logan(grid)
    clean = head.sinogram(lo.ConeBeam(turn, columns=size, rows=size, **lengths))
    scale = 2 / clean.max()
    values = noisy(PHOTONS * np.exp(-scale * clean))
    return _labelled(values, turn, lengths, scale * head.image(grid))


def _labelled(values, turn, lengths, truth):
    beam = lo.ConeBeam(turn, columns=len(values), rows=len(values), **lengths)
    attrs = {"beam": "cone", **lengths}
    sinogram = xr.DataArray(values, {"angle": turn}, ("row", "angle", "column"), attrs=attrs)
    return sinogram, (lo.Grid(truth.shape), beam), truth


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


def _warm_up(quick):
    """Compiles the kernels. Those of a dense scan need one that is large enough."""
    lo.reconstruct(ball_scan(*((16, 20) if quick else (96, 120)))[0])


def full_cone(quick):
    _warm_up(quick)
    for name, make in {"ball": ball_scan, "head": cone_scan}.items():
        for size, views in [(16, 20)] if quick else [(128, 180), (256, 360)]:
            sinogram, geometry, truth = make(size, views)
            R = lo.Projector(*geometry)
            pair = timed(partial((R.H @ R).matvec, truth.astype(np.float32).ravel()), 3)
            ours, cpu = once(partial(lo.reconstruct, sinogram))
            work = f"{snr(ours.result.values[:, ::-1], truth)}; {cpu:.1f} core seconds"
            case = f"Cone-beam `reconstruct` of the {name}, {size}³, {views} views"
            yield as_long(case, "one projector pair", ours, pair, work)


def cone_threads(quick):
    for size, views in [(16, 20)] if quick else [(128, 180), (256, 360)]:
        sinogram, _, _ = ball_scan(size, views)
        timings = []
        for threads in (1, min(2, numba.config.NUMBA_NUM_THREADS)):
            numba.set_num_threads(threads)
            _warm_up(quick)
            timings.append(once(partial(lo.reconstruct, sinogram))[0])
        yield faster(f"Two threads: the ball, {size}³", "one thread", *timings[::-1])
