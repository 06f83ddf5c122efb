"""What the field of experts gains, and what it costs, on pictures that it was not trained on.

python -m tests.benchmarks.learned_priors [denoising restoring scans losing kernel denoisers]

``denoising`` and ``denoisers`` need the package bm3d, and ``kernel`` needs PyTorch.
"""

import sys
from functools import partial

import numpy as np
import pylops
from skimage import transform
from skimage.restoration import denoise_nl_means

import l2l0ops as lo
from tests.benchmarks.quality_images import header, row, seconds
from tests.benchmarks.quality_pictures import BLURS, FLAT, PHOTOGRAPH, REPORTING, psnr, spoiled

WITHOUT = {"parameters": {"experts_weight": 0}}


def pictures(kind, size):
    return {name: make(size) for name, (its, make) in REPORTING.items() if its == kind}


def report(label, figures):
    row(label, *(f"{each:+.2f}" for each in (np.mean(figures), min(figures), max(figures))))


def gain(recipe, truth):
    return psnr(recipe(), truth) - psnr(recipe(**WITHOUT), truth)


def bm3d(x, sigma):
    import bm3d

    return bm3d.bm3d(x, sigma)


def denoising():
    header("Denoising 192², over BM3D given σ", "Mean", "Least", "Most")
    gains = []
    for name, truth in pictures(PHOTOGRAPH, 192).items():
        y = spoiled(name, truth, 25)
        gains.append(psnr(lo.denoise(y), truth) - psnr(bm3d(y, 25), truth))
    report("σ = 25", gains)


def restoring():
    header("128², over the recipe without experts", "Mean", "Least", "Most")
    photographs = pictures(PHOTOGRAPH, 128).items()
    for blur, (psf, noise) in BLURS.items():
        spoilt = [(spoiled(name, truth, noise, psf), truth) for name, truth in photographs]
        report(blur, [gain(partial(lo.deblur, y, psf), truth) for y, truth in spoilt])
    known = np.random.default_rng(0).random((128, 128)) < 0.4
    spoilt = [(known * spoiled(name, truth, 3), truth) for name, truth in photographs]
    gains = [gain(partial(lo.denoise, y, weights=known), truth) for y, truth in spoilt]
    report("40% of the pixels, noise 3", gains)


def scans():
    """Each photograph is cut to a disc, and projected on a grid twice as fine."""
    header("128² from 60 views, over the recipe without experts", "Mean", "Least", "Most")
    angles = np.arange(60) * np.pi / 60
    projector = lo.Projector(lo.Grid((256, 256)), lo.ParallelBeam(angles, columns=256))
    gains = []
    for fine in pictures(PHOTOGRAPH, 256).values():
        fine = fine * (np.hypot(*np.indices(fine.shape) - 127.5) < 120)
        clean = transform.downscale_local_mean(projector @ fine, (1, 2)) / 2
        sinogram = np.random.default_rng(0).normal(clean, 0.005 * clean.max())
        truth = transform.downscale_local_mean(fine, 2)
        gains.append(gain(partial(lo.reconstruct, sinogram, angles), truth))
    report("0.5% noise", gains)


def losing():
    header("Time where the experts are tried and lose, over that without", "Ratio")
    psf, noise = BLURS["Gaussian 1, noise 5"]
    for name, truth in pictures(FLAT, 128).items():
        recipe = partial(lo.deblur, spoiled(name, truth, noise, psf), psf)
        details = recipe(full_output=True)[1]
        is_tried = any(trial.parameters.experts_weight for trial in details.trials)
        if is_tried and not details.parameters.experts_weight:
            row(name, f"{seconds(recipe) / seconds(partial(recipe, **WITHOUT)):.2f}")


def kernel():
    """PyTorch stores the responses, which spares it two of our five passes of the filters."""
    import torch
    from torch.nn import functional

    y = spoiled("gravel", REPORTING["gravel"][1](512), 25).astype(np.float32)
    experts = lo.field_of_experts(y.shape, 25, dtype=y.dtype)
    fit = lo.Term(pylops.Identity(y.shape, dtype=y.dtype), lo.LeastSquares(), y=y, weight=25**-2)
    solver = lo.MMSubspace(fit + experts)
    filters = torch.tensor(experts.terms[0].Op.filters[:, np.newaxis] / 25, dtype=torch.float32)
    x = torch.tensor(y)[None, None]

    def gradient():
        t = functional.conv2d(x, filters, padding=2)
        square = t * t
        ratio = 2 / (1 + square)
        return torch.log1p(square).sum(), functional.conv_transpose2d(ratio * t, filters), ratio

    def iteration():
        ratio = gradient()[2]
        new = functional.conv2d(x, filters, padding=2).ravel()
        bent = ratio.ravel() * new
        return bent @ new, bent @ new, (ratio.ravel() * new) @ new

    header("512², in CPU time", "Milliseconds")
    tasks = {
        "3MG's iteration": (partial(solver.solve, y, niter=20, tol=0), 20),
        "the same iteration in PyTorch": (iteration, 1),
        "the cost and gradient alone in PyTorch": (gradient, 1),
    }
    for name, (task, count) in tasks.items():
        row(name, 1000 * min(seconds(task) for _ in range(4)) / count)


def denoisers():
    header("Deblurring 96², with one prior", "PSNR", "CPU seconds")
    psf, noise = BLURS["Gaussian 1, noise 5"]
    truth = REPORTING["coffee"][1](96)
    y = spoiled("coffee", truth, noise, psf)
    priors = {
        "total variation": "tv",
        "experts": "experts",
        "non-local means": lambda x, sigma: denoise_nl_means(x, 5, 6, h=0.6 * sigma, sigma=sigma),
        "BM3D": bm3d,
    }
    for name, prior in priors.items():
        results = []
        time = seconds(lambda: results.append(lo.deblur(y, psf, priors=[prior])))  # noqa: B023
        row(name, psnr(results[0], truth), time)


if __name__ == "__main__":
    parts = (denoising, restoring, scans, losing, kernel, denoisers)
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
