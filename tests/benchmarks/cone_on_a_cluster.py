"""Reconstruct a cone beam that needs three times the workers' memory, and kill a worker meanwhile.

Run it as ``python -m tests.benchmarks.cone_on_a_cluster``. The whole solve that it is compared
with needs that memory on this machine.
"""

import argparse
import os
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import distributed
import h5py

import l2l0ops as lo
from l2l0ops.cli.cluster import cluster
from l2l0ops.tuning.memory import peak_bytes
from tests.benchmarks.full_size import cone_scan
from tests.benchmarks.measure import timed
from tests.slabs.volumes import distance, finished, seam, stamps

SLAB = 32
# An l2-l0 penalty has many near-equal minima, and slabs may settle on another.
CONVEX = {"nonconvex_weight": 0, "hessian_weight": 0}


def kill_a_worker(client, store, record):
    """Once a third of the slabs are done, note how they lie on the disk and kill one of ours."""
    while not store.exists() or len(finished(store)) < record["slabs"] // 3:
        time.sleep(0.5)
    record["done"] = finished(store)
    record["stamps"] = stamps(store, record["done"])
    os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, default=128)
    parser.add_argument("--rows", type=int, default=3584)
    parser.add_argument("--views", type=int, default=72)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--worker-memory", type=int, default=560, metavar="MB")
    args = parser.parse_args()
    sinogram, _, _ = cone_scan(args.columns, args.views, args.rows)
    limit = args.workers * args.worker_memory * 10**6
    needed = sinogram.nbytes + peak_bytes(args.rows * sinogram.sizes["column"] ** 2, sinogram.size)
    print(f"A whole solve needs {needed / limit:.2f} times the workers' memory")
    flags = argparse.Namespace(
        workers=args.workers, worker_memory=args.worker_memory * 10**6, scheduler=None
    )
    with tempfile.TemporaryDirectory() as folder:
        source, store = Path(folder, "scan.h5"), Path(folder, "volume.zarr")
        with h5py.File(source, "w") as file:
            file["data"] = sinogram.transpose("angle", "row", "column").values
        options = {"axes": "angle,row,column", "quantity": "line_integrals", **sinogram.attrs}
        scan = lo.io.open_scan(source, angles="0:360", **options)
        record = {"slabs": -(-args.rows // SLAB)}
        began = time.perf_counter()
        with cluster(flags, slabs=record["slabs"], slab_bytes=0):
            lazy = lo.reconstruct(scan.chunk(row=SLAB), parameters=CONVEX)
            watching = distributed.get_client(), store, record
            threading.Thread(target=kill_a_worker, args=watching, daemon=True).start()
            lo.io.write_image(store, lazy)
        print(f"Completed in {time.perf_counter() - began:.0f} s: {lazy.attrs['l2l0ops_slabs']}")
        is_kept = stamps(store, record["done"]) == record["stamps"]
        print(f"{len(record['done'])} slabs were done at the kill, and kept: {is_kept}", flush=True)
        found = lo.io.read_image(store).values
    timing = timed(lambda: lo.reconstruct(sinogram, parameters=lazy).values, 1, warm_up=False)
    whole = timing.result
    print(f"The whole took {timing.seconds:.0f} s, and {timing.peak / limit:.2f} times that memory")
    errors = distance(found, whole), seam(found, whole, SLAB)
    print("Distance from the whole solve: {:.2%}, and across the borders {:.2%}".format(*errors))
    sys.exit(0 if is_kept and max(errors) < 0.01 else "the result is wrong")


if __name__ == "__main__":
    main()
