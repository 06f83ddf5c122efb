"""Tells a user how a run ended, and what to do about it."""

from l2l0ops.solvers.descent import Descent
from l2l0ops.solvers.result import StopReason


def outcome(run: Descent, reason: StopReason) -> str:
    count = f"{run.count} iteration{'' if run.count == 1 else 's'}"
    reference = run.progress.reference or run.norms[0]
    place = "zero" if run.progress.reference else "the start"
    gradient = f"The gradient is {run.norms[-1] / (reference or 1):.1e} of its size at {place}."
    if run.convergence.accuracy.has_objected:
        gradient += " The terms see some elements so weakly that these may still be far off."
    if run.violation:
        gradient += f" The constraints are violated by up to {run.violation:.1e}."
    cause = f" Likely cause: {run.cause}." if run.cause else ""
    match reason:
        case StopReason.TOL | StopReason.ATOL:
            return f"Converged after {count}.{cause}"
        case StopReason.SETTLED:
            return f"Converged after {count}, as the image stopped improving.{cause}"
        case StopReason.NITER:
            return f"Not converged after {count}. {gradient}{cause or ' ' + _advice(run)}"
        case StopReason.STALLED if not cause:
            return f"Stalled after {count}, at the limit of rounding. {gradient}{_precision(run)}"
        case StopReason.STALLED:
            return f"Stalled after {count}. {gradient}{cause}"
        case StopReason.COST_ROSE:
            return f"The cost rose after {count}, and that step was taken back.{cause}"
        case StopReason.INFEASIBLE:
            return (
                f"Stopped after {count}, as the constraints and bounds cannot be met together. "
                f"The nearest that x comes leaves a violation of {run.violation:.1e}."
            )
        case StopReason.CALLBACK:
            return f"Stopped by a callback after {count}. {gradient}{cause}"


def _advice(run: Descent) -> str:
    advice = "To go on, solve again from this result, or with a larger niter."
    if run.iteration.preconditioner is None and (
        run.state.has_recurrences or run.convergence.accuracy.has_objected
    ):
        advice += ' preconditioner="auto" may need fewer iterations.'
    return advice


def _precision(run: Descent) -> str:
    return " Only float64 would get further." if run.state.epsilon > 1e-10 else ""
