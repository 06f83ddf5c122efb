"""Compiled loops on disk: reused when whole and current, and otherwise compiled again."""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pylops
import pytest

import l2l0ops as lo
from l2l0ops._compile import processor, store
from l2l0ops._compile.loops import machine, running
from l2l0ops.functions import formulas


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(store, "_IMPORT_TIME", np.inf)
    return tmp_path / "l2l0ops"


@pytest.fixture
def solve(folder, monkeypatch):
    """Solves as a new process would, checks the answer, and counts the loops that it compiled."""
    builds, build = [], machine._build
    monkeypatch.setattr(machine, "_build", lambda *recipe: builds.append(1) or build(*recipe))

    def solve(function=lo.Huber, sampling=1.0, delta=0.3, size=20):
        y = np.random.default_rng(0).random(size)
        F = lo.Term(pylops.Identity(size), lo.LeastSquares(), y=y)
        F += lo.Term(lo.Differences(size, sampling=sampling), function(delta))
        machine.compiled.cache_clear()
        running._schedule.cache_clear()
        builds.clear()
        result = lo.MMSubspace(F).solve(niter=2)
        assert result.cost[-1] == pytest.approx(F.value(result.x), rel=1e-12)
        return len(builds)

    return solve


def test_a_loop_is_compiled_once_for_any_size_and_delta(solve, folder):
    assert solve() == len(list(folder.iterdir())) > 0
    assert solve() == solve(delta=2.0, size=33) == 0


def test_other_terms_and_processors_get_their_own(solve, monkeypatch):
    count = solve()
    assert solve(function=lo.Hyperbolic) > 0
    assert solve(sampling=1 + 1e-9) > 0
    monkeypatch.setattr(processor, "NAME", "generic")
    monkeypatch.setattr(processor, "FEATURES", "")
    assert solve() == count


def test_damaged_entries_are_replaced(solve, folder):
    solve()
    empty, cut, flipped, swapped, whole = sorted(folder.iterdir())
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:-100])
    flipped.write_bytes(flipped.read_bytes().replace(b"loop", b"pool"))
    swapped.write_bytes(whole.read_bytes())
    assert solve() == 4
    assert solve() == 0


def test_an_unwritable_folder_only_costs_time(solve, folder):
    folder.touch()
    assert solve() == solve() > 0


def test_names_follow_the_source(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_HERE", tmp_path)
    names = set()
    for text in ("before", "after"):
        (tmp_path / "module.py").write_text(text)
        store._source_digest.cache_clear()
        names.add(store.entry_name("recipe"))
    assert len(names - {None}) == 2

    monkeypatch.setattr(store, "_IMPORT_TIME", 0)  # The file is newer than the running code.
    store._source_digest.cache_clear()
    assert store.entry_name("recipe") is None


def test_what_another_process_could_not_recognise_has_no_name(folder):
    assert store.entry_name(formulas.huber) is not None
    for foreign in (lambda: None, os.path.join, object()):
        assert store.entry_name((1, foreign)) is None


def test_readers_never_see_half_an_entry(folder):
    contents = [bytes([n]) * 100_000 for n in range(8)]

    def write_and_read(content):
        store.write_entry("entry", content)
        return store.read_entry("entry")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents)) <= set(contents)


def test_a_full_folder_keeps_its_newer_half(folder, monkeypatch):
    monkeypatch.setattr(store, "_MOST_ENTRIES", 3)
    for age in range(4):
        store.write_entry(f"{age}.code1", b"code")
        os.utime(folder / f"{age}.code1", (age, age))
    assert sorted(entry.name for entry in folder.iterdir()) == ["2.code1", "3.code1"]
