"""What each stage of a reconstruction depends on, now and in the first release."""

import os
import sqlite3
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

from mvref.aligners import create_aligner
from mvref.errors import InputError
from mvref.io.images.image_set import ImageSet
from mvref.io.outputs.cache import digest
from mvref.io.outputs.destinations import input_file
from mvref.io.provenance import plugin_sources
from mvref.io.text import read_text
from mvref.matching import front_end
from mvref.photogrammetry.capture import files as capture
from mvref.photogrammetry.capture.files import Capture
from mvref.photogrammetry.formats.control import check_point_names
from mvref.photogrammetry.refine import method
from mvref.photogrammetry.sfm import frontend, mapping
from mvref.photogrammetry.sfm.database import image_ids
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.runtime.stages import Inputs, Stages

_LAST_STAGES = ("camera refinement", "dataset")  # whose keys hold choices that need no `overwrite`
# The options that version 1 of the record hashed. Its keys can only be made from exactly these.
_VERSION_1_OPTIONS = (
    *("aligner", "max_edge", "rounds", "partition", "intra_scale", "inter_scale"),
    *("max_shift", "constant_flow", "solver"),
)


def open_stages(
    record: Path,
    outputs: list[Path],
    found: Capture,
    options: ReconstructOptions,
    overwrite: bool,
) -> Stages:
    """The options of the world and the dataset change no camera, and so never need `overwrite`."""
    aligner, (feature, matcher) = create_aligner(options), frontend.create_matcher(options)
    chosen = options.changed("frames", "matching", "refinement", "mapping", "cameras")
    if "weights" in chosen:
        chosen["weights"] = aligner.fingerprint()
    if options.calibration is not None:
        chosen["calibration"] = digest(read_text(input_file(options.calibration, "calibration")))
    inputs = Inputs(found.hashes(), chosen)

    def among(stage: str) -> dict[str, str]:
        return {name: chosen[name] for name in options.changed(stage)}

    causes = {
        "choice of frames": [among("frames"), capture.REVISION],
        "matching": [among("matching"), feature.identity(), matcher.identity(), front_end.REVISION],
        "refinement": [among("refinement"), aligner.identity(), aligner.revision],
        "mapping": [among("mapping"), mapping.REVISION],
        "camera refinement": [method.REVISION, *among("cameras").values(), *world_key(options)],
        "dataset": _dataset_key(options),
    }
    if not found.videos:
        del causes["choice of frames"]

    def chained(kept: Mapping[str, str]) -> dict[str, str]:
        keys, key = {}, digest(inputs.photos)
        for stage, parts in causes.items():
            keys[stage] = key = kept.get(stage) or digest(key, parts)
        return keys

    def version_1() -> tuple[dict[str, str], set[str]]:
        raw = record.with_name("raw.db")
        if chosen.keys() - {"feature", "weights", *_VERSION_1_OPTIONS} or found.mask_folder:
            return {}, set()
        try:
            photos = ImageSet.in_folder(
                found.folder, image_ids(raw) if raw.is_file() else found.photos.sources
            )
            hashes = {name: photos.fingerprint(name) for name in photos.sources}
        except (InputError, sqlite3.Error):
            return {}, set()
        matches = digest(
            hashes, None if options.feature == "sift" else (feature.identity(), matcher.identity())
        )
        settings = {name: value for name, value in asdict(options).items() if name in _VERSION_1_OPTIONS}
        refinement = digest(matches, settings, aligner.fingerprint())
        return {"matching": matches, "refinement": refinement, "mapping": refinement}, set(hashes)

    stages = Stages(record, chained({}), outputs, overwrite, inputs, version_1)
    # A newer mvref replaces a finished model only when asked. A user's code and weights count as inputs.
    has_weights = "weights" in (options.feature_settings or {}) | (options.matcher_settings or {})
    is_users = has_weights or any(plugin_sources(type(part)) for part in (aligner, feature, matcher))
    if "mapping" in stages.finished and stages.used == inputs and not (overwrite or is_users):
        stages.keys = chained(
            {name: key for name, key in stages.finished.items() if name not in _LAST_STAGES}
        )
    return stages


def world_key(options: ReconstructOptions) -> list[object]:
    """What sets the world. Like the dataset's key, it is empty by default."""
    if options.control is not None:
        control = read_text(input_file(options.control, "file of control points"))
        return [options.world, digest(control), *check_point_names(options.check_points)]
    return [] if options.world == "auto" else [options.world]


def _dataset_key(options: ReconstructOptions) -> list[object]:
    names: object = options.exclude
    if isinstance(options.exclude, str | os.PathLike):
        names = read_text(input_file(options.exclude, "list of photos"))
    elif options.exclude is not None:
        names = sorted(map(str, options.exclude))
    key = [str(names), options.keep_bad, options.depth] if names or options.keep_bad or options.depth else []
    return [*key, "metadata"] if options.keep_metadata else key
