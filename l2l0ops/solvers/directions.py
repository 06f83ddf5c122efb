"""Direction rules. A rule only proposes where to search; the one MM step says how far."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops._validation import integer, one_of, positive
from l2l0ops.backends.arrays import ArrayBackend
from l2l0ops.objective.backend import Backend

Vector = Array


@dataclass(slots=True)
class Iterate:
    """What a direction rule may use. Vectors are flat and read-only; copy any that you keep.

    Attributes
    ----------
    x, gradient
        The current point, and the gradient there.
    step
        The last change in x, or None at the start.
    precondition
        Applies the preconditioner. Without one it returns its argument.
    bend
        Multiplies a vector by the matrix A(x) of the majorant.
    notes
        Arrays that the rule keeps from one iteration to the next. Checkpoints save them.
    backend
        Has ``dot(a, b)`` and ``combine(factors, vectors)``. A rule that is written with these works
        with any array library, and across MPI ranks.

    Notes
    -----
    Under bounds, ``gradient`` and the results of ``precondition`` and ``bend`` are zero wherever x
    is held at a bound. So a rule needs to know nothing of bounds.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> class Smoothed(lo.DirectionRule):
    ...     def propose(self, iterate: lo.Iterate):
    ...         return [iterate.gradient, iterate.bend(iterate.gradient)]
    >>> F = lo.Term(np.diag([1.0, 2.0]), lo.LeastSquares(), y=[1.0, 4.0])
    >>> lo.MMSubspace(F, direction=Smoothed()).solve().x.round(4)
    array([1., 2.])
    """

    x: Vector
    gradient: Vector
    step: Vector | None
    precondition: Callable[[Vector], Vector]
    bend: Callable[[Vector], Vector]
    notes: dict[str, Vector]
    backend: Backend = ArrayBackend()  # noqa: RUF009 (it has no state)


class DirectionRule(ABC):
    """Proposes the columns of the direction matrix D.

    Each proposed vector costs one forward product for each term. Its length and sign do not
    matter. The solver adds the last :attr:`kept_steps` steps as columns, at no such cost.
    Convergence needs the first column to be related to the gradient.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> class Steepest(lo.DirectionRule):
    ...     def propose(self, iterate):
    ...         return [iterate.precondition(iterate.gradient)]
    >>> F = lo.Term(np.diag([1.0, 2.0]), lo.LeastSquares(), y=[1.0, 4.0])
    >>> lo.MMSubspace(F, direction=Steepest()).solve().x.round(4)
    array([1., 2.])
    """

    @property
    def kept_steps(self) -> int:
        """How many earlier steps to add to the proposal."""
        return 0

    @abstractmethod
    def propose(self, iterate: Iterate) -> Sequence[Vector]:
        """One or more directions to search along."""


@dataclass(frozen=True)
class MemoryGradient(DirectionRule):
    """The gradient and the last ``memory`` steps: the paper's 3MG.

    Parameters
    ----------
    memory
        How many earlier steps to search along. They need no products.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> F = lo.Term(np.diag([1.0, 2.0]), lo.LeastSquares(), y=[1.0, 4.0])
    >>> lo.MMSubspace(F, direction=lo.MemoryGradient(2)).solve().x.round(4)
    array([1., 2.])
    """

    memory: int = 1

    def __post_init__(self) -> None:
        integer("memory", self.memory, minimum=0)

    @property
    def kept_steps(self) -> int:
        return self.memory

    def propose(self, iterate: Iterate) -> Sequence[Vector]:
        return [iterate.precondition(iterate.gradient)]


@dataclass(frozen=True)
class NonlinearCG(DirectionRule):
    """Nonlinear conjugate gradients: d ← −g + βd.

    Parameters
    ----------
    rule
        The formula for β: "HS" (Hestenes-Stiefel), "FR" (Fletcher-Reeves), "PRP+"
        (Polak-Ribière-Polyak, never negative), "LS" (Liu-Storey) or "DY" (Dai-Yuan).

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> F = lo.Term(np.diag([1.0, 2.0]), lo.LeastSquares(), y=[1.0, 4.0])
    >>> lo.MMSubspace(F, direction=lo.NonlinearCG("HS")).solve().x.round(4)
    array([1., 2.])
    """

    rule: str = "PRP+"

    def __post_init__(self) -> None:
        one_of("rule", self.rule, ("HS", "FR", "PRP+", "LS", "DY"))

    def propose(self, iterate: Iterate) -> Sequence[Vector]:
        gradient = iterate.gradient
        notes = iterate.notes
        backend = iterate.backend
        scaled = iterate.precondition(gradient)
        energy = backend.dot(gradient, scaled)
        if notes:
            slope = backend.dot(gradient, notes["direction"])
            beta = self._beta(iterate, scaled, energy, slope)
        else:
            notes["direction"] = backend.combine([0.0], [gradient])
            slope = beta = 0.0
        slope = beta * slope - energy
        sign = -1.0 if slope > 0 else 1.0  # The formulas assume that d points downhill.
        direction = notes["direction"]
        notes["direction"] = backend.combine([sign * beta, -sign], [direction, scaled], direction)
        notes["energy_and_slope"] = np.array([energy, sign * slope])
        if self.rule not in ("FR", "DY"):
            notes["gradient"] = backend.combine([1.0], [gradient], notes.get("gradient"))
        return [notes["direction"]]

    def _beta(self, iterate: Iterate, scaled: Vector, energy: float, slope: float) -> float:
        old_energy, old_slope = iterate.notes["energy_and_slope"].tolist()
        top = energy
        if self.rule not in ("FR", "DY"):
            top -= iterate.backend.dot(iterate.notes["gradient"], scaled)
        bottoms = {"HS": slope - old_slope, "DY": slope - old_slope, "LS": -old_slope}
        bottom = bottoms.get(self.rule, old_energy)
        beta = top / bottom if bottom else 0.0
        return max(beta, 0.0) if self.rule == "PRP+" else beta


@dataclass(frozen=True)
class LBFGS(DirectionRule):
    """The limited-memory BFGS direction, from the last ``memory`` pairs of step and change.

    Parameters
    ----------
    memory
        How many pairs to keep. Each takes the memory of two images.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> F = lo.Term(np.diag([1.0, 2.0]), lo.LeastSquares(), y=[1.0, 4.0])
    >>> lo.MMSubspace(F, direction=lo.LBFGS(5)).solve().x.round(4)
    array([1., 2.])
    """

    memory: int = 3

    def __post_init__(self) -> None:
        integer("memory", self.memory, minimum=1)

    def propose(self, iterate: Iterate) -> Sequence[Vector]:
        notes = iterate.notes
        dot, combine = iterate.backend.dot, iterate.backend.combine
        self._remember(iterate)
        pairs = int(notes["pairs"])
        newest_first = [(pairs - 1 - age) % self.memory for age in range(min(pairs, self.memory))]
        products = notes["products"].tolist()

        direction = combine([1.0], [iterate.gradient])
        shares = {}
        for k in newest_first:
            shares[k] = dot(notes[f"step{k}"], direction) / products[k]
            direction = combine([1.0, -shares[k]], [direction, notes[f"change{k}"]], direction)
        direction = iterate.precondition(direction)
        if newest_first:
            change = notes[f"change{newest_first[0]}"]
            if energy := dot(change, iterate.precondition(change)):
                direction = combine([products[newest_first[0]] / energy], [direction], direction)
        for k in reversed(newest_first):
            share = shares[k] - dot(notes[f"change{k}"], direction) / products[k]
            direction = combine([1.0, share], [direction, notes[f"step{k}"]], direction)
        return [direction]

    def _remember(self, iterate: Iterate) -> None:
        notes = iterate.notes
        backend = iterate.backend
        for name in ("step", "change"):  # Version 0.1.0 saved each kind as one array.
            for k, vector in enumerate(notes.pop(f"{name}s", ())):
                notes[f"{name}{k}"] = backend.device.put(vector)
        if not notes:
            notes.update(products=np.zeros(self.memory), pairs=np.zeros((), int))
        elif iterate.step is not None:
            change = backend.combine([1.0, -1.0], [iterate.gradient, notes["gradient"]])
            product = backend.dot(iterate.step, change)
            if product > 0:  # Where the cost is concave, a pair would spoil descent.
                k = int(notes["pairs"]) % self.memory
                notes[f"step{k}"] = backend.combine([1.0], [iterate.step], notes.get(f"step{k}"))
                notes[f"change{k}"] = change
                notes["products"][k] = product
                notes["pairs"] += 1
        notes["gradient"] = backend.combine([1.0], [iterate.gradient], notes.get("gradient"))


@dataclass(frozen=True)
class HalfQuadratic(DirectionRule):
    """The half-quadratic direction A(x)⁻¹g, by truncated conjugate gradients.

    Parameters
    ----------
    tol
        The inner iterations stop when their residual has fallen by this factor.
    niter
        The most inner iterations. Each costs a forward and an adjoint product for each term.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> F = lo.Term(np.diag([1.0, 2.0]), lo.LeastSquares(), y=[1.0, 4.0])
    >>> lo.MMSubspace(F, direction=lo.HalfQuadratic(tol=0.1)).solve().x.round(4)
    array([1., 2.])
    """

    _: KW_ONLY
    tol: float = 0.5
    niter: int = 50

    def __post_init__(self) -> None:
        if positive("tol", self.tol) >= 1:
            raise ValueError(f"tol must be below 1, got {self.tol}")
        integer("niter", self.niter, minimum=1)

    def propose(self, iterate: Iterate) -> Sequence[Vector]:
        dot, combine = iterate.backend.dot, iterate.backend.combine
        residual = combine([1.0], [iterate.gradient])
        solution = combine([0.0], [iterate.gradient])
        search = combine([1.0], [iterate.precondition(residual)])
        energy = first_energy = dot(residual, search)
        for count in range(self.niter):
            bent = iterate.bend(search)
            curvature = dot(search, bent)
            if curvature <= 0:
                return [solution if count else search]
            solution = combine([1.0, energy / curvature], [solution, search], solution)
            residual = combine([1.0, -energy / curvature], [residual, bent], residual)
            scaled = iterate.precondition(residual)
            old_energy = energy
            energy = dot(residual, scaled)
            if energy <= self.tol**2 * first_energy:
                break
            search = combine([energy / old_energy, 1.0], [search, scaled], search)
        return [solution]
