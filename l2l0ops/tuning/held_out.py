"""Cross-validation: the loss on samples that a trial was not given.

It suits any data term, and needs no estimate of the noise. The held-out samples should be to the
rest as the missing ones are to all: single samples, or whole lines where whole lines are missing.
"""

import math
from collections.abc import Callable, Sequence
from typing import Generic

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tuning.search import Point, X

_ONE_IN = 8
# From so many samples on, one fold is enough.
_PLENTY = 3200
_MOST_FOLDS = 4
_FEWEST_LINES = 2 * _ONE_IN

Mask = NDArray[np.bool_]


class HeldOut(Generic[Point, X]):
    """A criterion whose trials solve once for each fold, without that fold's samples.

    ``loss(point, x, fold)`` gives the loss on each of them.
    """

    name = "held-out samples"

    def __init__(
        self, loss: Callable[[Point, X, int], NDArray[np.floating]], starts: list[X]
    ) -> None:
        self.starts = starts
        self._loss = loss

    def losses(self, point: Point, solutions: Sequence[X]) -> NDArray[np.floating]:
        folds = (self._loss(point, x, fold).ravel() for fold, x in enumerate(solutions))
        return np.concatenate(list(folds), dtype=np.float64)


def fold_count(samples: int) -> int:
    """Few samples leave the choice to chance, but then each solve is cheap too."""
    return min(max(round(math.sqrt(_PLENTY / samples)), 1), _MOST_FOLDS)


def folds(
    known: Mask, count: int, lines: tuple[int, ...] = (), *, only_lines: bool = False
) -> list[Mask]:
    """The samples that each fold holds out, which are one in eight of the ``known``.

    Half of them come as whole lines along the axes ``lines``; or all, with ``only_lines``.
    """
    rng = np.random.default_rng(0)
    is_line = np.asarray(known.any(axis=lines, keepdims=True))
    if only_lines:
        hands = np.broadcast_to(_dealt(is_line, _ONE_IN, rng), known.shape)
    elif lines and np.count_nonzero(is_line) >= _FEWEST_LINES:
        singly = _dealt(known, 2 * _ONE_IN, rng)
        together = _dealt(is_line, 2 * _ONE_IN, rng)
        hands = np.where(together < count, together, singly)
    else:
        hands = _dealt(known, _ONE_IN, rng)
    return [known & (hands == fold) for fold in range(count)]


def _dealt(items: Mask, hands: int, rng: np.random.Generator) -> NDArray[np.int8]:
    """Each run of ``hands`` items gets every number once, so that no fold leaves a wide hole."""
    count = int(np.count_nonzero(items))
    runs = np.tile(np.arange(hands, dtype=np.int8), (math.ceil(count / hands), 1))
    dealt = np.full(items.shape, hands, np.int8)
    dealt[items] = rng.permuted(runs, axis=1).ravel()[:count]
    return dealt
