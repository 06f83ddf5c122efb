"""What a recipe gives besides the image, when asked for its full output."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._arrays import namespace_of
from l2l0ops._misfit import Misfit
from l2l0ops._validation import integer
from l2l0ops.objective.term import Objective
from l2l0ops.recipes.report import Trial, draw_report
from l2l0ops.solvers.result import Result
from l2l0ops.tuning.error_bars import ErrorBars
from l2l0ops.tuning.panels import Panels
from l2l0ops.tuning.parameters import Parameters
from l2l0ops.tuning.problem import Labels
from l2l0ops.tuning.samples import is_labelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Details:
    """How a recipe reached its image.

    Attributes
    ----------
    parameters
        Every parameter used. Pass them back to repeat the run without a search.
    objective, result
        What the last stage minimised, and how that went. ``result.x`` is the image as the
        objective sees it: with channels first, and with any margin that a scan needed.
    start, convex
        The input or the filtered back-projection, and the total-variation solution from which
        the l2-l0 stages started. If there were none, ``convex`` is the image itself.
    trials
        The search, in order: pairs of ``parameters`` and ``score``, where lower is better.
    misfits
        The ``cause`` and ``remedy`` of each `MisfitWarning` that was given.
    findings
        What else the recipe estimated, by name. A labelled result has the same as attributes.
    methods
        A paragraph on the methods that this run used, with its references, for a paper.
    products
        From `invert`: how many products with the operator or its adjoint it all took.
    labels, edges
        From `segment`: the number of each pixel's region, from 0, and whether the next pixel
        along any axis is in another region.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> noisy = np.random.default_rng(0).normal(np.repeat([0.0, 5.0], 200))
    >>> clean, details = lo.denoise(noisy, full_output=True)
    >>> details.misfits
    ()
    """

    parameters: Parameters
    objective: Objective
    result: Result
    start: Any
    convex: Any
    trials: tuple[Trial, ...]
    _panels: Panels = field(kw_only=True)
    _error_bars: ErrorBars = field(kw_only=True)
    _presenter: Labels = field(kw_only=True)
    _stds: dict[int, NDArray[np.floating]] = field(default_factory=dict, kw_only=True)
    misfits: tuple[Misfit, ...] = field(default=(), kw_only=True)
    findings: dict[str, Any] = field(default_factory=dict, kw_only=True)
    methods: str = field(default="", kw_only=True)
    products: int | None = field(default=None, kw_only=True)
    labels: Any = None
    edges: Any = None

    def std(self, count: int = 16) -> Any:
        """Each pixel's standard error, shaped and labelled like the image and in its unit.

        It is the spread of the first ``count`` draws of `sample`, and is good to about
        1/√(2 count) of itself. From then on, `plot` shows it.
        """
        count = integer("count", count, minimum=1)
        if count not in self._stds:
            self._stds[count] = self._error_bars.std(count)
        return self._presenter.present(self._stds[count].copy(), Parameters())

    def sample(self, count: int) -> Any:
        """Images that the data and the prior allow, along a new first axis named ``draw``.

        The spread of any measurement over them is its error. That spread is calibrated on
        held-out samples. A larger ``count`` begins with the same draws.
        """
        images = self._error_bars.images(integer("count", count, minimum=1))
        draws = [self._presenter.present(image, Parameters()) for image in images]
        if not is_labelled(draws[0]):
            return namespace_of(draws[0]).stack(draws)
        import xarray

        return xarray.concat(draws, "draw", coords="minimal", compat="override", join="override")

    def plot(self, figure: "Figure | None" = None, *, title: str = "") -> "Figure":
        """Draw a one-page report, in a new pyplot figure unless given one."""
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        std = self._error_bars.shown(self._stds[max(self._stds)]) if self._stds else None
        draw_report(figure, title, self._panels, self.parameters, self.result, self.trials, std)
        return figure

    def __repr__(self) -> str:
        return f"<Details: {self.parameters}. {self.result.message}>"
