"""A stretch of a thresholding solver's iterations as one op, if its operator is a convolution."""

from torchrecon._records import replace
from torchrecon.operators.convolution import plan_of
from torchrecon.ops.block import Recipe, run_block
from torchrecon.ops.block_tables import Fields, Inputs, Numbers
from torchrecon.solvers.loop import Block, Stretch
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.solvers.update import T


def fused_block(
    solver: ThresholdingSolver[T],
    state: T,
    stretch: Stretch,
    restart: bool = False,
    inner_steps: int = 1,
) -> Block[T] | None:
    """What the solver's `step` would give, or None where no fused version applies."""
    structure = solver.operator.known_structure()
    if solver.penalty is not None or (plan := plan_of(structure.core, state.x)) is None:
        return None
    # A block can watch only the misfit, which is the gap of the solvers that have an excess.
    goal = None if state.excess is None else stretch.goal
    done = run_block(
        plan,
        Fields(state.x, state.previous, state.residual, state.previous_residual, state.excess),
        Inputs(state.y, structure.weights, stretch.truth),
        Numbers(
            state.step,
            state.threshold,
            state.dt,
            state.momentum,
            state.age,
            goal,
            state.ceiling,
            state.misfit,
        ),
        Recipe(
            solver.nonneg, solver.limiter, restart, inner_steps, state.iteration, stretch.length
        ),
        stretch.running,
    )
    if done is None:
        return None
    fields = done.fields
    state = replace(
        state,
        x=fields.x,
        previous=fields.previous,
        residual=fields.residual,
        previous_residual=fields.previous_residual,
        excess=fields.excess,
        momentum=done.numbers.momentum,
        age=done.numbers.age,
        misfit=done.numbers.misfit,
        gap=state.gap if goal is None else done.numbers.misfit,
        iteration=state.iteration + done.traces.shape[1],
    )
    return Block(state, done.steps, done.traces)
