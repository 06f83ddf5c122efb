"""Lines up the labelled arrays of terms by the names of their axes."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops._origin import Labels, Origin, aligned, origin_of
from l2l0ops.functions.base import arrays_of, with_arrays
from l2l0ops.functions.blocks import Blocks
from l2l0ops.objective.fields import TermFields

_ARRAYS = ("y", "weight", "groups")


def origins(term: TermFields) -> Iterator[Origin]:
    """Those of a term's arrays, with its data's first."""
    functions = term.function.functions if isinstance(term.function, Blocks) else [term.function]
    own = [array for function in functions for array in arrays_of(function).values()]
    return map(origin_of, [term.y, *own, term.weight, term.groups])


def own_labels(term: TermFields) -> Labels | None:
    """The labels of ``Op x``: those of the term's first array with the most axes."""
    found = [origin.labels for origin in origins(term) if origin.labels is not None]
    return max(found, key=lambda labels: len(labels.dims), default=None)


def alignment(term: TermFields, reference: Labels | None) -> dict[str, object]:
    """Those of a term's fields that change when its arrays follow ``reference``."""
    if reference is None:
        return {}
    fields = {name: aligned(name, getattr(term, name), reference) for name in _ARRAYS}
    changes: dict[str, object] = {
        name: value for name, value in fields.items() if value is not getattr(term, name)
    }
    if not isinstance(term.function, Blocks):
        function = with_arrays(term.function, partial(_aligned_array, reference=reference))
        if function is not term.function:
            changes["function"] = function
    return changes


def _aligned_array(name: str, array: Array, reference: Labels) -> Array:
    return np.asanyarray(aligned(name, array, reference))
