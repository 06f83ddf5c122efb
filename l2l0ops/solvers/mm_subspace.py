"""The solver class, in the form that PyLops users know."""

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from os import PathLike
from types import ModuleType
from typing import Concatenate, ParamSpec

import numpy as np
from pylops.optimization.basesolver import Solver
from pylops.optimization.callback import Callbacks
from tqdm import tqdm

from l2l0ops._arrays import Array
from l2l0ops._memory import require_memory
from l2l0ops._origin import Labels, origin_of
from l2l0ops._ranks import communicator_of, together
from l2l0ops._validation import integer, non_negative, one_of, real_number
from l2l0ops.backends.choice import choose_device
from l2l0ops.functions.potentials import not_differentiable
from l2l0ops.objective.constraint import Constraints, checked_constraints, with_constraints
from l2l0ops.objective.term import Objective, Term, as_objective
from l2l0ops.objective.unknowns import Solution, Values
from l2l0ops.operators.adapters import Operator
from l2l0ops.solvers.assembly import Assembly
from l2l0ops.solvers.bounds.limits import AllLimits
from l2l0ops.solvers.checkpoint import Checkpoint, fingerprint
from l2l0ops.solvers.descent import Descent
from l2l0ops.solvers.directions import DirectionRule, MemoryGradient
from l2l0ops.solvers.explanation import explanation
from l2l0ops.solvers.interrupts import deferred_interrupt
from l2l0ops.solvers.messages import outcome
from l2l0ops.solvers.result import Result, StopReason

