"""Finds the pixels that blurred data do not see, outside a crop or behind a mask.

Only the penalties hold those, so a filter that expects data there would move them far too little.
It would also neglect pixels at which all terms are weak together, so such a gain is taken out.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from l2l0ops._arrays import Array
from l2l0ops.objective.loss import Loss
from l2l0ops.objective.part import Part
from l2l0ops.operators import nodes
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.reuse import key_of, recalled
from l2l0ops.solvers.diagonal import LEAST_SHARE, is_even, is_uneven, weighted_sensitivity

# A pixel counts as unseen with less than this share of the usual weight of data.
_UNSEEN = 0.05
_USUAL_PERCENTILE = 90


class Coverage(NamedTuple):
    """``share`` is each pixel's weight of data, as a share of the usual. It is at most 1.

    ``depth`` is the furthest that an unseen pixel lies from a seen one.
    """

    share: Array
    depth: float


def common_gain(
    operators: Mapping[Part, LinearMap], dims: tuple[int, ...]
) -> tuple[Array | None, Array]:
    """A factor on each pixel that all the parts share, if some are uneven and none is even.

    Its square is the sensitivity of the strongest part there, as a share of that part's usual.
    With it comes the change in each part's mean sensitivity when it is taken out.
    """
    pairs = operators.items()
    if any(is_even(*pair) for pair in pairs) or not any(is_uneven(*pair) for pair in pairs):
        return None, np.ones(len(operators))
    each = [weighted_sensitivity(*pair) for pair in pairs]
    power = np.max([own / (_usual(own) or 1.0) for own in each], axis=0)
    power[power == 0] = 1.0  # What nothing sees has no gradient either.
    np.maximum(power, LEAST_SHARE, out=power)
    changes = [np.mean(own / power) / (own.mean() or 1.0) for own in each]
    return np.sqrt(power).reshape(dims), np.array(changes)


def coverage_of(
    blurs: Mapping[Part, LinearMap], dims: tuple[int, ...], gain: Array | None
) -> Coverage | None:
    """The coverage of some parts whose blurs pass a constant. None if they see every pixel."""
    if not all(_may_hide(part, operator) for part, operator in blurs.items()):
        return None
    total = np.zeros(dims, np.float32)
    for part, operator in blurs.items():
        weights = np.ravel(_weights(part))
        key = "coverage", key_of(weights)
        weighted = recalled(operator.Op, key, partial(_response, operator, weights)).reshape(dims)
        if gain is not None:
            weighted = weighted / gain**2
        if (usual := _usual(weighted)) > 0:
            total += weighted / usual
    share = np.clip(total, 0, 1)
    if not share.min() < _UNSEEN < share.max():
        return None
    depth = scipy.ndimage.distance_transform_cdt(share < 0.5).max()
    return Coverage(share, float(depth))


def _response(operator: LinearMap, weights: Array) -> Array:
    """Opᴴ W Op applied to a constant."""
    constant = np.ones(operator.shape[1], operator.dtype)
    return np.array(operator.adjoint(weights * operator.forward(constant)).real)


def _usual(sensitivity: Array) -> float:
    return float(np.percentile(sensitivity, _USUAL_PERCENTILE) or sensitivity.max())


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
