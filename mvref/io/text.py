"""Reading the small text files of datasets, whichever editor or system saved them last."""

import json
from pathlib import Path

from mvref.errors import InputError


def read_text(path: Path) -> str:
    """Unicode or Windows' Western text, without byte-order marks, which joined files repeat, or DOS's ^Z."""
    from bs4.dammit import UnicodeDammit

    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    text = UnicodeDammit(data, user_encodings=[json.detect_encoding(data), "cp1252"])
    if text.contains_replacement_characters or not (text.original_encoding or "utf").startswith(
        ("utf", "cp1252")
    ):
        raise InputError(f"{path}: not a text file, or a truncated one; save it as UTF-8")
    return (text.unicode_markup or "").replace("\ufeff", "").rstrip("\x1a")
