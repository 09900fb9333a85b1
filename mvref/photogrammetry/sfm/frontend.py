"""From photos to a COLMAP database of keypoints and verified matches.

Each photo's features and each pair's matches are kept on disk under a hash of what they were made from, so
a run that was killed, or that has gained photos, does only what is new.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from mvref.features import Feature, load_feature, load_matcher
from mvref.features.matchers import Matcher, NearestNeighbours
from mvref.features.opencv_sift import OpenCVSift
from mvref.geometry.cameras import Camera
from mvref.graph import Pair
from mvref.io.images.image_set import ImageSet
from mvref.io.outputs.cache import Cache
from mvref.matching import pairs, upright
from mvref.matching.front_end import FrontEnd, PhotoSource, Store
from mvref.matching.tracking import Tracker
from mvref.matching.two_view import TwoView, pixel_size, verify
from mvref.options import Options
from mvref.photogrammetry.capture.files import photo_hashes
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.sfm import fisheyes
from mvref.photogrammetry.sfm.database import add_keypoints, write_database
from mvref.photogrammetry.sfm.guesses import Cameras, guess_cameras
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.photogrammetry.sfm.view_graph import ViewGraph
from mvref.threads import Threads

# One camera's many photos show each place often. Patches give the accuracy, and tracking mends the gaps.
_LIGHT = {"max_keypoints": 2048, "max_edge_sum": 1344}
_TRACKED_PAIRS = pairs.PairSettings(neighbours=3, loop_neighbours=4, second_chances=6, follow_inliers=10**6)


def create_matcher(options: ReconstructOptions) -> tuple[Feature, Matcher]:
    """The feature and matcher that the options name."""
    name = "opencv_sift" if options.feature == "sift" else options.feature
    hardware = {"device": options.device, "threads": options.threads, "precision": options.precision}
    feature = load_feature(name, **(options.feature_settings or {}) | hardware)
    return feature, load_matcher(options.matcher, feature, **options.matcher_settings or {})


def match_photos(
    database: Path,
    photos: ImageSet,
    options: ReconstructOptions,
    work: Path,
    masks: Masks | None = None,
    frames: Collection[str] = (),
) -> None:
    """Write a new database, keeping finished work in the folder `work`. `frames` come from videos."""
    cameras, names, masks = guess_cameras(photos, options), sorted(photos.sources), masks or Masks(photos)
    (feature, matcher), threads = create_matcher(options), Threads(options.workers, options.progress)
    store = Store(Cache(work), photo_hashes(masks, names, threads))
    is_small = len(names) <= pairs.EXHAUSTIVE_UP_TO
    if isinstance(feature, OpenCVSift):
        is_light = not is_small and 2 * len({camera.camera_id for camera in cameras.values()}) < len(names)
        limits = {key: getattr(feature, key) for key in ("max_edge", *_LIGHT)} | (_LIGHT if is_light else {})
        factor = 1 + any(camera.is_spherical for camera in _as_ours(cameras).values())  # it shows far more
        scaled: dict[str, Any] = {key: factor * limit for key, limit in limits.items()}
        feature = replace(feature, **scaled | (options.feature_settings or {}))

    def matched(feature: Feature, matcher: Matcher, turns: Mapping[str, int]) -> FrontEnd:
        source = PhotoSource.of(photos, matcher, masks.read)._replace(cameras=_as_ours(cameras))
        found = FrontEnd(source, feature, matcher, threads, turns, store)
        if options.pairs == "exhaustive" or (options.pairs == "auto" and is_small):
            found.match(combinations(names, 2))
        else:
            in_sequence = {"auto": frames, "sequential": names, "retrieval": ()}[options.pairs]
            pairs.explore_pairs(names, in_sequence, found.descriptors, found.match, options.tuning.pairs)
        return found

    turns = {}
    if feature.name not in upright.ROTATION_INVARIANT:
        sift = load_feature("opencv_sift", max_edge=640, max_keypoints=1500)
        oriented = matched(sift, NearestNeighbours(sift), {})
        turns = upright.quarter_turns(photos, oriented.views, lambda name: oriented.features(name).shapes)
    found = matched(feature, matcher, turns)
    best = fisheyes.recognised(photos, options, cameras, found.views, lambda n: found.features(n).keypoints)
    if best is not cameras:
        found.verify_with(_as_ours(best))
    write_database(
        database, photos, best, found.features, found.views, feature.name in ("sift", "opencv_sift")
    )


def track_photos(database: Path, graph: ViewGraph, cameras: Cameras, masks: Masks, options: Options) -> None:
    """Add matches between the photos in `cameras` to a database, whose matches are `graph`, by tracking."""
    known, threads = _as_ours(cameras), Threads(options.workers, options.progress)
    tracker = Tracker(masks.images, masks.read, known, threads)
    # A few matches may be chance, so tracking has to confirm them.
    tracker.match(p for p, count in graph.counts.items() if count < pairs.FIRM and known.keys() >= set(p))
    pairs.explore_pairs(list(known), known, tracker.seeds.descriptors, tracker.match, _TRACKED_PAIRS)
    added = tracker.result()
    keypoints = {name: np.concatenate([graph.keypoints[name], added.keypoints[name]]) for name in known}

    def merged(pair: Pair) -> TwoView:
        old, new = graph.matches.get(pair, np.empty((0, 2), int)), added.matches[pair]
        old = old if len(new) or len(old) >= pairs.FIRM else old[:0]
        rows = np.concatenate([old, new + [len(graph.keypoints[name]) for name in pair]])
        both = [known[name] for name in pair]
        return verify(keypoints[pair[0]], keypoints[pair[1]], rows, pixel_size(*(c.size for c in both)), both)

    tried = list(added.matches)
    add_keypoints(database, added, dict(zip(tried, threads.map(merged, tried), strict=True)))


def _as_ours(cameras: Cameras) -> dict[str, Camera]:
    return {name: Camera.from_colmap(camera) for name, camera in cameras.items()}
