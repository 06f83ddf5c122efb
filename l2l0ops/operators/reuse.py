"""Lets many solves with one operator share what they learn of it, and counts their products.

Outside such a block nothing is kept, since users may edit an operator between two solves.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar, cast

import numpy as np

from l2l0ops._arrays import Array

_Finding = TypeVar("_Finding")


@dataclass
class Record:
    """What is known of one operator.

    Attributes
    ----------
    products
        Those with the operator or its adjoint. A product with one of its opaque parts alone
        counts for that part's share.
    findings
        The results of probing it, which must not be written to.
    """

    products: float = 0
    findings: dict[Hashable, object] = field(default_factory=dict)


_records: dict[int, Record] = {}


@contextmanager
def reusing(Op: object) -> Iterator[Record]:
    """Keep a record for every term on this very object, which must not change in the meantime."""
    record = Record()
    kept = _records.setdefault(id(Op), record)
    try:
        yield kept
    finally:
        if kept is record:  # Otherwise an outer block still needs it.
            del _records[id(Op)]


def record_of(Op: object) -> Record | None:
    return _records.get(id(Op))


def count_products(Op: object, count: float) -> None:
    if (record := record_of(Op)) is not None:
        record.products += count


def recalled(Op: object, key: Hashable, find: Callable[[], _Finding]) -> _Finding:
    """``find()``, which is called once for each ``key`` while ``Op`` is being reused."""
    if (record := record_of(Op)) is None:
        return find()
    if key not in record.findings:
        record.findings[key] = find()
    return cast(_Finding, record.findings[key])


def key_of(weights: Array | float) -> bytes:
    """Tells patterns of weights apart, whatever their scale."""
    shares = np.divide(weights, float(np.max(weights)) or 1.0)
    return hashlib.sha256(np.ascontiguousarray(shares, np.float32).data).digest()
