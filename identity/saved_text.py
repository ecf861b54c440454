"""Reads a text file as people's editors save it."""

import codecs
import io
from pathlib import Path
from typing import TextIO, cast

MAX_BYTES = 1024 * 1024

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_AS_NUL = "identity.as_nul"
codecs.register_error(_AS_NUL, lambda error: ("\0", cast(UnicodeDecodeError, error).end))


def read_saved(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """Returns the text with no byte-order mark, and with \\n line ends. Raises OSError or ValueError."""
    with path.open("rb") as file:
        return as_text(file.read(max_bytes + 1), max_bytes)


def open_saved(path: Path) -> TextIO:
    """Like `read_saved`, for a file of any size. Bytes that are not text are read as \\0."""
    file = path.open("rb")
    return io.TextIOWrapper(file, _encoding(file.peek(4)), _AS_NUL)


def as_text(data: bytes, max_bytes: int = MAX_BYTES) -> str:
    if len(data) > max_bytes:
        raise ValueError(f"it is over {max_bytes:,} bytes")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise ValueError("it is not text in UTF-8 or UTF-16")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def unquoted(text: str) -> str:
    """Returns a setting's value without the spaces, quotes and byte-order mark that a file may leave."""
    text = text.replace("\ufeff", "").strip()
    return text[1:-1].strip() if len(text) >= 2 and text[0] == text[-1] and text[0] in "'\"" else text


def _encoding(start: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    if encoding is None and b"\0" in start[:2]:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding or "utf-8-sig"
