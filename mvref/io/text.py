"""Reading the small text files of datasets, whichever editor or system saved them last."""

from pathlib import Path

from charset_normalizer import from_bytes

from mvref.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_text(path: Path) -> str:
    """The text, without byte-order marks, which joined files repeat, and without DOS's final ^Z."""
    try:
        # Tables of numbers and file names are no language, so no reading is dropped for being messy.
        text = from_bytes(path.read_bytes(), cp_isolation=_ENCODINGS, threshold=100).best()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if text is None:
        raise InputError(f"{path}: not a text file, or a truncated one; save it as UTF-8")
    return str(text).replace("\ufeff", "").rstrip("\x1a")
