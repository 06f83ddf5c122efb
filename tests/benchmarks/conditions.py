"""Scenes, and the ways in which cameras and microscopes spoil them. All are drawn from a seed."""

import functools
import io

import numpy as np
from PIL import Image
from scipy import ndimage, signal
from skimage import color, data, transform

from tests.benchmarks import quality_pictures as pictures

PHOTOGRAPHS = (
    *("camera", "astronaut", "coins", "brick", "grass", "text", "page", "chelsea"),
    *("coffee", "rocket", "moon", "gravel", "immunohistochemistry", "hubble_deep_field"),
)


@functools.cache
def grey(name):
    image = getattr(data, name)()
    return 255 * color.rgb2gray(image) if image.ndim == 3 else image.astype(float)


def photograph(rng, size, name=None):
    """A random square of one of scikit-image's pictures, at its own scale or at half."""
    image = grey(name or rng.choice(PHOTOGRAPHS))
    factor = 2 if min(image.shape) >= 2 * size and rng.random() < 0.6 else 1
    side = min(factor * size, *image.shape)
    top, left = rng.integers(0, np.array(image.shape) - side + 1)
    return transform.downscale_local_mean(image[top : top + side, left : left + side], factor)


def drawing(rng, size):
    """Flat regions, drawn on a finer grid so that edges fall inside pixels."""
    draw = pictures.shapes if rng.random() < 0.5 else pictures.voronoi
    return pictures.antialiased(draw(4 * size, rng.integers(2**31)))


def cells(rng, shape):
    """Nuclei, membranes, filaments and spots on a faint background, from 0 to about 1."""
    fine = tuple(2 * length for length in shape)
    place = np.indices(fine, dtype=np.float32)
    column = (-1,) + (1,) * len(fine)
    scene = np.zeros(fine)
    for _ in range(5):
        centre = rng.uniform(0.15, 0.85, len(fine)) * fine
        radii = rng.uniform(0.08, 0.2, len(fine)) * fine
        distance = np.linalg.norm((place - centre.reshape(column)) / radii.reshape(column), axis=0)
        is_membrane = rng.random() < 0.4
        scene += rng.uniform(0.2, 0.7) * ((distance < 1) & (distance > 0.75 * is_membrane))
    scene *= np.exp(
        ndimage.gaussian_filter(rng.normal(size=fine), 4) * 0.15 * 14 ** (len(fine) / 2)
    )
    thin = np.zeros(fine)
    for _ in range(4):
        ends = rng.random((3, len(fine))) * (np.array(fine) - 1)
        t = np.linspace(0, 1, 4 * max(fine))[:, np.newaxis]
        curve = (1 - t) ** 2 * ends[0] + 2 * t * (1 - t) * ends[1] + t**2 * ends[2]
        thin[*curve.round().astype(int).T] = 1
    thin[*(rng.random((20, len(fine))) * fine).astype(int).T] = 6
    thin = ndimage.gaussian_filter(thin, 1.5)
    return 0.02 + transform.downscale_local_mean(scene + thin / thin.max(), 2)


def correlated(rng, shape, width):
    """Noise of unit deviation, smoothed by a Gaussian."""
    noise = ndimage.gaussian_filter(rng.normal(size=shape), width)
    return noise / noise.std()


def resampled(rng, shape, factor=1.5):
    """Noise of unit deviation, from an image that was enlarged."""
    coarse = rng.normal(size=[int(length / factor) + 2 for length in shape])
    noise = ndimage.zoom(coarse, factor, order=1)[*map(slice, shape)]
    return noise / noise.std()


def jpeg(image, quality=75):
    file = io.BytesIO()
    Image.fromarray(np.clip(image, 0, 255).round().astype("u1")).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def demosaiced(image):
    """Bilinear interpolation of the samples that a Bayer filter keeps of an RGB image."""
    y, x = np.indices(image.shape[:2]) % 2
    kept = np.stack([y + x == 0, y + x == 1, y + x == 2], axis=-1).astype(float)
    tent = np.outer([1, 2, 1], [1, 2, 1])[..., np.newaxis]
    mean = ndimage.convolve(image * kept, tent) / ndimage.convolve(kept, tent)
    return np.where(kept, image, mean)


def blurred(image, psf):
    padded = np.pad(image, [(n // 2, n // 2) for n in psf.shape], "symmetric")
    return np.maximum(signal.fftconvolve(padded, psf, "valid"), 0)


def gaussian(*widths):
    lines = [np.exp(-0.5 * (np.arange(-round(4 * w), round(4 * w) + 1) / w) ** 2) for w in widths]
    psf = functools.reduce(np.multiply.outer, lines)
    return psf / psf.sum()


def disc(radius):
    reach = int(np.ceil(radius))
    fine = (np.indices((8 * (2 * reach + 1),) * 2) + 0.5) / 8 - reach - 0.5
    psf = transform.downscale_local_mean(1.0 * (np.hypot(*fine) < radius), 8)
    return psf / psf.sum()


def streak(length, angle):
    reach = int(length // 2) + 1
    along = np.linspace(-length / 2, length / 2, 200)
    edges = np.arange(-reach, reach + 2) - 0.5
    return np.histogram2d(along * np.sin(angle), along * np.cos(angle), (edges, edges))[0] / 200
