"""Annealing a tree, in Numba.

Give each mask its column g in the table and its column h in the table's null space. The width of a
set of masks is then the rank of the sum of their outer products g h. Random projections cut that
matrix to 64 x 64 bits, its *sketch*, and a node's sketch is the XOR of its children's.
"""

import math

import numpy as np

from jaxqed.engine.native import native


@native
def _rank(first: np.ndarray, second: np.ndarray, rows: np.ndarray) -> int:
    """The rank of first ^ second. `rows` then starts with a basis, in the order of its pivots."""
    for i in range(64):
        rows[i] = first[i] ^ second[i]
    rank = 0
    for i in range(64):
        row = rows[i]
        if row:
            pivot = row & -row
            # A loop of fixed length is vectorised.
            for j in range(64):
                rows[j] ^= row if rows[j] & pivot else 0
            rows[64 + rank] = row
            rank += 1
    for i in range(rank):
        rows[i] = rows[64 + i]
    return rank


@native
def _joint(large: np.ndarray, size: int, small: np.ndarray, count: int, rows: np.ndarray) -> int:
    """The dimension of the sum of two row spaces, which is the bits of a merge's products."""
    for j in range(count):
        rows[j] = small[j]
    for i in range(size):
        row = large[i]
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
def _cost(a: int, b: int, c: int, bits: int, product: float, sizes: np.ndarray) -> float:
    """A merge of these widths. Its narrowest table is spread over the bits that all three share."""
    spread = sizes[min(a, b, c) + max(2 * bits - a - b - c, 0)]
    return sizes[a] + sizes[b] + sizes[c] + product * (sizes[bits] + 150 * spread)


@native
def anneal(
    children: np.ndarray,
    order: np.ndarray,
    leaves: np.ndarray,
    coldness: np.ndarray,
    product: float,
    state: int,
) -> tuple[float, np.ndarray]:
    """One sweep of rotations at each inverse temperature. Returns the best cost and its children.

    Turning ((A, B), C) into ((A, C), B) changes one node. Cost counts the elements that merges read
    and write, and each multiplication as `product` of one. `order` lists children before parents.
    """
    nodes, first = len(children), len(leaves)
    children, kept = children.copy(), children.copy()
    sketches, bases = np.zeros((nodes, 64), np.int64), np.zeros((nodes, 64), np.int64)
    widths, costs = np.zeros(nodes, np.int64), np.zeros(nodes)
    rows, spare, zero = np.zeros(128, np.int64), np.zeros(64, np.int64), np.zeros(64, np.int64)
    sizes = np.zeros(200)
    for i in range(200):
        sizes[i] = math.ldexp(1.0, i)
    for p in order:
        a, b = children[p, 0], children[p, 1]
        left, right = (leaves[p], zero) if p < first else (sketches[a], sketches[b])
        widths[p] = _rank(left, right, rows)
        for i in range(64):
            sketches[p, i], bases[p, i] = left[i] ^ right[i], rows[i]
        if p >= first:
            bits = _joint(bases[a], widths[a], bases[b], widths[b], spare)
            costs[p] = _cost(widths[a], widths[b], widths[p], bits, product, sizes)
    best = np.inf
    for beta in coldness:
        total = 0.0
        for p in range(first, nodes):
            total += costs[p]
        if total < best:
            best = total
            for p in range(first, nodes):
                kept[p, 0], kept[p, 1] = children[p, 0], children[p, 1]
        for p in range(first, nodes):
            state = state * 6364136223846793005 + 1442695040888963407
            side, moved = state >> 62 & 1, state >> 61 & 1
            if children[p, side] < first:
                side ^= 1
            q, c = children[p, side], children[p, side ^ 1]
            if q < first:
                continue
            a, b = children[q, moved ^ 1], children[q, moved]
            luck = (state >> 30 & 0xFFFFFF) / 2**24 + 1e-9
            allowed = (costs[q] + costs[p]) * luck ** (-1 / beta)
            width = _rank(sketches[a], sketches[c], rows)
            least = sizes[widths[a]] + sizes[widths[b]] + sizes[widths[c]] + sizes[widths[p]]
            if least + 2 * sizes[width] > allowed:
                continue
            bits = _joint(bases[a], widths[a], bases[c], widths[c], spare)
            lower = _cost(widths[a], widths[c], width, bits, product, sizes)
            bits = _joint(bases[p], widths[p], bases[b], widths[b], spare)
            upper = _cost(widths[p], widths[b], width, bits, product, sizes)
            if lower + upper <= allowed:
                children[q, moved], children[p, side ^ 1] = c, b
                costs[q], costs[p], widths[q] = lower, upper, width
                for i in range(64):
                    sketches[q, i], bases[q, i] = sketches[a, i] ^ sketches[c, i], rows[i]
    return best, kept
