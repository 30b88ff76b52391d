"""The flips as flat arrays for the search, with a guess of how hard each detector is to clear.

The search only asks whether a set is undetected, and which observables it then flips. Neither
changes if a detector is added to another row, so the rows here may be such sums of the circuit's.
"""

import math
import time
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.estimation.matching import Guide, find_guide

EMPTY_SLOT = -1

# Most look-ups find nothing, and a table that is nearly empty says so at the first probe.
_SLOTS_FOR_EACH_FLIP = 16

# Along a path one flip clears two detectors, so each costs about the square root of the odds of its
# flips. Other codes' flips clear more at once. The factor for that, and the bounds, are choices:
# they change the variance of an estimate, and never its mean. `kernels` needs an ease below 1.
_EASE_WITHOUT_PATHS = 3
_LEAST_EASE = 1e-30
_MOST_EASE = 0.8

# Multiplications to spend on making rows sparser. Unlike seconds, they are the same in every run.
_SPARSER_WORK = 10**9
_LEAST_GAIN = 1e-6  # of a row's size; a smaller one may be rounding, and could go round in circles


class Graph(NamedTuple):
    """Which flips fire which detectors. Flips are numbered from the likeliest.

    `flips` lists two made-up detectors after the real ones. The first holds the flips that may
    start a failing set, and the second those that may start a harmless one: all that are detected.
    """

    detectors: np.ndarray  # those of each flip in turn
    detector_starts: np.ndarray  # by flip: where its own begin in `detectors`
    flips: np.ndarray  # those of each detector in turn, ascending
    flip_starts: np.ndarray  # by detector: where its own begin in `flips`

    # By flip. A hash is the XOR of a random word for each row, so a set's is the XOR of its flips'.
    odds: np.ndarray  # positive stand-ins, which steer the search
    keys: np.ndarray  # a hash of its detectors
    second_keys: np.ndarray  # another, for where 64 bits are too few
    labels: np.ndarray  # a hash of its observables
    sites: np.ndarray  # flips of one site exclude each other
    is_root: np.ndarray  # every failing set has a root, so only roots need to start one

    by_key: np.ndarray  # a hash table of the detected flips, with linear probing
    most_alike: int  # the most flips that share a key

    # By detector.
    degrees: np.ndarray  # the number of its flips
    ease: np.ndarray  # a guess at the odds that it costs to clear
    leads: np.ndarray  # see `Guide`
    least_lead: float  # 1 if there is no guide


def build_graph(
    flips: Flips, odds: np.ndarray, deadline: float = math.inf
) -> tuple[Graph, np.ndarray]:
    """The graph, and the index in `flips` of each of its flips.

    Past `deadline`, a reading of `time.monotonic`, its rows are not made any sparser.
    """
    order = np.argsort(-odds, kind="stable")
    odds = odds[order]
    observables = flips.observables
    matrix = _rows_by_flips(flips, order)
    words = np.random.default_rng(0).integers(2**64, size=(matrix.shape[0], 2), dtype=np.uint64)

    def layout(matrix: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray, Guide | None]:
        by_flip = matrix[observables:].T.tocsr()
        labels = _hashes(matrix[:observables].T.tocsr(), words[:observables, 0])
        return by_flip, labels, find_guide(by_flip, labels, odds)

    by_flip, labels, guide = layout(matrix)
    if guide is None:
        by_flip, labels, guide = layout(_sparser(matrix, observables, odds, deadline))

    by_detector = by_flip.T.tocsr()
    degrees = np.diff(by_detector.indptr)
    ease = np.sqrt(by_detector @ odds)
    if guide:
        is_root = labels != _hashes(by_flip, guide.rooted)
        labels = labels ^ _hashes(by_flip, guide.nearest)
    else:
        is_root = labels != 0
        ease = _EASE_WITHOUT_PATHS * ease

    keys = _hashes(by_flip, words[observables:, 0])
    detected = np.flatnonzero(keys)
    roots = detected[is_root[detected]]
    _, alike = np.unique(keys[detected], return_counts=True)
    graph = Graph(
        detectors=by_flip.indices.astype(np.uint32),
        detector_starts=by_flip.indptr.astype(np.uint32),
        flips=np.concatenate([by_detector.indices, roots, detected]).astype(np.uint32),
        flip_starts=np.cumsum([0, *degrees, len(roots), len(detected)]),
        odds=odds,
        keys=keys,
        second_keys=_hashes(by_flip, words[observables:, 1]),
        labels=labels,
        sites=flips.sites[order].astype(np.uint32),
        is_root=is_root,
        by_key=_hash_table(detected, keys),
        most_alike=int(alike.max(initial=1)),
        degrees=degrees.astype(np.int32),
        ease=np.clip(ease, _LEAST_EASE, _MOST_EASE),
        leads=guide.leads if guide else np.ones(len(ease)),
        least_lead=guide.least_lead if guide else 1.0,
    )
    return graph, order


