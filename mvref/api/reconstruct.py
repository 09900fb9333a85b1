"""From a folder of photos to a COLMAP model that is built on refined keypoints."""

import logging
import shutil
from contextlib import ExitStack
from dataclasses import asdict
from itertools import combinations
from pathlib import Path
from typing import Any

from mvref.aligners import create_aligner
from mvref.api.keypoints import refine_colmap
from mvref.colmap_api import pycolmap
from mvref.errors import InputError
from mvref.features import Feature, load_feature
from mvref.features.cached import ImageFeatures
from mvref.features.matchers import NearestNeighbours
from mvref.io.atomic import atomic_output, remove_leftovers
from mvref.io.cache import Cache, digest
from mvref.io.images.image_set import ImageSet, StrPath, list_images
from mvref.io.outputs import as_path, claimed, protect, writable_folder
from mvref.io.scene import name_some
from mvref.io.stages import Stages
from mvref.options import Options
from mvref.report import html
from mvref.sfm.database import add_features, import_images, match_sift, quiet_colmap
from mvref.sfm.mapping import incremental_options, run_mapper

_OUTPUTS = ("raw.db", "database.db", "sparse", "points.ply", "report.html", "mvref-work")
_NO_EFFECT = (
    "weights",
    "device",
    "threads",
    "progress",
    "skip_unreadable",
    "work_dir",
    "slurm",
    "slurm_options",
)

log = logging.getLogger(__name__)


def reconstruct(
    images: StrPath,
    output: StrPath,
    feature: str,
    report: StrPath | None = None,
    overwrite: bool = False,
    **options: Any,
) -> None:
    settings = Options.of(**options)
    folder, out = as_path(images, "images"), as_path(output, "output")
    raw, refined, sparse, ply, page, work = (out / name for name in _OUTPUTS)
    photos = _photos(folder, settings)
    extractor = (
        None if feature == "sift" else load_feature(feature, device=settings.device, threads=settings.threads)
    )
    keys = _stage_keys(photos, extractor, settings)
    extra = (
        None
        if report is None or as_path(report, "report").resolve() == page.resolve()
        else as_path(report, "report")
    )

    with writable_folder(out), quiet_colmap(), ExitStack() as stack:
        stages = Stages(out / "stages.json", keys, [out / name for name in _OUTPUTS], overwrite)
        _keep_apart([raw, refined, sparse, ply, page, work], folder, settings)
        if extra:
            others = [raw, refined, ply, stages.path, settings.weights, *photos.sources.values()]
            stack.enter_context(claimed(extra, overwrite or stages.wrote(extra), others))
        remove_leftovers(work)
        if stages.needs("matching", raw):
            log.info("Finding and matching %s features in %d photos", feature, len(photos.sources))
            with atomic_output(raw) as draft:
                _match(draft, folder, photos, extractor, settings, work)
            shutil.rmtree(work / "features", ignore_errors=True)
            stages.finish("matching")
        if stages.needs("refinement", refined, work / "report.html", again=overwrite):
            options = {"work_dir": work / "flows"} | options
            result = refine_colmap(
                folder, raw, refined, report=work / "report.html", overwrite=True, **options
            )
            print(result.summary())
            stages.finish("refinement")
            shutil.rmtree(work / "flows", ignore_errors=True)
        if stages.needs("mapping", sparse / "0", ply):
            log.info("Mapping")
            _map(refined, folder, len(photos.sources), sparse, ply, settings)
            stages.finish("mapping")
        summary = _summary(pycolmap.Reconstruction(sparse / "0"), photos)
        for path in filter(None, (page, extra)):
            _write_report(work / "report.html", path, summary)
            stages.record(path)
    print(*summary, f"Wrote {sparse / '0'}, {ply} and {extra or page}", sep="\n")


