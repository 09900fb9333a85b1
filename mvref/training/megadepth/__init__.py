"""The MegaDepth dataset."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mvref.training.megadepth.data import MegaDepthDataModule

__all__ = ["MegaDepthDataModule"]


def __getattr__(name: str) -> "type[MegaDepthDataModule]":
    """Configs name the data module here. It needs torch, which indexing and filtering scenes do not."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from mvref.training.megadepth.data import MegaDepthDataModule

    return MegaDepthDataModule
