"""The training loop."""

from mvref.training.fit.trainer import fit

__all__ = ["fit"]
