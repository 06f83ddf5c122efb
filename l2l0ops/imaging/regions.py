"""Labels and borders for an image that is nearly piecewise constant."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from skimage.segmentation import find_boundaries

Labels = NDArray[np.int32]


def label_regions(image: NDArray[Any], steps: NDArray[Any], tolerance: float) -> Labels:
    """Number the regions of a (channel, ...) image from 0.

    Neighbours that differ by less than ``steps``, one for each axis, are in one region. A soft
    edge leaves slivers between the regions on its sides. Each joins the neighbour that is most
    like it, unless it stands out from them all by ``tolerance``, as a thin line does.
    """
    pixels = np.arange(image[0].size).reshape(image.shape[1:])
    links = []
    for axis, step in enumerate(steps):
        is_joined = np.linalg.norm(np.diff(image, axis=1 + axis) / step, axis=0) < 1
        links.append([side[is_joined] for side in _sides(pixels, axis)])
    first, second = np.concatenate(links, axis=1)
    labels = _components(first, second, pixels.size).reshape(pixels.shape)
    while True:
        slivers, hosts = _slivers_and_hosts(image, labels, tolerance)
        if not slivers.size:
            return labels
        labels = _components(slivers, hosts, labels.max() + 1)[labels]


def borders(labels: Labels) -> NDArray[np.bool_]:
    """Whether the next pixel along any axis has another label."""
    changes = [np.diff(labels, axis=k, append=labels.take([-1], k)) for k in range(labels.ndim)]
    return np.asarray(np.any(changes, axis=0))


def _slivers_and_hosts(image: NDArray[Any], labels: Labels, tolerance: float) -> tuple[Any, Any]:
    flat = labels.ravel()
    sizes = np.bincount(flat)
    means = np.stack([np.bincount(flat, channel.ravel()) / sizes for channel in image], axis=1)
    pairs = np.concatenate([np.reshape(_sides(labels, k), (2, -1)) for k in range(labels.ndim)], 1)
    pairs = pairs[:, pairs[0] != pairs[1]]
    region, other = np.concatenate([pairs, pairs[::-1]], axis=1)
    # A region with hardly a pixel away from its border is at most two pixels thick.
    is_inner = ~find_boundaries(labels).ravel()
    is_thin = (np.bincount(flat, is_inner) < 0.1 * sizes)[region]
    region, other = region[is_thin], other[is_thin]

    offsets = (means[other] - means[region]) / tolerance
    order = np.lexsort((np.linalg.norm(offsets, axis=1), region))
    region, other, offsets = region[order], other[order], offsets[order]
    slivers, nearest, owner = np.unique(region, return_index=True, return_inverse=True)
    is_opposite = np.sum(offsets * offsets[nearest][owner], axis=1) < 0
    joins = (np.bincount(owner, is_opposite) > 0) | (np.linalg.norm(offsets[nearest], axis=1) < 1)
    return slivers[joins], other[nearest][joins]


def _sides(array: NDArray[Any], axis: int) -> list[NDArray[Any]]:
    """The elements before and after each face along ``axis``."""
    return [np.delete(array, end, axis) for end in (-1, 0)]


def _components(first: NDArray[Any], second: NDArray[Any], count: int) -> Labels:
    graph = scipy.sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
