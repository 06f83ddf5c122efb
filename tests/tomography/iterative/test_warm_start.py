"""Large scans with many views: the warm start, the early stop and the search on a patch."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.fft

import l2l0ops as lo
from l2l0ops.tomography.analytic.regularising import Admm, Surrogate, regularised
from l2l0ops.tomography.analytic.weights import is_complete
from l2l0ops.tomography.geometry import read_views
from l2l0ops.tomography.iterative.problem import reconstruction_problem
from l2l0ops.tomography.iterative.warm_start import warm_start
from l2l0ops.tomography.phantom import shepp_logan
from l2l0ops.tomography.preprocessing.reading import read_measurement
from tests.tomography.scans import error, moved, turn

FAR = {"source_origin": 900, "origin_detector": 450}


def simulated(proj_geom, vol_geom, noise=0.02):
    """Exact line integrals with a peak of 2, and the image that has them."""
    head = shepp_logan(vol_geom)
    clean = head.sinogram(proj_geom)
    scale = 2 / clean.max()
    sinogram = scale * clean + np.random.default_rng(0).normal(0, noise, clean.shape)
    return sinogram.astype(np.float32), scale * head.image(vol_geom)


def posed(sinogram, proj_geom, vol_geom, weights=None):
    scan = read_measurement(sinogram, None, None, proj_geom, weights, None)
    problem = reconstruction_problem(scan, vol_geom, lo.Parameters())
    return problem, problem.guess


@pytest.mark.parametrize(
    ("proj_geom", "vol_geom", "weight"),
    [
        (lo.ParallelBeam(turn(260, 180), columns=384), lo.Grid((371, 371)), None),
        (
            lo.FanBeam(turn(400), columns=420, cell_width=3, **FAR),
            lo.Grid((384,) * 2, spacing=2),
            9,
        ),
        (lo.ParallelBeam(turn(90, 180), columns=96, rows=20), lo.Grid((20, 96, 96)), None),
    ],
    ids=["parallel", "weighted fan", "stack"],
)
def test_the_warm_start_is_near_the_solution(proj_geom, vol_geom, weight):
    sinogram, _ = simulated(proj_geom, vol_geom)
    problem, guess = posed(sinogram, proj_geom, vol_geom, weight)
    assert problem.is_dense
    start = warm_start(problem.tomogram, guess, problem.scales.contrast)
    solution = problem.model.solver(guess).solve(start, niter=40, tol=0).x
    assert error(start, solution) < 0.4 * error(problem.start(), solution)


def test_the_strips_of_the_warm_start_leave_no_trace(rng):
    """Rows go in strips and columns in vectors, but the problem treats the two alike."""
    volume = (rng.uniform(size=(3, 40, 50)) > 0.8) + rng.normal(0, 0.3, (3, 40, 50))
    problem = Surrogate(slope=0.5, sparsity=0.1, contrast=1, cutoff=0.5, thickness=1.5)
    turned = regularised(volume.swapaxes(1, 2), problem).swapaxes(1, 2)
    assert error(turned, regularised(volume, problem)) < 1e-5


@pytest.mark.parametrize("slices", [1, 2, 9])
def test_elimination_along_z_solves_what_the_transform_does(slices, rng):
    admm = Admm.of((slices, 6, 20), Surrogate(0.5, 0.1, contrast=1, cutoff=0.5, thickness=0.7))
    symbols = admm.symbols()
    side, data = rng.normal(size=(2, *admm.shape)).astype(np.float32)
    spectrum = scipy.fft.dct(side, axis=0)
    symbols.divide(spectrum, scipy.fft.dct(data, axis=0), 3.0)
    symbols.eliminate(0.7, side, data, 3.0)
    assert error(side, scipy.fft.idct(spectrum, axis=0)) < 1e-5


def test_noise_in_the_air_is_no_truncation():
    geometry = lo.ParallelBeam(turn(200, 180), columns=64, rows=4), lo.Grid((4, 64, 64))
    sinogram, _ = simulated(*geometry, noise=0.03)
    assert sinogram[..., [0, -1]].max() > 0.03 * sinogram.max()
    assert not posed(sinogram, *geometry)[0].model.is_truncated
    sinogram[1, 50:80, 0] += 0.15
    assert posed(sinogram, *geometry)[0].model.is_truncated


@pytest.mark.parametrize("source", [100, 300])
def test_the_search_sees_a_cones_slices_as_strongly_as_the_whole(source):
    """The cost of a uniform error in the data, for each slice that the penalty acts on."""
    lengths = {"cell_width": 2, "source_origin": source, "origin_detector": source}
    geometry = lo.ConeBeam(turn(40), columns=48, rows=48, **lengths), lo.Grid((48,) * 3)
    problem, guess = posed(simulated(*geometry)[0], *geometry)

    def cost(tomogram):
        model = replace(tomogram.model(), weights=None)
        term = replace(model, y=np.ones_like(model.y)).data_term(guess.noise, np.inf)
        return lo.Objective([term]).value(np.zeros(model.Op.dims, "f4")) / model.Op.dims[0]

    part = problem.tomogram.few_rows()
    assert len(part.scan.values[0]) < part.shape[0] < 12
    assert cost(part) == pytest.approx(cost(problem.tomogram), rel=1e-3)


@pytest.mark.parametrize(("masked", "error"), [(np.s_[:0], 0.03), (np.s_[::2], 0.2)])
def test_a_few_views_give_the_gain_of_a_cone(masked, error, monkeypatch):
    geometry = lo.ConeBeam(turn(90), columns=40, rows=40, **FAR), lo.Grid((24,) * 3)
    sinogram, _ = simulated(*geometry)
    weights = np.ones_like(sinogram)
    weights[:, masked] = 0
    whole = posed(sinogram, *geometry, weights)[0].scales.unit
    monkeypatch.setattr("l2l0ops.tomography.iterative.tomogram._SAMPLES", 2**14)
    assert 0 < abs(posed(sinogram, *geometry, weights)[0].scales.unit / whole - 1) < error


def test_a_few_slices_give_the_gain_of_a_stack(monkeypatch):
    geometry = lo.ParallelBeam(turn(30, 180), columns=64, rows=12), lo.Grid((12, 64, 64))
    sinogram, _ = simulated(*geometry)
    weights = np.broadcast_to(np.arange(1.0, 13)[:, None, None] ** 2, sinogram.shape)
    whole = posed(sinogram, *geometry, weights)[0].model.gain
    monkeypatch.setattr("l2l0ops.tomography.iterative.model._PROBED_PIXELS", 3 * 64**2)
    assert 0 < abs(posed(sinogram, *geometry, weights)[0].model.gain / whole - 1) < 0.05


def test_stopping_early_costs_no_quality():
    angles = turn(360, 180)
    sinogram, truth = simulated(lo.ParallelBeam(angles, columns=512), lo.Grid((512, 512)))
    image, details = lo.reconstruct(sinogram, angles, full_output=True)
    assert details.result.reason == "settled"
    assert details.result.converged
    assert details.result.niter <= 12
    assert (np.diff(details.result.cost) <= 0).all()
    solver = lo.MMSubspace(details.objective, preconditioner="auto")
    converged = solver.solve(details.result.x, niter=60, tol=0).x
    assert error(details.result.x, truth) < 10 ** (0.2 / 20) * error(converged, truth)
    plain = lo.fbp(
        sinogram, lo.Grid((512, 512)), lo.ParallelBeam(angles, columns=512), filter="hann"
    )
    assert error(image, truth) < 0.6 * error(plain, truth)


@pytest.mark.parametrize("size", [512, 1024])
def test_the_search_sees_a_patch_as_strongly_as_the_whole(size):
    geometry = lo.ParallelBeam(turn(size * 3 // 4, 180), columns=size), lo.Grid((size, size))
    sinogram, _ = simulated(*geometry)
    sinogram[:, 200] = np.nan
    with pytest.warns(UserWarning, match="masked"):
        problem, guess = posed(sinogram, *geometry)
    criterion = problem.criterion()
    (training,) = criterion.models
    assert training.Op.dims == (160, 160)
    assert training.y.size < 25_000
    # A fifth of the views is held out. Traced rays alias, which adds a little.
    assert training.gain == pytest.approx(0.8**0.5 * problem.model.gain, rel=0.15)
    residual = training.standard_residual(training.predicted(criterion.starts[0]), guess.noise)
    assert np.nanstd(residual) == pytest.approx(1, abs=0.15)


def test_only_a_level_orbit_that_sees_every_line_is_complete():
    def complete(proj_geom):
        return is_complete(read_views(proj_geom), 50)

    cone = lo.ConeBeam(turn(120), columns=20, rows=9, center=9, **FAR)
    assert complete(lo.ParallelBeam(turn(60, 180), columns=20))
    assert complete(cone)
    assert not complete(lo.ParallelBeam(turn(40, 180), columns=20))
    assert not complete(lo.ParallelBeam(turn(200, 150), columns=20))
    assert not complete(lo.FanBeam(turn(200, 180), columns=20, **FAR))
    assert not complete(moved(cone, climb=30))
    assert not complete(moved(cone, lean=0.4))
