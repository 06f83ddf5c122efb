"""How well the library uses memory, its bandwidth, and a second core."""

from functools import partial

import numba
import numpy as np

import l2l0ops as lo
from l2l0ops.tomography.phantom import shepp_logan
from tests.benchmarks.measure import Timing, timed, timed_in_turns
from tests.benchmarks.pictures import camera, denoising_objective, noisy, solve
from tests.benchmarks.projections import round_trip
from tests.benchmarks.scans import Scan, circular_cone
from tests.benchmarks.table import as_large, as_long, faster, skipped

# The gradient reads x and y and writes g. The model reads x, g and the last step. The update reads
# those three, and writes x and the step.
_ARRAYS_MOVED = 3 + 3 + 5


def bandwidth(quick):
    target, source = np.ones((2, 2**16 if quick else 2**25))
    stream = partial(_add, target, source)
    for shape in [(64,) * 2, (16,) * 3] if quick else [(4096,) * 2, (256,) * 3]:
        image = noisy(camera(shape))
        for y in (image, image.astype(np.float32)):
            solver = lo.MMSubspace(denoising_objective(y))
            solver.setup(y)
            solver.run(niter=2)
            ours, adding = timed_in_turns([solver._run.iterate, stream], 15)
            speed = 3 * target.nbytes / adding.seconds
            case = f"One fused iteration, {_name(shape)}, {y.dtype}"
            moving = Timing(_ARRAYS_MOVED * y.nbytes / speed)
            work = f"{_ARRAYS_MOVED} arrays at {speed / 1e9:.0f} GB/s"
            yield as_long(case, "moving its bytes", ours, moving, work)


def threads(quick):
    if numba.config.NUMBA_NUM_THREADS < 2:
        yield skipped("Two threads", "one thread", "Numba has one thread")
        return
    scale = 16 if quick else 1
    large = [_denoising(2048 // scale, 50), _tomography(512 // scale, 360), _cone(128 // scale)]
    small = [_denoising(size, 200) for size in (32, 128, 256)] + [_tomography(64, 30)]
    for tasks, runs in ((large, 7), (small, 41)):
        for name, task in tasks:
            sides = timed_in_turns(
                [partial(_on_threads, n, task) for n in (2, 1)], 1 if quick else runs
            )
            yield faster(f"Two threads: {name}", "one thread", *sides)


def scaling(quick):
    views, niter, sizes = 60, 5, (15, 32) if quick else (118, 256)
    solves, peaks = [], []
    for size in sizes:
        grid, beam = lo.Grid((size,) * 3), circular_cone(size, views)
        sinogram = lo.Projector(grid, beam) @ shepp_logan(grid).image(grid)
        built = timed(partial(_scan_objective, grid, beam, sinogram), 1, warm_up=False)
        task = partial(solve, built.result, niter=niter, preconditioner="auto")
        solves.append(timed(task, 3))
        peaks.append(sinogram.nbytes + built.peak + solves[-1].peak)

    case, tenth = f"Cone-beam solve, {sizes[1]}³, {views} views", f"{sizes[0]}³"
    small, large = (each.per(size**3) for each, size in zip(solves, sizes, strict=True))
    yield as_long(f"{case}: time per voxel", tenth, large, small, f"{niter} steps")
    small, large = (peak / size**3 for peak, size in zip(peaks, sizes, strict=True))
    yield as_large(f"{case}: memory per voxel", tenth, large, small, unit="B")
    allowed = 10 * 4 * sizes[1] ** 3 + 6 * sinogram.nbytes
    yield as_large(f"{case}: memory", "10 volumes + 6 sinograms", peaks[1], allowed)
    yield _prediction("that solve", built.result, solves[1], preconditioner="auto")

    F = denoising_objective(noisy(camera((64, 64) if quick else (4096, 4096))))
    yield _prediction(f"denoising {_name(F.dims)}", F, timed(partial(solve, F, niter=niter), 1))


def _prediction(name, F, timing, **settings):
    predicted, peak = lo.MMSubspace(F, **settings).memory_usage(), timing.peak
    case = f"`memory_usage()` for {name}"
    return as_large(case, "measured peak", predicted, max(peak, 1))


def _scan_objective(grid, beam, sinogram):
    R, delta = lo.Projector(grid, beam), 0.01
    G = lo.Differences(R.dims, dtype="float32")
    data = lo.Term(R, lo.LeastSquares(), y=sinogram)
    return data + lo.Term(G, lo.Hyperbolic(delta), weight=10 * delta, group_axis=0)


def _denoising(size, niter):
    F = denoising_objective(noisy(camera((size, size))))
    return f"denoising {size}²", partial(solve, F, niter=niter)


def _tomography(size, views):
    scan = Scan.parallel(size, views)
    F = _scan_objective(scan.vol_geom, scan.proj_geom, scan.sinogram)
    return f"tomography {scan}", partial(solve, F, niter=20, preconditioner="auto")


def _cone(size):
    R = lo.Projector(lo.Grid((size,) * 3), circular_cone(size, 90))
    return f"cone-beam pair {size}³", partial(round_trip, R, np.ones(R.dims, np.float32))


def _on_threads(count, task):
    numba.set_num_threads(count)
    return task()


def _name(shape):
    return f"{shape[0]}{'²³'[len(shape) - 2]}"


@numba.njit(parallel=True)
def _add(target, source):
    for index in numba.prange(len(target)):
        target[index] += source[index]
