"""The kernels against a literal transcription of Joseph's method, on awkward geometries."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from l2l0ops._compile import processor
from l2l0ops.tomography import ConeBeam, FanBeam, Grid, ParallelBeam, Projector
from l2l0ops.tomography.native import (
    Oblique,
    Stack,
    Thin,
    Upright,
    fan_beam,
    parallel_beam,
    stack,
    thin,
    upright,
)
from tests.tomography.scans import adjoint_error, error, joseph, moved, scans_3d, turn

FAR = {"source_origin": 200, "origin_detector": 50}
seeds = st.integers(0, 2**32 - 1)
cell_sizes = st.sampled_from([0.03, 0.2, 0.5, 0.7, 1.0, 1.4, 2.0, 5.0, 40.0])
few_wide_cells = pytest.mark.filterwarnings("ignore:the rays are")


def check(vol_geom, proj_geom, rng, dtype="float32"):
    R = Projector(vol_geom, proj_geom, dtype=dtype)
    image = rng.uniform(size=R.dims).astype(dtype)
    expected = joseph(image.astype(float), vol_geom, proj_geom)
    tolerance = 2e-5 if dtype == "float32" else 1e-10
    assert np.abs(R @ image - expected).max() < tolerance * max(expected.max(), 10)
    assert expected.max() < 0.1 or adjoint_error(R, rng) < tolerance / 5
    # Positive vectors add up any weight that only one direction has.
    y = rng.uniform(size=R.dimsd).astype(dtype)
    assert np.vdot((R.H @ y).astype(float), image) == pytest.approx(
        np.vdot(y, expected), rel=tolerance, abs=tolerance
    )
    return R


def check_unless_missed(*args):
    try:
        check(*args)
    except ValueError as refusal:
        assume("no ray" not in str(refusal))
        raise


def random_2d(rng, divergent, cell):
    """Oblong pixels, a skewed detector in each view, and perhaps a source close to the grid."""
    shape, spacing = rng.integers(1, 90, 2), rng.uniform(0.7, 1.3, 2)
    vol_geom = Grid(shape, spacing=spacing, offset=rng.uniform(-0.5, 0.5, 2))
    radius = np.hypot(*((shape + 1) * spacing)) / 2 + 1
    distance = radius * rng.choice([1.01, 1.5, 10])
    angle = rng.uniform(0, 2 * np.pi, 3)
    skew = rng.uniform(-1, 1, 3) * (np.arccos(radius / distance) if divergent else 1)
    toward = np.stack([np.sin(angle), -np.cos(angle)], 1)
    u = np.stack([np.cos(angle + skew), np.sin(angle + skew)], 1) * rng.choice(
        [-cell, cell], (3, 1)
    )
    vectors = np.hstack([toward * distance, u * rng.uniform(-3, 3, (3, 1)), u])
    kind = "fanflat_vec" if divergent else "parallel_vec"
    return vol_geom, {"type": kind, "DetectorCount": int(rng.integers(1, 120)), "Vectors": vectors}


@few_wide_cells
@pytest.mark.parametrize("divergent", [False, True])
@settings(max_examples=50)
@given(seed=seeds, cell=cell_sizes)
def test_any_2d_geometry(divergent, seed, cell):
    rng = np.random.default_rng(seed)
    check_unless_missed(*random_2d(rng, divergent, cell), rng)


@few_wide_cells
@settings(max_examples=15)
@given(seed=seeds, cell=cell_sizes)
def test_double_precision(seed, cell):
    rng = np.random.default_rng(seed)
    check_unless_missed(*random_2d(rng, True, cell), rng, "float64")


@few_wide_cells
@settings(max_examples=25)
@given(seed=seeds, height=cell_sizes, divergent=st.booleans())
def test_any_upright_geometry(seed, height, divergent):
    rng = np.random.default_rng(seed)
    vol_geom = Grid(rng.integers(1, 40, 3), spacing=rng.uniform(0.7, 1.3, 3), offset=(1, -1, 0.5))
    detector = {"columns": 4, "rows": int(rng.integers(1, 45)), "center": 1.2, "cell_width": 9}
    angles = rng.uniform(0, 2 * np.pi, 2)
    if divergent:
        distances = {"source_origin": rng.choice([42, 300]), "origin_detector": 10}
        proj_geom = ConeBeam(angles, cell_height=height, **detector, **distances)
    else:
        proj_geom = ParallelBeam(angles, cell_height=height, **detector)
    check_unless_missed(vol_geom, moved(proj_geom, climb=rng.uniform(0, 9)), rng)


@few_wide_cells
@settings(max_examples=15)
@given(seed=seeds)
def test_any_3d_geometry(seed):
    rng = np.random.default_rng(seed)
    vol_geom = Grid(rng.integers(1, 45, 3), spacing=rng.uniform(0.3, 0.6, 3))
    proj_geom = ConeBeam(
        turn(3) + 1, columns=6, rows=5, source_origin=30, origin_detector=9, cell_width=3, center=2
    )
    proj_geom = moved(proj_geom, roll=rng.uniform(-3, 3), lean=rng.uniform(-3, 3))
    assert isinstance(check(vol_geom, proj_geom, rng)._engine, Oblique)


@pytest.mark.parametrize(
    ("rows", "slices", "below"), [(1, 3, 0), (4, 6, 2), (1, 40, 30), (3, 40, 12), (8, 2, 1)]
)
def test_a_few_rows_of_a_cone_beam(rows, slices, below, rng):
    proj_geom = ConeBeam(turn(5) + 0.2, columns=30, rows=rows, center=14, center_row=-below, **FAR)
    vol_geom = Grid((slices, 70, 81), offset=(0.8 * (below + rows / 2), 0, 0))
    assert isinstance(check(vol_geom, proj_geom, rng)._engine, Thin)


def test_rays_along_z(rng):
    vectors = np.array([[0, 0, 1, 0.2, 0.1, 0, 1, 0, 0, 0, 1, 0.0]])
    proj_geom = {"type": "parallel3d_vec", "DetectorRowCount": 4, "DetectorColCount": 5}
    check(Grid((3, 4, 5)), {**proj_geom, "Vectors": vectors}, rng)


def test_fan_whose_edges_run_opposite_ways(rng):
    proj_geom = FanBeam([0.02], columns=200, source_origin=4, origin_detector=0, center=90)
    check(Grid((3, 150)), proj_geom, rng)


@pytest.mark.parametrize("shape", [(700, 9), (9, 700), (300, 530)])
@pytest.mark.parametrize("divergent", [False, True])
def test_grids_of_several_bands(shape, divergent, rng):
    angles, detector = [0.3, 1.4, 2.3, 3.3], {"columns": 150, "center": 70.7}
    fan = FanBeam(angles, source_origin=500, origin_detector=0, cell_width=0.9, **detector)
    check(Grid(shape), fan if divergent else ParallelBeam(angles, **detector), rng)


@pytest.mark.parametrize("angle", [0, np.pi / 4, np.pi / 2, np.arctan(0.5), 1e-9])
def test_rays_through_the_centres_of_pixels(angle, rng):
    """Here phases tie, and places fall on the ends of a window."""
    proj_geom = ParallelBeam([angle], columns=41, center=19)
    check(Grid((31, 31)), proj_geom, rng)
    proj_geom = ParallelBeam([angle], columns=5, rows=41, center=1)
    check(Grid((31, 3, 3)), proj_geom, rng)


@few_wide_cells
@pytest.mark.parametrize("gap", [1e-6, 0.01, 0.5, 3])
def test_source_beside_the_grid(gap, rng):
    """Some lines of pixels lie behind the source, and the rays crowd together near it."""
    vectors = np.array([[-10.5 - gap, 3.2, 2, 9, 0, 0.7], [-10.5 - gap, 3.5, -8, -5, 0, -0.3]])
    proj_geom = {"type": "fanflat_vec", "DetectorCount": 90, "Vectors": vectors}
    check(Grid((40, 20)), proj_geom, rng)


@pytest.mark.parametrize("slices", [1, 2, 3, 17, 32, 35, 61])
def test_stack_is_the_2d_projector_on_each_slice_upside_down(slices, rng):
    options = {"columns": 50, "center": 22.3, "cell_width": 0.8}
    volume_op = Projector(
        Grid((slices, 21, 38)), ParallelBeam(turn(9), rows=slices, cell_height=1, **options)
    )
    slice_op = Projector(Grid((21, 38)), ParallelBeam(turn(9), **options))
    assert isinstance(volume_op._engine, Stack)
    volume, sinogram = rng.normal(size=volume_op.dims), rng.normal(size=volume_op.dimsd)
    assert error(volume_op @ volume, [slice_op @ image[::-1] for image in volume]) < 2e-6
    assert error(volume_op.H @ sinogram, [(slice_op.H @ rows)[::-1] for rows in sinogram]) < 2e-6


@pytest.mark.parametrize("name", ["parallel", "fan", "cone_vec", "helix", "cone laminography"])
def test_adjoint_has_the_same_weights_one_by_one(name, rng):
    scans = {
        "parallel": ParallelBeam(turn(7), columns=400, center=190.3),
        "fan": FanBeam(turn(7), columns=400, source_origin=400, origin_detector=0),
    }
    R = Projector(Grid((280, 300) if name in scans else (30, 36, 40)), (scans | scans_3d())[name])
    for pixel in rng.integers(R.shape[1], size=3):
        column = R.matvec(np.eye(1, R.shape[1], pixel, np.float32)[0])
        for ray in np.flatnonzero(column)[::3]:
            row = R.rmatvec(np.eye(1, R.shape[0], ray, np.float32)[0])
            assert row[pixel] == pytest.approx(column[ray], abs=1e-5)


@pytest.mark.parametrize("name", ["cone", "cone_vec", "helix", "parallel3d"])
def test_upright_scans_get_the_tuned_kernel(name):
    assert isinstance(Projector(Grid((30, 36, 40)), scans_3d()[name])._engine, Upright)


def one_case_for_each_kernel():
    fan = FanBeam(turn(30), columns=150, source_origin=150, origin_detector=50)
    return [
        (Grid((130, 140)), ParallelBeam(turn(30), columns=150)),
        (Grid((130, 140)), fan),
        (Grid((32, 40, 50)), ParallelBeam(turn(30), columns=60, rows=32)),
        (Grid((30, 36, 40)), scans_3d(12)["cone_vec"]),
        (Grid((5, 70, 80)), ConeBeam(turn(9), columns=90, rows=3, **FAR)),
    ]


@pytest.mark.parametrize("case", one_case_for_each_kernel(), ids=lambda case: case[1]["type"])
def test_result_does_not_depend_on_how_the_work_is_split(case, rng, monkeypatch):
    R = Projector(*case)
    x, y = rng.normal(size=R.dims), rng.normal(size=R.dimsd)
    results = []
    for tasks in (1, 3, 8):
        for module in (parallel_beam, fan_beam, stack, thin, upright):
            monkeypatch.setattr(module, "thread_count", lambda work, tasks=tasks: tasks)
        results.append(np.append(R @ x, R.H @ y))
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"], ids=["portable", "avx2"])
def test_kernels_for_other_processors(features):
    if features and not processor.AVX512:
        pytest.skip("this processor cannot run AVX2, or the other tests already use it")
    script = (
        "from tests.tomography.native.test_kernels import *\n"
        "fan = FanBeam(turn(5) + 0.1, columns=70, source_origin=50, origin_detector=9, center=30)\n"
        "check(Grid((33, 41)), fan, np.random.default_rng(0))"
    )
    environment = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    root = Path(__file__).parents[3]
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, cwd=root, check=True
    )


def test_threaded_build_gives_the_same_bits(rng, monkeypatch):
    if numba.config.NUMBA_NUM_THREADS == 1:
        pytest.skip("Numba has one thread")
    R = Projector(Grid((200, 210)), ParallelBeam(turn(60), columns=250))
    x, y = rng.normal(size=R.dims), rng.normal(size=R.dimsd)
    threaded = np.append(R @ x, R.H @ y)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    np.testing.assert_array_equal(threaded, np.append(R @ x, R.H @ y))
