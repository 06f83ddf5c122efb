"""Whether the default corrections leave faultless images alone, and mend those with one defect.

python -m tests.benchmarks.faultless_images [--cases 120] [--first 0]

Each seed draws an image or a spectrum from one family, with white or correlated noise, and blurs
every third. The corrections are off when the true noise is given and outliers are kept. Fill and
clipping have no switch, and are counted among the corrections.
"""

import argparse
import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from skimage.transform import downscale_local_mean

import l2l0ops as lo
from tests.benchmarks.conditions import correlated, gaussian

FINER = 4
SHAPES = (64, 64), (1500,)
HARMED, MENDED = 1.1, 1.5


def smooth(rng, place):
    blobs = [rng.uniform(40, 150) * np.exp(-distance(rng, place) ** 2 / rng.uniform(0.02, 0.2))
             for _ in range(3)]  # fmt: skip
    return sum(blobs)


def graded(rng, place):
    slope = np.tensordot(rng.uniform(-60, 60, len(place)), place, 1)
    return (distance(rng, place, 0.1) < rng.uniform(0.5, 0.9)) * (120 + slope)


def concentric(rng, place):
    radius = np.linalg.norm(place, axis=0)
    return (radius < 0.9) * rng.uniform(20, 160, 12)[(radius * rng.uniform(3, 7)).astype(int)]


def off_centre(rng, place):
    discs = [distance(rng, place, 0.9) < rng.uniform(0.1, 0.4) for _ in range(4)]
    return np.tensordot(rng.uniform(30, 120, 4), discs, 1)


def textured(rng, place):
    """Patches of weave, as a fabric or an interferogram has."""
    wave = rng.normal(size=len(place))
    wave *= 2 * np.pi * place.shape[-1] / FINER / 2 / rng.uniform(5, 12) / np.linalg.norm(wave)
    is_woven = distance(rng, place) < rng.uniform(0.4, 0.8)
    return is_woven * (80 + rng.uniform(10, 40) * np.sin(np.tensordot(wave, place, 1)))


def points(rng, place):
    """Stars, pores or spectral lines, about a pixel wide, on a background that may bend."""
    sparks = np.zeros(place.shape[1:])
    width = FINER * rng.uniform(0.35, 0.8)
    sparks.flat[rng.choice(sparks.size, 25)] = rng.uniform(20, 300, 25)
    spots = ndimage.gaussian_filter(sparks, width) * (width * math.sqrt(2 * np.pi)) ** len(place)
    return rng.choice([spots, 300 - np.minimum(spots, 300)]) + rng.random() * smooth(rng, place)


def lines(rng, place):
    """Cracks or wires, about a pixel wide."""
    scene = np.zeros(place.shape[1:])
    pixel = 2 * FINER / place.shape[-1]
    for _ in range(4):
        normal = rng.normal(size=len(place))
        across = np.tensordot(normal / np.linalg.norm(normal), place, 1) - rng.uniform(-0.7, 0.7)
        scene += rng.uniform(60, 200) * (abs(across) < pixel * rng.uniform(0.4, 0.8))
    return scene


FAMILIES = smooth, graded, concentric, off_centre, textured, points, lines


def distance(rng, place, spread=0.5):
    centre = rng.uniform(-spread, spread, len(place))
    return np.linalg.norm(np.moveaxis(place, 0, -1) - centre, axis=-1)


@dataclass
class Case:
    """``judged`` marks the samples on which errors are compared."""

    name: str
    truth: np.ndarray
    image: np.ndarray
    psf: np.ndarray | None
    noise: float
    judged: np.ndarray

    def restored(self, **parameters):
        recipe, blur = (lo.denoise, ()) if self.psf is None else (lo.deblur, (self.psf,))
        with warnings.catch_warnings(action="ignore"):
            return recipe(self.image, *blur, parameters=parameters, full_output=True)

    def error(self, image):
        return np.sqrt(np.mean((image - self.truth)[self.judged] ** 2))


