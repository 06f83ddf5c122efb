"""`invert` and `tune` on problems that no recipe knows, against what the truth would choose.

python -m tests.benchmarks.quality_own_problems [CASE ...] [--seeds N ...] [--only tune]
"""

import argparse
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pylops
from pylops.optimization.sparsity import fista, splitbregman

import l2l0ops as lo
from tests.benchmarks.own_problems import CASES, operator


class Counted:
    """A case whose operator counts its products."""

    def __init__(self, case):
        self.products = 0
        Op = case.Op
        forward, adjoint = (self._counting(product) for product in (Op.matvec, Op.rmatvec))
        self.case = replace(case, Op=operator(forward, adjoint, Op.dims, Op.dimsd, Op.dtype))

    def _counting(self, product):
        def counted(x):
            self.products += 1
            return product(x.ravel())

        return counted

    def spent(self):
        products = self.products
        self.products = 0
        return products


def climbed(quality, count, steps=(2, 1)):
    """The highest ``quality`` of ``count`` exponents that a coordinate search from zeros finds."""
    quality = cache(quality)
    best = (0,) * count
    for step in steps:
        previous = None
        while best != previous:
            previous = best
            for axis in range(count):
                for move in (step, -step):
                    while True:
                        moved = (*best[:axis], best[axis] + move, *best[axis + 1 :])
                        if abs(moved[axis]) > 12 or quality(moved) < quality(best) + 0.02:
                            break
                        best = moved
    return quality(best)


def solved(case, fit, penalty, start):
    """A plain solve, with continuation for l2-l0."""
    solve = {"niter": 500, "tol": 1e-6}
    bounds = {} if case.bounds is None else {"bounds": case.bounds}
    if isinstance(penalty.function, lo.GemanMcClure):
        return lo.continuation(fit + penalty, start, **solve, **bounds).x
    return lo.MMSubspace(fit + penalty, **bounds).solve(start, **solve).x


def judge_tune(case):
    """How far tune ends from the best, under either potential, and its cost."""
    counter = Counted(case)
    case = counter.case
    fit = lo.Term(case.Op, lo.LeastSquares(), y=case.y)
    guess = lo.Term(case.sparse, lo.GemanMcClure(1.0), group_axis=case.group_axis)
    tuned = lo.tune(fit, guess, x0=case.x0, bounds=case.bounds)
    search = counter.spent()

    def penalty(trial, heavier=0, wider=0):
        function = replace(trial.functions[0], delta=trial.functions[0].delta * 2**wider)
        return replace(guess, function=function, weight=trial.weights[0] * 2 ** (heavier + wider))

    convex, edges = (
        min((t for t in tuned.trials if isinstance(t.functions[0], kind)), key=lambda t: t.score)
        for kind in (lo.Hyperbolic, lo.GemanMcClure)
    )
    start = solved(case, fit, penalty(convex), case.x0)
    if isinstance(tuned.chosen.functions[0], lo.GemanMcClure):
        solved(case, fit, penalty(edges), start)
    one_solve = counter.spent()
    best = max(
        climbed(lambda k, t=trial: case.quality(solved(case, fit, penalty(t, *k), start)), 2)
        for trial in (convex, edges)
    )
    quality = case.quality(tuned.x)
    return quality, max(best, quality), search, search / one_solve


def judge_invert(case):
    """The same for `invert`. The best parameters start from the best trial of each kind."""
    counter = Counted(case)
    case = counter.case
    options = {"x0": case.x0} | ({} if case.bounds is None else {"bounds": case.bounds})
    x, details = lo.invert(case.Op, case.y, full_output=True, **options)
    search = counter.spent()
    lo.invert(case.Op, case.y, parameters=details.parameters, **options)
    one_solve = counter.spent()

    kinds = {}
    for p, _ in sorted(details.trials, key=lambda trial: -trial.score):
        kinds[bool(p.nonconvex_weight or p.support_weight)] = p
    best = quality = case.quality(x)
    for p in kinds.values():
        moves = [
            ("convex_weight", "start_weight"),
            ("hessian_weight", "start_hessian_weight"),
            ("sparsity_weight", "start_sparsity_weight"),
            ("anchor_weight",),
            ("trend_weight",),
            ("nonconvex_weight",),
            ("nonconvex_delta", "nonconvex_weight"),
            ("support_weight",),
            ("support_delta", "support_weight"),
        ]
        moves = [names for names in moves if getattr(p, names[0])]

        def moved(exponents, p=p, moves=moves):
            for names, exponent in zip(moves, exponents, strict=True):
                p = replace(p, **{n: getattr(p, n) * 2**exponent for n in names if getattr(p, n)})
            return case.quality(lo.invert(case.Op, case.y, parameters=p, **options))

        best = max(best, climbed(moved, len(moves), steps=(1,)))
    return quality, best, search, search / one_solve


def rival(case):
    """PyLops' split Bregman for a sparse gradient, or else its FISTA, tuned against the truth."""
    y = case.y.ravel()
    power = np.linalg.norm(case.Op.matvec(np.random.default_rng(0).normal(size=case.Op.shape[1])))
    gain = float(power / math.sqrt(case.Op.shape[1]))
    Op = case.Op * (1 / gain)
    size = float(np.std(y)) / gain
    y = y / gain / size
    if case.group_axis is None:
        Op = Op @ case.sparse.H

        def quality(k):
            x = fista(Op, y, niter=500, eps=0.1 * 2 ** k[0], tol=0)[0]
            return case.quality(size * case.sparse.rmatvec(x))

        return climbed(quality, 1)

    dims = case.Op.dims
    x0 = None if case.x0 is None else case.x0.ravel() / size
    derivatives = [
        pylops.FirstDerivative(dims, axis, kind="forward", dtype=Op.dtype)
        for axis in range(len(dims))
    ]

    def quality(k):
        # The threshold is also the weight of the split, so mu sets the balance.
        thresholds = [0.25 * 2 ** k[1]] * len(dims)
        steps = {"niter_outer": 30, "niter_inner": 3, "iter_lim": 5, "tol": 0}
        x = splitbregman(Op, y, derivatives, x0, mu=2.0 ** k[0], epsRL1s=thresholds, **steps)[0]
        return case.quality(size * x)

    return climbed(quality, 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--only", choices=["tune", "invert", "rival"], nargs="+")
    options = parser.parse_args()
    wanted = options.only or ["tune", "invert", "rival"]
    cost = "Best | Products | Solves"
    print(f"| Problem | `tune` | {cost} | `invert` | {cost} | PyLops |")
    print("|---" * 10 + "|")
    for name in options.cases or CASES:
        for seed in options.seeds:
            try:
                case = CASES[name](seed)
            except FileNotFoundError as error:
                print(f"| {name} | skipped: {error} |")
                break
            figures = [
                *(judge_tune(case) if "tune" in wanted else [math.nan] * 4),
                *(judge_invert(case) if "invert" in wanted else [math.nan] * 4),
                rival(case) if "rival" in wanted else math.nan,
            ]
            print(f"| {name} {seed} | {' | '.join(f'{x:.2f}' for x in figures)} |", flush=True)


if __name__ == "__main__":
    main()
