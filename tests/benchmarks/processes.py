"""Start-up: whole processes, from launch to exit."""

import math
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial

from tests.benchmarks.measure import Timing, stopwatch, timed_in_turns
from tests.benchmarks.table import as_long

_DENOISE = """
import logging, numpy as np, l2l0ops as lo
logging.basicConfig(level="INFO")
image = np.add.outer(np.arange(64) // 24, np.arange(64) // 40)
lo.denoise(image + np.random.default_rng(0).normal(0, 0.2, image.shape))
"""


def startup(quick):
    runs = 1 if quick else 9
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode, so this must not be compiled for every run.
        variables = {key: v for key, v in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
        python = partial(_python, variables | {"NUMBA_CACHE_DIR": folder})
        seconds, notice = stopwatch(partial(python, "-c", _DENOISE))
        commands = ("-m", "l2l0ops", "--help"), ("-c", _DENOISE), ("-c", "import pylops")
        timings = timed_in_turns([partial(python, *each) for each in commands], runs)
    usage, warm, pylops = (replace(each, peak=math.nan, one_off=0.0) for each in timings)
    against = "`import pylops`"
    yield as_long("`l2l0ops --help`", against, usage, pylops)
    yield as_long("Start and denoise 64², warm", against, warm, pylops, _said(warm.result))
    yield as_long("The same, first run", against, Timing(seconds), pylops, work=_said(notice))


def _python(variables, *arguments):
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=variables, check=True, capture_output=True, text=True).stderr


def _said(messages):
    return "says that it compiles" if "Compiling" in messages else "no notice of compiling"
