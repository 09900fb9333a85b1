"""From the refined model to the folder for trainers."""

import logging
import os
from itertools import count

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.io.colmap.model import look_for_model, posed_cameras, read_model
from mvref.io.outputs.folder import output_folder
from mvref.io.outputs.record import files_of
from mvref.io.scene import name_some
from mvref.options import Options
from mvref.photogrammetry.api.depth import add_depth
from mvref.photogrammetry.export.dataset import write_dataset
from mvref.photogrammetry.formats.names import named_photos
from mvref.photogrammetry.geometry.world import World
from mvref.photogrammetry.reconstruct.run import Run
from mvref.photogrammetry.report.page import show_cloud
from mvref.progress import stage

log = logging.getLogger(__name__)


@stage("dataset")
def export_dataset(run: Run) -> None:
    out, options = run.out, run.options
    if not run.may_export:
        if files_of(out.dataset):  # that of an earlier model, which may be all that is left of a good one
            names = (out.dataset.with_suffix(f".kept-{n}" if n > 1 else ".kept") for n in count(1))
            kept = out.dataset.rename(next(name for name in names if not os.path.lexists(name)))
            log.warning("The dataset of the earlier model is kept as %s.", kept)
        return
    run.stages.record(out.dataset)
    model, motions = run.cameras[:2]
    if not motions and look_for_model(out.dense):
        dense = read_model(out.dense)  # with the patches' points
        model = dense if _has_same_poses(dense, model) else model
    without = [] if options.exclude is None else named_photos(options.exclude, run.photos.sources)
    if without:
        log.info("Left out of the dataset, as asked: %s.", name_some(without))
    if (bad := run.stages.findings.to_drop) and not options.keep_bad:
        cause = "their cameras are bad or not in the largest rigid part"
        log.warning("Left out of the dataset, as %s: %s. --keep-bad keeps them.", cause, name_some(bad))
        without += bad
    shows_place = options.keep_metadata or options.world == "gps" or options.control is not None
    with output_folder(out.dataset, overwrite=True) as draft:
        notes = write_dataset(
            model,
            run.photos,
            draft,
            masks=run.masks,
            without=without,
            world=World(place=run.recorded_world()[0] if shows_place else {}),
            z_up=options.world != "keep",
            verdict=run.stages.findings.verdict,
            keep_metadata=options.keep_metadata,
            motions=motions,
            threads=options.threads,
            progress=options.progress,
        )
        if options.depth:
            notes += add_depth(draft, Options(**run.shared_options))
    if options.depth and run.stages.wrote(out.report) and out.report.exists():
        with run.stages.output(out.report) as draft:
            show_cloud(out.report, draft, read_model(out.model), out.dataset / "points.ply")
    log.info("%s", "\n".join(notes))


def _has_same_poses(model: pycolmap.Reconstruction, other: pycolmap.Reconstruction) -> bool:
    cameras, others = posed_cameras(model), posed_cameras(other)
    return cameras.keys() == others.keys() and all(
        np.allclose(camera.cam_from_world, others[name].cam_from_world, atol=1e-6)
        for name, camera in cameras.items()
    )
