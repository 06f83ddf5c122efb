"""engine="cuda" against a stand-in for the GPU, which fails in the ways that ASTRA's does."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from l2l0ops.tomography import FanBeam, Grid, ParallelBeam, Projector
from tests.tomography.scans import error, scans_3d, turn

astra = pytest.importorskip("astra")

PLANE = Grid((20, 30)), ParallelBeam(turn(7), columns=40)
VOLUME = Grid((30, 36, 40), spacing=(0.4, 0.33, 0.41), offset=(1, -2, 1.5)), scans_3d()["helix"]


class Gpu:
    """Projects on the CPU with the geometry that ASTRA holds. It never raises."""

    def __init__(self):
        self.fault = None
        self.geometry = None  # Shared by all callers, as the GPU's constants are.

    def product(self, table, is_forward):
        def run(identifier, operand, *, out):
            self.geometry = table.volume_geometry(identifier), table.projection_geometry(identifier)
            time.sleep(0.002)
            if not self.has_square_pixels() or self.fault == "nothing written":
                return
            R = Projector(*self.geometry)
            result = (R if is_forward else R.H) @ operand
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
