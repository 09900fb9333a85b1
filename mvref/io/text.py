"""Reading the small text files of datasets, whichever editor or system saved them last."""

from pathlib import Path

from mvref.errors import InputError


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    encoding = "utf-8"
    if b"\0" in data:  # these formats are mostly ASCII, so one byte in two of UTF-16 is zero
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    return data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a")
