"""Quality on images as cameras and microscopes make them, against rivals that know the truth.

python -m tests.benchmarks.real_images [white correlated blind fluorescence] [--seed 1]

``white`` needs the package bm3d. The constants were chosen on seed 0.
"""

import argparse
import time
import warnings

import numpy as np
from skimage.restoration import denoise_tv_chambolle

import l2l0ops as lo
from tests.benchmarks import conditions
from tests.benchmarks import quality_pictures as pictures
from tests.benchmarks.conditions import blurred, gaussian, jpeg
from tests.benchmarks.quality_images import header, row, verdict
from tests.benchmarks.quality_pictures import psnr

PHOTOGRAPHS = ("camera", "astronaut", "coins", "brick", "chelsea", "coffee", "gravel")


def timed(task, *arguments):
    start = time.process_time()
    return task(*arguments), time.process_time() - start


def white(rng):
    import bm3d

    header("Image", "`denoise`", "BM3D", "Its CPU seconds", "BM3D's")
    lo.denoise(rng.normal(conditions.photograph(rng, 64, "camera"), 15))  # Loads the kernels.
    rows = []
    for name in PHOTOGRAPHS:
        truth = conditions.photograph(rng, 192, name)
        noisy = rng.normal(truth, 15)
        ours, our_time = timed(lo.denoise, noisy)
        theirs, their_time = timed(bm3d.bm3d, noisy, 15)
        rows.append([psnr(ours, truth), psnr(theirs, truth), our_time, their_time])
        row(name, *rows[-1])
    ours, theirs, our_time, their_time = np.transpose(rows)
    return [
        verdict("within 0.4 dB of BM3D", ours - theirs, lambda gain: gain > -0.4),
        verdict("in less time", our_time / their_time, lambda ratio: ratio < 1),
    ]


def correlated(rng):
    spoilers = {
        "Gaussian 0.8, σ 15": lambda x: x + 15 * conditions.correlated(rng, x.shape, 0.8),
        "Enlarged, σ 10": lambda x: x + 10 * conditions.resampled(rng, x.shape),
        "σ 10, then JPEG 75": lambda x: jpeg(rng.normal(x, 10)),
        "JPEG 75 alone": jpeg,
    }
    header("Gain over TV", *spoilers)
    gains = []
    for name in PHOTOGRAPHS:
        truth = conditions.photograph(rng, 128, name)
        gains.append([])
        for spoil in spoilers.values():
            image = spoil(truth).astype("f4")
            weights = np.std(image - truth) * np.geomspace(0.1, 3, 12)
            rival = max(psnr(denoise_tv_chambolle(image, w, eps=5e-5), truth) for w in weights)
            gains[-1].append(psnr(lo.denoise(image), truth) - rival)
        row(name, *gains[-1])
    row("Mean", *np.mean(gains, axis=0))
    return [verdict("at or above tuned TV", np.ravel(gains), lambda gain: gain >= 0)]


def blind(rng):
    truths = {f"drawing {k}": conditions.drawing(rng, 128) for k in (1, 2)}
    truths |= {f"shapes {k}": pictures.shapes(128, rng.integers(2**31)) for k in (1, 2)}
    truths |= {name: conditions.photograph(rng, 128, name) for name in PHOTOGRAPHS[:6]}
    header("Image", "Width", "Found", "Input", "True PSF", '"gaussian"')
    errors = []
    losses = []
    for name, truth in truths.items():
        widths = rng.uniform(1.2, 2.4, 2)
        image = rng.normal(blurred(truth, gaussian(*widths)), 2).astype("f4")
        known = psnr(lo.deblur(image, gaussian(*widths)), truth)
        sharp, details = lo.deblur(image, "gaussian", full_output=True)
        found = np.array(details.parameters.psf_width)
        errors += list(np.abs(found / widths - 1))
        losses.append(known - psnr(sharp, truth))
        row(name, widths.round(2), found, psnr(image, truth), known, psnr(sharp, truth))
    return [
        verdict("the width within 15%", errors, lambda error: error < 0.15),
        verdict("within 1 dB of the true PSF", losses, lambda loss: loss < 1),
    ]


def richardson_lucy(counts, psf, truth):
    """The PSNR at its best iteration, with mirrored borders."""
    x = np.full_like(counts, counts.mean())
    best = -np.inf
    for _ in range(200):
        x = x * blurred(counts / np.maximum(blurred(x, psf), 1e-9), psf)
        if (quality := psnr(x, truth)) < best - 0.2:
            break
        best = max(best, quality)
    return best


def fluorescence(rng):
    header("Peak counts", "Gain over the input", "Over Richardson-Lucy", "Light, %")
    psf = gaussian(2.0, 1.2, 1.2)
    gains = []
    light = []
    for peak in 20, 100, 1000, 100:
        truth = peak * conditions.cells(rng, (24, 48, 48))
        counts = rng.poisson(blurred(truth, psf)).astype("f4")
        sharp = lo.deblur(counts, psf, poisson=True)
        gains.append(psnr(sharp, truth) - richardson_lucy(counts, psf, truth))
        light.append(100 * float(sharp.sum() / truth.sum() - 1))
        row(peak, psnr(sharp, truth) - psnr(counts, truth), gains[-1], light[-1])
    return [
        verdict("2 dB above Richardson-Lucy", gains, lambda gain: gain >= 2),
        verdict("the light within 2%", np.abs(light), lambda change: change < 2),
    ]


def main():
    parts = {part.__name__: part for part in (white, correlated, blind, fluorescence)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}")
    warnings.simplefilter("ignore", UserWarning)
    met = [all(parts[name](np.random.default_rng(args.seed))) for name in args.parts or parts]
    return int(not all(met))


if __name__ == "__main__":
    raise SystemExit(main())
