"""Forward plus adjoint, beside ASTRA's CPU kernels and mbirjax."""

from functools import partial

import numpy as np

import l2l0ops as lo
from l2l0ops.tomography.phantom import shepp_logan
from tests.benchmarks.measure import is_missing, stopwatch, timed
from tests.benchmarks.scans import AstraProjector, angles, circular_cone, columns_across, distance
from tests.benchmarks.table import faster, skipped
from tests.tomography.scans import moved


def projectors(quick):
    size, views = (32, 20) if quick else (512, 360)
    columns, name = columns_across(size), f"{size}², {views} views"
    parallel = lo.ParallelBeam(angles(views), columns=columns)
    yield _beside_astra(f"Parallel-beam pair, {name}", size, parallel)
    distances = {"source_origin": 2 * size, "origin_detector": size}
    fan = lo.FanBeam(angles(views, 1), columns=columns, cell_width=1.5, **distances)
    yield _beside_astra(f"Fan-beam pair, {name}", size, fan)

    size, views, slices = size // 2, views // 2, 32
    beam = partial(lo.ParallelBeam, angles(views), columns=columns_across(size))
    case = f"Pair for {slices} slices of {size}², {views} views"
    yield _beside_astra(case, size, beam(), stack=beam(rows=slices))


def cone(quick):
    size, views = (16, 10) if quick else (128, 90)
    case = f"Cone-beam pair, {size}³, {views} views"
    if is_missing("mbirjax"):
        yield skipped(case, "mbirjax")
        return
    grid, beam = lo.Grid((size,) * 3), circular_cone(size, views)
    volume = shepp_logan(grid).image(grid)
    upright, rolled = (_ours(grid, each, volume) for each in (beam, moved(beam, roll=0.1)))
    theirs = _mbirjax(volume, views)
    yield faster(case, "mbirjax", upright, theirs)
    yield faster("The same with our detector rolled by 0.1 rad", "mbirjax", rolled, theirs)


def round_trip(R, image):
    sinogram = R.matvec(image.ravel())
    return sinogram, R.rmatvec(sinogram)


def _ours(grid, beam, image):
    seconds, R = stopwatch(lambda: lo.Projector(grid, beam))
    return timed(partial(round_trip, R, image)).after(seconds)


def _beside_astra(case, size, beam, stack=None):
    """ASTRA does a stack slice by slice."""
    if is_missing("astra"):
        return skipped(case, "ASTRA")
    plane, slices = lo.Grid((size, size)), stack["DetectorRowCount"] if stack else 1
    image, peer = shepp_logan(plane).image(plane), AstraProjector(plane, beam)
    theirs = timed(lambda: [round_trip(peer, image) for _ in range(slices)], 5, warm_up=False)
    if stack:
        ours = _ours(lo.Grid((slices, size, size)), stack, np.stack([image[::-1]] * slices))
    else:
        ours = _ours(plane, beam, image)
    difference = distance(ours.result[0], [sinogram for sinogram, _ in theirs.result])
    return faster(case, "ASTRA", ours, theirs, f"sinograms differ by {difference:.0e}")


def _mbirjax(volume, views):
    import mbirjax  # Before JAX, so that it can make a device of each core.

    # isort: split
    import jax

    size = len(volume)
    distances = {"source_detector_dist": 8 * size, "source_iso_dist": 4 * size}
    model = mbirjax.ConeBeamModel((views, size, size), angles(views, 1), **distances)
    model.set_params(recon_shape=volume.shape, verbose=0)
    volume = jax.numpy.asarray(volume)
    return timed(
        lambda: jax.block_until_ready(model.back_project(model.forward_project(volume))), 3
    )
