"""These have moved to `record`."""

from mvref.io.outputs.record import file_digest, files_of

__all__ = ["file_digest", "files_of"]
