"""Each recipe's estimate of its memory, against the peak that NumPy reports."""

import gc
import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

import l2l0ops as lo
from l2l0ops.recipes import runner
from tests.tomography.scans import turn

SHORT = {
    "convex_weight": 0.1,
    "hessian_weight": 0,
    "nonconvex_weight": 0,
    "texture_weight": 0,
    "effort": 0.01,
}
BLOCKS = np.kron(np.random.default_rng(0).uniform(20, 200, (40, 40)), np.ones((20, 20)))
NOISE = np.random.default_rng(1).normal(0, 3, BLOCKS.shape)
IMAGE = (BLOCKS + NOISE).astype("f4")
BLURRED = (ndimage.uniform_filter(BLOCKS, 3) + NOISE).astype("f4")
PSF = np.ones((3, 3))
DISC = np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.2, 400) ** 2, 0))
SINOGRAM = (DISC + np.random.default_rng(2).normal(0, 0.02, (300, 6, 400))).astype("f4")

# Each takes a step, with which a first call on a few samples compiles what it needs.
CALLS = {
    "denoise": lambda k: lo.denoise(IMAGE[::k, ::k], parameters=SHORT),
    "weighted": lambda k: lo.denoise(IMAGE[::k], weights=IMAGE[::k] > 30, parameters=SHORT),
    "counts": lambda k: lo.denoise(IMAGE[::k, ::k].clip(0), poisson=True, parameters=SHORT),
    "deblur": lambda k: lo.deblur(BLURRED[::k, ::k], PSF, parameters=SHORT),
    "reconstruct": lambda k: lo.reconstruct(
        SINOGRAM[:, ::k], turn(300, 180), center=199.5, align=False, parameters=SHORT
    ),
}


def peak_and_estimate(call, monkeypatch):
    estimates = []
    monkeypatch.setattr(runner, "announce", lambda problem: estimates.append(problem.nbytes))
    call(4)
    gc.collect()
    tracemalloc.start()
    try:
        call(1)
        gc.collect()
        current, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    return peak - current, estimates[-1]  # What stays is modules and compiled code.


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CALLS)
def test_the_peak_is_within_a_quarter_of_the_estimate(name, monkeypatch):
    peak, estimate = peak_and_estimate(CALLS[name], monkeypatch)
    assert 0.75 < peak / estimate < 1.25
