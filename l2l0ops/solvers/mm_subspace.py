"""The solver class, in the form that PyLops users know."""

import contextlib
import time
from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pylops.optimization.basesolver import Solver
from tqdm import tqdm

from l2l0ops._arrays import HOST
from l2l0ops._memory import require_memory
from l2l0ops._validation import integer, non_negative, one_of, real_number
from l2l0ops.backends.choice import choose_backend
from l2l0ops.functions.potentials import not_differentiable
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.objective.term import Objective, Term, as_objective
from l2l0ops.solvers.bounds.limits import Limits, checked_bounds
from l2l0ops.solvers.bounds.projection import VECTORS_KEPT, Projection
from l2l0ops.solvers.checkpoint import Checkpoint, fingerprint
from l2l0ops.solvers.descent import Descent
from l2l0ops.solvers.directions import DirectionRule, MemoryGradient
from l2l0ops.solvers.interrupts import deferred_interrupt
from l2l0ops.solvers.iteration import Iteration, slots_needed
from l2l0ops.solvers.preconditioning import is_preconditioned, make_preconditioner
from l2l0ops.solvers.result import Result, StopReason
from l2l0ops.solvers.step import MMStep

_BYTES = {"B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30}
# Asking the system for its free memory takes as long as several iterations of so small a problem.
_TRIFLING_BYTES = 2**23


class MMSubspace(Solver):
    """The Majorize-Minimize subspace algorithm; with its defaults, the paper's 3MG.

    Each iteration sets x ← x + D u. The direction rule gives the few columns of D, and
    u minimises a quadratic that lies above the objective and touches it at x. So the cost
    never rises, and there is no step length to tune.

    Parameters
    ----------
    objective
        A term, or a sum of terms.
    bounds
        ``(lower, upper)``, which every iterate keeps exactly. Each is a number, an array or None.
    direction
        The rule that proposes the columns of D.
    inner
        The number J of majorants minimised in each subspace.
    relaxation
        A factor on each step, above 0 and below 2, with which the cost still never rises. About
        1.7 speeds up denoising with an l2-l0 potential, whose majorant is loose.
    preconditioner
        A symmetric positive definite operator near the inverse of the objective's Hessian, or
        "auto" to build one from the terms.
    fused
        Whether to use compiled kernels where they apply. The answer is the same without.
    callbacks
        PyLops ``Callbacks`` objects. They get x flat, and may keep it.

    Examples
    --------
    >>> result = MMSubspace(F).solve(niter=500, show=True)

    Or one step at a time:

    >>> solver = MMSubspace(F)
    >>> x = solver.setup()
    >>> while solver.reason is None:
    ...     x = solver.step(x)
    >>> result = solver.finalize()
    """

    ncp = np  # PyLops' callbacks look for the array module here.

    def __init__(
        self,
        objective: Term | Objective,
        *,
        bounds: Limits | None = None,
        direction: DirectionRule = MemoryGradient(1),  # noqa: B008 (it is immutable)
        inner: int = 1,
        relaxation: float = 1.0,
        preconditioner: Any = None,
        fused: bool = True,
        callbacks: Sequence[Any] | None = None,
    ) -> None:
        self.objective = as_objective(objective)
        for part in self.objective._parts:
            for loss in part.losses:
                if not loss.function.differentiable:
                    raise not_differentiable(loss.function)
        if not isinstance(direction, DirectionRule):
            raise TypeError(
                f"direction must be a rule such as MemoryGradient(1), got {direction!r}"
            )
        if isinstance(preconditioner, str):
            one_of("preconditioner", preconditioner, ("auto",))
        if callbacks is not None and not isinstance(callbacks, Sequence):
            callbacks = [callbacks]
        for callback in callbacks or ():
            if not hasattr(callback, "on_step_end"):
                raise TypeError(f"callbacks must be PyLops Callbacks objects, got {callback!r}")
        self.direction, self.inner = direction, integer("inner", inner, minimum=1)
        self.relaxation = real_number("relaxation", relaxation)
        if not 0 < self.relaxation < 2:
            raise ValueError(f"relaxation must be above 0 and below 2, got {relaxation}")
        self.preconditioner, self.fused = preconditioner, bool(fused)
        self.bounds = bounds
        if bounds is not None:
            checked_bounds(bounds, self.objective.dims, self.objective.dtype)
        self._run: Descent | None = None
        super().__init__(self.objective.terms[0].Op, list(callbacks) if callbacks else ())

    def solve(
        self,
        x0: ArrayLike | None = None,
        *,
        niter: int = 1000,
        tol: float = 1e-6,
        atol: float = 0.0,
        show: bool = False,
        checkpoint: str | PathLike[str] | Checkpoint | None = None,
    ) -> Result:
        """Minimise the objective.

        Parameters
        ----------
        x0
            The start, zero by default. On a nonconvex objective it decides which minimum is
            found, so start from a convex solution.
        niter
            The most iterations to take.
        tol
            Stop when ‖∇F(x)‖ ≤ tol·‖∇F(0)‖, which is free of units and of the start. If
            ∇F(0) is zero, the gradient at the start takes its place. 0 switches the rule off.
        atol
            Stop when ‖∇F(x)‖/√N < atol, the paper's rule. 0 switches it off.
        show
            Show a progress bar, and why the run ended.
        checkpoint
            A file in which to save the run every half minute, at its end, and on Ctrl-C. If it
            exists, the run goes on from it. One from another problem is refused.
        """
        x = self.setup(x0=x0, niter=niter, tol=tol, atol=atol, checkpoint=checkpoint)
        start = x if self._is_watched() else None
        del x  # It may be a whole volume.
        self.run(start, show=show)
        return self.finalize(show=show)

    def setup(
        self,
        x0: ArrayLike | None = None,
        *,
        niter: int = 1000,
        tol: float = 1e-6,
        atol: float = 0.0,
        show: bool = False,
        checkpoint: str | PathLike[str] | Checkpoint | None = None,
    ) -> NDArray[Any]:
        """Prepare a run with the arguments of :meth:`solve`, and return the start, flat."""
        self.tstart, self._run = time.time(), None
        self.niter = integer("niter", niter, minimum=0)
        tol, atol = non_negative("tol", tol), non_negative("atol", atol)
        start = None if x0 is None else self.objective._flattened("x0", x0)
        dtype = self.objective.dtype if start is None else start.dtype
        if (needed := self._bytes_needed(dtype)) > _TRIFLING_BYTES:
            require_memory(
                needed,
                what=f"Solving for an image of shape {self.objective.dims}",
                advice="use float32 throughout, or a smaller image",
            )
        for callback in self.callbacks:
            if getattr(callback, "stop", False) is True:  # PyLops never lowers these flags.
                callback.stop = False
        preconditioner = make_preconditioner(self.preconditioner, self.objective)
        # A slot that is added later costs a copy of all the others.
        bounds = checked_bounds(self.bounds, self.objective.dims, dtype)
        slots = slots_needed(self.direction) + (preconditioner is not None or bounds is not None)
        backend = choose_backend(HOST, self.fused)
        state = ObjectiveState(self.objective._parts, self.objective.dims, dtype, slots, backend)
        step = MMStep(state, self.inner, self.relaxation)
        projection = None if bounds is None else Projection(bounds, state, step)
        run = Descent(Iteration(state, self.direction, step, preconditioner, projection), tol, atol)
        if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
            checkpoint = Checkpoint(checkpoint)
            checkpoint.claim(fingerprint(self.objective, start, self._settings(), bounds))
        self._checkpoint = checkpoint
        if checkpoint and (saved := checkpoint.take_run()):
            run.resume(saved)
        else:
            run.start(start)
        self._run, self.cost, self.iiter = run, run.costs, run.count
        return state.x.copy()

    def step(self, x: ArrayLike, show: bool = False) -> NDArray[Any]:
        """Take one iteration from ``x``, and return the new iterate, flat."""
        run = self._continue_from(x)
        run.iterate()
        self.iiter = run.count
        if show:
            print(f"{run.count:6d}  cost {run.costs[-1]:.8e}  gradient {run.norms[-1]:.3e}")
        return run.state.x.copy()

    def run(
        self, x: ArrayLike | None = None, niter: int | None = None, show: bool = False
    ) -> NDArray[Any]:
        """Iterate from ``x``, or the last iterate, until there is a reason to stop."""
        run = self._started() if x is None else self._continue_from(x)
        if niter is not None:
            self.niter = integer("niter", niter, minimum=0)
        with contextlib.ExitStack() as stack:
            bar = stack.enter_context(tqdm(total=self.niter, initial=run.count)) if show else None
            is_watched, checkpoint = self._is_watched(), self._checkpoint
            was_interrupted = stack.enter_context(deferred_interrupt())
            while self.reason is None and not was_interrupted():
                if is_watched:
                    x = self.step(run.state.x.copy() if x is None else x)
                    self.callback(x)
                else:  # Nobody sees x, so spare the copies.
                    run.iterate()
                    self.iiter = run.count
                if bar is not None:
                    bar.set_postfix_str(f"cost {run.costs[-1]:.6e}", refresh=False)
                    bar.update()
                if checkpoint and checkpoint.is_due:
                    checkpoint.save(run.arrays())
            if checkpoint and (was_interrupted() or not checkpoint.is_for_job):
                checkpoint.save(run.arrays())
        return run.state.x.copy()

    def finalize(self, show: bool = False) -> Result:
        """Return the result so far."""
        super().finalize()
        run = self._started()
        reason = self.reason or StopReason.NITER
        message = _describe(run, reason)
        if show:
            print(message)
        x = run.state.x.reshape(self.objective.dims).copy()
        return Result(x, np.array(run.costs), np.array(run.norms), reason, message)

    @property
    def reason(self) -> StopReason | None:
        """Why the run should end now, or None if it should go on."""
        run = self._started()
        if run.reason is not None:
            return run.reason
        if any(getattr(callback, "stop", False) for callback in self.callbacks):
            return StopReason.CALLBACK
        return StopReason.NITER if run.count >= self.niter else None

    @property
    def y(self) -> NDArray[Any]:
        """The data of all terms, end to end, for PyLops' ``CostToDataCallback``."""
        data = [part.y for part in self.objective._parts if part.y is not None]
        return np.concatenate(data) if data else np.zeros(0)

    def memory_usage(self, show: bool = False, unit: str = "B") -> float:
        """Estimate the peak memory of a run, beyond what the terms already hold."""
        amount = self._bytes_needed(self.objective.dtype) / _BYTES[one_of("unit", unit, _BYTES)]
        if show:
            print(f"MMSubspace predicted memory usage: {amount:.2f} {unit}")
        return amount

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "callbacks":
            self._registercallbacks()

    def _registercallbacks(self) -> None:
        # PyLops' wrappers tie the solver into a cycle, so that its vectors would outlive it until
        # the next garbage collection. Only a solver with callbacks needs them.
        if self.callbacks and "step" not in vars(self):
            super()._registercallbacks()

    def _bytes_needed(self, dtype: np.dtype[Any]) -> int:
        size = int(np.prod(self.objective.dims))
        preconditioned = is_preconditioned(self.preconditioner, self.objective)
        is_bounded = self.bounds is not None
        slots = slots_needed(self.direction) + (preconditioned or is_bounded)
        # Beside x and the slots: one product or copy, and the preconditioner's three arrays.
        values = size * (slots + 2 + 3 * preconditioned + VECTORS_KEPT * is_bounded)
        backend = choose_backend(HOST, self.fused)
        parts = backend.bytes_needed(self.objective._parts, self.objective.dims, dtype, slots)
        return values * dtype.itemsize + parts

    def _settings(self) -> str:
        """What besides the objective shapes the path of a run, in words that stay the same."""
        rule, choice = self.direction, self.preconditioner
        numbers = [value for value in vars(rule).values() if isinstance(value, int | float | str)]
        preconditioner = choice if choice is None or isinstance(choice, str) else "operator"
        numbers += [self.inner, self.relaxation]
        return f"{type(rule).__name__} {numbers} {self.fused} {preconditioner}"

    def _started(self) -> Descent:
        if self._run is None:
            raise RuntimeError("call setup() before stepping the solver")
        return self._run

    def _continue_from(self, x: ArrayLike) -> Descent:
        run = self._started()
        if not np.array_equal(np.ravel(x), run.state.x):  # The caller has edited the iterate.
            flat = self.objective._flattened("x", x)
            if flat.dtype.kind != run.state.x.dtype.kind:
                raise TypeError(f"x must be real, as the start was, got dtype {flat.dtype}")
            run.move_to(flat)
        return run

    def _is_watched(self) -> bool:
        overridden = type(self).step is not MMSubspace.step
        has_callback = getattr(self.callback, "__func__", None) is not Solver.callback
        return bool(self.callbacks) or overridden or has_callback


def _describe(run: Descent, reason: StopReason) -> str:
    what = {
        StopReason.TOL: "Converged to tol",
        StopReason.ATOL: "Converged to atol",
        StopReason.SETTLED: "Converged, as the image stopped improving,",
        StopReason.NITER: "Not converged: stopped",
        StopReason.STALLED: "Stalled" + ("" if run.cause else " at the limit of rounding"),
        StopReason.COST_ROSE: "The cost rose: stopped",
        StopReason.CALLBACK: "Stopped by a callback",
    }[reason]
    cause = f" Likely cause: {run.cause}." if run.cause else ""
    return (
        f"{what} after {run.count} iterations, with a gradient norm of {run.norms[-1]:.3g}.{cause}"
    )
