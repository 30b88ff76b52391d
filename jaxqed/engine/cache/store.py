"""A bounded folder of entries that many processes may use at once, without locks.

An entry is written under another name and then renamed, so a reader sees all of it or none. It
begins with a digest of its key and contents, so damage reads as a miss. Any failure of the file
system is a miss too.
"""

import hashlib
import os
import re
import uuid
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_DIGEST_BYTES = hashlib.sha256().digest_size
# Only files with such names are ever removed, so the folder may hold other things.
_OWN_NAME = re.compile(r"[0-9a-f]{64}\.jaxqed(\.[0-9a-f]{32})?")
_BLOCK_BYTES = 4096  # what even the smallest file takes on most disks


class _File(NamedTuple):
    last_used: float
    size: int
    path: str


class Store:
    """Bytes by key. Past `most_bytes`, the entries that were used longest ago are removed."""

    def __init__(self, folder: Path, most_bytes: int) -> None:
        self.folder = folder
        self.most_bytes = most_bytes

    def get(self, key: str) -> bytes | None:
        path = self._entry(key)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        contents = stored[_DIGEST_BYTES:]
        if stored[:_DIGEST_BYTES] != _digest(key, contents):
            return None
        with suppress(OSError):  # a folder that is read-only still serves
            os.utime(path)
        return contents

    def put(self, key: str, contents: bytes) -> None:
        if _DIGEST_BYTES + len(contents) > self.most_bytes:
            return
        path = self._entry(key)
        unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
        try:
            # Entries hold machine code, so nobody else may write to a folder that is made here.
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            unfinished.write_bytes(_digest(key, contents) + contents)
            unfinished.replace(path)
            self._trim()
        except OSError:
            with suppress(OSError):
                unfinished.unlink()

    def _entry(self, key: str) -> Path:
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()}.jaxqed"

    def _trim(self) -> None:
        files = []
        with os.scandir(self.folder) as entries:
            for entry in entries:
                if _OWN_NAME.fullmatch(entry.name):
                    with suppress(OSError):  # another process has just removed it
                        status = entry.stat()
                        size = max(status.st_size, _BLOCK_BYTES)
                        files.append(_File(status.st_mtime, size, entry.path))
        total = 0
        for file in sorted(files, reverse=True):
            total += file.size
            if total > self.most_bytes:
                with suppress(OSError):
                    os.unlink(file.path)


def _digest(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()
