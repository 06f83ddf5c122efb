"""One solve on real MPI ranks, which talk over loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

LAUNCHER = Path(sys.executable).with_name("mpiexec")

pytestmark = pytest.mark.skipif(not LAUNCHER.exists(), reason="needs the mpich wheel")


def run(ranks, job):
    launch = [LAUNCHER, "-launcher", "fork", "-hosts", "127.0.0.1", "-localhost", "127.0.0.1"]
    # mpi4py's runner ends a job whose own assertions fail. The library must not depend on it.
    runner = ["-m", "mpi4py"] if job == "agree" else []
    return subprocess.run(
        [*launch, "-n", str(ranks), sys.executable, *runner, "-m", "tests.backends.on_ranks", job],
        capture_output=True,
        text=True,
        timeout=240,
        cwd=Path(__file__).parents[2],
        # There may be more ranks than cores, so a rank that waits must give way.
        env=os.environ | {"NUMBA_NUM_THREADS": "1", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"},
    )


def test_ranks_give_the_serial_answer_and_share_the_memory():
    peaks = {}
    for ranks in (1, 2, 3):
        job = run(ranks, "agree")
        assert job.returncode == 0, job.stderr
        peaks[ranks] = int(job.stdout)
    assert peaks[2] < 0.55 * peaks[1]
    assert peaks[3] < 0.38 * peaks[1]


def test_an_error_on_one_rank_ends_the_job():
    job = run(2, "fail")
    assert job.returncode != 0
    assert "the disk is gone" in job.stderr
