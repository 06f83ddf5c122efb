"""Image quality with no parameters, against rivals that are tuned on the true image.

python -m tests.benchmarks.quality_images [denoising deblurring continuation large] [--development]
"""

import argparse
import time
from dataclasses import replace
from functools import partial

import numpy as np
from skimage import data

import l2l0ops as lo
from l2l0ops.imaging.image import InputImage
from l2l0ops.imaging.problem import restoration_problem
from tests.benchmarks import quality_pictures as pictures
from tests.benchmarks import quality_rivals as rivals
from tests.benchmarks.quality_pictures import BLURS, FLAT, NOISES, PHOTOGRAPH, psnr, spoiled

SIZE = 128
# Two runs that stop beside the same minimum can differ by this share of the cost.
TIE = 1e-5


def row(*cells):
    texts = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def header(*names):
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def verdict(claim, figures, holds):
    """Judge by the mean, and show how the single cases spread."""
    print(
        f"{'Met' if holds(np.mean(figures)) else 'MISSED'}: {claim}. Mean {np.mean(figures):.2f}, "
        f"from {min(figures):.2f} to {max(figures):.2f}; "
        f"holds in {sum(map(holds, figures))} of {len(figures)} cases."
    )
    return holds(np.mean(figures))


def seconds(task):
    start = time.process_time()
    task()
    return time.process_time() - start


def run(recipe):
    """The image, its details, and the search's time in solves with the parameters it chose."""
    image, details = recipe(full_output=True)  # This also compiles whatever is needed.
    fixed = min(seconds(partial(recipe, parameters=details.parameters)) for _ in range(2))
    return image, details, seconds(recipe) / fixed - 1


def denoising(images):
    header("Image", "Kind", *(f"σ = {noise}" for noise in NOISES))
    gains, costs = {}, []
    for name, (kind, make) in images.items():
        truth, cells = make(SIZE), []
        for noise in NOISES:
            noisy = spoiled(name, truth, noise)
            image, _, cost = run(partial(lo.denoise, noisy))
            gain = psnr(image, truth) - rivals.total_variation(noisy, truth, noise)
            gains.setdefault(kind, []).append(gain)
            costs.append(cost)
            cells.append(f"{psnr(image, truth):.1f} ({gain:+.1f})")
        row(name, kind, *cells)
    return [
        verdict("3 dB above TV on piecewise-constant images", gains[FLAT], lambda g: g >= 3),
        verdict("at most 0.3 dB below TV on photographs", gains[PHOTOGRAPH], lambda g: g >= -0.3),
        verdict("the search costs at most 15 solves", costs, lambda cost: cost <= 15),
    ]


def deblurring(images):
    header("Image", "Blur", "`deblur`", "Own best", "Wiener", "Richardson-Lucy")
    table, costs = {}, []
    for name, (kind, make) in images.items():
        truth = make(SIZE)
        for blur, (psf, noise) in BLURS.items():
            blurred = spoiled(name, truth, noise, psf)
            recipe = partial(lo.deblur, blurred, psf)
            image, details, cost = run(recipe)
            figures = [
                psnr(image, truth),
                rivals.own_best(recipe, truth, details)[1],
                rivals.wiener(blurred, truth, psf),
                rivals.richardson_lucy(blurred, truth, psf),
            ]
            table.setdefault((kind, blur), []).append(figures)
            costs.append(cost)
            row(name, blur, *figures)
    header("Kind", "Blur", "`deblur`", "Own best", "Wiener", "Richardson-Lucy")
    for key, rows in table.items():
        row(*key, *np.mean(rows, axis=0))
    ours, best, wiener, lucy = np.concatenate(list(table.values())).T
    return [
        verdict("within 1 dB of our own best", best - ours, lambda gap: gap <= 1),
        verdict("above Wiener", ours - wiener, lambda gain: gain > 0),
        verdict("above Richardson-Lucy", ours - lucy, lambda gain: gain > 0),
        verdict("the search costs at most 15 solves", costs, lambda cost: cost <= 15),
    ]


def cost_ratio(spoilt, psf):
    """The recipe's last cost over that from the paper's start, for its best l2-l0 candidate.

    The paper runs 10 convex iterations from zero. Both then go on to the same tight tolerance.
    """
    recipe = partial(lo.denoise, spoilt) if psf is None else partial(lo.deblur, spoilt, psf)
    trials = [t for t in recipe(full_output=True)[1].trials if t.parameters.nonconvex_weight]
    p = min(trials, key=lambda trial: trial.score).parameters
    details = recipe(parameters=p, full_output=True)[1]
    model = restoration_problem(
        InputImage.read(spoilt, None, 1, None), p, poisson=False, psf=psf
    ).model
    convex = replace(p, convex_weight=p.start_weight, hessian_weight=0, nonconvex_weight=0)
    start = lo.MMSubspace(model.objective(convex), preconditioner="auto").solve(niter=10).x
    atol = 1e-3 * p.start_weight / p.convex_delta
    ours, papers = (
        lo.MMSubspace(details.objective, preconditioner="auto").solve(
            x0, tol=0, atol=atol, niter=2000
        )
        for x0 in (details.result.x, start)
    )
    return ours.cost[-1] / papers.cost[-1]


def continuation(images):
    problems = {f"σ = {noise}": (None, noise) for noise in NOISES} | BLURS
    header("Cost over the paper's start", *problems)
    ratios = []
    for name, (_, make) in images.items():
        ratios.append(
            [cost_ratio(spoiled(name, make(SIZE), n, psf), psf) for psf, n in problems.values()]
        )
        row(name, *(f"{ratio:.4f}" for ratio in ratios[-1]))
    changes = np.ravel(ratios) - 1
    print(
        f"From {changes.min():+.2%} to {changes.max():+.2%}: lower in {sum(changes < -TIE)}, tied "
        f"in {sum(abs(changes) <= TIE)} (of which {sum((changes > 0) & (changes <= TIE))} above), "
        f"and higher in {sum(changes > TIE)}."
    )
    is_no_higher = (changes <= 0).astype(float)
    return [verdict("no higher in 9 problems of 10", is_no_higher, lambda share: share >= 0.9)]


def large(_):
    """At 512 x 512 the search sees only a part of the image."""
    header("Image", "Problem", "Input", "Recipe", "Best rival", "CPU seconds")
    truths = {"collage": pictures.shapes(512, 1), "camera": data.camera().astype(float)}
    gains = []
    for name, truth in truths.items():
        for problem, (psf, noise) in ({"noise 15": (None, 15)} | BLURS).items():
            spoilt = spoiled(name, truth, noise, psf)
            if psf is None:
                recipe = partial(lo.denoise, spoilt)
                rival = rivals.total_variation(spoilt, truth, noise)
            else:
                recipe = partial(lo.deblur, spoilt, psf)
                rival = max(f(spoilt, truth, psf) for f in (rivals.wiener, rivals.richardson_lucy))
            quality = psnr(recipe(), truth)
            gains.append(quality - rival)
            row(name, problem, psnr(spoilt, truth), quality, rival, seconds(recipe))
    return [verdict("above the best rival at 512 x 512", gains, lambda gain: gain > 0)]


def main():
    parts = {part.__name__: part for part in (denoising, deblurring, continuation, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--development", action="store_true", help="use the images for tuning")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}")
    images = pictures.DEVELOPMENT if args.development else pictures.REPORTING
    met = [each for name in args.parts or parts for each in parts[name](images)]
    return int(not all(met))


if __name__ == "__main__":
    raise SystemExit(main())
