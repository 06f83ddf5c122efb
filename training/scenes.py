"""What the field of experts learns from: free photographs, and synthetic scenes."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage import color, data, draw, transform

Image = NDArray[np.float64]

#: From scikit-image's wheel, which states that each is CC0 or free of copyright, with its share of
#: the patches. The benchmarks report on other pictures.
PHOTOGRAPHS = {
    "astronaut": 5,
    "camera": 4,
    "coins": 2,
    "brick": 1,
    "grass": 1,
    "text": 1,
    "cell": 0.5,
    "retina": 0.5,
    "hubble_deep_field": 0.5,
}
_SYNTHETIC, _SHARE_OF_SYNTHETIC = 8, 4.0
_FINER = 3


def scenes(rng: np.random.Generator) -> tuple[list[Image], Image]:
    """Images in grey levels from 0 to 255, and the chance of drawing from each."""
    images, shares = [], []
    for name, share in PHOTOGRAPHS.items():
        image = getattr(data, name)()
        grey = 255 * color.rgb2gray(image) if image.ndim == 3 else image.astype(float)
        images += [grey, transform.downscale_local_mean(grey[:-1, :-1], 2)[:-1, :-1]]
        shares += [0.6 * share, 0.4 * share]
    images += [dead_leaves(rng, 192) for _ in range(_SYNTHETIC)]
    shares += [_SHARE_OF_SYNTHETIC / _SYNTHETIC] * _SYNTHETIC
    return images, np.array(shares) / sum(shares)


def dead_leaves(rng: np.random.Generator, size: int) -> Image:
    """Shaded ellipses that hide each other, with the power law of sizes of natural scenes.

    Lee, Mumford and Huang, International Journal of Computer Vision 41, 2001.
    """
    fine = _FINER * size
    image = np.full((fine, fine), 128.0)
    least = _FINER * rng.uniform(3, 10)
    radii = np.minimum(least / np.sqrt(rng.random(round(0.8 * (fine / least) ** 2))), fine / 3)
    for radius in radii:
        centre = rng.uniform(0, fine, 2)
        minor = radius * rng.uniform(0.1, 1)
        rows, columns = draw.ellipse(*centre, radius, minor, image.shape, rng.uniform(0, np.pi))
        down, across = rng.normal(0, 8 / radius, 2)
        shading = down * (rows - centre[0]) + across * (columns - centre[1])
        image[rows, columns] = rng.normal(128, 40) + shading
    softened = ndimage.gaussian_filter(image, _FINER * rng.uniform(0.1, 0.7))
    return transform.downscale_local_mean(softened, _FINER)


def patches(
    rng: np.random.Generator, images: list[Image], chances: Image, count: int, side: int
) -> Image:
    """Squares from anywhere, turned and mirrored at random."""
    drawn = []
    for index in rng.choice(len(images), count, p=chances):
        top, left = (rng.integers(length - side + 1) for length in images[index].shape)
        patch = np.rot90(images[index][top : top + side, left : left + side], rng.integers(4))
        drawn.append((patch - patch.mean())[:: rng.choice([-1, 1])])
    return np.array(drawn)
