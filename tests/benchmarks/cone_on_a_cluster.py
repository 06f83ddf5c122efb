"""A wide cone on a real cluster, against one whole solve with the same parameters.

Run it as ``python -m tests.benchmarks.cone_on_a_cluster``. It gives the CPU time of all processes,
the bytes that workers sent each other, and the distance between the images. With
``--size 448 --views 24 --slab 16 --workers 2 --worker-memory 1480 --kill``, the solve needs three
times a worker's memory, takes six iterations, and loses a worker on the way.
"""

import argparse
import contextlib
import logging
import os
import sys
import tempfile
import time
from pathlib import Path

import distributed
import h5py
import psutil

import l2l0ops as lo
from l2l0ops.cli.cluster import cluster
from l2l0ops.slabs import checkpoint
from l2l0ops.tuning.memory import peak_bytes
from tests.benchmarks.cones import cone_scan
from tests.slabs.volumes import at_iteration, distance, few_iterations, seam

# The search is the same work on both sides, and is left out.
FIXED = {"convex_weight": 0.03, "sparsity_weight": 0.05, "resolution": 0.25, "nonnegative": False}
FIXED |= {"nonconvex_weight": 0, "hessian_weight": 0}
SOURCE = 1.5  # In widths of the volume from the axis: the steepest rays climb at 18 degrees.


def usage(dask_worker):
    spilled = getattr(dask_worker.data, "cumulative_metrics", {}).get(("disk-write", "bytes"), 0)
    return time.process_time(), dask_worker.transfer_outgoing_bytes_total, spilled


def spent(client):
    """CPU seconds here, in the scheduler and in the workers; and the bytes sent and spilled."""
    seconds, sent, spilled = map(sum, zip(*client.run(usage).values(), strict=True))
    return time.process_time() + seconds, sent, spilled


def opened(sinogram, path):
    with h5py.File(path, "w") as file:
        file["data"] = sinogram.transpose("angle", "row", "column").values
    options = {"axes": "angle,row,column", "quantity": "line_integrals", **sinogram.attrs}
    return lo.io.open_scan(path, angles="0:360", **options)


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"size": 128, "views": 180, "slab": 32, "workers": 4}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--worker-memory", type=int, default=2000, metavar="MB")
    parser.add_argument("--kill", action="store_true", help="kill a worker on the way")
    return parser.parse_args()


def main(args):
    logging.basicConfig(format="%(relativeCreated)8d ms  %(message)s")
    sinogram, _, _ = cone_scan(args.size, args.views, source=SOURCE)
    limit = args.worker_memory * 10**6
    needed = sinogram.nbytes + peak_bytes(args.size**3, sinogram.size)
    print(f"A whole solve needs {needed / limit:.2f} times a worker's memory")
    flags = argparse.Namespace(workers=args.workers, worker_memory=limit, scheduler=None)
    checkpoint._PERIOD = 0 if args.kill else checkpoint._PERIOD

    with tempfile.TemporaryDirectory() as folder, cluster(flags, slabs=args.workers, slab_bytes=0):
        client = distributed.get_client()
        if not args.kill:  # Load the libraries and the kernels, here and in every worker.
            small = cone_scan(52, 26, source=SOURCE)[0]
            lo.reconstruct(small, parameters=FIXED)
            warm_up = lo.reconstruct(small.chunk(row=13), parameters=FIXED | {"effort": 0.2})
            lo.io.write_image(Path(folder, "small.zarr"), warm_up)

        scan = opened(sinogram, Path(folder, "scan.h5"))
        lazy = lo.reconstruct(scan.chunk(row=args.slab), parameters=FIXED)
        victim = psutil.Process(next(iter(client.run(os.getpid).values())))
        before = spent(client)
        with at_iteration("iteration 3", victim.kill if args.kill else lambda: None):
            lo.io.write_image(Path(folder, "volume.zarr"), lazy)
        seconds, sent, spilled = (a - b for a, b in zip(spent(client), before, strict=True))
        found = lo.io.read_image(Path(folder, "volume.zarr")).values
        if args.kill and victim.is_running():
            sys.exit("the solve ended before a worker was killed")

    began = time.process_time()
    whole = lo.reconstruct(sinogram, parameters=lazy).values
    alone = time.process_time() - began
    if not args.kill:  # A worker's counts die with it.
        print(f"CPU time: {seconds:.1f} s, against {alone:.1f} s: {seconds / alone:.2f} times")
        print(f"Workers sent each other {sent / sinogram.nbytes:.0f} times the scan")
    print(f"They spilled {max(spilled, 0) / 1e6:.0f} MB")
    errors = distance(found, whole), seam(found, whole, args.slab)
    print("Distance from the whole solve: {:.3%}, and across the borders {:.3%}".format(*errors))
    sys.exit(0 if max(errors) < 1e-3 else "the images differ")


if __name__ == "__main__":
    given = arguments()
    with few_iterations() if given.kill else contextlib.nullcontext():
        main(given)
