"""Reading the small text files of datasets, whichever editor or system saved them last."""

import json
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from pathlib import Path

from mvref.errors import InputError


def read_text(path: Path) -> str:
    """Unicode or Windows' Western text, without byte-order marks, which joined files repeat, or DOS's ^Z."""
    from bs4.dammit import UnicodeDammit

    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if data in (b"", BOM_UTF8, BOM_UTF16_LE, BOM_UTF16_BE):  # UnicodeDammit takes no text for a failure
        return ""
    text = UnicodeDammit(data, user_encodings=[json.detect_encoding(data), "cp1252"])
    if text.contains_replacement_characters or not str(text.original_encoding).startswith(("utf", "cp1252")):
        raise InputError(f"{path}: not a text file, or a truncated one; save it as UTF-8")
    return (text.unicode_markup or "").replace("\ufeff", "").rstrip("\x1a")
