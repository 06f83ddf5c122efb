"""The table of candidates for an operator of which nothing is known.

Total variation, sparsity and damping each try to lead, since x may be an image, a few spikes or
neither. Then come the mixtures that every recipe tries, and the l2-l0 form of sparsity.
"""

import math
from collections.abc import Iterator
from functools import partial

from l2l0ops.inversion.model import OperatorModel
from l2l0ops.objective.term import Term
from l2l0ops.tuning.candidates import REACH, Mixture, Row, Scales, mixtures, refinement, scaling
from l2l0ops.tuning.model import Image
from l2l0ops.tuning.parameters import Chosen, Parameters, given_in, overlaid
from l2l0ops.tuning.priors import PRIORS, SPARSITY_DELTA
from l2l0ops.tuning.search import Candidate, Knob, Search
from l2l0ops.tuning.survey import CORNER, Scale, doubt_of

#: The convex priors that are weighed, by the names of their weights.
CONVEX = ("convex_weight", "hessian_weight", "sparsity_weight", "anchor_weight")
_MIXTURES = (Mixture("edges", 0.4, 0, 1.0, 0.25),)
_TREND_SHARE = 0.1
_STRETCH = 3.0
# What the l2-l0 stages are given, and the convex solution that they start from is not.
_NONCONVEX = ("nonconvex_weight", "support_weight")


def convex_terms(model: OperatorModel, chosen: Chosen) -> list[Term]:
    """The term of each prior in `CONVEX`, whatever its weight."""
    by_weight = {prior.weight: prior for prior in PRIORS}
    return [model.penalty(by_weight[name], chosen) for name in CONVEX]


