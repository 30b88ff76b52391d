"""What a search found, on disk as JSON: an order of blocks, and perhaps a tree over them.

Any order and any tree give the right answer, so an entry can at worst cost time.
"""

import hashlib
import json
from typing import NamedTuple

from jaxqed.engine.cache.switch import active_store
from jaxqed.engine.problem import Problem


class Found(NamedTuple):
    order: list[int]  # the blocks of `gather_blocks`, by number
    tree: list[list[int]] | None  # the children of each node, if a tree was searched for


class StoredSearch:
    """The entry for one problem. Without a cache it holds nothing, and costs nothing."""

    def __init__(self, problem: Problem, circumstances: tuple[int, ...]) -> None:
        self._store = active_store()
        self._key = f"plan {_digest(problem)} {circumstances}" if self._store else ""

    def load(self) -> Found | None:
        contents = self._store.get(self._key) if self._store else None
        return None if contents is None else Found(**json.loads(contents))

    def save(self, found: Found) -> None:
        if self._store:
            self._store.put(self._key, json.dumps(found._asdict()).encode())


def _digest(problem: Problem) -> str:
    """A name for the problem's structure that is the same in every process."""
    channels, inputs, hints, settings = problem.structure
    plain = [([*map(sorted, own.basis)], own.cases, own.first) for own in channels]
    text = repr((plain, [*map(sorted, inputs)], hints, settings))
    return hashlib.sha256(text.encode()).hexdigest()
