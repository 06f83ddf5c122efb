"""Finds the pixels that blurred data do not see, outside a crop or behind a mask.

Only the penalties hold those, so a filter that expects data there would move them far too little.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from l2l0ops._arrays import Array
from l2l0ops.objective.loss import Loss
from l2l0ops.objective.part import Part
from l2l0ops.operators import nodes
from l2l0ops.operators.linear_map import LinearMap

# A pixel counts as unseen with less than this share of the usual weight of data.
_UNSEEN = 0.05
_USUAL_PERCENTILE = 90


class Coverage(NamedTuple):
    """``share`` is each pixel's weight of data, as a share of the usual. It is at most 1.

    ``depth`` is the furthest that an unseen pixel lies from a seen one.
    """

    share: Array
    depth: float


def coverage_of(blurs: Mapping[Part, LinearMap], dims: tuple[int, ...]) -> Coverage | None:
    """The coverage of some parts whose blurs pass a constant. None if they see every pixel."""
    if not all(_may_hide(part, operator) for part, operator in blurs.items()):
        return None
    total = np.zeros(dims, np.float32)
    for part, operator in blurs.items():
        response = operator.forward(np.ones(operator.shape[1], operator.dtype))
        weighted = operator.adjoint(np.ravel(_weights(part)) * response).real.reshape(dims)
        if (usual := np.percentile(weighted, _USUAL_PERCENTILE) or weighted.max()) > 0:
            total += weighted / usual
    share = np.clip(total, 0, 1)
    if not share.min() < _UNSEEN < share.max():
        return None
    depth = scipy.ndimage.distance_transform_cdt(share < 0.5).max()
    return Coverage(share, float(depth))


def _weights(part: Part) -> Array | float:
    is_plain = isinstance(part.loss, Loss) and part.loss.groups is None
    return part.losses[0].weight if is_plain else 1.0


def _may_hide(part: Part, operator: LinearMap) -> bool:
    masks = [_weights(part)]
    for node in operator.describe().walk():
        if isinstance(node, nodes.Selection):
            return True
        if isinstance(node, nodes.Diagonal):
            masks.append(np.abs(node.values) ** 2.0)
    return any(np.min(mask) < _UNSEEN * np.max(mask) for mask in masks)
