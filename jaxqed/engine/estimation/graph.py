"""The flips as flat arrays, with a guess of how hard each fired detector is to clear."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxqed.engine.estimation.flips import Flips
from jaxqed.engine.estimation.matching import guide

_SPARSER_WORK = 10**9  # a few seconds; a limit by the clock would not be reproducible


class Graph(NamedTuple):
    """Flips are numbered from the likeliest. Two extra detectors hold the flips that start a set:
    those that flip an observable, and all of them."""

    starts: np.ndarray  # where each flip begins in `rows`
    rows: np.ndarray  # the detectors that it fires
    firsts: np.ndarray  # where each detector begins in `members`
    members: np.ndarray  # the flips that fire it
    odds: np.ndarray
    keys: np.ndarray  # a linear hash of the detectors, in two words
    labels: np.ndarray  # a linear hash of the observables
    sites: np.ndarray
    roots: np.ndarray  # whether it can start a failing set
    table: np.ndarray  # the flips by key, with linear probing
    ease: np.ndarray  # the factor, below 1, that a fired detector puts on a set's score
    degrees: np.ndarray  # a set branches on its fired detector with the least
    leads: np.ndarray  # see `Guide`; all 1 without one
    crowd: int  # the most flips with one key


def build_graph(flips: Flips, odds: np.ndarray) -> tuple[Graph, np.ndarray]:
    """The graph, and the index in `flips` of each of its flips."""
    order = np.argsort(-odds, kind="stable")
    masks, odds, count = [flips.masks[i] for i in order], odds[order], flips.observables
    starts = np.cumsum([0, *map(len, masks)])
    rows = np.fromiter((row for mask in masks for row in mask), int, starts[-1])
    shape = len(masks), max(rows.max(initial=0) + 1, count)
    matrix = sparse.csr_array((np.ones(len(rows), int), rows, starts), shape).T.tocsr()
    words = np.random.default_rng(0).integers(2**64, size=(shape[1], 2), dtype=np.uint64)
    for is_last in (False, True):
        by_flip = matrix[count:].T.tocsr()
        labels = _xor_rows(matrix[:count].T.tocsr(), words[:count, 0])
        if (paths := guide(by_flip, labels, odds)) or is_last:
            break
        matrix = _sparser(matrix, count, odds)
    roots = labels != (_xor_rows(by_flip, paths.rooted) if paths else 0)
    labels ^= _xor_rows(by_flip, paths.nearest) if paths else np.uint64(0)
    by_detector, keys = by_flip.T.tocsr(), _xor_rows(by_flip, words[count:])
    seen = np.flatnonzero(keys[:, 0])
    extra = [seen[roots[seen]], seen]
    table = [-1] * (16 << len(seen).bit_length())
    for flip, key in zip(seen.tolist(), keys[seen, 0].tolist(), strict=True):
        while table[key % len(table)] >= 0:
            key += 1
        table[key % len(table)] = flip
    # One flip clears two detectors of a path, and more in other codes. The factors are measured.
    ease = np.clip((1 if paths else 3) * np.sqrt(by_detector @ odds), 1e-30, 0.8)
    graph = Graph(
        by_flip.indptr.astype(np.uint32),
        by_flip.indices.astype(np.uint32),
        np.cumsum([0, *np.diff(by_detector.indptr), *map(len, extra)]),
        np.concatenate([by_detector.indices, *extra]).astype(np.uint32),
        odds,
        keys,
        labels,
        flips.sites[order].astype(np.uint32),
        roots,
        np.array(table, np.int32),
        ease,
        np.diff(by_detector.indptr) * 1.0,
        paths.leads if paths else np.ones(len(ease) + 1),
        int(np.unique(keys[seen, 0], return_counts=True)[1].max(initial=1)),
    )
    return graph, order


def _xor_rows(matrix: sparse.csr_array, words: np.ndarray) -> np.ndarray:
    running = np.bitwise_xor.accumulate(np.insert(words[matrix.indices], 0, 0, axis=0))
    return running[matrix.indptr[1:]] ^ running[matrix.indptr[:-1]]


def _sparser(matrix: sparse.csr_array, observables: int, odds: np.ndarray) -> sparse.csr_array:
    """Add detectors to other rows while that makes them flip less. Undetected sets keep theirs."""
    count, weights = matrix.shape[0], sparse.diags_array(np.sqrt(odds))
    work = 0
    while (work := work + int(np.sum(np.bincount(matrix.indices) ** 2))) < _SPARSER_WORK:
        overlap = (matrix @ weights @ matrix.T).tocoo()
        sizes = overlap.diagonal()
        gains = 2 * overlap.data - sizes[overlap.col]
        useful = (gains > 1e-6 * sizes[overlap.row]) & (overlap.col >= observables)
        moves = np.flatnonzero(useful & (overlap.row != overlap.col))
        if not len(moves):
            break
        moves = moves[np.argsort(-gains[moves], kind="stable")]
        added: dict[int, int] = {}
        sources = set()
        for row, other in np.transpose(overlap.coords)[moves].tolist():
            if row not in added and row not in sources and other not in added:
                added[row] = other
                sources.add(other)
        places = list(added), list(added.values())
        matrix = matrix + sparse.csr_array(([1] * len(added), places), (count, count)) @ matrix
        matrix.data %= 2
        matrix.eliminate_zeros()
    return matrix


def can_fail(graph: Graph) -> bool:
    """Whether any set fires no detector and flips an observable."""
    pivots: dict[int, int] = {}
    rows = np.split(graph.rows, graph.starts[1:-1])
    for detectors, label in zip(rows, graph.labels.tolist(), strict=False):
        rest = sum(1 << 64 + row for row in detectors.tolist()) | label
        while rest.bit_length() in pivots:
            rest ^= pivots[rest.bit_length()]
        if rest >> 64:
            pivots[rest.bit_length()] = rest
        elif rest:
            return True
    return False
