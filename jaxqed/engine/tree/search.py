"""The search for a cheap tree. It is seeded and counts moves, not seconds, so plans repeat."""

import random
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxqed import gf2, limits
from jaxqed.engine.progress import announce
from jaxqed.engine.tree.schedule import PRODUCT_COST, TreeSchedule
from jaxqed.engine.tree.subspaces import Tree, bottom_up, chain

_SEEDS = 2  # in each round
_SECONDS_PER_MOVE = 3e-7
_FIRST_SWEEPS, _MOST_SECONDS, _SHARE = 500, 30, 0.2
_DOUBTFUL_SECONDS = 4  # for a tree that may yet be refused, which should not take long
# (cost of a product, inverse temperatures). Free products let a line fold into a narrow tree,
# which the true cost would never allow on the way.
_STAGES = ((0.0, 3, 10), (PRODUCT_COST / 100, 4, 10), (PRODUCT_COST, 4, 15))


def best_tree(
    leaves: Sequence[Sequence[int]], keep: int, rate: Callable[[Tree], TreeSchedule], widest: int
) -> TreeSchedule:
    """Anneal from the line of `leaves`, for a fixed share of the time that the best tree will run.

    A tree no wider than `widest` is preferred.
    """
    from jaxqed.engine.tree.annealing import anneal

    sketches, count = _sketches(leaves, keep), len(leaves)

    def run(
        seed: int, tree: Tree, sweeps: int, stages: Sequence[tuple[float, float, float]]
    ) -> Tree:
        for product, hot, cold in stages:
            children = np.array([pair or (0, 0) for pair in tree], np.int64)
            order, coldness = np.array(bottom_up(tree), np.int64), np.linspace(hot, cold, sweeps)
            children = anneal(children, order, sketches, coldness, product, seed)[1]
            tree = [*[()] * count, *children[count:].tolist()]
        return tree

    def rank(one: TreeSchedule) -> tuple[int, float]:
        return max(one.cost.width, widest), one.cost.seconds

    found: list[TreeSchedule] = []
    sweeps, spent = _FIRST_SWEEPS, 0.0
    with ThreadPoolExecutor(_SEEDS) as pool:
        while True:
            # One seed starts afresh, and the other reheats the best so far.
            starts = [chain(count), min(found, key=rank).tree if found else chain(count)]
            jobs = [
                pool.submit(run, len(found) + i, start, sweeps, _STAGES)
                for i, start in enumerate(starts)
            ]
            found += [rate(job.result()) for job in jobs]
            best = min(found, key=rank)
            announce(f"searching for a plan; the best so far takes {best.cost}")
            seconds = len(_STAGES) * sweeps * count * _SECONDS_PER_MOVE
            spent += seconds
            most = _MOST_SECONDS if best.cost.width <= limits.REGISTER_BITS else _DOUBTFUL_SECONDS
            if spent + seconds > min(_SHARE * best.cost.seconds, most):
                return best
            sweeps += sweeps // 2


def _sketches(leaves: Sequence[Sequence[int]], keep: int) -> np.ndarray:
    rng, columns = random.Random(0), [vector for leaf in leaves for vector in leaf]
    hashes = [rng.getrandbits(64) for _ in range(max(map(int.bit_length, columns)))]
    hashed = np.array([gf2.combine(hashes, gf2.set_bits(v)) for v in columns], np.uint64)
    duals = [0] * (len(columns) + keep)
    for subset in gf2.dependencies([*(1 << row for row in range(keep)), *columns]):
        word = rng.getrandbits(64)
        for i in gf2.set_bits(subset):
            duals[i] ^= word
    bits = hashed[:, None] >> np.arange(64, dtype=np.uint64) & np.uint64(1)
    sketches = np.zeros((len(leaves), 64), np.uint64)
    owners = np.repeat(np.arange(len(leaves)), list(map(len, leaves)))
    np.bitwise_xor.at(sketches, owners, bits * np.array(duals[keep:], np.uint64)[:, None])
    return sketches.view(np.int64)
