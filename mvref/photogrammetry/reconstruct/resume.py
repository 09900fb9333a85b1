"""What each stage of a reconstruction depends on, now and in the first release."""

import sqlite3
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path

from mvref.aligners import create_aligner
from mvref.errors import InputError
from mvref.io.images.image_set import ImageSet
from mvref.io.outputs.cache import digest
from mvref.io.provenance import plugin_sources
from mvref.photogrammetry.capture import files as capture
from mvref.photogrammetry.capture.files import Capture
from mvref.photogrammetry.refine import method
from mvref.photogrammetry.sfm import frontend, mapping, matching
from mvref.photogrammetry.sfm.database import image_ids
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.runtime.stages import Inputs, Stages

_NO_EFFECT = (
    "device",
    "threads",
    "progress",
    "skip_unreadable",
    "work_dir",
    "slurm",
    "slurm_options",
    "memory",
)
_OF_MATCHING = (
    "feature",
    "feature_settings",
    "matcher",
    "matcher_settings",
    "pairs",
    "camera",
    "camera_model",
    "tuning",
)
_OF_MAPPING = ("mapper", "seed")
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
    of_world: list[object],
    of_dataset: list[object],
) -> Stages:
    """The choices `of_world` and `of_dataset` change no camera, and so never need `overwrite`."""
    aligner, (feature, matcher) = create_aligner(options), frontend.create_matcher(options)
    # Only choices that differ from the defaults count, so that a new option changes no key.
    chosen = {
        option.name: str(value)
        for option in fields(options)
        if (value := getattr(options, option.name)) != option.default and option.name not in _NO_EFFECT
    }
    if "weights" in chosen:
        chosen["weights"] = aligner.fingerprint()
    inputs = Inputs(found.hashes(), chosen)

    def among(names: tuple[str, ...]) -> dict[str, str]:
        return {name: value for name, value in chosen.items() if name in names}

    of_refinement = tuple(chosen.keys() - {"frames", "shutter", *_OF_MATCHING, *_OF_MAPPING})
    causes = {
        "choice of frames": [among(("frames",)), capture.REVISION],
        "matching": [among(_OF_MATCHING), feature.identity(), matcher.identity(), matching.REVISION],
        "refinement": [among(of_refinement), aligner.identity(), aligner.revision],
        "mapping": [among(_OF_MAPPING), mapping.REVISION],
        "camera refinement": [method.REVISION, *among(("shutter",)).values(), *of_world],
        "dataset": of_dataset,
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
    is_users = any(plugin_sources(type(part)) for part in (aligner, feature, matcher)) or "weights" in (
        *(options.feature_settings or ()),
        *(options.matcher_settings or ()),
    )
    if "mapping" in stages.finished and stages._used == inputs and not (overwrite or is_users):
        stages.keys = chained(
            {name: key for name, key in stages.finished.items() if name not in _LAST_STAGES}
        )
    return stages
