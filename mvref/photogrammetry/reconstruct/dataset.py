"""From the refined model to the folder for trainers."""

import logging
import shutil

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.io.colmap.model import look_for_model, posed_cameras, read_model
from mvref.io.outputs.folder import check_replaceable, output_folder
from mvref.io.scene import name_some
from mvref.options import Options
from mvref.photogrammetry.api.depth import add_depth
from mvref.photogrammetry.export.dataset import write_dataset
from mvref.photogrammetry.formats.motion import true_cameras
from mvref.photogrammetry.formats.names import named_photos
from mvref.photogrammetry.geometry.world import World
from mvref.photogrammetry.reconstruct.run import Run
from mvref.progress import stage

log = logging.getLogger(__name__)


@stage("dataset")
def export_dataset(run: Run) -> None:
    out, choices = run.out, run.choices
    if not run.may_export:
        check_replaceable(out.dataset, overwrite=True)
        shutil.rmtree(out.dataset.resolve(), ignore_errors=True)  # that of an earlier model
        return
    run.stages.record(out.dataset)
    model, motions = true_cameras(out.model, read_model(out.model))[:2]
    if not motions and look_for_model(out.dense):
        dense = read_model(out.dense)  # with the patches' points
        model = dense if _has_same_poses(dense, model) else model
    without = [] if choices.exclude is None else named_photos(choices.exclude, run.photos.sources)
    if without:
        log.info("Left out of the dataset, as asked: %s.", name_some(without))
    if (bad := run.stages.findings.to_drop) and not choices.keep_bad:
        log.warning(
            "Left out of the dataset, as their cameras are bad: %s. --keep-bad keeps them.", name_some(bad)
        )
        without += bad
    shows_place = choices.keep_metadata or choices.world == "gps" or choices.control is not None
    with output_folder(out.dataset, overwrite=True) as draft:
        notes = write_dataset(
            model,
            run.photos,
            draft,
            masks=run.masks,
            without=without,
            world=World(place=run.recorded_world()[0] if shows_place else {}),
            z_up=choices.world != "keep",
            verdict=run.stages.findings.verdict,
            keep_metadata=choices.keep_metadata,
            motions=motions,
            threads=run.options.threads,
            progress=run.options.progress,
        )
        if choices.depth:
            notes += add_depth(draft, Options(**run.shared_options))
    shutil.rmtree(out.unfinished, ignore_errors=True)
    log.info("%s", "\n".join(notes))


def _has_same_poses(model: pycolmap.Reconstruction, other: pycolmap.Reconstruction) -> bool:
    cameras, others = posed_cameras(model), posed_cameras(other)
    return cameras.keys() == others.keys() and all(
        np.allclose(camera.cam_from_world, others[name].cam_from_world, atol=1e-6)
        for name, camera in cameras.items()
    )
