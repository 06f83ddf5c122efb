"""The convex penalties of `invert`, as points of its search and moves between them."""

import math
from dataclasses import dataclass

from l2l0ops.inversion.model import OperatorModel
from l2l0ops.objective.term import Term
from l2l0ops.tuning.candidates import starts_from_variation
from l2l0ops.tuning.parameters import Chosen, Parameters, given_in
from l2l0ops.tuning.priors import PRIORS, SPARSITY_DELTA
from l2l0ops.tuning.survey import CORNER, Scale

#: The convex priors that are weighed, by the names of their weights.
CONVEX = TV, HESSIAN, SPARSITY, DAMPING = (
    "convex_weight",
    "hessian_weight",
    "sparsity_weight",
    "anchor_weight",
)
_NONCONVEX = ("nonconvex_weight", "support_weight", "experts_weight", "denoiser_weight")
_TREND_SHARE = 0.1
_JOINING = 0.33


def convex_terms(model: OperatorModel, chosen: Chosen) -> dict[str, Term]:
    """The term of each prior in `CONVEX`, whatever its weight."""
    return {p.weight: model.penalties(p, chosen)[0] for p in PRIORS if p.weight in CONVEX}


@dataclass(frozen=True)
class ConvexPenalties:
    """Every point keeps what the user ``fixed``, but for any l2-l0 terms, which start from it.

    Attributes
    ----------
    settled
        ``fixed``, with the noise that was measured.
    scales
        Where to look for each weight.
    has_trend
        Whether there is an x0, whose trend the result should keep.
    """

    fixed: Parameters
    settled: Chosen
    scales: dict[str, Scale]
    has_trend: bool

    def alone(self, name: str, like: Chosen | None = None) -> Chosen:
        """One prior, as stiff as the data; or in place of those of ``like``, and as costly."""
        scale = self.scales[name]
        own = scale.slope * scale.size
        # A light penalty converges slowly from another's solution, so it starts no lower than this.
        charge = own if like is None else max(self._charge(like), own / 4)
        delta = self.fixed.convex_delta or CORNER * scale.size / _width(name)
        chosen = (like or self.settled).scaled([*CONVEX, *_NONCONVEX], 0)
        chosen = self._with_slope(chosen.changed(convex_delta=delta), name, charge / scale.size)
        if self.has_trend:
            # No score can judge what the data do not see. So a usual departure from x0's trend is
            # charged a share of what a usual argument of the leading prior costs.
            share = 0 if name == DAMPING else _TREND_SHARE
            chosen = chosen.changed(trend_weight=share * charge / self.scales[DAMPING].size ** 2)
        return self._kept(chosen)

    def joined(self, name: str, chosen: Chosen) -> Chosen:
        """With one more prior, which takes over a share of the cost."""
        slope = _JOINING * self._charge(chosen) / self.scales[name].size
        return self._kept(self._with_slope(chosen.scaled(CONVEX, 1 - _JOINING), name, slope))

    def heavier(self, chosen: Chosen, factor: float, names: tuple[str, ...] = ()) -> Chosen:
        """With some weights, or all, multiplied by ``factor``."""
        return self._kept(chosen.scaled(names or [*CONVEX, "trend_weight"], factor))

    def rounder(self, chosen: Chosen, factor: float) -> Chosen:
        """With δ multiplied by ``factor``, and the same slopes."""
        if self.fixed.convex_delta:
            return chosen
        rounder = chosen.scaled(["convex_delta"], factor)
        for name in CONVEX:
            rounder = self._with_slope(rounder, name, self.slope(chosen, name))
        return self._kept(rounder)

    def slope(self, chosen: Chosen, name: str) -> float:
        """The pull of a prior on an argument of its usual size."""
        return float(getattr(chosen, name) * self._unit_slope(chosen, name))

    def _unit_slope(self, chosen: Chosen, name: str) -> float:
        size = self.scales[name].size
        delta = chosen.convex_delta * _width(name)
        return size if name == DAMPING else size / (delta * math.hypot(delta, size))

    def _with_slope(self, chosen: Chosen, name: str, slope: float) -> Chosen:
        return chosen.changed(**{name: slope / self._unit_slope(chosen, name)})

    def _charge(self, chosen: Chosen) -> float:
        """What the priors cost together, for arguments of their usual sizes."""
        return sum(self.slope(chosen, name) * self.scales[name].size for name in CONVEX)

    def _kept(self, chosen: Chosen) -> Chosen:
        values = {n: v for n, v in given_in(self.fixed).items() if n not in _NONCONVEX}
        if starts_from_variation(self.fixed):
            values[TV] = self.fixed.start_weight or chosen.convex_weight
        chosen = chosen.changed(**values)
        return chosen.changed(start_weight=chosen.convex_weight)


def _width(name: str) -> float:
    """A prior's δ, over ``convex_delta``."""
    return SPARSITY_DELTA if name == SPARSITY else 1
