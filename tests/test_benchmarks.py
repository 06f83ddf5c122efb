"""The benchmark command runs, and its table says what was measured. Nothing here is timed."""

import pytest

from tests.benchmarks import restoration, table
from tests.benchmarks.__main__ import main
from tests.benchmarks.measure import Timing, iterations_until


def test_the_command_prints_a_table(capsys, monkeypatch):
    monkeypatch.setenv("JAX_PYLOPS", "0")  # The command sets it, and this undoes that.
    assert main(["denoising", "--quick"]) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    heading, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    assert [row[1] for row in rows] == ["L-BFGS-B", "L-BFGS-B", "qmm", "scikit-image"]
    assert {len(row) for row in rows} == {len(heading)}
    assert rows[0][heading.index("Ratio")].endswith("faster")


def test_an_unknown_case_is_named(capsys):
    with pytest.raises(SystemExit):
        main(["denoizing"])
    assert "'denoizing': choose from denoising" in capsys.readouterr().err


def test_a_missing_peer_is_skipped(monkeypatch):
    monkeypatch.setattr(restoration, "is_missing", lambda module: True)
    (row,) = restoration.generic(quick=True)
    assert (row.against, row.ratio) == ("qmm", "skipped")


def test_a_ratio_says_which_way_it_goes():
    assert table.faster("", "", Timing(2), Timing(5)).ratio == "2.50× faster"
    assert table.as_long("", "", Timing(2), Timing(5)).ratio == "0.400× as long"


def test_a_goal_that_is_never_reached_is_an_error():
    def solve(watch):
        for x in (5, 4, 3):
            watch(x)

    assert iterations_until(lambda x: x <= 4, solve) == 2
    with pytest.raises(RuntimeError, match="not reached in 3"):
        iterations_until(lambda x: x <= 2, solve)