class Table:
    """``fixed`` is what the user set, ``settled`` adds what was measured, and ``scales`` has one
    entry for each prior in `CONVEX`."""

    def __init__(
        self, model: OperatorModel, fixed: Parameters, settled: Chosen, scales: dict[str, Scale]
    ) -> None:
        self._model = model
        self._fixed = fixed
        self._settled = settled
        self._scales = scales

    def rows(self, search: Search[Chosen, Image], *, may_stretch: bool) -> Iterator[Row]:
        fixed = self._fixed
        first, *rivals = self._leaders()
        coarse = Knob(partial(self._heavier, 2), REACH // 2)
        yield Candidate(first, lambda _: self.alone(first), [coarse], leads=True)
        if may_stretch and fixed.stretch is None and len(self._model.spacing) > 1:
            for axis in range(len(self._model.spacing)):
                yield Candidate("stretch", partial(self._stretched, axis), leads=True, evidence=3)
        if self._model.x0 is not None and fixed.relative_to_x0 is None:
            yield Candidate("relative to x0", self._relative, leads=True, evidence=3)
        for name in rivals:
            yield Candidate(name, partial(self._instead, name), [coarse], leads=True)
        for name in CONVEX:
            if getattr(fixed, name) is None and name != "anchor_weight":
                names = [name, "start_weight"] if name == "convex_weight" else [name]
                knob = scaling(names, 4.0, reach=4)
                yield Candidate(f"more {name}", partial(self._joined, name), [knob], leads=True)
        knobs = [Knob(partial(self._heavier, 1), REACH, is_fine=False)]
        if fixed.convex_delta is None:
            knobs.insert(0, Knob(self._rounder, 3))
        yield Candidate("weight", lambda search: search.base, knobs, leads=True, evidence=0.5)

        base = search.base
        given = overlaid(self._settled_given(), fixed)
        yield from self._nonconvex_rows(search, base, given)

    def _nonconvex_rows(
        self, search: Search[Chosen, Image], base: Chosen, given: Parameters
    ) -> Iterator[Row]:
        fixed = self._fixed
        convex = search.criterion.starts[0]
        gradient, _, values, _ = convex_terms(self._model, base)
        scale = self._scales["convex_weight"]
        slope = base.start_weight / base.convex_delta
        doubt = doubt_of(gradient, convex, scale, slope or scale.slope)
        rows = mixtures(given, Scales(1.0, doubt, scale.slope, doubt=doubt), _MIXTURES)
        if not fixed.support_weight:
            yield rows[0]
        if base.start_weight or fixed.nonconvex_weight:
            yield from rows[1:]
            yield refinement(fixed, ["nonconvex_weight", "nonconvex_delta"], 2.0)
            yield refinement(fixed, ["nonconvex_weight"], 2.0)
        is_ruled_out = (
            0 in (fixed.support_weight, fixed.nonconvex_weight) and fixed.convex_weight != 0
        )
        if fixed.support_weight or (base.sparsity_weight and not is_ruled_out):
            scale = self._scales["sparsity_weight"]
            slope = base.sparsity_weight / (SPARSITY_DELTA * base.convex_delta) or scale.slope
            delta = 0.28 * doubt_of(values, convex, scale, slope)
            spikes = base.changed(
                support_weight=4 * slope * delta,
                support_delta=delta,
                start_sparsity_weight=base.sparsity_weight,
                start_hessian_weight=base.hessian_weight,
                sparsity_weight=0,
            )
            both = [n for n in ("support_weight", "support_delta") if getattr(fixed, n) is None]
            knobs = [scaling(both, reach=5), scaling(both[:-1], reach=4)]
            yield Candidate("spikes", lambda _: overlaid(spikes, fixed), knobs)

    def _settled_given(self) -> Parameters:
        return Parameters()

    def _leaders(self) -> list[str]:
        fixed = self._fixed
        names = [n for n in CONVEX if n != "hessian_weight" and getattr(fixed, n) != 0]
        if fixed.convex_weight == 0 and fixed.nonconvex_weight != 0:
            names.insert(0, "convex_weight")
        if fixed.convex_weight == 0 and fixed.hessian_weight != 0:
            names.append("hessian_weight")
        return names or ["hessian_weight"]

    def alone(self, name: str, factor: float = 1.0) -> Chosen:
        """One prior, so many times as stiff as the data."""
        scale = self._scales[name]
        width = SPARSITY_DELTA if name == "sparsity_weight" else 1
        delta = self._fixed.convex_delta or CORNER * scale.size / width
        chosen = self._settled.scaled([*CONVEX, *_NONCONVEX], 0).changed(convex_delta=delta)
        chosen = self._with_slope(chosen, name, factor * scale.slope)
        if self._model.x0 is not None:
            # No score can judge what the data do not see. So a usual departure from x0's trend is
            # charged a share of what a usual argument of the leading prior costs.
            charge = factor * scale.slope * scale.size * (name != "anchor_weight")
            spread = self._scales["anchor_weight"].size
            chosen = chosen.changed(trend_weight=_TREND_SHARE * charge / spread**2)
        return self._kept(chosen)

    def _kept(self, chosen: Chosen) -> Chosen:
        """With what the user fixed, but convex, as a start for any l2-l0 terms."""
        values = {n: v for n, v in given_in(self._fixed).items() if n not in _NONCONVEX}
        if self._fixed.nonconvex_weight != 0 and "convex_weight" in values:
            values["convex_weight"] = self._fixed.start_weight or chosen.convex_weight
        chosen = chosen.changed(**values)
        return chosen.changed(start_weight=chosen.convex_weight)

    def _with_slope(self, chosen: Chosen, name: str, slope: float) -> Chosen:
        return chosen.changed(**{name: slope / self._pull(chosen, name)})

    def _pull(self, chosen: Chosen, name: str) -> float:
        """The slope of a prior of weight 1, at the usual size of its argument."""
        size = self._scales[name].size
        if name == "anchor_weight":
            return size
        delta = chosen.convex_delta * (SPARSITY_DELTA if name == "sparsity_weight" else 1)
        return size / (delta * math.hypot(delta, size))

    def _charge(self, chosen: Chosen) -> float:
        """What the priors charge for arguments of their usual sizes."""
        sizes = ((n, self._scales[n].size) for n in CONVEX)
        return sum(getattr(chosen, n) * self._pull(chosen, n) * size for n, size in sizes)

    def _heavier(self, octaves: float, chosen: Chosen, steps: float) -> Chosen:
        return self._kept(chosen.scaled([*CONVEX, "trend_weight"], 2 ** (octaves * steps)))

    def _rounder(self, chosen: Chosen, steps: float) -> Chosen:
        """A wider δ, with the same slopes at the usual sizes."""
        rounder = chosen.scaled(["convex_delta"], 4**steps)
        for name in CONVEX:
            slope = getattr(chosen, name) * self._pull(chosen, name)
            rounder = self._with_slope(rounder, name, slope)
        return self._kept(rounder)

    def _instead(self, name: str, search: Search[Chosen, Image]) -> Chosen:
        scale = self._scales[name]
        # A light penalty converges slowly from another's solution, so it starts no lower than this.
        factor = max(self._charge(search.base) / (scale.slope * scale.size), 0.25)
        return self.alone(name, factor)

    def _joined(self, name: str, search: Search[Chosen, Image]) -> Chosen | None:
        base = search.base
        if getattr(base, name):
            return None
        slope = self._charge(base) / self._scales[name].size / 4
        return self._kept(self._with_slope(base, name, slope))

    def _stretched(self, axis: int, search: Search[Chosen, Image]) -> Chosen:
        count = len(self._model.spacing)
        return search.base.changed(stretch=tuple(_STRETCH ** (k == axis) for k in range(count)))

    def _relative(self, search: Search[Chosen, Image]) -> Chosen:
        return search.base.changed(relative_to_x0=True)
