"""Denoising and deblurring, beside SciPy, qmm and scikit-image."""

from functools import partial

import numpy as np
import pylops
import scipy.ndimage
import skimage.restoration

import l2l0ops as lo
from tests.benchmarks import minimisers as by_hand
from tests.benchmarks.measure import (
    best_blas_threads,
    is_missing,
    iterations_until,
    timed,
    timed_in_turns,
)
from tests.benchmarks.pictures import (
    DELTA,
    PAPERS_RULE,
    WEIGHT,
    camera,
    convex_start,
    denoising_objective,
    noisy,
    solve,
)
from tests.benchmarks.table import as_long, faster, skipped

_MOST_ITERATIONS, _RELAXATION = 10_000, 1.7
_EDGES, _BENDS = {"weight": 33.4, "delta": 16.8}, {"weight": 0.16, "delta": 0.91}


def denoising(quick):
    y = noisy(camera((32, 32) if quick else (512, 512)))
    case, start = f"Denoising {len(y)}², to the paper's rule", convex_start(y)
    rule = {"niter": _MOST_ITERATIONS, "atol": PAPERS_RULE}
    ours, relaxed = timed_in_turns(
        [
            lambda factor=factor: solve(denoising_objective(y), start, relaxation=factor, **rule)
            for factor in (1, _RELAXATION)
        ],
        15,
    )
    identity, gradient = pylops.Identity(y.size), pylops.Gradient(y.shape, kind="forward")
    terms = [
        (identity, by_hand.least_squares, y),
        (gradient, by_hand.geman_mcclure(WEIGHT, DELTA), None),
    ]
    theirs = _at_its_best(partial(by_hand.lbfgsb, terms, start), **rule)
    yield faster(case, "L-BFGS-B", ours, theirs, _work(terms, ours, theirs, PAPERS_RULE))
    work = _work(terms, relaxed, theirs, PAPERS_RULE)
    yield faster(f"The same with `relaxation={_RELAXATION}`", "L-BFGS-B", relaxed, theirs, work)
    if is_missing("qmm"):
        yield skipped(case, "qmm")
    else:
        peer = partial(by_hand.qmm_3mg, identity, y, gradient, WEIGHT, DELTA, start)
        theirs = _at_its_best(peer, **rule)
        yield faster(case, "qmm", ours, theirs, _work(terms, ours, theirs, PAPERS_RULE))
    yield _total_variation(y.astype(np.float32))


def potentials(quick):
    y, niter = noisy(camera((32, 32) if quick else (512, 512))), 100
    start, kinds = convex_start(y), (lo.GemanMcClure, lo.Welsch, lo.Tanh)
    tasks = [partial(solve, denoising_objective(y, kind), start, niter=niter) for kind in kinds]
    rational, *others = (each.per(each.result.niter) for each in timed_in_turns(tasks, 15))
    for kind, timing in zip(kinds[1:], others, strict=True):
        case = f"One iteration at {len(y)}² with {kind.__name__}"
        yield as_long(case, "Geman-McClure", timing, rational)


def deblurring_objective(y):
    R, G, H = lo.Blur(y.shape, np.full((3, 3), 1 / 9)), lo.Differences(y.shape), lo.Hessian(y.shape)
    return (
        lo.Term(R, lo.LeastSquares(), y=y)
        + lo.Term(G, lo.GemanMcClure(_EDGES["delta"]), weight=_EDGES["weight"], group_axis=0)
        + lo.Term(H, lo.Hyperbolic(_BENDS["delta"]), weight=_BENDS["weight"], group_axis=0)
    )


