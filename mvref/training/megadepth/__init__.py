"""The MegaDepth dataset."""

from mvref.training.megadepth.data import MegaDepthDataModule

__all__ = ["MegaDepthDataModule"]
