"""Making one block of a likelihood whose terms share a parameter, such as a scale.

A negative binomial's lgamma(y + r), lgamma(r) and r·log(r/(r + μ)) would be many blocks. Their
curvatures in r are large, and nearly cancel, so sampling each is very noisy. As one block with the
inputs μ and r, its curvature is diagonal in each, and that in r needs no probe at all.
"""

from collections.abc import Callable

from jaxdiag._curvature.backprop.weights import Entries, Weights, overlap
from jaxdiag._curvature.propagation.blocks import Block, BlockFinder, Step, ops_of
from jaxdiag._curvature.propagation.dependence import Dependence
from jaxdiag._programs.operations.dot import Contraction
from jaxdiag._programs.tracing.fixed_point import closure


def with_whole_likelihoods(
    steps: list[Step],
    finder: BlockFinder,
    weights: Weights,
    dependence: Dependence,
    is_simple: Callable[[Block], bool],
) -> list[Step]:
    """Joins the blocks that each weight reaches after the last layer, if the whole `is_simple`."""
    for entries in _after_the_layers(steps, weights, dependence):

        def is_reached(step: Step, entries: frozenset[Entries] = entries) -> bool:
            return any(overlap(entries, dependence.get(v, frozenset())) for v in step.inputs)

        members = _span(steps, weights, is_reached)
        if sum(isinstance(step, Block) for step in members) < 2:
            continue
        block = finder.block_of([op for step in members for op in ops_of(step)])
        if is_simple(block):
            later = closure(block.outputs, [(_reads(step), step.outputs) for step in steps])
            rest = [step for step in steps if step not in members]
            before = [step for step in rest if later.isdisjoint(step.outputs)]
            steps = [*before, block, *(step for step in rest if step not in before)]
    return steps


def _reads(step: Step) -> frozenset[int]:
    return frozenset().union(*(op.reads for op in ops_of(step)))


def _is_layer(step: Step) -> bool:
    return any(op.bodies or op.is_a(Contraction) for op in ops_of(step))


def _after_the_layers(
    steps: list[Step], weights: Weights, dependence: Dependence
) -> list[frozenset[Entries]]:
    """The entries of the weights that these steps read, and that reach no layer."""
    in_layers = {v for step in steps if _is_layer(step) for v in _reads(step)}
    reaching = frozenset().union(*(dependence.get(v, ()) for v in in_layers))
    users = (step for step in steps if not weights.made_by(ops_of(step)[0]))
    read = dict.fromkeys(weights[v].entries for step in users for v in step.inputs if v in weights)
    return [entries for entries in read if not overlap(entries, reaching)]


def _span(steps: list[Step], weights: Weights, is_reached: Callable[[Step], bool]) -> list[Step]:
    """The blocks that are reached, with the blocks since the last layer that lead to them, and all
    the steps in between."""
    plain = [s for s in steps if not (_is_layer(s) or weights.made_by(ops_of(s)[0]))]
    ends = [step for step in plain if isinstance(step, Block) and is_reached(step)]
    backwards = [(step.outputs, step.inputs) for step in reversed(plain)]
    leading_up = closure([v for step in ends for v in step.outputs], backwards)
    members: list[Step] = []
    made: set[int] = set()
    for step in plain:
        starts = isinstance(step, Block) or is_reached(step)
        if not leading_up.isdisjoint(step.outputs) and (starts or not made.isdisjoint(step.inputs)):
            members.append(step)
            made.update(step.outputs)
    # A layer between two of them would have to run in the midst of the block.
    outside = [step for step in steps if step not in members]
    leaving = [v for step in outside if not made.isdisjoint(_reads(step)) for v in step.outputs]
    later = closure(leaving, [(_reads(step), step.outputs) for step in steps])
    return members if later.isdisjoint(made) else []
