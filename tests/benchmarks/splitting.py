"""Deblurring under exact total variation, beside the two splitting methods that are made for it.

Each side gets the best of several settings, and runs until it is within 0.1% of the minimiser.
Both peers invert the blur by cosine transforms, which needs a symmetric PSF and mirrored borders.
"""

from collections import deque
from functools import partial
from itertools import islice

import numpy as np
import skimage.data
from scipy.fft import dctn, idctn

import l2l0ops as lo
from tests.benchmarks.measure import timed_in_turns
from tests.benchmarks.table import faster

_WIDTH, _NOISE, _SLOPE = 1.6, 0.01, 0.001
_NEAR = 1e-3
_RELAXATION = 1.8
_MOST_ITERATIONS = 1000


class Deblurring:
    """½‖blur x − y‖² + slope·Σ|∇x| on a square of a photograph. Each method yields its iterates."""

    def __init__(self, size):
        first = (512 - size) // 3
        truth = skimage.data.camera()[first : first + size, first : first + size] / 255
        offsets = np.arange(-6, 7)
        line = np.exp(-0.5 * (offsets / _WIDTH) ** 2)
        line /= line.sum()
        self.blur = lo.Blur(truth.shape, np.outer(line, line), dtype="f4")
        self.y = np.random.default_rng(0).normal(self.blur @ truth, _NOISE).astype("f4")
        waves = np.pi * np.arange(size) / size
        self.transfer = np.outer(*[np.cos(np.outer(waves, offsets)) @ line] * 2).astype("f4")
        self.laplacian = np.add.outer(*[2 - 2 * np.cos(waves)] * 2).astype("f4")

    def admm(self, threshold):
        """Over-relaxed, as in Boyd and others (2011)."""
        stiffness = _SLOPE / threshold
        data = self.transfer * dctn(self.y)
        inverse = 1 / (self.transfer**2 + stiffness * self.laplacian)
        split = _differences(self.y)
        dual = np.zeros_like(split)
        while True:
            x = idctn(inverse * (data + stiffness * dctn(_transposed(split - dual))))
            target = _RELAXATION * _differences(x) + (1 - _RELAXATION) * split + dual
            dual = _clipped(target, threshold)
            split = target - dual
            yield x

    def pdhg(self, step):
        """Over-relaxed, as in Chambolle and Pock (2016)."""
        data = step * self.transfer * dctn(self.y)
        inverse = 1 / (1 + step * self.transfer**2)
        x, dual = self.y.copy(), np.zeros((2, *self.y.shape), "f4")
        while True:
            following = idctn(inverse * (dctn(x - step * _transposed(dual)) + data))
            target = dual + _differences((2 * following - x) / (8 * step))
            dual += _RELAXATION * (_clipped(target, _SLOPE) - dual)
            x += _RELAXATION * (following - x)
            yield following

    def solver(self, delta):
        D = lo.Differences(self.y.shape, dtype="f4")
        F = lo.Term(self.blur, lo.LeastSquares(), y=self.y)
        F += lo.Term(D, lo.Hyperbolic(delta), weight=_SLOPE * delta, group_axis=0)
        return lo.MMSubspace(F, preconditioner="auto", relaxation=_RELAXATION)

    def ours(self, delta):
        solver = self.solver(delta)
        x = solver.setup(self.y, niter=_MOST_ITERATIONS, tol=0)
        while solver.reason is None:
            yield (x := solver.step(x))


def total_variation(quick):
    problem = Deblurring(32 if quick else 512)
    minimiser = _after(_MOST_ITERATIONS, problem.admm, 0.1)
    steps, delta = _best(problem.ours, (2e-4, 4e-4, 1e-4, 5e-5), minimiser)
    ours = partial(problem.solver(delta).solve, problem.y, niter=steps, tol=0)
    peers = {"ADMM": (problem.admm, (0.14, 0.2, 0.1)), "PDHG": (problem.pdhg, (20, 10, 40))}
    for name, (method, settings) in peers.items():
        count, setting = _best(method, settings, minimiser)
        timings = timed_in_turns([ours, partial(_after, count, method, setting)], 3)
        case = f"Deblurring {len(minimiser)}², to 0.1% from the minimiser under exact TV"
        yield faster(case, name, *timings, f"{steps} / {count} iterations")


def _after(count, method, setting):
    return deque(islice(method(setting), count), maxlen=1)[0]


def _best(method, settings, minimiser):
    """The fewest iterations that come near, and the setting that takes them."""
    reach = _NEAR * np.linalg.norm(minimiser)
    fewest, best = _MOST_ITERATIONS, None
    for setting in settings:
        for count, x in enumerate(islice(method(setting), fewest), start=1):
            if np.linalg.norm(x.ravel() - minimiser.ravel()) < reach:
                fewest, best = count, setting
                break
    if best is None:
        raise RuntimeError(f"{method.__name__} did not come near in {fewest} iterations")
    return fewest, best


def _differences(x):
    both = np.zeros((2, *x.shape), x.dtype)
    np.subtract(x[1:], x[:-1], out=both[0, :-1])
    np.subtract(x[:, 1:], x[:, :-1], out=both[1, :, :-1])
    return both


def _transposed(both):
    x = -both[0] - both[1]
    x[1:] += both[0, :-1]
    x[:, 1:] += both[1, :, :-1]
    return x


def _clipped(both, radius):
    return both * (radius / np.maximum(np.sqrt(both[0] ** 2 + both[1] ** 2), radius))
