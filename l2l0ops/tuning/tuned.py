"""What `tune` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops.functions.base import Function
from l2l0ops.functions.blocks import Blocks
from l2l0ops.objective.term import Objective, Term
from l2l0ops.solvers.result import Result
from l2l0ops.tuning.terms import Unknowns, by_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class TunedTrial(NamedTuple):
    """Each penalty's function, which holds its δ, and mean weight; and the estimated error."""

    functions: tuple[Function | Blocks, ...]
    weights: tuple[float, ...]
    score: float


def trial_of(penalties: Sequence[Term], score: float) -> TunedTrial:
    functions = tuple(term.function for term in penalties)
    return TunedTrial(functions, tuple(float(np.mean(term.weight)) for term in penalties), score)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tuned:
    """The outcome of `tune`.

    Attributes
    ----------
    x
        The solution, from all the data.
    objective
        The data terms as they were given, and then the penalties as they were chosen.
    result
        How the last solve went.
    criterion
        What the trials were judged by.
    trials, chosen
        The search in order, and the trial that won. Each has the penalties' ``functions`` and
        ``weights``, and a ``score``, where lower is better.
    products
        How many products with the data terms' operators, or their adjoints, it all took.

    Examples
    --------
    >>> import numpy as np
    >>> import pylops
    >>> import l2l0ops as lo
    >>> y = np.random.default_rng(0).normal(np.repeat([0.0, 3.0], 200))
    >>> fit = lo.Term(pylops.Identity(400), lo.LeastSquares(), y=y)
    >>> tuned = lo.tune(fit, lo.Term(lo.Differences(400), lo.Huber(1.0)))
    >>> tuned.chosen in tuned.trials
    True
    """

    x: Unknowns
    objective: Objective
    result: Result
    criterion: str
    trials: tuple[TunedTrial, ...]
    chosen: TunedTrial
    products: int = 0

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw each unknown and the search, in a new pyplot figure unless given one."""
        unknowns = by_name(self.x)
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=(4.5 * (len(unknowns) + 1), 4.2))
        figure.set_layout_engine("constrained")
        *panels, last = figure.subplots(1, len(unknowns) + 1)
        for axes, (name, x) in zip(panels, unknowns.items(), strict=True):
            _draw_unknown(axes, x)
            axes.set_title(name or "x", parse_math=False)
        self._draw_search(last)
        figure.supxlabel(self._choice(), fontsize="small", parse_math=False)
        return figure

    def __repr__(self) -> str:
        return f"<Tuned: {self._choice()}, of {len(self.trials)} trials by {self.criterion}>"

    def _choice(self) -> str:
        parts = []
        for function, weight in zip(self.chosen.functions, self.chosen.weights, strict=True):
            delta = getattr(function, "delta", None)
            inside = "" if delta is None else f"{np.mean(delta):.3g}"
            parts.append(f"{weight:.3g} {type(function).__name__}({inside})")
        return " + ".join(parts)

    def _draw_search(self, axes: "Axes") -> None:
        points: dict[str, list[tuple[int, float]]] = {}
        for number, trial in enumerate(self.trials, start=1):
            family = " + ".join(type(function).__name__ for function in trial.functions)
            points.setdefault(family, []).append((number, trial.score))
        for family, pairs in points.items():
            axes.plot(*zip(*pairs, strict=True), "o", label=family)
        winner = (self.trials.index(self.chosen) + 1, self.chosen.score)
        axes.plot(*winner, "ko", markersize=14, fillstyle="none", label="chosen")
        axes.set(title=f"Search, by {self.criterion}", xlabel="trial", ylabel="estimated error")
        axes.locator_params(axis="x", integer=True)
        axes.legend()


def _draw_unknown(axes: "Axes", x: NDArray[Any]) -> None:
    """A signal, an image or a middle slice. Of complex values, the modulus."""
    shown = np.atleast_1d(np.squeeze(np.abs(x) if np.iscomplexobj(x) else x))
    while shown.ndim > 2:
        shown = shown[len(shown) // 2]
    if shown.ndim == 1:
        axes.plot(shown, linewidth=0.8)
        return
    is_thin = max(shown.shape) > 3 * min(shown.shape)
    axes.figure.colorbar(axes.imshow(shown, cmap="gray", aspect="auto" if is_thin else 1), ax=axes)
