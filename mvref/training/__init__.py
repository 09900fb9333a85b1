"""Training models on pairs of patches, with Lightning and Hydra."""