def may_fail(graph: Graph, deadline: float) -> bool:
    """False if Gaussian elimination proves by `deadline` that no undetected set has a label."""
    label_bits = 64
    by_leading_bit: dict[int, int] = {}
    by_flip = np.split(graph.detectors, graph.detector_starts[1:-1])
    for detectors, label in zip(by_flip, graph.labels.tolist(), strict=False):
        if time.monotonic() > deadline:
            return True
        effect = sum(1 << detector for detector in detectors.tolist()) << label_bits | label
        while effect.bit_length() in by_leading_bit:
            effect ^= by_leading_bit[effect.bit_length()]
        if effect >> label_bits:
            by_leading_bit[effect.bit_length()] = effect
        elif effect:
            return True
    return False


def _rows_by_flips(flips: Flips, order: np.ndarray) -> sparse.csr_array:
    """Entry [row, i] is 1 if flip `order[i]` flips that observable or detector."""
    masks = [flips.masks[flip] for flip in order]
    starts = np.cumsum([0, *map(len, masks)])
    rows = np.fromiter((row for mask in masks for row in mask), int, starts[-1])
    shape = len(masks), max(rows.max(initial=0) + 1, flips.observables)
    return sparse.csr_array((np.ones(len(rows), int), rows, starts), shape).T.tocsr()


def _hashes(by_flip: sparse.csr_array, words: np.ndarray) -> np.ndarray:
    """For each flip, the XOR of the words of its rows."""
    running = np.bitwise_xor.accumulate(np.insert(words[by_flip.indices], 0, 0))
    return running[by_flip.indptr[1:]] ^ running[by_flip.indptr[:-1]]


def _hash_table(flips: np.ndarray, keys: np.ndarray) -> np.ndarray:
    table = [EMPTY_SLOT] * (_SLOTS_FOR_EACH_FLIP << len(flips).bit_length())
    for flip, slot in zip(flips.tolist(), keys[flips].tolist(), strict=True):
        while table[slot % len(table)] != EMPTY_SLOT:
            slot += 1
        table[slot % len(table)] = flip
    return np.array(table, np.int32)


def _sparser(
    matrix: sparse.csr_array, observables: int, odds: np.ndarray, deadline: float
) -> sparse.csr_array:
    """Add detectors to other rows while that makes them smaller, so that sets have fewer branches.

    A row's size is the sum of the square roots of the odds of its flips.
    """
    count = matrix.shape[0]
    root_odds = sparse.diags_array(np.sqrt(odds))
    work = 0
    while True:
        work += int(np.sum(np.bincount(matrix.indices) ** 2))  # that of the product below
        if work >= _SPARSER_WORK or time.monotonic() > deadline:
            return matrix
        added = _best_additions((matrix @ root_odds @ matrix.T).tocoo(), observables)
        if not added:
            return matrix
        places = list(added), list(added.values())
        matrix = matrix + sparse.csr_array(([1] * len(added), places), (count, count)) @ matrix
        matrix.data %= 2
        matrix.eliminate_zeros()


def _best_additions(shared: sparse.coo_array, observables: int) -> dict[int, int]:
    """The detector to add to each of some rows, from the size of what each two rows share.

    No row is both changed and added to another, so all the additions can be made at once.
    """
    sizes = shared.diagonal()
    gains = 2 * shared.data - sizes[shared.col]  # |a| - |a ^ b| = 2 |a & b| - |b|
    adds_a_detector = (shared.col >= observables) & (shared.col != shared.row)
    useful = np.flatnonzero(adds_a_detector & (gains > _LEAST_GAIN * sizes[shared.row]))
    useful = useful[np.argsort(-gains[useful], kind="stable")]
    added: dict[int, int] = {}
    sources = set()
    for row, source in np.transpose(shared.coords)[useful].tolist():
        if row not in added and row not in sources and source not in added:
            added[row] = source
            sources.add(source)
    return added
