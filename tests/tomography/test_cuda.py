"""engine="cuda" against a stand-in for the GPU, which errs and fails as ASTRA's does."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.tomography import FanBeam, Grid, ParallelBeam, Projector
from l2l0ops.tomography.geometry import read_pair
from l2l0ops.tomography.phantom import random_phantom
from tests.tomography.scans import error, scans_3d, turn

astra = pytest.importorskip("astra")

PLANE = Grid((20, 30)), ParallelBeam(turn(7), columns=40)
VOLUME = Grid((30, 36, 40), spacing=(0.4, 0.33, 0.41), offset=(1, -2, 1.5)), scans_3d()["helix"]


def voxel_driven(sinogram, grid, views):
    """The GPU's back-projection of a cone: samples at each voxel, times the rays' density."""
    points = np.stack(np.meshgrid(*grid.coordinates(), indexing="ij"), axis=-1)
    image = np.zeros(grid.shape)
    for view, (source, corner, (v, u)) in enumerate(
        zip(views.source, views.corner, views.steps, strict=True)
    ):
        normal = np.cross(u, v)
        magnification = (corner - source) @ normal / ((points - source) @ normal)
        hit = source + (points - source) * magnification[..., None] - corner
        cells = [hit @ step / (step @ step) for step in (v, u)]
        samples = ndimage.map_coordinates(sinogram[:, view], cells, order=1, mode="grid-constant")
        image += samples * magnification**2 / np.linalg.norm(normal)
    return image * abs(grid.step.prod())


class Gpu:
    """Projects on the CPU with the geometry that ASTRA holds. It never raises."""

    def __init__(self):
        self.fault = None
        self.is_matched = True
        self.calls = 0
        self.geometry = None  # Shared by all callers, as the GPU's constants are.

    def product(self, table, is_forward):
        def run(identifier, operand, *, out):
            self.geometry = table.volume_geometry(identifier), table.projection_geometry(identifier)
            self.calls += 1
            time.sleep(0.002)
            if not self.has_square_pixels() or self.fault == "nothing written":
                return
            R = Projector(*self.geometry)
            result = (R if is_forward else R.H) @ operand
            if not (is_forward or self.is_matched):
                result = voxel_driven(operand, *read_pair(*self.geometry))
            written = slice(len(out) // 2 if self.fault == "half written" else None)
            out[written] = 0 if self.fault == "only cleared" else result[written]

        return run

    def has_square_pixels(self):
        grid = self.geometry[0]
        window = {
            name: np.float32(value)
            for name, value in (grid.get("option") or grid["options"]).items()
        }
        width = (window["WindowMaxX"] - window["WindowMinX"]) / grid["GridColCount"]
        height = (window["WindowMaxY"] - window["WindowMinY"]) / grid["GridRowCount"]
        return "GridSliceCount" in grid or abs(width - height) <= 1e-5


@pytest.fixture
def gpu(monkeypatch):
    gpu = Gpu()
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    for table in (astra.projector, astra.projector3d):
        monkeypatch.setattr(table, "direct_FP", gpu.product(table, is_forward=True))
        monkeypatch.setattr(table, "direct_BP", gpu.product(table, is_forward=False))
    return gpu


@pytest.mark.parametrize(
    "geometry",
    [
        (Grid((300, 451), spacing=650.2), ParallelBeam(turn(5), columns=500, cell_width=650.2)),
        (
            Grid((20, 30), spacing=0.003, offset=(0.01, -0.02)),
            FanBeam(turn(7), columns=70, source_origin=0.4, origin_detector=0.2, cell_width=0.004),
        ),
        VOLUME,
    ],
)
def test_the_gpu_gets_the_same_scan_in_any_unit(geometry, gpu, rng):
    R = Projector(*geometry, engine="cuda")
    native = Projector(*geometry)
    image = rng.uniform(size=R.dims)
    sinogram = rng.uniform(size=R.dimsd)
    assert error(R @ image, native @ image) < 1e-4
    assert error(R.H @ sinogram, native.H @ sinogram) < 1e-4


@pytest.mark.parametrize("fault", ["nothing written", "half written", "only cleared"])
@pytest.mark.parametrize("geometry", [PLANE, VOLUME])
def test_a_failed_call_raises(geometry, fault, gpu):
    R = Projector(*geometry, engine="cuda")
    gpu.fault = fault
    for operator in (R, R.H):
        with pytest.raises(RuntimeError, match="the GPU gave no result"):
            operator @ np.ones(operator.dims)
    gpu.fault = None
    assert (R @ np.ones(R.dims)).any()


def test_true_zeros_are_not_a_failure(gpu):
    R = Projector(Grid((20, 30)), ParallelBeam([0.0], columns=4), engine="cuda")
    image = np.zeros(R.dims)
    assert not (R @ image).any()
    image[:, 0] = 1  # Beyond the detector.
    assert not (R @ image).any()


def test_threads_take_turns(gpu, rng):
    scans = [ParallelBeam(turn(7) + shift, columns=40) for shift in (0, 0.3, 0.6, 0.9)]
    projectors = [Projector(PLANE[0], scan, engine="cuda") for scan in scans] * 3
    image = rng.uniform(size=(20, 30))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda R: R @ image, projectors))
    np.testing.assert_array_equal(together, [R @ image for R in projectors])


def small_cone(views):
    grid = Grid((10, 20, 20), spacing=(0.6, 0.5, 0.5))
    distances = {"source_origin": 30, "origin_detector": 30, "cell_height": 1.2}
    return grid, lo.ConeBeam(turn(views), columns=26, rows=11, center=12.1, **distances)


def test_fdk_undoes_the_weights_of_the_gpu(gpu, rng):
    gpu.is_matched = False
    geometry = small_cone(30)
    sinogram = rng.uniform(size=(11, 30, 26))
    found = lo.fbp(sinogram, *geometry, engine="cuda")
    assert gpu.calls == 1
    assert error(found, lo.fbp(sinogram, *geometry)) < 1e-4


def test_a_stack_is_back_projected_the_right_way_up(gpu):
    grid = Grid((4, 32, 32), spacing=0.5)
    beam = ParallelBeam(turn(60, 180), columns=40, rows=4, cell_width=0.5)
    sinogram = random_phantom(grid).sinogram(beam)
    found = lo.fbp(sinogram, grid, beam, filter="hann", engine="cuda")
    assert gpu.calls == 1
    assert error(found, lo.fbp(sinogram, grid, beam, filter="hann")) < 0.05


def test_reconstruct_bears_the_inexact_adjoint(gpu, rng):
    gpu.is_matched = False
    grid, beam = small_cone(12)
    phantom = random_phantom(grid)
    sinogram = phantom.sinogram(beam)
    sinogram += 0.02 * sinogram.max() * rng.standard_normal(sinogram.shape, np.float32)
    options = {"geometry": beam, "grid": grid, "parameters": {"effort": 0.2}}
    on_gpu, on_cpu = (
        error(lo.reconstruct(sinogram, **options, engine=name), phantom.image(grid))
        for name in ("cuda", "native")
    )
    assert gpu.calls > 10
    assert on_gpu < 1.1 * on_cpu
