import numpy as np
import pytest
from numpy.testing import assert_allclose
from pylops.utils import dottest
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.experiments import snr
from l2l0ops.tomography.iterative.resolution import BlurredViews, blurred
from l2l0ops.tomography.phantom import shepp_logan
from tests.benchmarks.cones import ball_scan
from tests.benchmarks.quality_scans import simulated
from tests.recipes.faulty_scans import exact_scan, half_turn, noisy, percent


@pytest.mark.parametrize("variance", [0.1, 0.3, 4.0])
def test_the_blur_has_its_variance_and_an_adjoint(variance):
    kernel = blurred(np.eye(41)[20], variance)
    assert_allclose(kernel @ (np.arange(41) - 20) ** 2, variance)
    beam = lo.ParallelBeam(half_turn(5), columns=12)
    assert dottest(BlurredViews(lo.Projector(lo.Grid((12, 12)), beam, dtype="float64"), variance))


def test_a_soft_scan_gives_an_image_that_is_just_as_soft():
    sinogram, truth = exact_scan(128, 16)
    soft = noisy(ndimage.gaussian_filter1d(sinogram, 1.5), 0.003)
    seen = ndimage.gaussian_filter(truth, 1.5)
    image, details = lo.reconstruct(soft, half_turn(16), full_output=True)
    unmodelled = lo.reconstruct(soft, half_turn(16), parameters={"resolution": 0})
    assert 0.8 < details.parameters.resolution < 1.7  # Soft edges in the object do the rest.
    assert percent(image, seen) < 0.7 * percent(unmodelled, seen)


def test_a_sharp_scan_stays_sharp():
    sinogram, truth = exact_scan()
    image, details = lo.reconstruct(noisy(sinogram), half_turn(60), full_output=True)
    assert (details.parameters.resolution or 0) < 0.35
    assert snr(truth, image) >= snr(truth, details.result.x)


def test_a_thin_skull_is_not_softened_for_a_chance_gain():
    truth, sinogram, beam = simulated("head", 0, 45, 0.03)
    convex = lo.reconstruct(sinogram, geometry=beam, parameters={"nonconvex_weight": 0})
    assert snr(truth, lo.reconstruct(sinogram, geometry=beam)) > snr(truth, convex) - 0.2


@pytest.mark.parametrize("is_exact", [True, False], ids=["sharper than voxels", "made of voxels"])
def test_ringing_at_a_thin_wall_is_cancelled_only_where_there_is_some(is_exact):
    grid = lo.Grid((24, 40, 40))
    lengths = {"cell_width": 2.0, "source_origin": 160.0, "origin_detector": 160.0}
    beam = lo.ConeBeam(2 * half_turn(60), columns=40, rows=24, **lengths)
    head = shepp_logan(grid)
    truth = head.image(grid)
    sinogram = noisy(head.sinogram(beam) if is_exact else lo.Projector(grid, beam) @ truth, 0.05)
    convex = {"nonconvex_weight": 0, "hessian_weight": 0}
    image, raw = (
        lo.reconstruct(sinogram, geometry=beam, grid=grid, parameters=convex | blur)
        for blur in ({}, {"resolution": 0})
    )
    assert snr(truth, image) > snr(truth, lo.fbp(sinogram, grid, beam))
    assert snr(truth, image) >= snr(truth, raw) + 2 * is_exact


def test_the_blur_of_a_noisy_cone_does_no_harm():
    sinogram, _, truth = ball_scan(64, 100, photons=1000)
    image, details = lo.reconstruct(sinogram, full_output=True)
    seen, raw = (snr(truth[:, ::-1], each) for each in (image.values, details.result.x))
    assert seen > raw - 0.1 > 25
