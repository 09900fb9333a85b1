"""Finding the photos and videos among whatever else a folder holds."""

import hashlib
import logging
import os
import re
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from mvref.errors import InputError
from mvref.io.images.image_set import EXTENSIONS, ImageSet, list_files, list_images, list_unsupported
from mvref.io.outputs.atomic import atomic_output
from mvref.io.outputs.cache import Cache, digest, file_digest
from mvref.io.scene import list_causes, name_some
from mvref.photogrammetry.capture import video
from mvref.photogrammetry.capture.masks import INVERTED_PREFIX, Masks, MaskSearch, find_masks
from mvref.runtime.stages import recorded_outputs
from mvref.threads import ONE_THREAD, Threads

REVISION = 2  # raise it when other frames would be chosen
# Folders of pictures that are made from photos, as COLMAP, nerfstudio and phone apps name them.
_DERIVED = re.compile(r"((dynamic_)?masks?|depths?|normals?|confidence)(_maps)?(_\d+)?", re.IGNORECASE)
_BESIDE_IMAGES = re.compile(r"images_\d+(_png)?|sparse|dense|colmap|distorted|stereo", re.IGNORECASE)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Capture:
    """What to reconstruct from. Names are relative to `folder`."""

    folder: Path
    photos: ImageSet
    videos: dict[str, Path]
    mask_folder: Path | None

    def masks(self, photos: ImageSet) -> Masks:
        """The masks of photos and frames. A video's mask serves those of its frames that have none."""
        video_of = {folder: name for name, folder in self.frame_folders().items()}
        videos = {name: video_of.get(name.rpartition("/")[0], "") for name in photos.sources}
        return find_masks(photos, self.folder, self.mask_folder, videos=videos)

    def mask_files(self) -> dict[str, Path]:
        """The mask files of the photos and the videos."""
        return find_masks(ImageSet(self.photos.sources | self.videos), self.folder, self.mask_folder).files

    def hashes(self) -> dict[str, str]:
        """A digest of each photo and video, with its mask."""
        masks = Masks(self.photos, files=self.mask_files())
        return photo_hashes(masks, self.photos.sources) | {
            name: digest(file_digest(path), (mask := masks.path(name)) and file_digest(mask))
            for name, path in self.videos.items()
        }

    def frame_folders(self) -> dict[str, str]:
        """For each video, a name that no photo's folder and no other video's has."""
        taken = {str(up).lower() for name in self.photos.sources for up in PurePosixPath(name).parents}
        folders = {}
        for name in self.videos:
            folder = str(PurePosixPath(name).with_suffix(""))
            while folder.lower() in taken:
                folder += "_"
            taken.add(folder.lower())
            folders[name] = folder
        return folders

    def write_images(
        self, target: Path, frames: int | None, work: Path, progress: bool, is_rig: bool = False
    ) -> None:
        """Make a folder of the chosen frames and the photos. Finished work is kept in `work` until then.

        The videos of a rig started together, so all give the frames that are chosen in the first.
        """
        keys = {name: digest(file_digest(path), REVISION) for name, path in self.videos.items()}

        def survey(name: str) -> video.Footage:
            arrays = Cache(work).arrays(
                "videos", keys[name], lambda: vars(video.survey_video(self.videos[name], progress))
            )
            return video.Footage(arrays["motion"], arrays["sharpness"], bool(arrays["interlaced"]))

        footage, files = [survey(name) for name in self.videos], dict[str, Any](self.photos.sources)
        counts, saved = np.array([clip.frames_needed() for clip in footage]), work / "frames"
        if frames is not None:
            counts = np.diff(np.rint(np.cumsum([0, *counts]) * frames / counts.sum())).astype(int).clip(1)
        for (name, folder), clip, count in zip(self.frame_folders().items(), footage, counts, strict=True):
            chosen = footage[0].choose(counts[0]) if is_rig else clip.choose(count)
            chosen = [number for number in chosen if number < len(clip.motion)]
            log.info("Using %d of the %d frames of %s", len(chosen), len(clip.motion), name)
            for path in video.save_frames(self.videos[name], chosen, saved / keys[name], clip.interlaced):
                files[f"{folder}/{path.name}"] = path
        with atomic_output(target, flush=False) as draft:
            for name, path in files.items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, draft / name)
        shutil.rmtree(saved, ignore_errors=True)