def _photos(folder: Path, options: Options) -> ImageSet:
    names = list_images(folder)
    causes = ImageSet.in_folder(folder, names).unreadable(names)
    causes |= {
        name: "COLMAP needs a name in UTF-8"
        for name in names
        if name != name.encode(errors="replace").decode()
    }
    listing = "".join(f"\n  {name}: {cause}" for name, cause in causes.items())
    if causes and not options.skip_unreadable:
        raise InputError(
            f"cannot read {len(causes)} of the images in {folder}:{listing}\n"
            "--skip-unreadable leaves them out."
        )
    if causes:
        log.warning("Leaving out unreadable images:%s", listing)
    if (count := len(names) - len(causes)) < 2:
        raise InputError(f"{folder}: a reconstruction needs at least 2 photos, and there are {count}")
    return ImageSet.in_folder(folder, (name for name in names if name not in causes))


def _stage_keys(photos: ImageSet, extractor: Feature | None, options: Options) -> dict[str, str]:
    """A hash of all that each stage depends on."""
    feature = extractor and (extractor.identity(), NearestNeighbours(extractor).identity())
    matching = digest({name: photos.fingerprint(name) for name in photos.sources}, feature)
    settings = {name: value for name, value in asdict(options).items() if name not in _NO_EFFECT}
    refinement = digest(matching, settings, create_aligner(options).fingerprint())
    return {"matching": matching, "refinement": refinement, "mapping": refinement}


def _keep_apart(outputs: list[Path], folder: Path, options: Options) -> None:
    for path in outputs:
        protect(path, [options.weights])
        if folder.resolve().is_relative_to(path.resolve()):
            raise InputError(
                f"{folder}: the photos are inside {path}, which is replaced; choose another output"
            )


def _match(
    database: Path, folder: Path, photos: ImageSet, extractor: Feature | None, options: Options, work: Path
) -> None:
    if extractor is None:
        match_sift(database, folder, photos, options)
        return
    features = ImageFeatures(photos, extractor, Cache(work / "features"), options.progress)
    matches = features.match(list(combinations(photos.sources, 2)), NearestNeighbours(extractor))
    import_images(database, folder, photos)
    add_features(
        database,
        ((name, features.load(name)) for name in photos.sources),
        ((pair, found.indices) for pair, found in matches.items()),
    )


def _map(database: Path, folder: Path, count: int, sparse: Path, ply: Path, options: Options) -> None:
    """Write each model that the mapper finds, the largest as number 0 and as the PLY."""
    settings = incremental_options(threads=options.workers)
    settings.triangulation.ignore_two_view_tracks = count > 2
    with atomic_output(sparse) as draft:
        models = run_mapper(database, settings)
        if not models:
            raise InputError(
                f"{folder}: no model could be built. Photos must overlap, and be taken from several places."
            )
        for index, model in enumerate(models):
            (draft / str(index)).mkdir(parents=True)
            model.extract_colors_for_all_images(str(folder))
            model.write(draft / str(index))
            _check_whole(draft / str(index), model)
        with atomic_output(ply) as cloud:
            models[0].export_PLY(cloud)
            if cloud.stat().st_size < 15 * models[0].num_points3D():
                raise OSError(f"{ply} was cut short; is the disk full?")


def _check_whole(path: Path, model: Any) -> None:
    """COLMAP does not notice when a write fails."""
    points2d = sum(model.images[image].num_points2D() for image in model.reg_image_ids())
    least = {
        "images.bin": 24 * points2d,
        "points3D.bin": 51 * model.num_points3D() + 8 * model.compute_num_observations(),
    }
    if any(file.stat().st_size < least.get(file.name, 0) + 8 for file in path.iterdir()):
        raise OSError(f"the model in {path} was cut short; is the disk full?")


def _summary(model: Any, photos: ImageSet) -> list[str]:
    lines = [
        f"Registered {model.num_reg_images()} of {len(photos.sources)} photos, "
        f"with {model.num_points3D():,} points, "
        f"{model.compute_num_observations():,} observations and a mean reprojection error of "
        f"{model.compute_mean_reprojection_error():.2f} px."
    ]
    if absent := sorted(
        photos.sources.keys() - {model.images[image].name for image in model.reg_image_ids()}
    ):
        lines.append(f"Not in the largest model: {name_some(absent)}.")
    return lines


def _write_report(refinement_page: Path, path: Path, summary: list[str]) -> None:
    head, title_end, rest = refinement_page.read_text(encoding="utf-8").partition("</h1>")
    html.write_page(path, html.Html(head + title_end + html.tag("p", " ".join(summary)) + rest))