def deblurring(quick):
    truth = camera((32, 32) if quick else (512, 512))
    dims, blur = truth.shape, _own_blur(truth.shape)
    y = noisy(blur.matvec(truth.ravel()).reshape(dims), 4)
    across, down = (pylops.FirstDerivative(dims, axis, kind="forward") for axis in (1, 0))
    second = [pylops.SecondDerivative(dims, axis) for axis in (1, 0)]
    hessian = pylops.VStack([second[0], 2**0.5 * across @ down, second[1]])
    terms = [
        (blur, by_hand.least_squares, y),
        (pylops.Gradient(dims, kind="forward"), by_hand.geman_mcclure(**_EDGES, group=2), None),
        (hessian, by_hand.hyperbolic(**_BENDS, group=3), None),
    ]
    rule = {"niter": _MOST_ITERATIONS, "atol": PAPERS_RULE}
    ours = timed(lambda: solve(deblurring_objective(y), y, **rule))
    theirs = _at_its_best(partial(by_hand.lbfgsb, terms, y), **rule)
    case = f"Deblurring {len(y)}², isotropic plus Hessian, to the paper's rule"
    yield faster(case, "L-BFGS-B", ours, theirs, _work(terms, ours, theirs, PAPERS_RULE))


def generic(quick):
    """Both sides get the same operators. Wrapping the differences keeps us from fusing them."""
    truth = camera((32, 32) if quick else (512, 512))
    case = f"Deblurring {len(truth)}² with a user's own blur"
    if is_missing("qmm"):
        yield skipped(case, "qmm")
        return
    blur, stock = _own_blur(truth.shape), pylops.Gradient(truth.shape, kind="forward")
    wrapped = pylops.FunctionOperator(stock.matvec, stock.rmatvec, *stock.shape)
    y, weight, delta, niter = noisy(blur.matvec(truth.ravel()), 4), 33.4, 16.8, 100
    theirs = _at_its_best(partial(by_hand.qmm_3mg, blur, y, stock, weight, delta, y), niter=niter)
    terms = [(blur, by_hand.least_squares, y), (stock, by_hand.geman_mcclure(weight, delta), None)]
    data = lo.Term(blur, lo.LeastSquares(), y=y)
    for name, gradient in ((case, stock), ("The same with their own differences too", wrapped)):
        F = data + lo.Term(gradient, lo.GemanMcClure(delta), weight=weight)
        ours = timed(partial(solve, F, y, niter=niter), 5)
        yield faster(name, "qmm", ours, theirs, _work(terms, ours, theirs))


def _total_variation(y):
    """We smooth the corner of TV, but both sides are judged by the exact cost."""
    weight, delta, differences = 6.0, 0.3, lo.Differences(y.shape)

    def cost(x):
        x = np.asarray(x, float).reshape(y.shape)
        return np.sum((x - y) ** 2) / 2 + weight * np.hypot(*(differences @ x)).sum()

    def run(niter, watch=None):
        F = denoising_objective(y, lo.Hyperbolic, weight * delta, delta, group_axis=0)
        return solve(F, y, niter=niter, watch=watch)

    theirs = timed(lambda: skimage.restoration.denoise_tv_chambolle(y, weight))
    goal = cost(theirs.result)
    niter = iterations_until(lambda x: cost(x) <= goal, partial(run, 1000))
    case = f"TV denoising {len(y)}², to the peer's cost"
    return faster(case, "scikit-image", timed(partial(run, niter)), theirs, work=f"{niter} steps")


def _own_blur(dims):
    def blur(x):  # With mirrored borders, the mean of 3 x 3 pixels is its own adjoint.
        return scipy.ndimage.uniform_filter(x.reshape(dims), 3).ravel()

    return pylops.FunctionOperator(blur, blur, dims[0] * dims[1], dims[0] * dims[1])


def _at_its_best(peer, **rule):
    with best_blas_threads(partial(peer, niter=5)):
        return timed(partial(peer, **rule), 3, warm_up=False)


def _work(terms, ours, theirs, atol=np.inf):
    """Judge both answers by the peer's objective, which also shows that ours is the same one."""
    costs = []
    for side in (ours, theirs):
        cost, gradient = by_hand.cost_and_gradient(terms, side.result.x.ravel())
        if not np.sqrt(np.mean(gradient**2)) < 1.001 * atol:
            raise RuntimeError(f"a side stopped short of the rule: {side.result.message}")
        costs.append(cost)
    return f"{ours.result.niter} / {theirs.result.nit} steps, cost {costs[0] / costs[1] - 1:+.3%}"
