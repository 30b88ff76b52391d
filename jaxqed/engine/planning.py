"""From a problem to its cheapest schedule. Problems of equal structure share one."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from jaxqed import gf2, limits
from jaxqed.engine.cache.searches import Found, StoredSearch
from jaxqed.engine.cost import SECONDS_PER_UPDATE, float_bytes
from jaxqed.engine.execute import Plan
from jaxqed.engine.line.order import order_blocks
from jaxqed.engine.line.schedule import NARROW_BITS, LineSchedule, line_schedule
from jaxqed.engine.line.trellis import Trellis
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
from jaxqed.engine.sharing import Recent, collection_paused
from jaxqed.engine.tree.schedule import TreeSchedule
from jaxqed.engine.tree.search import best_tree

Schedule = LineSchedule | TreeSchedule

# A line that is this narrow, or this quick, does not repay the second that Numba takes to load.
_TREELESS_BITS = 15
_QUICK_SECONDS = 0.15
_HOPELESS_BITS = 56  # the search's sketches measure widths up to 64, and need a margin
_MOST_LEAVES = 4000  # the first round of the search then takes 2 s
_RIVAL_FACTOR = 30  # the most that a tree gained in the benchmarks is 25 times
_COMPILE_SECONDS = 0.01  # a wide merge compiles in about 0.1 s, and one run is charged a tenth
_GAIN = 0.6  # a smaller predicted gain is within the error of the two cost models

# A job in more slices, or of more time, than this is refused rather than started.
_MOST_CUTS = 14
_MOST_SLICED_SECONDS = 6 * 3600
# A plan that fits, but takes over 4 GiB, is still sliced while that adds under 30% to its time.
_LARGE_BYTES = 2**32
_OPTIONAL_SLOWDOWN = 1.3

# A model needs a few plans. A channel takes about 2 kB with its tables, so this is some 100 MB.
_RECENT_PLANS = 16
_RECENT_CHANNELS = 50_000
_schedules: Recent[Schedule] = Recent(_RECENT_PLANS, _RECENT_CHANNELS)
_plans: Recent[Plan] = Recent(_RECENT_PLANS, _RECENT_CHANNELS)


def schedule(problem: Problem) -> Schedule:
    """The best line or, where that is slow, a tree grown from it."""
    announce(f"ordering {len(problem.channels):,} channels")
    chosen = _remembered(problem, None, partial(_cheapest, problem))
    announce("")
    return chosen


def build_plan(chosen: Schedule) -> Plan:
    """The plan of a schedule, with any tables and programs that it has already."""
    return _plans.get(chosen, len(chosen.problem.channels), partial(Plan, chosen))


def forget_plans() -> None:
    """Empty the memory of recent schedules and plans."""
    _schedules.clear()
    _plans.clear()


def _circumstances() -> tuple[int, int]:
    """What a schedule depends on, other than its problem."""
    return limits.memory_limit(), float_bytes()


def _remembered(
    problem: Problem, origin: Schedule | None, find: Callable[[], Schedule]
) -> Schedule:
    with collection_paused():
        key = problem.structure, origin, _circumstances()
        return _schedules.get(key, len(problem.channels), find)


def _cheapest(problem: Problem) -> Schedule:
    problem = _with_inputs_covered(problem)
    blocks = gather_blocks(problem.channels) or [Block([])]
    trellis = Trellis(problem, blocks)
    if max(trellis.widths) <= NARROW_BITS:
        return line_schedule(problem, blocks, trellis)

    stored = StoredSearch(problem, _circumstances())
    found = stored.load()
    order = found.order if found else order_blocks(problem, blocks, trellis)
    blocks = [blocks[number] for number in order]
    line = line_schedule(problem, blocks, Trellis(problem, blocks))
    if found is None:
        found = Found(order, _searched_tree(line, blocks))
        stored.save(found)
    if found.tree is None:
        return line
    return _better(line, _fitted(TreeSchedule(problem, blocks, _leaves(blocks), found.tree)))


def _searched_tree(line: LineSchedule, blocks: list[Block]) -> list[list[int]] | None:
    if not _may_gain(line, blocks):
        return None
    leaves = _leaves(blocks)
    rate = partial(TreeSchedule, line.problem, blocks, leaves)
    return list(map(list, best_tree(leaves, line.problem.keep, rate, line.cost.width).tree))


def _better(line: LineSchedule, tree: TreeSchedule) -> Schedule:
    if not line.cost.fits:
        return tree
    seconds = tree.cost.seconds + len(tree.wide_merges) * _COMPILE_SECONDS
    quicker = seconds < _GAIN * line.cost.seconds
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
    return _remembered(problem, chosen, partial(_adapted, chosen, problem))


def _adapted(chosen: Schedule, problem: Problem) -> Schedule:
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


def _leaves(blocks: list[Block]) -> list[list[int]]:
    return [[gf2.vector(mask) for mask in block.basis] for block in blocks]


def _may_gain(line: LineSchedule, blocks: list[Block]) -> bool:
    cost = line.cost
    problem = line.problem
    cheap = cost.fits and (
        cost.width <= _TREELESS_BITS or cost.seconds * problem.runs < _QUICK_SECONDS
    )
    beaten = problem.rival and cost.seconds > _RIVAL_FACTOR * problem.rival * SECONDS_PER_UPDATE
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
        # Each cut halves the memory at best.
        excess = (tree.cost.memory // limits.memory_limit()).bit_length()
        most = _OPTIONAL_SLOWDOWN * whole.cost.seconds if tree.cost.fits else _MOST_SLICED_SECONDS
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
