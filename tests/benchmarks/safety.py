"""Whether a recipe ever returns an image that is worse than its input, over mixed conditions.

python -m tests.benchmarks.safety [--cases 200] [--first 3000]

The constants were chosen on seeds below 3000.
"""

import argparse
import collections
import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

import l2l0ops as lo
from tests.benchmarks import conditions
from tests.benchmarks.conditions import blurred, disc, gaussian, streak

WORSE = 1.1


@dataclass
class Case:
    """``judged`` marks the samples that are measurements, on which errors are compared."""

    truth: np.ndarray
    image: np.ndarray
    judged: np.ndarray
    options: dict = field(default_factory=dict)
    tags: list = field(default_factory=list)

    def choose(self, rng, *names):
        self.tags.append(name := str(rng.choice(names)))
        return name

    def error(self, image):
        return np.sqrt(
            np.mean((np.asarray(image, float)[self.judged] - self.truth[self.judged]) ** 2)
        )


def scene(rng):
    kind = rng.choice(["photograph"] * 4 + ["drawing", "cells", "small object", "volume"])
    size = int(rng.choice([64, 80, 96]))
    if kind == "photograph":
        name = str(rng.choice(conditions.PHOTOGRAPHS))
        truth = conditions.photograph(rng, size, name)
    elif kind == "drawing":
        truth = conditions.drawing(rng, size)
    elif kind == "small object":
        truth = np.pad(conditions.photograph(rng, 48), [(12, 72), (64, 20)], constant_values=60)
    else:
        truth = 200 * conditions.cells(rng, (16, 32, 32) if kind == "volume" else (size, size))
    tags = [str(kind), name] if kind == "photograph" else [str(kind)]
    return Case(truth, truth, np.ones(truth.shape, bool), tags=tags)


def add_blur(rng, case):
    ndim = case.truth.ndim
    widths = rng.uniform(0.8, 2.2 if ndim == 2 else 1.5) * np.array([1.3, 1, 1])[-ndim:]
    angle = rng.uniform(0, np.pi)
    shapes = {"Gaussian": lambda factor: gaussian(*(factor * widths))}
    if ndim == 2:
        shapes["disc"] = lambda factor: disc(1.8 * factor * widths[0])
        shapes["streak"] = lambda factor: streak(4 * factor * widths[0], angle)
    else:
        shapes["box"] = lambda factor: np.ones(2 * np.round(1.5 * factor * widths).astype(int) + 1)
    shape = case.choose(rng, "Gaussian", *shapes)
    true = shapes[shape](1)
    case.image = blurred(case.truth, true / true.sum())
    fault = case.choose(
        rng, "exact PSF", "too wide", "too narrow", "wrong shape", "off centre", "bead", "unknown"
    )
    psf = true
    if fault in ("too wide", "too narrow"):
        psf = shapes[shape](rng.uniform(1.15, 2) ** (1 if fault == "too wide" else -1))
    elif fault == "wrong shape":
        psf = shapes[rng.choice([name for name in shapes if name != shape])](1)
    elif fault == "off centre":
        psf = ndimage.shift(np.pad(true, 4), rng.uniform(-3, 3, ndim), order=1)
    elif fault == "bead":
        psf = rng.poisson(100 + 4000 * np.pad(true, 4) / true.max())
    case.options["psf"] = "gaussian" if fault == "unknown" else psf


