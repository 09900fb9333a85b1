"""The largest inputs that are accepted. Each is checked from a header, before anything is allocated."""

from mvref.errors import InputError

MAX_PIXELS = 500_000_000  # in one image
MAX_KEYPOINTS = 10_000_000  # in one image
MAX_PAIR_MATCHES = 10_000_000  # between two images
MAX_MATCHES = 1_000_000_000  # in all; edges are indexed with 32 bits, in both directions
MAX_TOTAL_KEYPOINTS = 2_000_000_000
MAX_DESCRIPTOR_BYTES = 4_000_000_000  # of one image


def check_limit(count: int, limit: float, what: str, where: object) -> None:
    if count > limit:
        raise InputError(f"{where}: {count:,} {what}, which is over the limit of {limit:,}")