def faultless(seed):
    rng = np.random.default_rng([seed, 1])
    family = FAMILIES[seed % len(FAMILIES)]
    shape = SHAPES[seed % 4 == 3]
    place = np.array(np.meshgrid(*(np.linspace(-1, 1, FINER * n) for n in shape), indexing="ij"))
    fine = 30 + family(rng, place)
    truth = image = downscale_local_mean(fine, FINER)
    psf = None
    if seed % 3 == 2:
        width = rng.uniform(0.9, 1.8)
        psf = gaussian(*[width] * len(shape))
        image = downscale_local_mean(ndimage.gaussian_filter(fine, FINER * width), FINER)
    noise = rng.uniform(2, 12) if psf is None else rng.uniform(1, 4)
    spread = rng.uniform(0.6, 1) * (seed % 5 == 4)
    image = image + noise * correlated(rng, shape, spread)
    name = f"{family.__name__} {len(shape)}D" + " blurred" * (psf is not None)
    return Case(name + " correlated" * bool(spread), truth, image, psf, noise, np.ones(shape, bool))


def with_a_defect(case, seed):
    rng = np.random.default_rng([seed, 2])
    kinds = ["hot pixels", "salt and pepper", "no data", "fill", "clipping"]
    kind = rng.choice(kinds + ["wide PSF", "PSF off centre"] * 2 * (case.psf is not None))
    image, psf, judged = case.image.copy(), case.psf, case.judged
    hit = rng.random(image.shape) < rng.uniform(0.004, 0.015)
    if kind == "hot pixels":
        image[hit] += rng.uniform(300, 2000, hit.sum())
    elif kind == "salt and pepper":
        image[hit] = rng.choice([-200, 800], hit.sum())
    elif kind == "no data":
        image[hit] = -9999
    elif kind == "fill":
        judged = np.indices(image.shape).sum(axis=0) > rng.uniform(0.1, 0.5) * len(image)
        image[~judged] = 0
    elif kind == "clipping":
        judged = image < np.quantile(image, rng.uniform(0.9, 0.99))
        image[~judged] = image[~judged].min()
    elif kind == "wide PSF":
        width = math.sqrt(np.cov(np.indices(psf.shape)[0].ravel(), aweights=psf.ravel(), bias=True))
        psf = gaussian(*[rng.uniform(1.15, 1.7) * width] * psf.ndim)
    else:
        psf = ndimage.shift(np.pad(psf, 4), rng.uniform(1, 3, psf.ndim))
    return replace(case, name=f"{case.name}, {kind}", image=image, psf=psf, judged=judged)


def corrections(details):
    return [*details.findings, *["PSF"] * bool(details.parameters.psf_width)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=120)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    rows = []
    for seed in range(args.first, args.first + args.cases):
        case = faultless(seed)
        image, details = case.restored()
        # With nothing found, the corrections have done nothing, and a second run would be the same.
        plain = image
        if found := corrections(details) or details.parameters.noise_growth:
            plain = case.restored(noise=case.noise, outlier_delta=math.inf)[0]
        faulty = with_a_defect(case, seed)
        mended, told = faulty.restored()
        harm = case.error(image) / case.error(plain)
        loss = faulty.error(mended) / faulty.error(image)
        rows.append((bool(corrections(details)), bool(details.misfits), harm, loss))
        said = [[each.cause[:20] for each in run.misfits] for run in (details, told)]
        gain = case.error(image) / case.error(case.image)
        print(f"{seed} {faulty.name}: {gain:.2f} {harm:.2f} {loss:.2f}", found, *said, flush=True)
    corrected, doubted, harm, loss = np.transpose(rows)
    print(
        f"Of {len(rows)} faultless cases, {corrected.sum():.0f} got a correction and "
        f"{doubted.sum():.0f} a doubt; the worst has {harm.max():.2f} times its error without.\n"
        f"With a defect, {np.sum(loss <= MENDED)} end within {MENDED} times their faultless error."
    )
    return int(corrected.mean() > 0.01 or harm.max() > HARMED or np.mean(loss <= MENDED) < 0.9)


if __name__ == "__main__":
    raise SystemExit(main())