def add_noise(rng, case, deviation):
    image = case.image
    kinds = ["white", "correlated", "resampled", "gain and offset", "counts", "weights"]
    kind = case.choose(rng, *kinds, *["JPEG", "channels"] * (image.ndim == 2))
    if kind == "correlated":
        image = image + deviation * conditions.correlated(rng, image.shape, rng.uniform(0.5, 1.2))
    elif kind == "resampled":
        image = image + deviation * conditions.resampled(rng, image.shape)
    elif kind in ("gain and offset", "counts"):
        gain = deviation**2 / image.mean()
        image = rng.poisson(image / gain).astype(float)
        case.truth = case.truth / gain
        if kind == "counts":
            case.options["poisson"] = True
        else:
            image = 100 + 3 * image + rng.normal(0, 2, image.shape)
            case.truth = 100 + 3 * case.truth
    elif kind == "weights":
        spread = np.exp(rng.uniform(0.3, 1.5) * conditions.correlated(rng, image.shape, 8))
        image = rng.normal(image, deviation * spread)
        case.options["weights"] = 10 ** rng.uniform(-9, 9) / spread**2
    elif kind == "JPEG":
        image = conditions.jpeg(rng.normal(image, deviation), int(rng.choice([60, 75, 90])))
    elif kind == "channels":
        units = 10 ** rng.uniform(-1, 1, (2, 1, 1))
        image = units * rng.normal([image, 255 - image], deviation)
        case.truth = units * [case.truth, 255 - case.truth]
        case.judged = np.ones(image.shape, bool)
        case.options["channel_axis"] = 0
    else:
        image = rng.normal(image, deviation)
    case.image = image.astype("f4")


def add_fault(rng, case):
    image = case.image
    kind = case.choose(rng, "sound", "sound", "clipped", "fill", "no data", "hot pixels")
    is_counts = "poisson" in case.options
    if kind == "clipped":
        low = -np.inf if is_counts or rng.random() < 0.5 else np.quantile(image, 0.05)
        case.image = np.clip(image, low, np.quantile(image, rng.uniform(0.9, 0.99))).astype("f4")
        case.judged = case.image == image
    elif kind in ("fill", "no data"):
        y, x = np.indices(image.shape)[-2:]
        case.judged = y + rng.uniform(0.3, 3) * x > rng.uniform(0.2, 0.6) * image.shape[-1]
        image[~case.judged] = 0 if kind == "fill" or is_counts else rng.choice([-9999e3, -3.4e38])
    elif kind == "hot pixels":
        case.judged = rng.random(image.shape) > rng.uniform(0.001, 0.01)
        image[~case.judged] += np.ptp(image) * rng.uniform(1, 4, np.sum(~case.judged))


def drawn(seed):
    rng = np.random.default_rng(seed)
    case = scene(rng)
    is_blurred = case.choose(rng, "denoise", "deblur", "deblur") == "deblur"
    if is_blurred:
        add_blur(rng, case)
    add_noise(rng, case, np.exp(rng.uniform(*np.log([1, 8] if is_blurred else [3, 25]))))
    add_fault(rng, case)
    return case


def restored(case):
    """The result and its details. Only a doubt about the result counts as a warning."""
    recipe = lo.deblur if "psf" in case.options else lo.denoise
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        image, details = recipe(case.image, full_output=True, **case.options)
    return image, details, bool(details.misfits) or any("psf" in str(w.message) for w in caught)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first", type=int, default=3000, help="the first seed")
    args = parser.parse_args()
    by_tag = collections.defaultdict(list)
    for seed in range(args.first, args.first + args.cases):
        case = drawn(seed)
        image, details, is_warned = restored(case)
        ratio = case.error(image) / case.error(case.image)
        causes = [misfit.cause[:24] for misfit in details.misfits]
        print(
            f"{seed} {ratio:.2f} {'warned' if is_warned else 'silent'}",
            case.tags,
            causes,
            flush=True,
        )
        for tag in "all", *set(case.tags) - set(conditions.PHOTOGRAPHS):
            by_tag[tag].append((ratio, is_warned))
    print(
        "\n| Condition | Cases | Median error over the input's | Worst | Warned |\n"
        + "|---" * 5
        + "|"
    )
    for tag, rows in sorted(by_tag.items()):
        ratios, warned = np.transpose(rows)
        figures = f"{np.median(ratios):.2f} | {ratios.max():.2f} | {warned.sum():.0f}"
        print(f"| {tag} | {len(rows)} | {figures} |")
    ratios, warned = np.transpose(by_tag["all"])
    silent, told = (np.sum((ratios > WORSE) & (warned == each)) for each in (0, 1))
    print(f"\nOver {WORSE} times the input's error: {silent} in silence, {told} with a warning.")
    return int(silent > 0 or told > 0.02 * len(ratios))


if __name__ == "__main__":
    raise SystemExit(main())
