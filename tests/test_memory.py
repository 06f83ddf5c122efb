import numpy as np
import pylops
import pytest

import l2l0ops as lo
from l2l0ops import _memory
from l2l0ops._memory import available_memory, format_bytes, require_memory
from l2l0ops.tuning.memory import peak_bytes

MIB = 2**20


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    def lay_out(membership, files):
        for name, content in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "membership")
        monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)

    return lay_out


def test_the_refusal_gives_the_estimate_what_is_free_and_the_advice():
    message = r"the volume needs about 4 PiB of memory, but [\d.]+ .iB is available; bin it"
    with pytest.raises(MemoryError, match=message):
        require_memory(2**52, what="the volume", advice="bin it")


def test_a_parent_group_limits_its_children_and_file_cache_is_free(control_groups):
    files = {
        "job/step/memory.max": "max",
        "job/step/memory.current": MIB,
        "job/memory.max": 10 * MIB,
        "job/memory.current": 7 * MIB,
        "job/memory.stat": f"anon 5\ninactive_file {MIB}\nactive_file {MIB}",
    }
    control_groups("0::/job/step", files)
    assert available_memory() == 5 * MIB
    require_memory(5 * MIB, what="it", advice="wait")
    with pytest.raises(MemoryError, match="5 MiB is available"):
        require_memory(5 * MIB + 1, what="it", advice="wait")


def test_a_version_1_container_sees_its_limit_at_the_root(control_groups):
    files = {"memory/memory.limit_in_bytes": 8 * MIB, "memory/memory.usage_in_bytes": 2 * MIB}
    control_groups("5:cpu:/docker/abc\n4:memory:/docker/abc", files)
    assert available_memory() == 6 * MIB


@pytest.mark.parametrize(
    ("size", "text"), [(12, "12 bytes"), (1536, "1.5 KiB"), (1023 * MIB, "0.999 GiB")]
)
def test_sizes_are_readable(size, text):
    assert format_bytes(size) == text


def test_the_usual_solver_is_within_a_fifth_of_a_real_ones_count():
    projector = lo.Projector(lo.Grid((128, 128)), lo.ParallelBeam(np.arange(90) / 29, columns=128))
    fit = lo.Term(projector, lo.LeastSquares(), y=np.zeros(projector.dimsd, "f4"))
    edges = lo.Term(lo.Differences(projector.dims, dtype="f4"), lo.Hyperbolic(1), group_axis=0)
    counted = lo.MMSubspace(fit + edges, preconditioner="auto").memory_usage()
    samples, unknowns = projector.shape
    exact = peak_bytes(unknowns, samples, solver_bytes=counted)
    assert peak_bytes(unknowns, samples) == pytest.approx(exact, rel=0.2)


def test_an_inversion_that_cannot_fit_is_refused_before_its_search(monkeypatch):
    monkeypatch.setattr(_memory, "available_memory", lambda: 2 * 10**7)
    Op = pylops.FunctionOperator(np.flip, np.flip, 60**3)
    with pytest.raises(MemoryError, match=r"Inverting for an image of shape \(60, 60, 60\)"):
        lo.invert(Op, np.ones(60**3), dims=(60, 60, 60))
