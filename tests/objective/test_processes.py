"""The kernels under threads, workers, other processors and a read-only install."""

import importlib
import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pylops
import pytest

import l2l0ops as lo
from l2l0ops._compile import jit, store


def problem(dims, dtype="float64", blurred=False):
    y = np.random.default_rng(0).random(dims).astype(dtype)
    Op = pylops.Identity(dims, dtype=dtype)
    if blurred:
        Op = lo.Blur(dims, np.full((3,) * len(dims), 3.0 ** -len(dims)), dtype=dtype)
    return (
        lo.Term(Op, lo.LeastSquares(), y=y)
        + lo.Term(lo.Differences(dims, dtype=dtype), lo.GemanMcClure(0.3), weight=0.1, group_axis=0)
        + lo.Term(lo.Hessian(dims, dtype=dtype), lo.Huber(0.1), weight=0.1, group_axis=0)
    )


def run_python(script, folder, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(folder), "NUMBA_NUM_THREADS": "2", **variables}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).splitlines()


@pytest.mark.parametrize(
    ("dims", "dtype", "blurred"), [((31, 57), "f4", False), ((9, 5, 37), "f8", True)]
)
def test_results_do_not_depend_on_threads(dims, dtype, blurred, monkeypatch):
    monkeypatch.setattr(jit, "_LEAST_THREADED_WORK", 0)
    F = problem(dims, dtype, blurred)

    def solve(threads):
        numba.set_num_threads(threads)
        return lo.MMSubspace(F).solve(niter=6).x

    most = numba.config.NUMBA_NUM_THREADS
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(solve, [most] * 3))
        alone = [pool.submit(solve, threads).result() for threads in (1, most)]
    for x in alone + together:
        np.testing.assert_array_equal(x, alone[0])


@pytest.mark.parametrize("dims", [(31, 57), (9, 5, 37)])
def test_results_do_not_depend_on_bands(dims, monkeypatch):
    """More bands than this machine may have threads."""
    expected = lo.MMSubspace(problem(dims)).solve(niter=4)
    for bands in (2, 3, 7, 100):
        monkeypatch.setattr("l2l0ops._compile.loops.running.thread_count", lambda work, n=bands: n)
        result = lo.MMSubspace(problem(dims)).solve(niter=4)
        np.testing.assert_array_equal(result.x, expected.x)
        np.testing.assert_array_equal(result.cost, expected.cost)


def test_a_spawned_worker_gives_the_same_answer():
    data, *penalties = problem((31, 57)).terms
    solve = partial(lo.mmmg, data.Op, data.y, penalties, niter=5)
    expected = solve()[0]  # Having been used must not stop the terms from being pickled.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(pool.submit(solve).result()[0], expected)


SOLVE_ON_THREADS = """
import logging, os, sys, numpy as np, pylops, l2l0ops as lo
logging.basicConfig(stream=sys.stdout, format="%(message)s")
logging.getLogger("l2l0ops").setLevel("INFO")
def solve(function):
    F = lo.Term(pylops.Identity((600, 600)), function, y=np.ones((600, 600)))
    return np.allclose(lo.MMSubspace(F).solve().x, 1)
print(solve(lo.Huber(1)))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_only_the_first_run_says_that_it_compiles_and_a_forked_child_works(tmp_path):
    script = SOLVE_ON_THREADS + (
        "if os.fork() == 0:\n"
        "    os._exit(not (solve(lo.Huber(1)) and solve(lo.Hyperbolic(1))))\n"
        "print(os.wait()[1])"
    )
    root = Path(lo.__file__).parents[1]
    first, second = (run_python(script, root, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first[0].startswith("Compiling")
    assert first[1:] == second == ["True", "0"]


def test_every_kernel_can_be_stored():
    """One that cannot is compiled again in every process, which nothing else would show."""
    root = Path(lo.__file__).parent
    paths = [path for path in root.rglob("*.py") if "\n@Kernel" in path.read_text("utf-8")]
    names = [".".join(path.relative_to(root.parent).with_suffix("").parts) for path in paths]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    kernels = [value._function for value in values if isinstance(value, jit.Kernel)]
    assert len(kernels) > 20
    assert [f for f in kernels if not store.entry_name(jit._StoredBuilds(f, True)._recipe)] == []


FORK_WHILE_COMPILING = """
import os, signal, threading, time, numpy as np, l2l0ops as lo
from l2l0ops._compile import jit
from numba.core import event

class Slow(event.Listener):
    def on_start(self, compilation):
        if not compiling.is_set():
            compiling.set()
            time.sleep(0.5)
    def on_end(self, compilation):
        pass

compiling = threading.Event()
event.register("numba:compile", Slow())
threading.Thread(target=jit.Kernel(lambda: 1)).start()
compiling.wait()
if os.fork() == 0:
    signal.alarm(120)
    os._exit(jit.Kernel(lambda: 7)())
print(os.waitstatus_to_exitcode(os.wait()[1]), jit.Kernel(lambda: 8)())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_child_forked_while_another_thread_compiles_can_compile():
    assert run_python(FORK_WHILE_COMPILING, Path(lo.__file__).parents[1]) == ["7 8"]


def test_a_damaged_cache_is_rebuilt(tmp_path):
    def run():
        root = Path(lo.__file__).parents[1]
        return run_python(SOLVE_ON_THREADS, root, NUMBA_CACHE_DIR=str(tmp_path))

    run()
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.suffix for path in files} == {".code1"}
    for path in files:
        path.write_bytes(path.read_bytes()[:40])
    notice, answer = run()
    assert notice.startswith("Compiling")
    assert [answer] == run() == ["True"]


def test_kernels_need_no_writable_folder_and_no_vector_extensions(tmp_path):
    package = tmp_path / "l2l0ops"
    shutil.copytree(Path(lo.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Unlike permissions, a file where a folder should be also stops the superuser.
    for folder in [path for path in package.rglob("*") if path.is_dir()] + [package]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    variables = {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CPU_NAME": "generic"}
    assert run_python(SOLVE_ON_THREADS, tmp_path, **variables)[-1] == "True"
    assert not list(tmp_path.rglob("*.code*"))
