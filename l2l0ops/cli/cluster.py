"""The flags that say where slabs are solved, and the Dask cluster that they ask for."""

import argparse
import contextlib
import logging
import re
import signal
import sys
from collections.abc import Iterator
from typing import Any

_UNITS = {"mb": 10**6, "gb": 10**9, "tb": 10**12, "mib": 2**20, "gib": 2**30, "tib": 2**40}
_THREAD_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LOOPBACK = "127.0.0.1"
_SECONDS_TO_CONNECT = 15
_LOCAL_SETTINGS = {
    # A worker that is slow to restart would otherwise be given up for good.
    "distributed.deploy.lost-worker-timeout": "1h",
    # The profiler keeps an hour of call stacks, which come to hundreds of megabytes.
    "distributed.worker.profile.enabled": False,
    # Pausing spares a worker a second task. Ours run one at a time, and might never go on.
    "distributed.worker.memory.pause": False,
    # With Dask's own 64 kB, the GNU C library maps each array afresh and the system zeroes it page
    # by page, which doubles the time of a slab. These let it reuse arrays of up to 16 MiB.
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**24,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**25,
}


def _at_least(least: int) -> Any:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"expected a whole number from {least}, got {text!r}")
        return int(text)

    return parse


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*) *([mgt]i?b)", text.lower())
    if not match or not float(match[1]):
        raise argparse.ArgumentTypeError(f"expected a size such as 4GB or 800MiB, got {text!r}")
    return round(float(match[1]) * _UNITS[match[2]])


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags of the commands that can work in slabs."""
    group = parser.add_argument_group(
        "larger than memory",
        "Any of these, or -o NAME.zarr, solves in slabs. A .zarr output keeps "
        "finished slabs, so the same command goes on after a stop.",
    )
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers",
        type=_at_least(1),
        metavar="N",
        help="start N processes on this machine (default: what the cores and the memory allow)",
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    group.add_argument(
        "--worker-memory",
        type=_size,
        metavar="SIZE",
        help="each local worker's limit, such as 4GB (default: its share of what is free)",
    )
    group.add_argument(
        "--slab", type=_at_least(8), metavar="N", help="slices in a slab (default: by their size)"
    )


def asks_for_slabs(args: argparse.Namespace) -> bool:
    if args.scheduler and args.worker_memory:
        raise ValueError(
            "--worker-memory is for local workers; with --scheduler, give --memory-limit to "
            "dask worker"
        )
    flags = (args.workers, args.scheduler, args.worker_memory, args.slab)
    return any(flag is not None for flag in flags) or args.output.suffix.lower() == ".zarr"


@contextlib.contextmanager
def cluster(args: argparse.Namespace, *, slabs: int, slab_bytes: float) -> Iterator[None]:
    """Let Dask compute on the workers that the flags ask for."""
    from l2l0ops._validation import import_extra

    distributed = import_extra("distributed", extra="distributed", purpose="Working in slabs")
    import dask

    with contextlib.ExitStack() as stack:
        address = args.scheduler
        if address is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            address = stack.enter_context(_local_cluster(distributed, args, slabs, slab_bytes))
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_SECONDS_TO_CONNECT))
        except (OSError, ValueError) as error:
            raise OSError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        if not client.nthreads():
            print(f"Waiting for a worker: start one with dask worker {address}", file=sys.stderr)
            client.wait_for_workers(1)
        print(f"Slabs: {slabs}. Workers: {len(client.nthreads())}.", file=sys.stderr)
        yield


def dask_setup(_worker: Any) -> None:
    """Dask calls this in each local worker. Ctrl-C is for the client, which then stops them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A heartbeat that is under way when the cluster closes would print a traceback.
    logger = logging.getLogger("distributed.worker")
    logger.addFilter(lambda record: "during heartbeat" not in record.getMessage())


def _local_cluster(
    distributed: Any, args: argparse.Namespace, slabs: int, slab_bytes: float
) -> Any:
    from dask.system import CPU_COUNT

    from l2l0ops._memory import available_memory
    from l2l0ops._scheduler import worker_bytes

    free = available_memory()
    fitting = int(free // (args.worker_memory or worker_bytes(slab_bytes)))
    workers = min(args.workers or max(min(CPU_COUNT, fitting), 1), slabs)
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        memory_limit=args.worker_memory or free // workers,
        env=dict.fromkeys(_THREAD_LIMITS, "1"),
        preload=[__name__],
        host=_LOOPBACK,
        scheduler_port=0,
        # Dask always opens a port for its health checks, by default on every interface.
        dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.ERROR,
    )
