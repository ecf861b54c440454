"""Finds and reads the files that a command is given."""

import os
import sys
from pathlib import Path

from identity.saved_text import MAX_BYTES, as_text, read_saved


def expanded(text: str) -> Path:
    return Path(os.path.expanduser(text))  # noqa: PTH111  # Path's raises on an unknown ~name.


def read_input(file: str, max_bytes: int = MAX_BYTES) -> str:
    """Reads a file, or standard input for `-`. Raises OSError or ValueError."""
    if file == "-":
        return as_text(sys.stdin.buffer.read(max_bytes + 1), max_bytes)
    return read_saved(expanded(file), max_bytes)
