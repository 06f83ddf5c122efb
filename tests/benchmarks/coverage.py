"""How often the recipes' 90% intervals hold the truth, and what they cost.

Run with ``python -m tests.benchmarks.coverage [SIZE]``. Every object is simulated on a grid three
times as fine. A scan is judged within the disc that all its views see.
"""

import sys
import time
from functools import partial

import numpy as np
from scipy import ndimage, stats
from skimage import data, transform

import l2l0ops as lo
from l2l0ops.tomography.phantom import random_phantom

FINER, BLOCK, DRAWS = 3, 6, 32
HALF_WIDTH = stats.norm.ppf(0.95)
OBJECTS = ("flat", "textured")
TASKS = ("denoising", "deblurring", "many views", "few views", "limited angle")


def disc(size):
    return np.hypot(*np.indices((size, size)) - (size - 1) / 2) < 0.47 * size


def simulated(task, kind, size, seed=0):
    """The truth, the recipe bound to its data, and the pixels to judge."""
    fine = FINER * size
    if kind == "flat":
        picture = random_phantom(lo.Grid((fine, fine)), count=8, seed=seed)
        picture = picture.image(lo.Grid((fine, fine)))
    else:
        picture = transform.resize(data.camera() / 255, (fine, fine))
    picture = (picture / picture.max()).astype("f4")
    rng = np.random.default_rng(seed)
    if task in ("denoising", "deblurring"):
        truth = transform.downscale_local_mean(picture, FINER)
        everywhere = np.ones(truth.shape, bool)
        if task == "denoising":
            return truth, partial(lo.denoise, rng.normal(truth, 0.08)), everywhere
        blurred = ndimage.gaussian_filter(picture, 1.2 * FINER)
        blurred = rng.normal(transform.downscale_local_mean(blurred, FINER), 0.02)
        psf = np.outer(*[stats.norm.pdf(np.arange(-4, 5), scale=1.2)] * 2)
        return truth, partial(lo.deblur, blurred, psf / psf.sum()), everywhere
    picture *= disc(fine)
    angles, noise = {
        "many views": (np.linspace(0, np.pi, size, endpoint=False), 0.03),
        "few views": (np.linspace(0, np.pi, size // 4, endpoint=False), 0.01),
        "limited angle": (np.linspace(-np.pi / 4, np.pi / 4, size // 2), 0.01),
    }[task]
    rays = lo.ParallelBeam(angles, columns=fine, cell_width=1 / FINER)
    sinogram = lo.Projector(lo.Grid(picture.shape, spacing=1 / FINER), rays) @ picture
    sinogram = transform.downscale_local_mean(sinogram, (1, FINER))
    sinogram = rng.normal(sinogram, noise * np.sqrt(np.mean(sinogram**2)))
    recipe = partial(lo.reconstruct, sinogram, angles, center=(size - 1) / 2)
    return transform.downscale_local_mean(picture, FINER), recipe, disc(size)


def block_means(images):
    """Of every block, wherever it starts."""
    return ndimage.uniform_filter(images, BLOCK, axes=(-2, -1))


def coverage(truth, x, std, draws, judged):
    """The shares of all pixels, of the tenth with the steepest slope, and of the blocks."""
    slope = np.hypot(*np.gradient(truth))
    on_edges = judged & (slope >= np.quantile(slope[judged], 0.9))
    is_covered = np.abs(x - truth) <= HALF_WIDTH * std
    of_blocks = np.abs(block_means(x - truth)) <= HALF_WIDTH * block_means(draws).std(0, ddof=1)
    return is_covered[judged].mean(), is_covered[on_edges].mean(), of_blocks[judged].mean()


def untouched_over_touched(truth, std, judged):
    """The mean bar on level edges over that on upright ones, which a limited angle sees."""
    slope = np.hypot(*np.gradient(truth))
    on_edges = judged & (slope >= np.quantile(slope[judged], 0.9))
    down, across = np.abs(np.gradient(ndimage.gaussian_filter(truth, 0.7)))
    return std[on_edges & (down > 2 * across)].mean() / std[on_edges & (across > 2 * down)].mean()


def main(size=64):
    print("| Problem | Object | Pixels | On edges | Blocks | Time of `std()` over the recipe's |")
    print("|---|---|---|---|---|---|")
    ratios = []
    for task in TASKS:
        for kind in OBJECTS:
            truth, recipe, judged = simulated(task, kind, size)
            times = [time.process_time()]
            x, details = recipe(full_output=True)
            times.append(time.process_time())
            std = details.std()
            times.append(time.process_time())
            shares = coverage(truth, x, std, details.sample(DRAWS), judged)
            of_recipe, of_std = np.diff(times)
            cells = [task, kind, *(f"{share:.0%}" for share in shares), f"{of_std / of_recipe:.1f}"]
            print("|", " | ".join(cells), "|", flush=True)
            if task == "limited angle":
                ratios.append(f"{untouched_over_touched(truth, std, judged):.1f}")
    print("\nBars on the edges that no ray touches, over those on others:", " and ".join(ratios))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
