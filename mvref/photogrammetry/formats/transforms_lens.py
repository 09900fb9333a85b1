from mvref.photogrammetry.formats.transforms_intrinsics import read_intrinsics as read_lens  # noqa: F401
