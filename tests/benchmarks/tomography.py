"""Whole reconstructions: to the same cost as SciPy, and to the same SNR as other tools."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pylops

import l2l0ops as lo
from tests.benchmarks import minimisers as by_hand
from tests.benchmarks.measure import (
    best_blas_threads,
    is_missing,
    iterations_until,
    stopwatch,
    timed,
)
from tests.benchmarks.pictures import solve
from tests.benchmarks.reconstructions import Ours, PrimalDual, Sirt, Svmbir
from tests.benchmarks.scans import AstraProjector, Scan
from tests.benchmarks.table import faster, skipped

_TUNED = json.loads(Path(__file__).with_name("tuned.json").read_text())


def tomography(quick):
    scan = Scan.parallel(32, 20) if quick else Scan.parallel(256, 120)
    case, dims = f"Tomography {scan}, to the peer's cost", scan.truth.shape
    if is_missing("astra"):
        yield skipped(case, "L-BFGS-B over ASTRA")
        return
    # With a wider corner the peer would reach the limit of rounding early, and idle there.
    weight, delta, niter = 0.02, 0.002, 10 if quick else 100

    def run(niter, watch=None):
        R, G = lo.Projector(scan.vol_geom, scan.proj_geom), lo.Differences(dims, dtype="float32")
        data = lo.Term(R, lo.LeastSquares(), y=scan.sinogram)
        F = data + lo.Term(G, lo.Hyperbolic(delta), weight=weight, group_axis=0)
        return solve(F, niter=niter, watch=watch, preconditioner="auto")

    def cost(x):
        return by_hand.cost_and_gradient(terms, x.astype(float))[0]

    penalty = by_hand.hyperbolic(weight, delta, 2)
    compiling = timed(partial(run, 3), 1).one_off
    for name, R, set_up in _astra_both_ways(scan):
        terms = [
            (R, by_hand.least_squares, scan.sinogram),
            (pylops.Gradient(dims, kind="forward"), penalty, None),
        ]
        peer = partial(by_hand.lbfgsb, terms, np.zeros(dims), memory=10)
        with best_blas_threads(partial(peer, niter=2)):
            theirs = timed(partial(peer, niter=niter), 3, warm_up=False).after(set_up)
        goal = theirs.result.fun
        steps = iterations_until(lambda x, goal=goal: cost(x) <= goal, partial(run, 1000))
        ours, work = (
            timed(partial(run, steps)).after(compiling),
            f"{steps} / {theirs.result.nit} steps",
        )
        yield faster(case, f"L-BFGS-B over {name}", ours, theirs, work)


def quality(quick):
    scan = Scan.parallel(32, 20) if quick else Scan.parallel(512, 120)
    case = f"Tomography {scan}, to the peer's SNR"
    compiling = timed(partial(Ours(scan), **_TUNED["ours"]["svmbir"]["settings"]), 1).one_off

    def beside(against, tuned_for, theirs, niter):
        goal, settings = scan.snr(theirs.result), _TUNED["ours"][tuned_for]["settings"]
        if quick:  # The settings are for the full size, so any start must do.
            goal = min(goal, 0)
        run = partial(Ours(scan), **settings)
        steps = iterations_until(lambda x: scan.snr(x) >= goal, lambda w: run(niter=500, watch=w))
        ours = timed(partial(run, niter=steps)).after(compiling)
        return faster(case, against, ours, theirs, f"{steps} / {niter} steps, {goal:.1f} dB")

    if is_missing("svmbir"):
        yield skipped(case, "svmbir")
    else:
        settings = _TUNED["svmbir"]["settings"]
        with tempfile.TemporaryDirectory() as folder:
            set_up, peer = stopwatch(partial(Svmbir, scan, folder))
            theirs = timed(partial(peer, **settings), 5, warm_up=False).after(set_up)
        yield beside("svmbir", "svmbir", theirs, settings["niter"])

    if is_missing("astra") or is_missing("pyproximal"):
        yield skipped(case, "PyProximal's TV over ASTRA")
    else:
        settings = _TUNED["pyproximal"]["settings"]
        for name, R, set_up in _astra_both_ways(scan):
            seconds, peer = stopwatch(partial(PrimalDual, scan, R))
            theirs = timed(partial(peer, **settings), 3, warm_up=False).after(set_up + seconds)
            yield beside(f"PyProximal's TV over {name}", "pyproximal", theirs, settings["niter"])

    if is_missing("astra"):
        yield skipped(case, "ASTRA's SIRT")
    else:
        niter = 30
        theirs = timed(partial(Sirt(scan), niter=niter), 3, warm_up=False)
        yield beside("ASTRA's SIRT", "svmbir", theirs, niter)


def _astra_both_ways(scan):
    """Each with its name and its seconds of set-up."""
    seconds, direct = stopwatch(partial(AstraProjector, scan.vol_geom, scan.proj_geom))
    yield "ASTRA", direct, seconds
    seconds, stored = stopwatch(direct.stored)
    yield "ASTRA's stored matrix", stored, seconds
