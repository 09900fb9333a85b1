"""COLMAP's mappers: from a database of verified matches to models."""

import tempfile
from pathlib import Path

from mvref.colmap_api import pycolmap


def incremental_options(seed: int = 0, threads: int = -1) -> pycolmap.IncrementalPipelineOptions:
    """COLMAP's defaults, which are the paper's protocol. No photo is read, so points have no colour."""
    return pycolmap.IncrementalPipelineOptions(random_seed=seed, num_threads=threads, extract_colors=False)


def run_mapper(database: Path, options: pycolmap.IncrementalPipelineOptions) -> list[pycolmap.Reconstruction]:
    """Every model that the mapper finds, the largest first."""
    pycolmap.set_random_seed(options.random_seed)
    with tempfile.TemporaryDirectory(dir=database.parent) as scratch:
        models = pycolmap.incremental_mapping(database, scratch, scratch, options)
    return sorted(models.values(), key=lambda model: (-model.num_reg_images(), -model.num_points3D()))
