import signal
import subprocess
import sys
import textwrap
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pylops.optimization.callback import Callbacks

import l2l0ops as lo
from l2l0ops.solvers import checkpoint


def problem(seed=0, delta=0.3):
    y = np.random.default_rng(seed).standard_normal((20, 24))
    return lo.Term(lo.Blur(y.shape, np.ones((3, 3)) / 9), lo.Huber(0.5), y=y) + lo.Term(
        lo.Differences(y.shape), lo.GemanMcClure(delta), weight=0.02, group_axis=0
    )


@pytest.mark.parametrize("preconditioner", [None, "auto"])
@pytest.mark.parametrize(
    "direction", [lo.MemoryGradient(2), lo.NonlinearCG(), lo.LBFGS(), lo.HalfQuadratic()], ids=repr
)
def test_a_resumed_run_ends_where_an_unbroken_one_does(direction, preconditioner, tmp_path):
    def solve(niter, checkpoint=None):
        solver = lo.MMSubspace(problem(), direction=direction, preconditioner=preconditioner)
        return solver.solve(niter=niter, tol=0, checkpoint=checkpoint)

    for niter in (0, 3, 4, 11):
        assert solve(niter, tmp_path / "run.npz").niter == niter
    resumed, unbroken = solve(25, tmp_path / "run.npz"), solve(25)
    assert_allclose(resumed.x, unbroken.x, rtol=0, atol=1e-12)
    assert_allclose(resumed.cost, unbroken.cost, rtol=1e-13)


@pytest.mark.parametrize(
    ("objective", "options", "x0"),
    [
        (problem(seed=1), {}, None),
        (problem(delta=0.3001), {}, None),
        (problem(), {"inner": 2}, None),
        (problem(), {}, np.ones((20, 24))),
    ],
)
def test_a_checkpoint_from_another_problem_is_refused_and_kept(objective, options, x0, tmp_path):
    path = tmp_path / "run.npz"
    lo.MMSubspace(problem()).solve(niter=2, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other data, parameters or start"):
        lo.MMSubspace(objective, **options).solve(x0, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "damaged"),
        (lambda path: path.write_text("my notes"), "not a checkpoint"),
        (lambda path: np.savez(path, image=np.ones(3)), "not a checkpoint"),
        (lambda path: np.savez(path, format_version=np.array([{}])), "not a checkpoint"),
        (lambda path: np.savez(path, format_version=2), "format version 2"),
    ],
)
def test_another_file_is_refused_and_kept(spoil, message, tmp_path):
    path = tmp_path / "run.npz"
    lo.MMSubspace(problem()).solve(niter=2, checkpoint=path)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        lo.MMSubspace(problem()).solve(checkpoint=path)
    assert path.read_bytes() == before


def test_ctrl_c_finishes_the_iteration_and_saves_it(tmp_path):
    class Press(Callbacks):
        def on_step_begin(self, solver, x):
            if solver.iiter == 6:
                signal.raise_signal(signal.SIGINT)

    path = tmp_path / "run.npz"
    solver = lo.MMSubspace(problem(), callbacks=[Press()])
    with pytest.raises(KeyboardInterrupt):
        solver.solve(checkpoint=path)
    unbroken = lo.MMSubspace(problem()).solve(niter=7)
    assert_allclose(solver.finalize().x, unbroken.x, rtol=0, atol=1e-12)
    with np.load(path, allow_pickle=False) as saved:
        assert_allclose(saved["run.x"], unbroken.x.ravel(), rtol=0, atol=1e-12)


def test_a_very_large_run_is_saved_less_often(tmp_path, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(monotonic=lambda: now[0]))
    file = checkpoint.Checkpoint(tmp_path / "run.npz")
    sizes = 512**2, 256**3, 512**3
    for seconds, due in ((29, 0), (31, 1), (61, 2), (481, 3)):
        now[0] = seconds
        assert sum(map(file.is_due, sizes)) == due
    file.save({})
    assert not file.is_due()


# Saves after every iteration, and kills itself at the given point of its fourth save.
KILLED_RUN = """
    import os, pathlib, signal, sys
    import numpy as np
    import l2l0ops as lo
    from l2l0ops.solvers import checkpoint
    from tests.solvers.test_checkpoint import problem

    path, moment = sys.argv[1:]
    checkpoint.SECONDS_BETWEEN_SAVES, saves, savez = 0, [], np.savez

    def die(at):
        if moment == at and len(saves) == 4:
            os.kill(os.getpid(), signal.SIGKILL)

    def watched_savez(file, **arrays):
        die("between")
        saves.append(None)
        savez(file, **arrays)
        if moment == "writing" and len(saves) == 4:
            file.truncate(file.tell() // 2)
        die("writing")

    replace = pathlib.Path.replace
    pathlib.Path.replace = lambda *paths: (die("renaming"), replace(*paths))
    np.savez = watched_savez
    lo.MMSubspace(problem(), preconditioner="auto").solve(niter=25, tol=0, checkpoint=path)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_run_loses_nothing_that_it_saved(tmp_path, request):
    path, counts = tmp_path / "run.npz", []
    for moment in ("writing", "between", "renaming"):
        command = [sys.executable, "-c", textwrap.dedent(KILLED_RUN), path, moment]
        assert subprocess.run(command, cwd=request.config.rootpath).returncode == -signal.SIGKILL
        with np.load(path) as saved:
            counts.append(len(saved["run.costs"]) - 1)
    assert counts == [3, 7, 10]
    solver = lo.MMSubspace(problem(), preconditioner="auto")
    resumed = solver.solve(niter=25, tol=0, checkpoint=path)
    assert_allclose(resumed.x, solver.solve(niter=25, tol=0).x, rtol=0, atol=1e-12)
