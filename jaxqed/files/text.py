"""How the bytes of an input file become text. A sweep reads its own output itself."""

import codecs
import os
import re

from jaxqed import limits
from jaxqed.errors import JaxqedError

# UTF-32 LE begins like UTF-16 LE, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u2060]")
_ODD_SPACE = re.compile("[\f\v\u00a0\u2000-\u200a\u202f\u3000]")

UNDECODED = "\ufffd"

# A pattern for what follows the # in a spreadsheet's error, such as #N/A. That is no comment:
# dropping it would drop its row.
SPREADSHEET_ERROR = r"N/A|DIV/0!|(?:REF|VALUE|NUM|NULL)!|NAME\?"


def read_text(path: str | os.PathLike[str]) -> str:
    """A file's text with plain line ends and spaces, whatever its encoding.

    The code page of a file that is not Unicode cannot be known, so its non-ASCII bytes become
    `UNDECODED`. That is harmless in a comment; readers refuse it where it would matter.
    """
    return as_text(read_bytes(path), str(path))


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise JaxqedError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    limits.require_at_most(
        len(data), limits.FILE_BYTES, f"bytes in {path} (at least)", "Check that it is the file."
    )
    return data


def as_text(data: bytes, path: str) -> str:
    text = _decode(data)
    if "\0" in text:
        raise JaxqedError(f"{path} is a binary file. Save it as plain text (UTF-8).")
    return normalize(text)


def normalize(text: str) -> str:
    """`text` without the invisible differences that editors introduce."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # Unmarked UTF-16: ASCII characters leave every other byte zero.
    for zeros, encoding in ((data[1::2], "utf-16-le"), (data[::2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return data.decode(encoding, errors="replace")
    return data.decode("utf-8", errors="replace")
