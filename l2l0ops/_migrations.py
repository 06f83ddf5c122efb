"""How the stopped runs of earlier releases go on under today's pipeline. No other module knows.

Checkpoints and stores of versions 1 and 2 were named by a digest of what that release had
estimated from the data, which cannot be computed again. So they are checked against the data:

- A checkpoint's image becomes a warm start, if it explains the data. Its trials, its choice and
  its stage are dropped, since today's search scores other candidates in another way.
- A store keeps its finished slabs, if today's pipeline gives nearly the same values for one of
  them. It solves the rest with the parameters that the store records.
"""

import json
import math
from collections.abc import Mapping

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops._identity import VERSION

# Of a slab's variation. Two releases differ by a few hundredths, and unrelated data by √2.
_LARGEST_DIFFERENCE = 0.25


def is_earlier_checkpoint(notes: Mapping[str, object]) -> bool:
    """Whether an earlier recipe wrote these notes. A solver's own checkpoint has none."""
    return bool(notes) and notes.get("version", 1) in range(1, VERSION)


def saved_image(
    run: Mapping[str, Array], kept: Mapping[str, Array], seen: tuple[int, ...]
) -> Array | None:
    """An earlier checkpoint's latest image, with its margins around the shape that is ``seen``.

    None if the search had no image yet, or only that of a sample.
    """
    if "x" in run:  # It is flat. Only a model with margins is sure to have saved their shape.
        for shape in (np.shape(run.get("scales", ())), np.shape(kept.get("convex", ())), seen):
            if math.prod(shape) == run["x"].size:
                return run["x"].reshape(shape)
        return run["x"]
    image = kept.get("convex", kept.get("trial0"))
    return image if image is not None and covers(image, seen) else None


def covers(image: Array, seen: tuple[int, ...]) -> bool:
    return image.ndim == len(seen) and all(np.greater_equal(image.shape, seen))


def with_margins(image: Array, shape: tuple[int, ...]) -> Array:
    """``image``, cropped or continued about its middle to today's ``shape``."""
    indices = [
        np.clip(np.arange(new) + int((old - new) / 2), 0, old - 1)
        for old, new in zip(image.shape, shape, strict=True)
    ]
    return image[np.ix_(*indices)]


def explains(predicted: Array, y: Array, weights: Array | None) -> bool:
    """Whether an image predicts the data ``y`` at least as well as their mean does."""
    weights = None if weights is None else np.broadcast_to(weights, y.shape)
    errors = [np.abs(y - guess) ** 2 for guess in (predicted, np.average(y, weights=weights))]
    return bool(np.average(errors[0] - errors[1], weights=weights) <= 0)


def is_earlier_store(record: Mapping[str, object]) -> bool:
    """Whether an earlier release wrote this record of a store. Neither stated its identity's."""
    return record.get("identity", 1) in range(1, VERSION)


def was_given(
    fixed: Mapping[str, object], record: Mapping[str, object], attrs: Mapping[str, str]
) -> bool:
    """Whether an earlier store was begun with the parameters that the user has ``fixed`` now.

    Version 1 did not say which of its parameters were the user's.
    """
    stored = json.loads(attrs.get("l2l0ops_parameters", "{}"))
    names = sorted(fixed)
    is_same = all(stored.get(name, 0) == fixed[name] for name in names)
    return is_same and record.get("fixed", names) == names


def is_same_slab(stored: Array, solved: Array) -> bool:
    """Whether two releases' solutions of a slab are close enough to be of the same data."""
    known = np.isfinite(stored)
    difference = np.linalg.norm((solved - stored)[known])
    return bool(difference <= _LARGEST_DIFFERENCE * variation(stored))


def variation(slab: Array) -> float:
    """The norm of a slab about its mean. The slab with the most shows other data best."""
    values = slab[np.isfinite(slab)]
    return float(np.linalg.norm(values - values.mean())) if values.size else 0.0
