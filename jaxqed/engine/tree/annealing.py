"""Annealing a tree, in Numba.

Give each mask its column g in the table and its column h in the table's null space. The width of a
set of masks is then the rank of the sum of their outer products g h. Random projections cut that
matrix to 64 x 64 bits, its *sketch*, and a node's sketch is the XOR of its children's.
"""

import math

import numpy as np

from jaxqed.engine.native import native

SKETCH_BITS = 64  # a row of a sketch is one machine word
_MOST_BITS = 3 * SKETCH_BITS + 1  # a merge's products have fewer bits than its three tables
# An element of a spread table is gathered and then read, which costs as much as 150 products.
_PRODUCTS_PER_SPREAD = 150
# Knuth's 64-bit linear congruential generator. Only its high bits are random enough to use.
_MULTIPLIER = 6364136223846793005
_INCREMENT = 1442695040888963407


@native
def _rank(first: np.ndarray, second: np.ndarray, rows: np.ndarray) -> int:
    """The rank of first ^ second. `rows` then starts with a basis, in the order of its pivots.

    `rows` has room for two sketches.
    """
    for i in range(SKETCH_BITS):
        rows[i] = first[i] ^ second[i]
    rank = 0
    for i in range(SKETCH_BITS):
        row = rows[i]
        if row:
            pivot = row & -row
            # A loop of fixed length is vectorised.
            for j in range(SKETCH_BITS):
                rows[j] ^= row if rows[j] & pivot else 0
            rows[SKETCH_BITS + rank] = row
            rank += 1
    for i in range(rank):
        rows[i] = rows[SKETCH_BITS + i]
    return rank


@native
def _joint(basis: np.ndarray, size: int, other: np.ndarray, count: int, rows: np.ndarray) -> int:
    """The dimension of the sum of two row spaces, which is the bits of a merge's products.

    They are the first `size` rows of `basis` and the first `count` of `other`. `rows` is scratch.
    """
    for j in range(count):
        rows[j] = other[j]
    for i in range(size):
        row = basis[i]
        pivot = row & -row
        for j in range(count):
            rows[j] ^= row if rows[j] & pivot else 0
    for i in range(count):
        row = rows[i]
        if row:
            pivot = row & -row
            for j in range(i + 1, count):
                rows[j] ^= row if rows[j] & pivot else 0
            size += 1
    return size


@native
def _cost(a: int, b: int, c: int, bits: int, product_cost: float, sizes: np.ndarray) -> float:
    """A merge of tables of widths a, b and c, with 2^bits products. `sizes[n]` is 2^n.

    Its narrowest table is spread over the bits that all three share.
    """
    shared = max(2 * bits - a - b - c, 0)
    spread = sizes[min(a, b, c) + shared]
    products = sizes[bits] + _PRODUCTS_PER_SPREAD * spread
    return sizes[a] + sizes[b] + sizes[c] + product_cost * products


@native
def anneal(
    children: np.ndarray,
    order: np.ndarray,
    leaves: np.ndarray,
    coldness: np.ndarray,
    product_cost: float,
    seed: int,
) -> np.ndarray:
    """The children in the best tree, after one sweep of rotations at each inverse temperature.

    Turning ((a, b), c) into ((a, c), b) changes one node. Cost counts the elements that merges read
    and write, and each multiplication as `product_cost` of one. `order` lists children before
    parents, and `leaves` has the leaves' sketches.
    """
    nodes = len(children)
    first_merge = len(leaves)
    children = children.copy()
    sketches = np.zeros((nodes, SKETCH_BITS), np.int64)
    bases = np.zeros((nodes, SKETCH_BITS), np.int64)  # of each sketch's rows
    widths = np.zeros(nodes, np.int64)
    costs = np.zeros(nodes)
    rows = np.zeros(2 * SKETCH_BITS, np.int64)
    spare = np.zeros(SKETCH_BITS, np.int64)
    zero = np.zeros(SKETCH_BITS, np.int64)
    sizes = np.zeros(_MOST_BITS)
    for i in range(_MOST_BITS):
        sizes[i] = math.ldexp(1.0, i)

    for node in order:
        a = children[node, 0]
        b = children[node, 1]
        left = leaves[node] if node < first_merge else sketches[a]
        right = zero if node < first_merge else sketches[b]
        widths[node] = _rank(left, right, rows)
        for i in range(SKETCH_BITS):
            sketches[node, i] = left[i] ^ right[i]
            bases[node, i] = rows[i]
        if node >= first_merge:
            bits = _joint(bases[a], widths[a], bases[b], widths[b], spare)
            costs[node] = _cost(widths[a], widths[b], widths[node], bits, product_cost, sizes)

    best = children.copy()
    least_total = np.inf
    random = seed
    for beta in coldness:
        total = 0.0
        for node in range(first_merge, nodes):
            total += costs[node]
        if total < least_total:
            least_total = total
            for node in range(first_merge, nodes):
                best[node, 0] = children[node, 0]
                best[node, 1] = children[node, 1]

        for upper in range(first_merge, nodes):
            # Choose upper = (lower, c) and lower = (a, b).
            random = random * _MULTIPLIER + _INCREMENT
            lower_side = random >> 62 & 1
            b_side = random >> 61 & 1
            if children[upper, lower_side] < first_merge:
                lower_side ^= 1
            lower = children[upper, lower_side]
            if lower < first_merge:
                continue
            a = children[lower, b_side ^ 1]
            b = children[lower, b_side]
            c = children[upper, lower_side ^ 1]

            # Metropolis's rule on the logarithm of the two merges' cost.
            uniform = (random >> 30 & 0xFFFFFF) / 2**24 + 1e-9  # never 0
            allowed = (costs[lower] + costs[upper]) * uniform ** (-1 / beta)

            # Most moves fail on the sizes of their tables alone, which are quicker to find.
            width = _rank(sketches[a], sketches[c], rows)
            unmoved = sizes[widths[a]] + sizes[widths[b]] + sizes[widths[c]] + sizes[widths[upper]]
            if unmoved + 2 * sizes[width] > allowed:
                continue
            bits = _joint(bases[a], widths[a], bases[c], widths[c], spare)
            lower_cost = _cost(widths[a], widths[c], width, bits, product_cost, sizes)
            bits = _joint(bases[upper], widths[upper], bases[b], widths[b], spare)
            upper_cost = _cost(widths[upper], widths[b], width, bits, product_cost, sizes)
            if lower_cost + upper_cost > allowed:
                continue

            children[lower, b_side] = c
            children[upper, lower_side ^ 1] = b
            costs[lower] = lower_cost
            costs[upper] = upper_cost
            widths[lower] = width
            for i in range(SKETCH_BITS):
                sketches[lower, i] = sketches[a, i] ^ sketches[c, i]
                bases[lower, i] = rows[i]
    return best
