"""Text files as editors and spreadsheets save them."""

from __future__ import annotations

import codecs
import re
from pathlib import Path


def read_text(path: Path, fallback: str | None = None) -> str:
    """The text in UTF-8, UTF-16 or else the `fallback`, with plain line ends and no mark."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    elif b"\0" in data[:2]:
        text = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            if fallback is None:
                raise ValueError(f"{path} is not UTF-8 or UTF-16; save it as UTF-8") from None
            text = data.decode(fallback, "replace")
    return re.sub(r"\r\n?", "\n", text)
