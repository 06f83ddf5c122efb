"""Print where the time of a solve goes. Run as ``python -m tests.benchmarks.profiles``."""

import time
from collections import Counter
from functools import partial
from unittest import mock

import numba
import numpy as np
import scipy.fft

import l2l0ops as lo
from l2l0ops._compile.loops import Runner
from l2l0ops.operators.base import ImageOperator
from tests.benchmarks.pictures import camera, denoising_objective, noisy, solve
from tests.benchmarks.reconstructions import Ours
from tests.benchmarks.restoration import deblurring_objective
from tests.benchmarks.scans import Scan

_LOOPS = {"gradient": "Gradient", "model": "Subspace matrix", "_step": "Update"}
_PARTS = [*_LOOPS.values(), "Operator", "Cosine transforms"]


def shares(task):
    """The fraction of the processor's time that each part takes."""
    spent = Counter()

    def clocked(owner, name, part=None):
        original = getattr(owner, name)

        def wrapper(*arguments, **options):
            start = time.process_time()
            result = original(*arguments, **options)
            spent[part or _LOOPS.get(arguments[1].__name__)] += time.process_time() - start
            return result

        return mock.patch.object(owner, name, wrapper)

    task()  # Compiles.
    with (
        clocked(Runner, "__call__"),
        clocked(lo.Projector, "_product", "Operator"),
        clocked(ImageOperator, "_matvec", "Operator"),
        clocked(ImageOperator, "_rmatvec", "Operator"),
        clocked(scipy.fft, "dctn", "Cosine transforms"),
        clocked(scipy.fft, "idctn", "Cosine transforms"),
    ):
        start = time.process_time()
        for _ in range(3):
            task()
        total = time.process_time() - start
    return [spent[part] / total for part in _PARTS]


def main():
    numba.set_num_threads(1)
    y = noisy(camera((512, 512)))
    tasks = {
        "Denoising 512²": partial(solve, denoising_objective(y), y, niter=400),
        "Deblurring 512²": partial(solve, deblurring_objective(y), y, niter=200),
    }
    settings = {"niter": 40, "weight": 14, "air": 14, "delta": 0.005, "shrink": 3, "stage": 10}
    for scan in (Scan.parallel(256, 120), Scan.parallel(512, 120)):
        tasks[f"Tomography {scan}"] = partial(Ours(scan), **settings)
    print(f"| Solve | {' | '.join(_PARTS)} | Other |\n{'|---' * (len(_PARTS) + 2)}|")
    for name, task in tasks.items():
        parts = shares(task)
        cells = [f"{share:.0%}" if share else "" for share in [*parts, 1 - np.sum(parts)]]
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
