"""Turning the disk cache on and off, for jaxqed's plans and for JAX's programs."""

import hashlib
import math
import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

import jax

from jaxqed.engine.cache.store import Store
from jaxqed.errors import JaxqedError, shorten

VARIABLE = "JAXQED_CACHE"
_OFF = "off"
_DEFAULT_GIB = 1.0  # some thousands of small programs, or hundreds of the largest

_store: Store | None = None
_jax_settings: dict[str, Any] = {}  # as they were before the cache was turned on


def enable_cache(
    folder: str | os.PathLike[str] | None = None, *, max_gib: float = _DEFAULT_GIB
) -> Path | None:
    """Keep plans and compiled programs on disk, so that later processes start sooner.

    The command line does this by itself. A cache that is damaged, full or unwritable costs only
    time. It takes the place of JAX's own persistent cache, so it keeps your other JAX programs too.
    Programs are machine code: use a folder that only you can write to.

    Args:
        folder: Where to keep them, or "off" to stop. The default is the environment variable
            `JAXQED_CACHE`, or else `jaxqed` in the user's cache folder.
        max_gib: The most that the entries may take. Those used longest ago are removed.

    Returns:
        The folder in use, or None if the cache is off.

    Example:
        >>> print(enable_cache("off"))
        None
    """
    global _store
    if folder is not None and not isinstance(folder, str | os.PathLike):
        raise JaxqedError(f"folder is {shorten(repr(folder))}. Give a path, or 'off'.")
    if not isinstance(max_gib, int | float) or not 0 < max_gib < math.inf:
        raise JaxqedError(f"max_gib is {shorten(repr(max_gib))}. Give a positive number of GiB.")
    path = _chosen_folder(folder or os.environ.get(VARIABLE))
    _store = None if path is None else _VersionedStore(path, int(max_gib * 2**30))
    _serve_jax(_store)
    return path


def active_store() -> Store | None:
    return _store


def _chosen_folder(given: str | os.PathLike[str] | None) -> Path | None:
    if isinstance(given, str) and given.lower() == _OFF:
        return None
    try:
        return (Path(given).expanduser() if given else _user_folder() / "jaxqed").absolute()
    except (RuntimeError, OSError):  # there is no home, or no working folder
        return None


def _user_folder() -> Path:
    """Where this system keeps a user's caches."""
    named = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    if named and Path(named).is_absolute():
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


class _VersionedStore(Store):
    """No version of jaxqed or JAX reads another's entries, but all share the bound on size."""

    def get(self, key: str) -> bytes | None:
        return super().get(f"{_version()} {key}")

    def put(self, key: str, contents: bytes) -> None:
        super().put(f"{_version()} {key}", contents)


@cache
def _version() -> str:
    """A digest of jaxqed's source, which unlike its version number follows a checkout too."""
    digest = hashlib.sha256(jax.__version__.encode())
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        if path.is_file():
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _serve_jax(store: Store | None) -> None:
    """Make JAX keep its programs in `store`, or as it did before if that is None.

    JAX names and serialises the programs. Its own folder would not do: it writes entries in place,
    never replaces a damaged one, and with a bound on size makes every process wait for a lock. It
    has no public way to take another store, so if this private one goes, only plans are kept.
    """
    try:
        from jax._src import compilation_cache
    except ImportError:
        return
    if not hasattr(compilation_cache, "_cache") or (store is None and not _jax_settings):
        return
    compilation_cache.reset_cache()
    settings = _jax_settings.copy()
    _jax_settings.clear()
    if store is not None:
        wanted = {
            "jax_compilation_cache_dir": str(store.folder),
            # Even the smallest program loads several times sooner than it compiles.
            "jax_persistent_cache_min_compile_time_secs": 0.0,
            # On a GPU, XLA would add files of its own, outside the bound.
            "jax_persistent_cache_enable_xla_caches": "none",
        }
        _jax_settings.update(settings or {name: getattr(jax.config, name) for name in wanted})
        settings = wanted
        vars(compilation_cache).update(_cache=_ForJax(store), _cache_initialized=True)
    for name, value in settings.items():
        jax.config.update(name, value)


class _ForJax:
    """A store as JAX's `CacheInterface` has it."""

    def __init__(self, store: Store) -> None:
        self._path = store.folder
        self.get = store.get
        self.put = store.put