_BYTES = {"B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30}

_Arguments = ParamSpec("_Arguments")


def _on_all_ranks(
    method: Callable[Concatenate["MMSubspace", _Arguments], Solution],
) -> Callable[Concatenate["MMSubspace", _Arguments], Solution]:
    @wraps(method)
    def guarded(
        self: "MMSubspace", /, *args: _Arguments.args, **options: _Arguments.kwargs
    ) -> Solution:
        with together(self._comm):
            return method(self, *args, **options)

    return guarded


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
        For named unknowns, a dictionary of such pairs.
    constraints
        A list of :class:`Constraint`, which the result meets to within ``tol``.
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
    namespace
        An array library, such as ``cupy``, ``jax.numpy`` or ``torch``, in which to keep every
        vector, on the data's device. The default is NumPy for whatever NumPy can convert, and
        otherwise the data's own library.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> F = lo.Term(np.eye(3), lo.LeastSquares(), y=[-1.0, 0.5, 2.0])
    >>> lo.MMSubspace(F, bounds=(0, 1)).solve().x
    array([0. , 0.5, 1. ])

    Or one step at a time:

    >>> solver = lo.MMSubspace(F)
    >>> x = solver.setup()
    >>> while solver.reason is None:
    ...     x = solver.step(x)
    >>> solver.finalize().converged
    True
    """

    ncp = np  # PyLops' callbacks look for the array module here.

    def __init__(
        self,
        objective: Term | Objective,
        *,
        bounds: AllLimits | None = None,
        constraints: Constraints = None,
        direction: DirectionRule = MemoryGradient(1),  # noqa: B008 (it is immutable)
        inner: int = 1,
        relaxation: float = 1.0,
        preconditioner: Operator | str | None = None,
        fused: bool = True,
        callbacks: Sequence[Callbacks] | None = None,
        namespace: ModuleType | None = None,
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
        self.direction = direction
        self.inner = integer("inner", inner, minimum=1)
        self.relaxation = real_number("relaxation", relaxation)
        if not 0 < self.relaxation < 2:
            raise ValueError(f"relaxation must be above 0 and below 2, got {relaxation}")
        self.preconditioner = preconditioner
        self.fused = bool(fused)
        self.bounds = bounds
        self.constraints = checked_constraints(constraints)
        self.namespace = namespace
        self._comm = communicator_of(*(term.Op for term in self.objective.terms))
        if bounds is not None or self.constraints:
            with together(self._comm):
                _ = self._assembly()[0].bounds  # Raises if either are bad.
        self._run: Descent | None = None
        super().__init__(self.objective.terms[0].Op, list(callbacks) if callbacks else ())

    def solve(
        self,
        x0: Values | None = None,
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
            found, so start from a convex solution. A start beyond the bounds is clipped to them.
            For named unknowns it is a dictionary, which may leave some out.
        niter
            The most iterations to take.
        tol
            Stop when ‖∇F(x)‖ ≤ tol·‖∇F(0)‖, which is free of units and of the start. If
            ∇F(0) is zero, the gradient at the start takes its place. 0 switches the rule off.
            Elements that the terms see weakly, and constraints, are held to it too.
        atol
            Stop when ‖∇F(x)‖/√N < atol, the paper's rule. 0 switches it off.
        show
            Show a progress bar, and why the run ended.
        checkpoint
            A file in which to save the run at its end, on Ctrl-C, and every half minute, or less
            often if it is very large. If it exists, the run goes on from it. One from another
            problem is refused.

        Returns
        -------
        Result
        """
        x = self.setup(x0=x0, niter=niter, tol=tol, atol=atol, checkpoint=checkpoint)
        start = x if self._is_watched() else None
        del x  # It may be a whole volume.
        self.run(start, show=show)
        return self.finalize(show=show)

    @_on_all_ranks
    def setup(
        self,
        x0: Values | None = None,
        *,
        niter: int = 1000,
        tol: float = 1e-6,
        atol: float = 0.0,
        show: bool = False,
        checkpoint: str | PathLike[str] | Checkpoint | None = None,
    ) -> Solution:
        """Prepare a run with the arguments of :meth:`solve`, and return the start, flat.

        Here and in :meth:`step` and :meth:`run`, named unknowns come as a dictionary instead.
        """
        self.tstart = time.time()
        self._run = None
        self.niter = integer("niter", niter, minimum=0)
        tol = non_negative("tol", tol)
        atol = non_negative("atol", atol)
        assembly, start = self._assembly(x0)
        self._labels = _labels_of(x0, assembly.objective) | assembly.objective._labels
        self._unknowns = assembly.objective._unknowns
        if assembly.device.is_host and not assembly.is_trifling:
            require_memory(
                assembly.bytes_needed(),
                what=f"Solving for an image of shape {self.objective.dims}",
                advice="use float32 throughout, or a smaller image",
            )
        for callback in self.callbacks:
            if getattr(callback, "stop", False) is True:  # PyLops never lowers these flags.
                callback.stop = False
        if checkpoint is not None and self._comm is not None:
            raise ValueError("a solve across MPI ranks has no checkpoint: save result.x instead")
        run = assembly.descent(tol, atol)
        if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
            checkpoint = Checkpoint(checkpoint)
            checkpoint.claim(
                fingerprint(assembly.objective, start, assembly.settings(), assembly.bounds)
            )
        self._checkpoint = checkpoint
        if checkpoint and (saved := checkpoint.take_run()):
            run.resume(saved)
        else:
            run.start(start)
        self._run = run
        self.cost = run.history
        self.iiter = run.count
        return self._current()

    @_on_all_ranks
    def step(self, x: Values, show: bool = False) -> Solution:
        """Take one iteration from ``x``, and return the new iterate, flat."""
        run = self._continue_from(x)
        run.iterate()
        self.iiter = run.count
        if show:
            print(f"{run.count:6d}  cost {run.history[-1]:.8e}  gradient {run.norms[-1]:.3e}")
        return self._current()

    @_on_all_ranks
    def run(
        self, x: Values | None = None, niter: int | None = None, show: bool = False
    ) -> Solution:
        """Iterate from ``x``, or the last iterate, until there is a reason to stop."""
        run = self._started() if x is None else self._continue_from(x)
        if niter is not None:
            self.niter = integer("niter", niter, minimum=0)
        is_watched = self._is_watched()
        checkpoint = self._checkpoint
        with contextlib.ExitStack() as stack:
            bar = stack.enter_context(tqdm(total=self.niter, initial=run.count)) if show else None
            was_interrupted = stack.enter_context(deferred_interrupt())
            while self.reason is None and not was_interrupted():
                if is_watched:
                    x = self.step(self._current() if x is None else x)
                    self.callback(x)
                else:  # Nobody sees x, so spare the copies.
                    run.iterate()
                    self.iiter = run.count
                if bar is not None:
                    bar.set_postfix_str(f"cost {run.history[-1]:.6e}", refresh=False)
                    bar.update()
                if checkpoint and checkpoint.is_due(run.state.size):
                    checkpoint.save(run.arrays())
            if checkpoint and (was_interrupted() or not checkpoint.is_for_job):
                checkpoint.save(run.arrays())
        return self._current()

    def finalize(self, show: bool = False) -> Result:
        """Return the result so far."""
        super().finalize()
        run = self._started()
        reason = self.reason or StopReason.NITER
        message = outcome(run, reason)
        if show:
            print(message)
        x = self._unknowns.shaped(self._copy_of_iterate())
        costs, norms = np.array(run.history), np.array(run.norms)
        return Result(x, costs, norms, reason, message, self._labels, run.violation)

    @property
    def reason(self) -> StopReason | None:
        """Why the run should end now, or None if it should go on."""
        run = self._started()
        if run.reason is not None:
            return run.reason
        stops = sum(bool(getattr(callback, "stop", False)) for callback in self.callbacks)
        if self.callbacks and run.state.backend.total(np.array([float(stops)]))[0]:
            return StopReason.CALLBACK
        return StopReason.NITER if run.count >= self.niter else None

    @property
    def y(self) -> Array:
        """The data of all terms, end to end, for PyLops' ``CostToDataCallback``."""
        data = [part.y for part in self.objective._parts if part.y is not None]
        return np.concatenate(data) if data else np.zeros(0)

    def explain(self) -> str:
        """Say which terms are fused and how the run is preconditioned, with the reason where not.

        Returns
        -------
        str
            A line for each. After a run, it tells what probing found.

        Examples
        --------
        >>> import numpy as np
        >>> import l2l0ops as lo
        >>> F = lo.Term(np.ones((2, 8)), lo.LeastSquares())
        >>> F += lo.Term(lo.Differences(8), lo.Huber(1))
        >>> print(lo.MMSubspace(F).explain())
        Vectors: float64, in NumPy, with compiled loops.
        LeastSquares() on ndarray: not fused, as Matrix is not a finite difference.
        Huber(delta=1.0) on Differences: fused.
        Preconditioner: none was asked for; try preconditioner="auto".
        """
        run = self._run or self._assembly()[0].descent(0.0, 0.0)
        return explanation(run.iteration, self.preconditioner)

    def memory_usage(self, show: bool = False, unit: str = "B") -> float:
        """Estimate the peak memory of a run, beyond what the terms already hold."""
        amount = self._assembly()[0].bytes_needed() / _BYTES[one_of("unit", unit, _BYTES)]
        if show:
            print(f"MMSubspace predicted memory usage: {amount:.2f} {unit}")
        return amount

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name == "callbacks":
            self._registercallbacks()

    def _registercallbacks(self) -> None:
        # PyLops' wrappers tie the solver into a cycle, so that its vectors would outlive it until
        # the next garbage collection. Only a solver with callbacks needs them.
        if self.callbacks and "step" not in vars(self):
            super()._registercallbacks()
            self.__dict__.update(
                step=self._with_x_first(self.step), run=self._with_x_first(self.run)
            )

    def _with_x_first(self, method: Callable[..., Solution]) -> Callable[..., Solution]:
        """PyLops' wrappers fail unless x is given, and by position."""

        def call(x: Values | None = None, *arguments: object, **options: object) -> Solution:
            return method(self._current() if x is None else x, *arguments, **options)

        return call

    def _assembly(self, x0: Values | None = None) -> tuple[Assembly, Array | None]:
        """The parts of a run from ``x0``, and that start as the solver's vector."""
        objective = with_constraints(self.objective, self.constraints)
        device = choose_device(self.namespace, objective._origins(x0))
        objective = objective._on(device)
        start = None if x0 is None else objective._flattened("x0", x0, zero_if_absent=True)
        dtype = objective.dtype if start is None else start.dtype
        if not device.supports(dtype):
            dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        options = self.direction, self.inner, self.relaxation, self.preconditioner, self.fused
        return Assembly(objective, dtype, self.bounds, *options, device), start

    def _copy_of_iterate(self) -> Array:
        state = self._started().state
        return state.backend.device.xp.asarray(state.x, copy=True)

    def _current(self) -> Solution:
        x = self._copy_of_iterate()
        is_plain = not self._unknowns.is_named and self._unknowns.shares is None
        return x if is_plain else self._unknowns.shaped(x)

    def _started(self) -> Descent:
        if self._run is None:
            raise RuntimeError("call setup() before stepping the solver")
        return self._run

    def _continue_from(self, x: Values) -> Descent:
        run = self._started()
        state = run.state
        if state.is_at(x):
            return run
        flat = self._unknowns.flattened("x", x)
        if flat.dtype.kind != state.dtype.kind:
            raise TypeError(f"x must be real, as the start was, got dtype {flat.dtype}")
        if not state.is_at(flat):  # The caller has edited the iterate.
            run.move_to(flat)
        return run

    def _is_watched(self) -> bool:
        overridden = type(self).step is not MMSubspace.step
        has_callback = getattr(self.callback, "__func__", None) is not Solver.callback
        return bool(self.callbacks) or overridden or has_callback


def _labels_of(x0: Values | None, objective: Objective) -> dict[str | None, Labels]:
    """The labels that come with a start."""
    starts = x0 if isinstance(x0, Mapping) else {None: x0}
    found = {}
    for unknown in objective._unknowns.each:
        labels = origin_of(starts.get(unknown.name)).labels  # type: ignore[arg-type]
        if labels is not None and len(labels.dims) == len(unknown.dims):
            found[unknown.name] = labels
    return found
