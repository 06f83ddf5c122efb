"""The preconditioner for blurs and projectors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from l2l0ops._arrays import Array, flat, reshaped, to_host
from l2l0ops.functions.elementary import maximum
from l2l0ops.objective.part import Part
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.operators import nodes
from l2l0ops.operators.description import is_projector
from l2l0ops.operators.joint import Unknown
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.stencil_algebra import is_stencil
from l2l0ops.solvers.cosine_filter import cosine_filter, transform_lengths
from l2l0ops.solvers.diagonal import EVEN, image_shape, operators_on, row_magnitudes, stencil_parts
from l2l0ops.solvers.preconditioners.base import (
    Preconditioner,
    is_time_to_adapt,
    is_time_to_rescale,
)
from l2l0ops.solvers.preconditioners.coverage import Coverage, common_gain, coverage_of
from l2l0ops.solvers.symbols import is_convolution, measured_symbol, symbol_of

# A penalty is stiff in flat regions and slack at edges, and the edges are what converges last.
_SHARE_OF_PENALTIES = 0.5
# Where no term constrains a frequency, its rounding errors must not swamp the rest.
_LARGEST_CONDITION = 1e5
# Bounds spoil a strong filter, in proportion to the share of the pixels that they hold.
_FLOOR_IF_ALL_HELD = 1e-2
# For unseen pixels: the lowest frequency, in half periods for their depth; and the share of the
# second filter, which overlaps with the first.
_PINNED_WAVE = 0.7
_SHARE_OF_SECOND_FILTER = 0.5


class _Unseen(NamedTuple):
    inverse: Array
    window: Array


class CosinePreconditioner(Preconditioner):
    """The inverse of Σ (mean curvature)·OpᴴOp for one unknown, with each OpᴴOp as a convolution.

    It is circulant on the mirrored image, so the cosine transform diagonalises it. That needs
    fewer iterations than the Fourier transform, which would tie opposite borders together.

    A convolution cannot know that an edge is slacker than a flat region. So each pixel is also
    scaled by the inverse root of its stiffness, half before the filter and half after. Under a
    sharp penalty that still leaves the edges far too slow, so pixels that are much slacker than
    the mean also get Jacobi's step, as in additive two-level methods (Xu, SIAM Review 34(4), 1992).

    Pixels that the data do not see get a second filter, which inverts the penalties alone. A gain
    that all terms share is taken out first.

    Parameters
    ----------
    measures_all
        Whether to take operators of unknown structure for convolutions too, and not as flat.

    Attributes
    ----------
    unit
        The factor on :meth:`apply` that gives it the inverse's true size.
    contrast
        The ratio of the filter's largest gain to its smallest.
    """

    _inverse: Array

    def __init__(self, state: ObjectiveState, unknown: Unknown, measures_all: bool = False) -> None:
        self._unknown = unknown
        self._device = state.backend.device
        self._real = np.finfo(state.dtype).dtype
        operators = operators_on(unknown, state.parts, state.unknowns)
        described = {part: operator.describe() for part, operator in operators.items()}
        self._parts = list(operators)
        self._dims = image_shape(unknown, described.values())
        self._stencils = stencil_parts(state, unknown)
        gain, self._means_without_gain = common_gain(operators, self._dims)
        self._inverse_gain = None if gain is None else self._device.put(1 / gain, self._real)

        # A blur's inverse would amplify the edge that padding makes. A projector's is mild.
        leaves = [leaf for node in described.values() for leaf in node.walk()]
        convolutions = [leaf for leaf in leaves if isinstance(leaf, nodes.Convolution)]
        may_pad = bool(convolutions) and all(map(is_projector, convolutions))
        lengths = transform_lengths(self._dims) if may_pad else self._dims
        self._symbols = []
        self._shares = []
        for part, node in described.items():
            is_measured = measures_all and not (is_stencil(node) or is_convolution(node))
            symbol = measured_symbol if is_measured else symbol_of
            self._symbols.append(symbol(operators[part], self._dims, lengths))
            self._shares.append(1 if is_measured or is_convolution(node) else _SHARE_OF_PENALTIES)
        self._diagonals = [
            0.0 if part in self._stencils else sum(float(term.mean()) for term in symbol)
            for part, symbol in zip(self._parts, self._symbols, strict=True)
        ]
        self._is_blur = [share == 1 for share in self._shares]
        self._coverage = None if may_pad else self._find_coverage(operators, gain)
        self._unseen: _Unseen | None = None
        self._unseen_stiffness = 1.0
        self._held = 0.0
        self._curvatures = np.zeros(0)
        self._scales: Array | float = 1.0
        self._stiffest = 0.0
        self._edge_steps: Array | None = None
        self._largest = self.contrast = 1.0

    @property
    def unit(self) -> float:
        xp = self._device.xp
        mean = 1.0 if isinstance(self._scales, float) else float(xp.mean(self._scales**-4))
        return mean**0.5 / self._largest

    def apply(self, vector: Array) -> Array:
        image = self._without_gain(reshaped(vector, self._dims))
        filtered = cosine_filter(image, self._inverse, self._scales)
        if self._edge_steps is not None:
            filtered += self._edge_steps * image
        if self._unseen is not None:
            filtered += self._unseen_factor * cosine_filter(image, *self._unseen)
        return flat(self._without_gain(filtered))

    def explanation(self) -> str:
        scaling = ", and a scale for each pixel from the penalties" if self._stencils else ""
        if self._unseen is not None:
            scaling += ", and a second filter for the pixels that the data do not see"
        return f"a cosine filter over {self._dims} that inverts the terms' mean response{scaling}"

    def update(self, state: ObjectiveState, iteration: int, held: float) -> None:
        if is_due := is_time_to_adapt(iteration) or not self._curvatures.size:
            self._held = held
            means = state.mean_curvatures()
            self._adapt(np.array([means[part] for part in self._parts]) * self._means_without_gain)
        if self._stencils and (is_due or is_time_to_rescale(iteration)):
            self._rescale(state)

    def arrays(self) -> dict[str, Array]:
        scales = np.ones((), self._real) if isinstance(self._scales, float) else self._scales
        numbers = np.array([self._held, self._unseen_stiffness])
        arrays = {"curvatures": self._curvatures, "scales": to_host(scales), "filter": numbers}
        return arrays | {"stiffest": np.array(self._stiffest)}

    def resume(self, arrays: Mapping[str, Array]) -> None:
        if len(arrays.get("curvatures", ())) == len(self._parts):
            self._held, self._unseen_stiffness = arrays.get("filter", np.array([0.0, 1.0])).tolist()
            self._adapt(arrays["curvatures"])
            scales = arrays["scales"]
            self._scales = self._device.put(scales.reshape(self._dims)) if scales.ndim else 1.0
            self._stiffest = float(arrays.get("stiffest", 0.0))
            self._edge_steps = self._steps_on_edges()

    def _without_gain(self, image: Array) -> Array:
        return image if self._inverse_gain is None else self._inverse_gain * image

    def _rescale(self, state: ObjectiveState) -> None:
        xp = self._device.xp
        self._scales, self._edge_steps = 1.0, None  # Frees two volumes for the next line.
        stiffness = row_magnitudes(state, self._unknown, self._dims, self._stencils)
        stiffness = self._without_gain(self._without_gain(stiffness))
        with np.errstate(all="ignore"):
            if self._unseen is not None:
                window = self._unseen.window
                ratio = xp.mean(window * stiffness) / xp.mean(window) / xp.mean(stiffness)
                self._unseen_stiffness = float(ratio) if 0 < ratio < 1e30 else 1.0
            stiffness += float(self._curvatures @ self._diagonals)
            self._stiffest = float(xp.max(stiffness))
            stiffness /= self._stiffest
        if xp.isfinite(xp.min(stiffness)):  # Else the curvatures lie outside the type's range.
            stiffness = maximum(stiffness, 1 / _LARGEST_CONDITION)
            for root in (xp.sqrt, xp.sqrt, xp.reciprocal):
                stiffness = root(stiffness)
            self._scales = stiffness
            self._edge_steps = self._steps_on_edges()

    def _steps_on_edges(self) -> Array | None:
        """What the inverse stiffness has above `EVEN` times the usual, in the filter's unit."""
        if isinstance(self._scales, float) or not self._stiffest:
            return None
        xp = self._device.xp
        slackness = self._scales * self._scales
        slackness *= slackness
        mean_stiffness = float(xp.mean(xp.reciprocal(slackness)))
        slackness -= EVEN / mean_stiffness
        if not xp.max(slackness) > 0:
            return None
        slackness *= self._largest / (self._stiffest * mean_stiffness**0.5)
        return maximum(slackness, 0.0)

    def _find_coverage(
        self, operators: Mapping[Part, LinearMap], gain: Array | None
    ) -> Coverage | None:
        blurs = {}
        for part, symbol, is_blur in zip(operators, self._symbols, self._is_blur, strict=True):
            if is_blur:
                blurs[part] = operators[part]
                if not all(term.flat[0] >= 0.25 * term.max() for term in symbol):
                    return None  # The response to a constant would say nothing of it.
        return coverage_of(blurs, self._dims, gain) if blurs and not all(self._is_blur) else None

    def _adapt(self, curvatures: Array) -> None:
        self._curvatures = curvatures
        factors = curvatures * self._shares
        if self._coverage is not None:  # The first filter is for the pixels that are seen.
            factors[self._is_blur] /= float(self._coverage.share.mean())
        # The length of a direction is free, so keep single precision in range.
        peaks = [max(float(term.max()) for term in symbol) for symbol in self._symbols]
        self._largest = float(np.max(factors * peaks)) or 1.0
        floor = 1 / _LARGEST_CONDITION + _FLOOR_IF_ALL_HELD * self._held
        total = self._total(factors / self._largest, floor)
        self.contrast = float(total.max() / total.min())
        self._inverse = self._device.put(np.reciprocal(total, out=total))
        if self._coverage is not None:
            penalties = self._total(np.where(self._is_blur, 0, curvatures / self._largest), 0.0)
            self._unseen = self._second_filter(penalties, self._coverage, floor)

    def _total(self, factors: Array, floor: float) -> Array:
        shape = np.broadcast_shapes(*(term.shape for symbol in self._symbols for term in symbol))
        total = np.full(shape, floor, self._real)
        for factor, symbol in zip(factors.tolist(), self._symbols, strict=True):
            for term in symbol:
                total += (factor * term).astype(self._real, copy=False)
        return total

    def _second_filter(self, penalties: Array, coverage: Coverage, floor: float) -> _Unseen | None:
        if not penalties.max() > 0:
            return None
        # The seen pixels around an unseen region pin every wave that is longer than it is deep.
        wave = [min(round(_PINNED_WAVE * n / coverage.depth), n - 1) for n in penalties.shape]
        along_each = [penalties[(0,) * axis + (k,)].flat[0] for axis, k in enumerate(wave)]
        pinning = max(*along_each, floor)
        slack = float(penalties.mean())
        window = np.sqrt(slack / (slack + coverage.share)) * (1 - coverage.share)
        inverse = 1 / (penalties + pinning)
        return _Unseen(*(self._device.put(each, self._real) for each in (inverse, window)))

    @property
    def _unseen_factor(self) -> float:
        return _SHARE_OF_SECOND_FILTER / (self.unit * self._largest * self._unseen_stiffness)
