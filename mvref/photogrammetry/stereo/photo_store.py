"""Names that are moving to `photos`."""

from mvref.options import Options
from mvref.photogrammetry.stereo.photos import Photo  # noqa: F401


class Room:
    @staticmethod
    def of(options: Options) -> Options:
        return options
