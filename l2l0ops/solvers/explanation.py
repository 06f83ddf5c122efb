"""Tells a user what a run fuses and how it is preconditioned, and why not."""

from l2l0ops.operators.distributed import DistributedMap
from l2l0ops.operators.joint import members_of
from l2l0ops.solvers.iteration import Iteration


def explanation(iteration: Iteration, choice: object) -> str:
    state = iteration.state
    lines = [f"Vectors: {state.dtype}, {state.backend}."]
    for part in state.parts:
        name = str(part).removeprefix("the term ")
        if part in state.fused_parts:
            lines.append(f"{name}: fused.")
            continue
        if part.function is not None or part.is_constraint:
            kind = "is nonlinear" if part.function else "changes during the run"
            lines.append(f"{name[0].upper()}{name[1:]}: not fused, as it {kind}.")
            continue
        notes = [
            n for each in members_of(part.operator, state.unknowns).values() for n in each.notes
        ]
        lines.append(
            " ".join([f"{name}: not fused, as {state.backend.why_not_fused(part)}.", *notes])
        )
    if iteration.preconditioner is not None:
        preconditioner = iteration.preconditioner.explanation()
    elif choice is None:
        preconditioner = 'none was asked for; try preconditioner="auto"'
    elif any(isinstance(part.operator, DistributedMap) for part in state.parts):
        preconditioner = "none, as the solve is distributed; give an operator of your own"
    else:
        preconditioner = "none, as every operator acts alike on neighbouring pixels only"
    return "\n".join([*lines, f"Preconditioner: {preconditioner}."])
