"""The search for a cheap tree. It is seeded and counts moves, not seconds, so plans repeat."""

import random
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jaxqed import gf2, limits
from jaxqed.engine.progress import announce
from jaxqed.engine.tree.schedule import PRODUCT_COST, TreeSchedule
from jaxqed.engine.tree.subspaces import Tree, bottom_up, chain

_SECONDS_PER_MOVE = 3e-7  # measured on one CPU core
_FIRST_SWEEPS = 500  # under a fifth of a second for 400 leaves; each round has half as many again
_SHARE = 0.2  # of the best tree's own time that the search may take
_MOST_SECONDS = 30
_DOUBTFUL_SECONDS = 4  # for a tree that may yet be refused, which should not take long


class _Stage(NamedTuple):
    """One annealing. At inverse temperature b, a move that doubles a cost passes once in 2^b."""

    product_cost: float
    hottest: float
    coldest: float


# Free products let a line fold into a narrow tree, which the true cost would not allow on the way.
_STAGES = (_Stage(0.0, 3, 10), _Stage(PRODUCT_COST / 100, 4, 10), _Stage(PRODUCT_COST, 4, 15))


def best_tree(
    leaves: Sequence[Sequence[int]], keep: int, rate: Callable[[Tree], TreeSchedule], widest: int
) -> TreeSchedule:
    """Anneal from the line of `leaves`, for a fixed share of the time that the best tree will run.

    A tree no wider than `widest` is preferred.
    """
    sketches = _sketches(leaves, keep)
    line = chain(len(leaves))

    def rank(one: TreeSchedule) -> tuple[int, float]:
        return max(one.cost.width, widest), one.cost.seconds

    found: list[TreeSchedule] = []
    best_so_far: Tree = line
    sweeps = _FIRST_SWEEPS
    spent = 0.0
    with ThreadPoolExecutor(2) as pool:
        while True:
            # One seed starts afresh, and the other reheats the best so far.
            jobs = [
                pool.submit(_annealed, start, sketches, sweeps, seed)
                for seed, start in enumerate((line, best_so_far), len(found))
            ]
            found += [rate(job.result()) for job in jobs]
            best = min(found, key=rank)
            announce(f"searching for a plan; the best so far takes {best.cost}")
            seconds = len(_STAGES) * sweeps * len(leaves) * _SECONDS_PER_MOVE
            spent += seconds
            most = _MOST_SECONDS if best.cost.width <= limits.REGISTER_BITS else _DOUBTFUL_SECONDS
            if spent + seconds > min(_SHARE * best.cost.seconds, most):
                return best
            best_so_far = best.tree
            sweeps += sweeps // 2


def _annealed(tree: Tree, sketches: np.ndarray, sweeps: int, seed: int) -> Tree:
    from jaxqed.engine.tree.annealing import anneal  # Numba is slow to import

    leaf_count = len(sketches)
    for stage in _STAGES:
        children = np.array([pair or (0, 0) for pair in tree], np.int64)
        order = np.array(bottom_up(tree), np.int64)
        coldness = np.linspace(stage.hottest, stage.coldest, sweeps)
        children = anneal(children, order, sketches, coldness, stage.product_cost, seed)
        tree = [*[()] * leaf_count, *children[leaf_count:].tolist()]
    return tree


def _sketches(leaves: Sequence[Sequence[int]], keep: int) -> np.ndarray:
    """Each leaf's sum of g h over its masks, with g and h projected at random to 64 bits."""
    rng = random.Random(0)
    masks = [vector for leaf in leaves for vector in leaf]
    row_words = [rng.getrandbits(64) for _ in range(max(map(int.bit_length, masks)))]
    g = np.array([gf2.combine(row_words, gf2.set_bits(mask)) for mask in masks], np.uint64)
    # The kept rows count as masks that no leaf holds, so they stay open up to the root.
    h = [0] * (keep + len(masks))
    for subset in gf2.dependencies([*(1 << row for row in range(keep)), *masks]):
        word = rng.getrandbits(64)
        for i in gf2.set_bits(subset):
            h[i] ^= word
    g_bits = g[:, None] >> np.arange(64, dtype=np.uint64) & np.uint64(1)
    outer_products = g_bits * np.array(h[keep:], np.uint64)[:, None]
    owners = np.repeat(np.arange(len(leaves)), list(map(len, leaves)))
    sketches = np.zeros((len(leaves), 64), np.uint64)
    np.bitwise_xor.at(sketches, owners, outer_products)
    return sketches.view(np.int64)
