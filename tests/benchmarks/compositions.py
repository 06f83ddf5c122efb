"""What composing operators, bounding x and counting photons cost, beside the plain problem."""

import tracemalloc
from functools import partial

import numpy as np
import pylops
import scipy.ndimage
import skimage.data
import skimage.transform

import l2l0ops as lo
from l2l0ops.tomography.phantom import shepp_logan
from tests.benchmarks.measure import timed_in_turns
from tests.benchmarks.table import as_large, as_long, as_many

_STEPS = 50


def compositions(quick):
    image = _camera(48 if quick else 512)
    rng = np.random.default_rng(0)
    identity, gradient = pylops.Identity(image.shape), pylops.Gradient(image.shape, kind="forward")
    stack = pylops.VStack([pylops.FirstDerivative(image.shape, k, kind="forward") for k in (0, 1)])
    operators = {
        "`Gradient`": gradient,
        "`VStack([Dy, Dx])`": stack,
        "`0.5 * VStack([Dy, Dx])`": 0.5 * stack,
        "`Diagonal(w) @ Gradient`": pylops.Diagonal(rng.uniform(0.5, 1, gradient.dimsd)) @ gradient,
    }
    fit = lo.Term(identity, lo.LeastSquares(), y=rng.normal(image, 0.04))
    edges = partial(lo.Term, function=lo.GemanMcClure(0.03), weight=0.004, group_axis=0)
    bare, *others = _iterations([fit + edges(Op) for Op in operators.values()], fit.y)
    for name, timing in zip(list(operators)[1:], others, strict=True):
        yield as_long(f"One iteration at {len(image)}² with {name}", "`Gradient`", timing, bare)

    blur, counts = _blur(image.shape), rng.poisson(100 * image).astype(float)
    smooth = lo.Term(gradient, lo.Hyperbolic(1.0), weight=0.01, group_axis=0)
    squares = lo.Term(blur, lo.LeastSquares(), y=counts, weight=0.02) + smooth
    poisson = lo.Term(blur, lo.Poisson(counts)) + smooth
    case = f"One iteration of deblurring {len(image)}² with `Poisson`"
    yield as_long(case, "`LeastSquares`", *_iterations([poisson, squares], counts))
    tracemalloc.start()
    lo.MMSubspace(poisson).solve(counts, niter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield as_large("The memory of that solve", "the image", peak, image.nbytes)


def preconditioning(quick):
    image = _camera(32 if quick else 128)
    angles = np.arange(len(image)) * np.pi / len(image)
    beam = lo.ParallelBeam(angles, columns=3 * len(image) // 2)
    projector = lo.Projector(lo.Grid(image.shape), beam, dtype="float64")
    for name, Op, strength in (("Blur", _blur(image.shape), 1e-3), ("Projector", projector, 2.0)):
        D = lo.Differences(image.shape)
        penalties = {
            "TV": lo.Term(D, lo.Hyperbolic(0.02), weight=0.02 * strength, group_axis=0),
            "a quadratic penalty": lo.Term(
                D, lo.LeastSquares(), weight=strength * (1 + 4 * (name != "Blur"))
            ),
        }
        for kind, penalty in penalties.items():
            bare = _to_converge(Op, penalty, image)
            for how, (composed, factor) in _composed(Op).items():
                steps = _to_converge(composed, factor * penalty, image)
                yield as_many(f"`{name}` {how}, with {kind}", "the bare one", steps, bare, "steps")


def bounds(quick):
    for seed in range(1 if quick else 3):
        Op, y = _lensless(16 if quick else 64, seed)
        F = lo.Term(Op, lo.LeastSquares(), y=y)
        goal = F.value(_fista(Op, y, 500))
        for preconditioner in (None, "auto"):
            solver = lo.MMSubspace(F, bounds=(0, None), preconditioner=preconditioner)
            case = f"Lensless camera {seed + 1}, x ≥ 0, `preconditioner={preconditioner!r}`"
            blur = Op.args[1]
            before = _count_products(blur)
            _until(solver, goal)
            yield as_many(case, "projected FISTA", _count_products(blur) - before, 1000, "products")

    grid = lo.Grid((32, 32) if quick else (256, 256))
    beam = lo.ParallelBeam(np.arange(60) * np.pi / 60, columns=3 * grid["GridColCount"] // 2)
    R = lo.Projector(grid, beam)
    y = np.random.default_rng(0).normal(shepp_logan(grid).sinogram(beam), 0.3).astype("float32")
    D = lo.Differences(R.dims, dtype="float32")
    F = lo.Term(R, lo.LeastSquares(), y=y) + lo.Term(
        D, lo.Hyperbolic(0.01), weight=0.03, group_axis=0
    )
    tasks = []
    for limits in ((0, None), None):
        solver = lo.MMSubspace(F, bounds=limits, preconditioner="auto")
        tasks.append(partial(_until, solver, 1.001 * solver.solve(niter=400).cost[-1]))
    ours, free = timed_in_turns(tasks, 7)
    case = f"Tomography {R.dims[0]}², 60 views, x ≥ 0, to 0.1% above the least cost"
    yield as_long(case, "no bounds", ours, free, f"{ours.result} / {free.result} steps")


def _camera(size):
    return skimage.transform.resize(skimage.data.camera(), (size, size))


def _blur(shape):
    line = np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2)
    return lo.Blur(shape, np.outer(line, line) / line.sum() ** 2)


def _iterations(objectives, start):
    solves = [partial(lo.MMSubspace(F).solve, start, niter=_STEPS, tol=0) for F in objectives]
    return [timing.per(timing.result.niter) for timing in timed_in_turns(solves, 15)]


def _composed(Op):
    """Variants of an operator, each with the factor that keeps the penalty as strong beside it."""
    rows, columns = Op.dimsd
    is_blur = Op.dimsd == Op.dims
    margins = (rows // 16 * is_blur, columns // 16 if is_blur else columns // 5)
    crop = pylops.Pad(
        (rows - 2 * margins[0], columns - 2 * margins[1]), [(m, m) for m in margins]
    ).H
    mask = pylops.Diagonal(1.0 * (np.random.default_rng(0).random(Op.dimsd) > 0.2))
    return {
        "scaled": (2 * Op, 4),
        "stacked on the identity": (pylops.VStack([Op, 0.01 * pylops.Identity(Op.dims)]), 1),
        "cropped": (crop @ Op, 1),
        "with a fifth masked": (mask @ Op, 1),
    }


def _to_converge(Op, penalty, image):
    y = Op.matvec(image.ravel())
    y = y + 0.005 * y.max() * np.random.default_rng(0).standard_normal(y.size) * (y != 0)
    F = lo.Term(Op, lo.LeastSquares(), y=y) + penalty
    return lo.MMSubspace(F, preconditioner="auto").solve().niter


def _lensless(size, seed):
    rng = np.random.default_rng(seed)
    psf = (
        np.maximum(
            scipy.ndimage.gaussian_filter(rng.standard_normal((size, size)), 1 + seed / 3), 0
        )
        ** 3
    )
    crop = pylops.Pad((size, size), [(size // 2, size // 2)] * 2).H
    blur = lo.Blur((2 * size, 2 * size), psf / psf.sum(), boundary="periodic")
    Op = crop @ blur
    y = Op.matvec(np.pad(_camera(5 * size // 8), 11 * size // 16).ravel())
    return Op, y + 0.005 * y.max() * rng.standard_normal(y.size)


def _fista(Op, y, steps):
    top = np.ones(Op.shape[1])
    for _ in range(20):
        top = Op.rmatvec(Op.matvec(top / np.linalg.norm(top)))
    x = ahead = np.zeros(Op.shape[1])
    t = 1.0
    for _ in range(steps):
        following = np.maximum(ahead - Op.rmatvec(Op.matvec(ahead) - y) / np.linalg.norm(top), 0)
        later = (1 + np.sqrt(1 + 4 * t * t)) / 2
        ahead = following + (t - 1) / later * (following - x)
        x, t = following, later
    return x


def _count_products(blur):
    """The calls of a blur's filter so far, by whatever route."""
    if not hasattr(blur, "calls"):
        blur.calls, filtered = [], blur._filter
        blur._filter = lambda *args, **options: blur.calls.append(1) or filtered(*args, **options)
    return len(blur.calls)


def _until(solver, goal):
    solver.setup(tol=0)
    while solver.cost[-1] > goal:
        if solver.reason is not None:
            raise RuntimeError(f"the goal was not reached: {solver.finalize().message}")
        solver._run.iterate()
    return solver._run.count
