"""An objective during a run. The solver sees this, and cannot tell fused terms from others."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NoReturn, cast

import numpy as np

from l2l0ops._arrays import Array, DType, to_host
from l2l0ops.objective.backend import Backend, Model
from l2l0ops.objective.nonlinear_state import NonlinearState
from l2l0ops.objective.part import Part
from l2l0ops.objective.part_state import PartState
from l2l0ops.operators.joint import Unknown
from l2l0ops.operators.nonlinear_map import NonlinearMap

GRADIENT_SLOT = 0


class ObjectiveState:
    """The iterate, the search directions, and what each part remembers about them.

    Attributes
    ----------
    x
        The iterate, flat.
    columns
        The directions, one in each slot. The first slot holds the gradient.
    parts
        Those that change during a run are its own copies.
    constraints
        The states of the parts that enforce constraints.
    epsilon
        The rounding error of the coarsest arithmetic involved.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        unknowns: Sequence[Unknown],
        dtype: DType,
        slots: int,
        backend: Backend,
    ) -> None:
        self.unknowns = unknowns
        self.dtype = dtype
        self.backend = backend
        self.size = parts[0].operator.shape[1]
        self.x = backend.zeros(self.size, dtype)
        self.columns = backend.slots(slots, self.size, dtype)
        self._fusion = backend.fuse(parts, unknowns, dtype)
        self.fused_parts = self._fusion.parts if self._fusion else []
        others = [part for part in parts if part not in self.fused_parts]
        states = {part: _state_of(part, dtype, slots, backend) for part in others}
        self._states = list(states.values())
        self.parts = [states[part].part if part in states else part for part in parts]
        self.constraints = [state for state in self._states if state.part.is_constraint]
        self.is_linear = all(part.operator.is_linear for part in parts)
        self._origin: list[Array] = []
        self._squared_norm: float | None = None
        self.epsilon = max([float(np.finfo(dtype).eps), *(p.operator.epsilon for p in others)])

    @property
    def gradient(self) -> Array:
        return self.columns[GRADIENT_SLOT]

    @property
    def has_recurrences(self) -> bool:
        """Whether anything is kept by recurrence, and so can drift."""
        return bool(self._states)

    def is_at(self, x: object) -> bool:
        """Whether ``x`` is a flat array that equals the iterate."""
        if getattr(x, "shape", None) != self.x.shape:
            return False
        device = self.backend.device
        differs = not device.xp.all(device.put(cast(Array, x)) == self.x)
        return not self.backend.total(np.array([float(differs)]))[0]

    def move_to(self, x: Array) -> None:
        """Set the iterate. The residuals follow at the next :meth:`restart`."""
        self.x = self.backend.copy(x, self.x)

    def restart(self, *, is_zero: bool = False) -> None:
        """Work out every residual afresh from x."""
        for state in self._states:
            state.restart(None if is_zero else self.x)

    def linearise(self, x: Array) -> float:
        """Move to ``x``, find the gradient and any Jacobians there, and return the cost."""
        self.move_to(x)
        self.restart()
        if math.isfinite(cost := self.measure()):
            self.differentiate()
        return cost

    def reserve(self, slots: int) -> None:
        """Make room for more directions."""
        self.columns.reserve(slots)
        for state in self._states:
            state.products.reserve(slots)

    def follow(self, slot: int) -> None:
        """Tell the parts that a slot holds a new direction, at one forward product for each."""
        for state in self._states:
            state.follow(slot, self.columns[slot])

    def clear(self, slot: int) -> None:
        """Put the direction zero in a slot, at no product."""
        for slots in (self.columns, *(state.products for state in self._states)):
            slots[slot] = 0 * slots[slot]

    def follow_iterate(self, slot: int) -> None:
        """Put x itself in a slot as a direction, at no product."""
        self.columns[slot] = self.x
        for state in self._states:
            state.follow_iterate(slot)

    def measure(self) -> float:
        """The cost, at no product. :meth:`differentiate` completes the gradient."""
        cost = 0.0
        if self._fusion is not None:
            out = self.columns[GRADIENT_SLOT]
            cost, _, self._squared_norm = self._fusion.evaluator.gradient(self.x, out)
        if not self._states:
            return cost
        shares = np.array([state.measure() for state in self._states])
        return sum(self.backend.total(shares).tolist(), cost)

    def differentiate(self) -> float:
        """Complete the gradient at the last :meth:`measure`, and return its norm."""
        if not self._states and self._squared_norm is not None:
            return self._squared_norm**0.5
        terms = (state.gradient() for state in self._states)
        if self._fusion is None:
            self.columns[GRADIENT_SLOT] = next(terms)
        self.columns[GRADIENT_SLOT] = self._added(self.gradient, terms)
        return self.backend.dot(self.gradient, self.gradient) ** 0.5

    def bend(self, vector: Array, parts: Collection[Part] | None = None) -> Array:
        """A(x)·vector, where A(x) is the matrix of the majorant at the iterate.

        With ``parts``, only these count. They must include all that are fused.
        """
        if self._fusion is None:
            total = self.backend.zeros(self.size, self.dtype)
        else:
            total = self._fusion.evaluator.bend(self.x, vector)
        states = [state for state in self._states if parts is None or state.part in parts]
        return self._added(total, (state.bend(vector) for state in states))

    def model(self, active: Sequence[int], sizes: Sequence[float] | None = None) -> Model:
        """The majorant at x + D·sizes, where D is ``columns[active]``."""
        models = [state.model(active, sizes) for state in self._states]
        if self._fusion is not None:
            columns = [self.columns[slot] for slot in active]
            if sizes is None:
                gradient = None if self._states else self.gradient
                models.append(self._fusion.evaluator.model(self.x, columns, False, gradient))
            else:
                point = self.backend.combine([1.0, *sizes], [self.x, *columns])
                models.append(self._fusion.evaluator.model(point, columns, True))
        return self.backend.total(sum(models[1:], models[0]))

    def mean_curvatures(self) -> dict[Part, float]:
        """The majorant's curvature in each part at the iterate, averaged over its elements."""
        means = {state.part: state.mean_curvature() for state in self._states}
        if self._fusion is not None:
            fused = self._fusion.evaluator.mean_curvatures(self.x)
            means.update(zip(self._fusion.parts, fused, strict=True))
        return means

    def advance(self, active: Sequence[int], sizes: Sequence[float], slot: int) -> None:
        """Move x by D·sizes, and keep that step in ``slot``."""
        if not self.is_linear:
            residuals = [state.residual for state in self._states]
            self._origin = [self.backend.combine([1.0], [each]) for each in (self.x, *residuals)]
        self.x = self.columns.take_step(self.x, active, sizes, slot)
        for state in self._states:
            state.advance(active, sizes, slot)

    def shorten(self, slot: int, share: float) -> None:
        """Take back part of the step in ``slot``, so that only ``share`` of it remains."""
        if not self.is_linear:
            # Such a step can be so much too long that x would be lost in its rounding.
            self.move_to(self._origin[0])
            for state, residual in zip(self._states, self._origin[1:], strict=True):
                state.residual = self.backend.copy(residual, state.residual)
            self.advance([slot], [share], slot)
            return
        self.advance([slot], [share - 1], slot)
        for slots in (self.columns, *(state.products for state in self._states)):
            slots[slot] = self.backend.combine([share / (share - 1)], [slots[slot]], slots[slot])

    def arrays(self) -> dict[str, Array]:
        """Everything that carries over from one iteration to the next, in NumPy."""
        arrays = {"x": to_host(self.x), "columns": self.columns.on_host()}
        for index, state in enumerate(self._states):
            arrays[f"residual{index}"] = to_host(state.residual)
            arrays[f"images{index}"] = state.products.on_host()
        return arrays

    def resume(self, arrays: Mapping[str, Array]) -> bool:
        """Take up saved :meth:`arrays`, and say whether they had every part's residual.

        They do not if the release that saved them fused other parts.
        """
        self.reserve(len(arrays["columns"]))
        self.move_to(arrays["x"])
        for slot, column in enumerate(arrays["columns"]):
            self.columns[slot] = column
        saved = [arrays[name].shape for name in arrays if name.startswith("residual")]
        if saved != [state.residual.shape for state in self._states]:
            return False
        for index, state in enumerate(self._states):
            state.residual = self.backend.copy(arrays[f"residual{index}"], state.residual)
            for slot, product in enumerate(arrays[f"images{index}"]):
                state.products[slot] = product
        return True

    def __reduce__(self) -> NoReturn:
        raise TypeError("a solver cannot be copied during a run: save a checkpoint instead")

    def _added(self, total: Array, terms: Iterable[Array]) -> Array:
        device = self.backend.device
        for term in terms:
            total += term if device.is_host else device.put(term, self.dtype)
        return total


def _state_of(part: Part, dtype: DType, slots: int, backend: Backend) -> PartState:
    if isinstance(part.operator, NonlinearMap):
        return NonlinearState(part, part.operator, dtype, slots, backend)
    return PartState(replace(part) if part.is_constraint else part, dtype, slots, backend)
