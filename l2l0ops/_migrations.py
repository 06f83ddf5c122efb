"""How the stopped runs of earlier releases go on under today's pipeline.

Checkpoints and stores of versions 1 and 2 were named by a digest of what that release had
estimated from the data, which cannot be computed again. So they are checked against the data:

- A checkpoint's image becomes a warm start, if it explains the data. Its trials, its choice and
  its stage are dropped, since today's search scores other candidates in another way.
- A store keeps its finished slabs, if today's pipeline gives nearly the same values for one of
  them. It solves the rest with the parameters that the store records.
"""

import json
import logging
import math
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from l2l0ops._arrays import Array, DType
from l2l0ops._identity import VERSION

# Of a slab's variation. Two releases differ by a few hundredths, and unrelated data by √2.
_LARGEST_DIFFERENCE = 0.25

_logger = logging.getLogger("l2l0ops")


class Data(NamedTuple):
    """Today's problem: its image has the shape ``dims``, of which the user sees ``seen``."""

    dims: tuple[int, ...]
    seen: tuple[int, ...]
    dtype: DType
    predict: Callable[[Array], Array]
    y: Array
    weights: Array | None


class Slabs(Protocol):
    """What a migration needs of a store."""

    @property
    def path(self) -> Path: ...
    def image_attrs(self) -> dict[str, Any]: ...
    def read_slab(self, slab: int) -> Array: ...
    def hand_over(self, job: str, attrs: dict[str, str]) -> None: ...


def is_earlier_checkpoint(notes: Mapping[str, object]) -> bool:
    """Whether an earlier recipe wrote these notes. A solver's own checkpoint has none."""
    return bool(notes) and notes.get("version", 1) in range(1, VERSION)


def warm_start(
    path: Path, run: Mapping[str, Array], kept: Mapping[str, Array], data: Data
) -> Array | None:
    """The image in an earlier checkpoint, if it has one. The file itself is then put aside."""
    image = _latest_image(run, kept, data.seen)
    if image is not None:
        is_alike = _covers(image, data.seen) and np.can_cast(image.dtype, data.dtype, "same_kind")
        image = _with_margins(image, data.dims).astype(data.dtype) if is_alike else image
        if not (is_alike and _explains(image, data)):
            raise ValueError(
                f"checkpoint {path} comes from other data: its image does not fit these. "
                "Delete it to start afresh, or name another file"
            )
    aside = path.rename(path.with_name(f"{path.name}.{secrets.token_hex(3)}.old"))
    _logger.warning(
        "%s comes from an earlier release. The parameters are chosen again, and %s. "
        "The file itself is kept as %s",
        path,
        "it has no image to start from" if image is None else "its image is the start",
        aside.name,
    )
    return image


def _latest_image(
    run: Mapping[str, Array], kept: Mapping[str, Array], seen: tuple[int, ...]
) -> Array | None:
    """With its margins. None if the search had no image yet, or only that of a sample."""
    if "x" in run:  # It is flat, but a model with margins saved other arrays in its shape.
        for shape in (np.shape(run.get("scales", ())), np.shape(kept.get("convex", ())), seen):
            if math.prod(shape) == run["x"].size:
                return run["x"].reshape(shape)
        return run["x"]
    image = kept.get("convex", kept.get("trial0"))
    return image if image is not None and _covers(image, seen) else None


def _covers(image: Array, seen: tuple[int, ...]) -> bool:
    return image.ndim == len(seen) and all(np.greater_equal(image.shape, seen))


def _with_margins(image: Array, shape: tuple[int, ...]) -> Array:
    """``image``, cropped or continued about its middle to today's ``shape``."""
    indices = [
        np.clip(np.arange(new) + int((old - new) / 2), 0, old - 1)
        for old, new in zip(image.shape, shape, strict=True)
    ]
    return image[np.ix_(*indices)]


def _explains(image: Array, data: Data) -> bool:
    """Whether an image predicts the data at least as well as their mean does."""
    weights = None if data.weights is None else np.broadcast_to(data.weights, data.y.shape)
    mean = np.average(data.y, weights=weights)
    gain = np.abs(data.y - mean) ** 2 - np.abs(data.y - data.predict(image)) ** 2
    return bool(np.average(gain, weights=weights) >= 0)


def is_earlier_store(record: Mapping[str, object]) -> bool:
    """Whether an earlier release wrote a store's record. Neither stated its identity's version."""
    return record.get("identity", 1) in range(1, VERSION)


def was_given(fixed: Mapping[str, object], record: Mapping[str, object], store: Slabs) -> bool:
    """Whether an earlier store was begun with the parameters that the user has ``fixed`` now.

    Version 1 did not say which of its parameters were the user's.
    """
    stored = json.loads(store.image_attrs().get("l2l0ops_parameters", "{}"))
    names = sorted(fixed)
    is_same = all(stored.get(name, 0) == fixed[name] for name in names)
    return is_same and record.get("fixed", names) == names


def is_of_these_data(store: Slabs, finished: list[int], solve: Callable[[int], Array]) -> bool:
    """Solve one finished slab again: that with the most variation, which shows other data best."""
    slab = max(finished, key=lambda slab: _variation(store.read_slab(slab)))
    stored = store.read_slab(slab)
    difference = np.linalg.norm((solve(slab) - stored)[np.isfinite(stored)])
    return bool(difference <= _LARGEST_DIFFERENCE * _variation(stored))


def take_over(store: Slabs, finished: list[int], job: str) -> None:
    """Let today's ``job`` finish an earlier store, which records the slabs that it had."""
    slabs = json.loads(store.image_attrs().get("l2l0ops_slabs", "{}"))
    store.hand_over(
        job, {"l2l0ops_slabs": json.dumps(slabs | {"from_an_earlier_release": finished})}
    )
    _logger.warning(
        "%s was begun by an earlier release, and keeps its %d finished slabs. One was solved "
        "again, and fits these data. The rest are prepared by this later version, and may "
        "differ a little from their neighbours",
        store.path.name,
        len(finished),
    )


def _variation(slab: Array) -> float:
    values = slab[np.isfinite(slab)]
    return float(np.linalg.norm(values - values.mean())) if values.size else 0.0
