"""Denoise a volume four times the size of the workers' memory, with the command line.

Run it as ``python -m tests.benchmarks.larger_than_memory``. It needs about twice the volume's
size on the disk, and removes its files.
"""

import argparse
import contextlib
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import psutil

import l2l0ops as lo

SIDE, SLAB, NOISE = 256, 32, 0.05
# Fixed and smooth, since this measures memory and not the search.
PARAMETERS = {
    "noise": NOISE,
    "outlier_delta": math.inf,
    "convex_weight": 1.0,
    "convex_delta": 0.05,
    "hessian_weight": 0,
    "nonconvex_weight": 0,
}


def truth(start, stop):
    """Slices of a rod that winds through a cylinder."""
    z, y, x = np.ogrid[start:stop, -1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    rod = (x - 0.4 * np.cos(z / 60)) ** 2 + (y - 0.4 * np.sin(z / 60)) ** 2 < 0.25**2
    return np.float32(0.5) * (x**2 + y**2 < 0.8) + np.float32(0.5) * rod


def write_volume(path, slices):
    rng = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        volume = file.create_dataset("volume", (slices, SIDE, SIDE), "f4")
        for at in range(0, slices, SLAB):
            noise = NOISE * rng.standard_normal((SLAB, SIDE, SIDE), np.float32)
            volume[at : at + SLAB] = truth(at, at + SLAB) + noise


def watch(command):
    """Run it, and return the peak resident memory of the client and of each of its children."""
    process, peaks = psutil.Popen(command, stdout=subprocess.DEVNULL), {}
    while process.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            for each in (process, *process.children()):
                if "resource_tracker" not in " ".join(each.cmdline()):
                    peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss)
        time.sleep(0.05)
    if process.returncode:
        sys.exit(f"the command failed with status {process.returncode}")
    return peaks.pop(process.pid), list(peaks.values())


def check(source, result):
    """The largest error of any slab, and the distance from a solve across the middle border."""
    volume, image = lo.io.open_image(source), lo.io.open_image(result)
    worst = max(
        np.std(image[at : at + SLAB].values - truth(at, at + SLAB))
        for at in range(0, len(image), SLAB)
    )
    border = len(image) // SLAB // 2 * SLAB
    whole = lo.denoise(volume[border - 48 : border + 48], parameters=PARAMETERS)[32:-32].values
    part = image[border - 16 : border + 16].values
    return worst, np.linalg.norm(part - whole) / np.linalg.norm(whole)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--worker-memory", type=int, default=550, metavar="MB")
    parser.add_argument("--times", type=float, default=4, help="the volume over the total limit")
    parser.add_argument("--folder", help="where the files go (default: the temporary folder)")
    args = parser.parse_args()
    limit = args.workers * args.worker_memory * 10**6
    slices = SLAB * math.ceil(args.times * limit / (4 * SIDE**2 * SLAB))
    size = 4 * slices * SIDE**2
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        source, result = Path(folder, "volume.h5"), Path(folder, "denoised.zarr")
        write_volume(source, slices)
        command = [sys.executable, "-m", "l2l0ops", "denoise", source, "-o", result]
        command += [f"--workers={args.workers}", f"--worker-memory={args.worker_memory}MB"]
        command += [f"--slab={SLAB}", *(f"--set={key}={v}" for key, v in PARAMETERS.items())]
        start = time.perf_counter()
        client, workers = watch(command)
        seconds = time.perf_counter() - start
        worst, distance = check(source, result)
    print(f"Volume: {slices} x {SIDE} x {SIDE} float32, {size / 1e9:.2f} GB")
    print(f"Limit: {args.workers} x {args.worker_memory} MB, {size / limit:.2f} times less")
    print(f"Completed in {seconds:.0f} s, with {len(workers) - args.workers} restarts of workers")
    print(f"Peak memory: {max(workers) / 1e6:.0f} MB in a worker, {client / 1e6:.0f} in the client")
    print(f"Error in the worst slab: {worst:.4f}, from noise of {NOISE}")
    print(f"Distance from one solve across a border: {distance:.4%}")
    sys.exit(0 if worst < NOISE / 2 and distance < 0.005 else "the result is wrong")


if __name__ == "__main__":
    main()