def find_capture(source: Path, masks: Path | None, skip_unreadable: bool) -> Capture:
    """The photos and videos in a folder, or one video. What is left out is named, but for mvref's output."""
    if os.path.isdir(source):  # noqa: PTH112  (Path.is_dir raises on some errors)
        folder, (names, clips, causes) = source, _listed(source, masks)
    elif not source.is_file():
        raise InputError(f"{source}: no such folder of images, and no such video")
    elif source.suffix.lower() in EXTENSIONS:
        raise InputError(f"{source}: this is one photo; give a folder of photos, or a video")
    else:
        folder, names, clips, causes = source.parent, [], [source.name], {}

    causes |= ImageSet.in_folder(folder, names).unreadable(names)
    for name in (*names, *clips):
        if name != name.encode(errors="replace").decode():
            causes[name] = "COLMAP needs a name in UTF-8"
        elif name in clips and (cause := video.unreadable(folder / name)):
            causes[name] = cause
    if causes and source.is_file():
        raise video.UnreadableVideo(source, causes[source.name])
    if causes and not skip_unreadable:
        text = f"cannot read {len(causes)} of the files in {folder}:{list_causes(causes)}"
        raise InputError(f"{text}\n--skip-unreadable leaves them out.")
    if causes:
        log.warning("Leaving out unreadable files:%s", list_causes(causes))
    photos = ImageSet.in_folder(folder, (name for name in names if name not in causes))
    capture = Capture(folder, photos, {name: folder / name for name in clips if name not in causes}, masks)
    if not capture.videos and (count := len(photos.sources)) < 2:
        raise InputError(
            f"{folder}: a reconstruction needs a video or at least 2 photos, and there are {count}"
        )
    if MaskSearch(folder, masks).given and masks is not None and not masks.is_dir():
        raise InputError(f"{masks}: no such folder of masks")
    return capture


def photo_hashes(masks: Masks, names: Iterable[str], threads: Threads = ONE_THREAD) -> dict[str, str]:
    """A digest of each photo with its mask."""
    names = list(names)
    return dict(zip(names, threads.map(lambda name: photo_hash(masks, name), names), strict=True))


def photo_hash(masks: Masks, name: str) -> str:
    hidden = [(at.shape, hashlib.sha256(at.tobytes()).hexdigest()) for at in masks.hidden.get(name, ())]
    return digest(masks.images.fingerprint(name), (path := masks.path(name)) and file_digest(path), *hidden)


def _listed(folder: Path, masks: Path | None) -> tuple[list[str], list[str], dict[str, str]]:
    """Photos, videos, and the causes for files that look like photos and cannot be read."""
    unsupported, root = list_unsupported(folder), folder.resolve()
    found = [*list_images(folder), *list_files(folder, video.VIDEO_EXTENSIONS), *unsupported]
    # Earlier reconstructions inside the folder have frames, and copies of its photos.
    records = [folder / name for name in list_files(folder, (".json",)) if Path(name).name == "stages.json"]
    ours = [path for record in records for path in recorded_outputs(record)]
    passed_over = {path.resolve() for path in (*ours, masks) if path is not None} - {root, *root.parents}
    found = [name for name in found if passed_over.isdisjoint((root / name).parents)]

    search = MaskSearch(folder)
    mask_files = {path.resolve() for name in found for path in search.all(name)}
    kept = [name for name in found if not mask_files or (folder / name).resolve() not in mask_files]
    subfolders = [entry.name for entry in folder.iterdir() if entry.is_dir() and entry not in ours]
    if any(_DERIVED.fullmatch(name) or _BESIDE_IMAGES.fullmatch(name) for name in subfolders):  # a project
        kept = [name for name in kept if name.startswith("images/")] or kept
    kept = [name for name in kept if not _is_derived(*name.split("/"))] or kept
    if left_out := {name.partition("/")[0] + "/" * ("/" in name) for name in set(found) - set(kept)}:
        log.info("Not taking masks, copies and the like for photos: %s", name_some(sorted(left_out), 3))
    photos = [name for name in kept if name.lower().endswith(EXTENSIONS)]
    # A camera saves RAW beside JPEG, and a phone a few seconds of video beside a live photo.
    stems = {os.path.splitext(name)[0] for name in photos}  # noqa: PTH122
    others = [name for name in kept if not name.lower().endswith(EXTENSIONS)]
    if twins := [name for name in others if os.path.splitext(name)[0] in stems]:  # noqa: PTH122
        log.info("Leaving out the files that have a photo of the same name: %s", name_some(twins))
    others = sorted(set(others) - set(twins))
    causes = {name: unsupported[name] for name in others if name in unsupported}
    return photos, [name for name in others if name not in causes], causes


def _is_derived(*parts: str) -> bool:
    """Whether a path is that of a mask, a depth map or the like."""
    return parts[-1].startswith(INVERTED_PREFIX) or any(map(_DERIVED.fullmatch, parts[:-1]))
