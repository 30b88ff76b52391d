"""The compiled loops of the search. Nothing else imports Numba."""

from typing import Any

import numpy as np

from jaxqed.engine.native import native


@native
def thin(scores: Any, items: Any, size: int, most: int, offset: float) -> tuple[int, float]:
    """Cut the first `size` rows to about `most`. Returns their count and the threshold.

    A row survives with probability min(1, score / threshold), and its score rises to match.
    """
    threshold, large = 0.0, -1
    for _ in range(12 * (size > most)):
        count, rest = 0, 0.0
        for i in range(size):
            above = scores[i] > threshold > 0
            count += above
            rest += 0.0 if above else scores[i]
        if count == large or count >= most or rest == 0:
            break
        threshold, large = rest / (most - count), count
    if threshold == 0:
        return size, 0.0
    kept = 0
    for i in range(size):
        offset += min(scores[i] / threshold, 1.0)
        if offset >= 1:
            offset -= 1
            scores[kept] = max(scores[i], threshold)
            for j in range(items.shape[1]):
                items[kept, j] = items[i, j]
            kept += 1
    return kept, threshold


@native
def extend(
    graph: Any,
    sets: Any,
    pivots: Any,
    masses: Any,
    harmless: bool,
    scores: Any,
    items: Any,
    state: Any,
    start: int,
    choice: int,
) -> tuple[int, int]:
    """Add a flip to each set in every allowed way, until a buffer is nearly full.

    Buffer 0 takes sets that still fire a detector, as (parent, flip, pivot, outlook).
    Buffer 1 takes those that one more flip completes, as (parent, flip, last flip). `state` has
    each buffer's size, threshold and running offset. It begins at a `choice` of flip for set
    `start`, and returns where to go on.
    """
    starts, rows, firsts, members, odds, keys, labels, sites, roots, table = graph[:10]
    ease, degrees, leads, crowd = graph[10:]
    detectors, level = len(ease), sets.shape[1]
    # A set took the first of its flips on each pivot, so earlier flips there are banned.
    limits = np.full(detectors + 2, -1, np.int32)
    factors, fired = ease.copy(), np.empty(detectors, np.int32)
    taken = np.zeros(len(odds), np.bool_)
    guided, wrap = leads[detectors] < 1 and not harmless, np.uint64(len(table) - 1)
    opened, closed = int(state[0, 0]), int(state[1, 0])
    open_bar, closed_bar, open_sum, closed_sum = state[0, 1], state[1, 1], state[0, 2], state[1, 2]
    while start < len(sets):
        key, label, count = np.uint64(0), np.uint64(0), 0
        for k in range(level):
            flip = sets[start, k]
            key ^= keys[flip, 0]
            label ^= labels[flip]
            for r in range(starts[flip], starts[flip + 1]):
                at = 0
                while at < count and fired[at] != rows[r]:
                    at += 1
                if at < count:
                    count -= 1
                    fired[at] = fired[count]
                else:
                    fired[count] = rows[r]
                    count += 1
        pivot, base = detectors + harmless, 1.0
        for i in range(count):
            if i == 0 or degrees[fired[i]] < degrees[pivot]:
                pivot = fired[i]
        for i in range(count):
            base *= ease[fired[i]]
            factors[fired[i]] = 1 / ease[fired[i]]
        for k in range(level):
            limits[pivots[start, k]] = max(limits[pivots[start, k]], sets[start, k])
            taken[sites[sets[start, k]]] = True
        root, begin, choice = limits[detectors + harmless], max(firsts[pivot], choice), -1
        for j in range(begin, firsts[pivot + 1]):
            if max(opened, closed) + crowd > scores.shape[1]:
                choice = j
                break
            flip = members[j]
            outlook, limit = base, root if harmless or roots[flip] else -1
            for r in range(starts[flip], starts[flip + 1]):
                outlook *= factors[rows[r]]
                limit = max(limit, limits[rows[r]])
            rest = key ^ keys[flip, 0]
            if flip <= limit or rest == 0 or taken[sites[flip]]:
                continue
            mass, flipped = masses[start] * odds[flip], label ^ labels[flip]
            slot = rest & wrap
            while table[slot] >= 0:
                last = table[slot]
                slot = (slot + np.uint64(1)) & wrap
                if keys[last, 0] != rest or (flipped == labels[last]) != harmless:
                    continue
                limit = -1
                if harmless or roots[last]:
                    limit = root if level else flip
                for r in range(starts[last], starts[last + 1]):
                    limit = max(limit, limits[rows[r]], flip if rows[r] == pivot else -1)
                if last <= limit or taken[sites[last]] or sites[last] == sites[flip]:
                    continue
                score = mass * odds[last]
                closed_sum += 1.0 if score >= closed_bar else score / closed_bar
                if closed_sum >= 1:
                    closed_sum -= 1
                    scores[1, closed] = max(score, closed_bar)
                    items[1, closed, 0], items[1, closed, 1] = start, flip
                    items[1, closed, 2] = last
                    closed += 1
            if guided:
                lead = leads[detectors]
                for r in range(starts[flip], starts[flip + 1]):
                    if factors[rows[r]] < 1:
                        lead = max(lead, leads[rows[r]])
                for i in range(count):
                    stays = True
                    for r in range(starts[flip], starts[flip + 1]):
                        stays &= rows[r] != fired[i]
                    if stays:
                        lead = max(lead, leads[fired[i]])
                outlook *= leads[detectors] * (1 / lead if flipped else lead)
            score = mass * outlook
            open_sum += 1.0 if score >= open_bar else score / open_bar
            if open_sum >= 1:
                open_sum -= 1
                scores[0, opened] = max(score, open_bar)
                items[0, opened, 0], items[0, opened, 1], items[0, opened, 2] = start, flip, pivot
                items[0, opened, 3] = outlook
                opened += 1
        for i in range(count):
            factors[fired[i]] = ease[fired[i]]
        for k in range(level):
            limits[pivots[start, k]] = -1
            taken[sites[sets[start, k]]] = False
        if choice >= 0:
            break
        start += 1
    state[0, 0], state[1, 0] = opened, closed
    return start, choice


@native
def minimal(sets: Any, keys: Any) -> Any:
    """Whether no smaller part of each set is undetected: all but its last flip are independent."""
    result, size = np.ones(len(sets), np.bool_), sets.shape[1] - 1
    low, high = np.empty(size, np.uint64), np.empty(size, np.uint64)
    for i in range(len(sets)):
        for j in range(size):
            a, b = keys[sets[i, j], 0], keys[sets[i, j], 1]
            for k in range(j):
                if (a ^ low[k]) < a or (low[k] == 0 and (b ^ high[k]) < b):
                    a, b = a ^ low[k], b ^ high[k]
            low[j], high[j] = a, b
            if a == 0 and b == 0:
                result[i] = False
    return result
