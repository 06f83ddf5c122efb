"""Time l2l0ops beside its peers, and print the table of docs/performance.md."""

import argparse
import multiprocessing
import os
import sys
import tempfile
import traceback
from concurrent.futures import ProcessPoolExecutor

from tests.benchmarks.cases import CASES, rows_of
from tests.benchmarks.table import Row, hardware, heading


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument(
        "--quick", action="store_true", help="use tiny problems, only to see that all runs"
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"unknown case {unknown[0]!r}: choose from {', '.join(CASES)}")

    print(hardware(), end="\n\n")
    if options.quick:
        print("These problems are tiny. Their ratios mean nothing.", end="\n\n")
    print(heading(), flush=True)
    status = 0
    for name in options.cases or CASES:
        try:
            rows = _in_new_process(name, options.quick)
        except Exception as error:  # The other cases are still worth having.
            traceback.print_exc()
            rows, status = [Row(name, "", ratio="**failed**", work=type(error).__name__)], 1
        print(*rows, sep="\n", flush=True)
    return status


def _in_new_process(name, quick):
    """No case inherits another's threads or heap, and an empty cache shows its time to compile."""
    # Or PyLops would import JAX, which slows its import and leaves mbirjax a single device.
    os.environ["JAX_PYLOPS"] = "0"
    with tempfile.TemporaryDirectory() as cache:
        if not quick:
            os.environ["NUMBA_CACHE_DIR"] = cache
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(rows_of, name, quick).result()


if __name__ == "__main__":
    sys.exit(main())
