"""Compiled loops that choose among sets: those that survive, and those that are minimal."""

import numpy as np

from jaxqed.engine.native import native

# A bound on the search for a threshold. Stopping early keeps fewer items, and adds no bias.
_THRESHOLD_ROUNDS = 12


@native
def resample(scores: np.ndarray, most: int, credit: float) -> tuple[np.ndarray, float]:
    """The indices of about `most` survivors, and the threshold; all and 0 if there are no more.

    Each survives with probability min(1, score / threshold), drawn as in a `kernels.Reservoir`
    from a uniform `credit`. The caller must raise the survivors' scores to the threshold.
    """
    threshold = _threshold(scores, most) if len(scores) > most else 0.0
    if threshold == 0:
        return np.arange(len(scores)), 0.0
    survivors = np.empty(len(scores), np.int64)
    count = 0
    for index in range(len(scores)):
        credit += min(scores[index] / threshold, 1.0)
        survives = credit >= 1
        survivors[count] = index  # overwritten unless it survives: a branch would be mispredicted
        count += survives
        credit -= survives
    return survivors[:count], threshold


@native
def move_to_front(items: np.ndarray, survivors: np.ndarray) -> None:
    """`items[: len(survivors)] = items[survivors]`, which NumPy is slow to do for records."""
    for place in range(len(survivors)):
        items[place] = items[survivors[place]]


@native
def _threshold(scores: np.ndarray, most: int) -> float:
    """The t at which the sum of min(1, score / t) is `most`, approached from above."""
    threshold = 0.0
    certain_before = -1
    for _ in range(_THRESHOLD_ROUNDS):
        certain = 0  # scores that are above the threshold
        others = 0.0  # the sum of the rest
        for score in scores:
            is_certain = score > threshold > 0
            certain += is_certain
            others += 0.0 if is_certain else score
        if certain == certain_before or certain >= most or others == 0:
            break
        threshold = others / (most - certain)
        certain_before = certain
    return threshold


@native
def are_minimal(sets: np.ndarray, keys: np.ndarray, second_keys: np.ndarray) -> np.ndarray:
    """For each undetected set, whether no part of it is undetected.

    If a part is, so is the rest, and one of the two lacks the last flip. So a set is minimal if the
    keys of its other flips are linearly independent. Gaussian elimination tests that on both words.
    """
    minimal = np.ones(len(sets), np.bool_)
    size = sets.shape[1] - 1
    reduced = np.empty(size, np.uint64)
    second_reduced = np.empty(size, np.uint64)
    for index in range(len(sets)):
        for step in range(size):
            key = keys[sets[index, step]]
            second = second_keys[sets[index, step]]
            for earlier in range(step):
                # Adding a row makes a key smaller just when the key has that row's leading bit.
                if reduced[earlier]:
                    has_leading_bit = key ^ reduced[earlier] < key
                else:
                    has_leading_bit = second ^ second_reduced[earlier] < second
                if has_leading_bit:
                    key ^= reduced[earlier]
                    second ^= second_reduced[earlier]
            reduced[step] = key
            second_reduced[step] = second
            if key == 0 and second == 0:
                minimal[index] = False
    return minimal
