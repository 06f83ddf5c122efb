"""The rows of the benchmark's table, and the line that says where they were measured."""

import importlib.metadata
import math
import os
import platform
from dataclasses import astuple, dataclass
from pathlib import Path

import psutil

_HEADINGS = "Case | Against | Ours | Theirs | Ratio | Peak MB | One-off, s | Work done"
_PACKAGES = "numpy scipy numba pylops astra-toolbox qmm pyproximal scikit-image svmbir mbirjax"


@dataclass(frozen=True)
class Row:
    case: str
    against: str
    ours: str = ""
    theirs: str = ""
    ratio: str = ""
    peak: str = ""
    one_off: str = ""
    work: str = ""

    def __str__(self):
        return f"| {' | '.join(astuple(self))} |"


def heading():
    return f"| {_HEADINGS} |\n{'|---' * len(_HEADINGS.split('|'))}|"


def faster(case, against, ours, theirs, work=""):
    """How many times faster we are."""
    ratio = theirs.seconds / ours.seconds
    return _timings(case, against, ours, theirs, f"{figure(ratio)}× faster", work)


def as_long(case, against, ours, theirs, work=""):
    """How many times as long we take as a yardstick."""
    ratio = ours.seconds / theirs.seconds
    return _timings(case, against, ours, theirs, f"{figure(ratio)}× as long", work)


def as_large(case, against, ours, theirs, *, unit="MB"):
    """How many times as much memory we take as a yardstick."""
    if math.isnan(ours + theirs):
        return skipped(case, against, "peak memory is measured only on Linux")
    sizes = (f"{figure(size / {'MB': 1e6, 'B': 1}[unit])} {unit}" for size in (ours, theirs))
    return Row(case, against, *sizes, f"{figure(ours / theirs)}× as much")


def as_many(case, against, ours, theirs, unit):
    """How many times as many iterations or products we take as a yardstick."""
    return Row(
        case, against, f"{ours} {unit}", f"{theirs} {unit}", f"{figure(ours / theirs)}× as many"
    )


def skipped(case, against, reason="not installed"):
    return Row(case, against, ratio="skipped", work=reason)


def figure(number):
    """Three significant digits, with no exponent."""
    return f"{number:.{max(2 - math.floor(math.log10(number)), 0)}f}" if number > 0 else "0"


def hardware():
    import numba

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    fields = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    name = fields.get("model name") or platform.processor() or platform.machine()
    flags = fields.get("flags", "").split()
    name += " with AVX-512" if "avx512f" in flags else " with AVX2" if "avx2" in flags else ""
    installed = {each.name.lower(): each.version for each in importlib.metadata.distributions()}
    versions = [f"{each} {installed[each]}" for each in _PACKAGES.split() if each in installed]
    return (
        f"{name}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB, "
        f"{platform.system()}. Threads: {numba.config.NUMBA_NUM_THREADS}.\n"
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )


def _timings(case, against, ours, theirs, ratio, work):
    sides = ours, theirs
    peaks = " / ".join("–" if math.isnan(x.peak) else f"{max(x.peak, 0) / 1e6:.0f}" for x in sides)
    one_off = " / ".join(f"{side.one_off:.1f}" for side in sides)
    times = (_duration(side.seconds) for side in sides)
    return Row(case, against, *times, ratio, peaks, one_off, work)


def _duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{figure(seconds / size)} {unit}"
    return f"{figure(seconds * 1e9)} ns"
