"""From a problem to its cheapest schedule, and from that to index tables."""

from collections.abc import Iterable
from dataclasses import replace

from jaxqed import gf2, limits
from jaxqed.engine.cost import SECONDS_PER_UPDATE
from jaxqed.engine.line.order import order_blocks
from jaxqed.engine.line.schedule import LineSchedule, line_schedule
from jaxqed.engine.line.tables import LinePlan, line_plan
from jaxqed.engine.problem import (
    DENSE_RANK,
    Block,
    Channel,
    Mask,
    Problem,
    gather_blocks,
    independent,
)
from jaxqed.engine.progress import announce
from jaxqed.engine.tree.schedule import TreeSchedule
from jaxqed.engine.tree.search import best_tree
from jaxqed.engine.tree.tables import TreePlan, tree_plan

Schedule = LineSchedule | TreeSchedule
Plan = LinePlan | TreePlan

# A line that is narrower or quicker than this does not repay the import of Numba.
_NARROW_BITS, _QUICK_SECONDS = 15, 0.15
_HOPELESS_BITS, _MOST_LEAVES = 56, 4000
_COMPILE_SECONDS = 0.01  # the part of compiling a wide merge that one run is charged
_GAIN = 0.6  # a smaller predicted gain is within the error of the two cost models
_MOST_CUTS, _MOST_SLICED_SECONDS = 14, 6 * 3600
_LARGE_BYTES = 2**32


def schedule(problem: Problem) -> Schedule:
    """The best line or, where that is slow, a tree grown from it."""
    announce(f"ordering {len(problem.channels):,} channels")
    chosen = _cheapest(problem)
    announce("")
    return chosen


def _cheapest(problem: Problem) -> Schedule:
    problem = _with_inputs_covered(problem)
    blocks = order_blocks(problem, gather_blocks(problem.channels)) or [Block([])]
    line = line_schedule(problem, blocks)
    if not _may_gain(line, blocks):
        return line
    leaves = _leaves(blocks)
    tree = best_tree(
        leaves,
        problem.keep,
        lambda tree: TreeSchedule(problem, blocks, leaves, tree),
        line.cost.width,
    )
    tree = _fitted(tree)
    if not line.cost.fits:
        return tree
    own = sum(merge.loop is None for merge in tree.merges)
    quicker = tree.cost.seconds + own * _COMPILE_SECONDS < _GAIN * line.cost.seconds
    return tree if quicker and tree.cost.fits and tree.cost.width <= line.cost.width else line


def order_of(chosen: Schedule) -> list[int]:
    """The channels in an order in which those of any subtree are consecutive, the larger first."""
    leaves: Iterable[int] = range(len(chosen.blocks))
    if isinstance(chosen, TreeSchedule):
        below = [[node] for node in range(len(chosen.tree))]
        for merge in chosen.merges:
            small, large = sorted((below[merge.a], below[merge.b]), key=len)
            below[merge.node] = large + small
        leaves = below[-1]
    return [member for leaf in leaves for member in chosen.blocks[leaf].members]


def adapted(chosen: Schedule, problem: Problem) -> Schedule:
    """A schedule in the same order for `problem`, whose channels have a few more masks."""
    blocks = [
        Block(
            independent(m for i in block.members for m in problem.channels[i].basis), block.members
        )
        for block in chosen.blocks
    ]
    if isinstance(chosen, LineSchedule) or max(len(block.basis) for block in blocks) > DENSE_RANK:
        turn = {member: i for i, member in enumerate(order_of(chosen))}
        return schedule(
            replace(problem, hints=([turn.get(i, 0) for i in range(len(problem.channels))],))
        )
    fitted = _fitted(TreeSchedule(problem, blocks, _leaves(blocks), chosen.tree))
    announce("")
    return fitted


def build_plan(chosen: Schedule) -> Plan:
    announce("building index tables")
    plan = line_plan(chosen) if isinstance(chosen, LineSchedule) else tree_plan(chosen)
    announce("")
    return plan


def _leaves(blocks: list[Block]) -> list[list[int]]:
    return [[gf2.vector(mask) for mask in block.basis] for block in blocks]


def _may_gain(line: LineSchedule, blocks: list[Block]) -> bool:
    cost, problem = line.cost, line.problem
    cheap = cost.fits and (
        cost.width <= _NARROW_BITS or cost.seconds * problem.runs < _QUICK_SECONDS
    )
    beaten = problem.rival and cost.seconds > 30 * problem.rival * SECONDS_PER_UPDATE
    return (
        # A register of inputs is wide from start to end, and a tree was measured to gain nothing.
        not (cheap or beaten or line.marked or problem.inputs)
        and problem.keep <= limits.REGISTER_BITS
        and cost.width <= _HOPELESS_BITS
        and 2 < len(blocks) <= _MOST_LEAVES
        and max(len(block.basis) for block in blocks) <= DENSE_RANK
    )


def _fitted(whole: TreeSchedule) -> TreeSchedule:
    """Slices that fit in memory, or `whole` if none do in reasonable time.

    A very large plan is also sliced for as long as that costs little time.
    """
    tree = whole
    while not tree.cost.fits or tree.cost.memory > _LARGE_BYTES:
        excess = (tree.cost.memory // limits.memory_limit()).bit_length()
        most = 1.3 * whole.cost.seconds if tree.cost.fits else _MOST_SLICED_SECONDS
        if len(tree.cuts) + excess >= _MOST_CUTS or tree.cost.seconds > most:
            break
        announce(f"cutting a plan of {tree.cost} into more slices")
        if not any(tree.layouts[:-1]) or (finer := tree.sliced()).cost.seconds > most:
            break
        tree = finer
    return tree if tree.cost.fits else whole


def _with_inputs_covered(problem: Problem) -> Problem:
    """Only a step can drop probability, so an input that no fault can cancel gets an empty one."""
    if not problem.inputs:
        return problem
    masks = [Mask([row]) for row in range(problem.keep)]
    spanned = independent([*masks, *(m for channel in problem.channels for m in channel.basis)])
    loose = independent([*spanned, *problem.inputs])[len(spanned) :]
    return replace(
        problem,
        channels=[*(Channel((mask,), (), 0) for mask in loose), *problem.channels],
        hints=tuple([min(keys)] * len(loose) + list(keys) for keys in problem.hints),
    )
