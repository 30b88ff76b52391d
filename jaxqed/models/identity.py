"""Models as values: immutable, and equal when built from equal inputs."""

import hashlib
from collections.abc import Iterable
from dataclasses import FrozenInstanceError
from typing import Any


def fingerprint(parts: Iterable[object]) -> str:
    """A digest of what a model was built from. Stored sweeps hold it, so it must not change."""
    return hashlib.sha256("\n".join(map(str, parts)).encode()).hexdigest()


class Immutable:
    """A static pytree: it has no array leaves, and `jit` caches on its fingerprint."""

    _fingerprint: str

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"A {type(self).__name__} cannot change. Build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Immutable) and self._fingerprint == other._fingerprint
