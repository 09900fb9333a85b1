"""From photos to a COLMAP database of keypoints and verified matches.

Each photo's features and each pair's matches are kept on disk under a hash of what they were made from, so
a run that was killed, or that has gained photos, does only what is new.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import chain, pairwise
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
from mvref.photogrammetry.capture.files import photo_hashes
from mvref.photogrammetry.capture.masks import Masks
from mvref.photogrammetry.sfm import fisheyes
from mvref.photogrammetry.sfm.database import add_keypoints, write_database
from mvref.photogrammetry.sfm.lenses import Cameras, guess_cameras
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.photogrammetry.sfm.view_graph import ViewGraph
from mvref.threads import Threads

_FRAME_KEYPOINTS = 2048  # enough for frames, which overlap more than photos
_PROBES = 10  # pairs, by which a survey is recognised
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
    feature: Feature | None = None,
    masks: Masks | None = None,
    frames: Collection[str] = (),
) -> None:
    """Write a new database, keeping finished work in the folder `work`.

    `feature` replaces that of the options, and `frames` names the photos that come from videos.
    """
    cameras, settings = guess_cameras(photos, options), options.tuning.pairs
    feature, matcher = create_matcher(options) if feature is None else (feature, NearestNeighbours(feature))
    names, usable = sorted(photos.sources), masks or Masks(photos)
    threads = Threads(options.workers, options.progress)
    known = {name: Camera.from_colmap(camera) for name, camera in cameras.items()}
    store = Store(Cache(work), photo_hashes(usable, names, threads))

    def front_end(
        feature: Feature, matcher: Matcher, turns: Mapping[str, int], among: Iterable[str]
    ) -> FrontEnd:
        source = PhotoSource.of(photos, matcher, usable.read)
        source = source._replace(sizes={name: source.sizes[name] for name in among}, cameras=known)
        return FrontEnd(source, feature, matcher, threads, turns, store)

    def matches_abound(sift: Feature) -> bool:
        """Whether nearly all of a sample of consecutive photos share several times what the mapper needs."""
        order = list(pairwise(sorted(names, key=pairs.natural_order)))
        sample = [pairs.pair_of(*pair) for pair in order[:: max(len(order) // _PROBES, 1)]]
        counts = front_end(sift, NearestNeighbours(sift), {}, chain(*sample)).match(sample)
        return bool(np.quantile(list(counts.values()), 0.2) >= settings.survey_inliers)

    def matched(feature: Feature, matcher: Matcher, turns: Mapping[str, int]) -> FrontEnd:
        found = front_end(feature, matcher, turns, names)
        if options.pairs == "exhaustive" or (
            options.pairs == "auto" and len(names) <= pairs.EXHAUSTIVE_UP_TO
        ):
            found.match(pairs.all_pairs(names))
        else:
            in_sequence = {"auto": frames, "sequential": names, "retrieval": ()}[options.pairs]
            pairs.explore_pairs(
                names, in_sequence, lambda name: found.features(name).descriptors, found.match, settings
            )
        return found

    def tuned(sift: OpenCVSift, **values: Any) -> OpenCVSift:
        """With these values, but for those that the user has set."""
        return replace(sift, **{k: v for k, v in values.items() if k not in (options.feature_settings or {})})

    if isinstance(feature, OpenCVSift) and (len(frames) == len(names) or options.pairs == "sequential"):
        feature = tuned(feature, max_keypoints=_FRAME_KEYPOINTS)
    if (
        isinstance(feature, OpenCVSift)
        and len(names) >= settings.survey_photos
        and not options.feature_settings
    ):
        light = replace(feature, max_edge=768, max_edge_sum=1536, max_keypoints=_FRAME_KEYPOINTS)
        feature = light if matches_abound(light) else feature
    turns = {}
    if feature.name not in upright.ROTATION_INVARIANT:
        sift = load_feature("opencv_sift", max_edge=640, max_keypoints=1500)
        oriented = matched(sift, NearestNeighbours(sift), {})
        turns = upright.quarter_turns(photos, oriented.views, lambda name: oriented.features(name).shapes)
    found = matched(feature, matcher, turns)
    recognised = fisheyes.recognised(
        photos, options, cameras, found.views, lambda n: found.features(n).keypoints
    )
    if recognised is not cameras:
        cameras = recognised
        found.verify_with({name: Camera.from_colmap(camera) for name, camera in cameras.items()})
    is_sift = feature.name in ("sift", "opencv_sift")
    write_database(database, photos, cameras, found.features, found.views, is_sift)


def track_photos(database: Path, graph: ViewGraph, cameras: Cameras, masks: Masks, threads: Threads) -> None:
    """Add matches between the photos in `cameras` to a database, whose matches are `graph`, by tracking."""
    known = {name: Camera.from_colmap(camera) for name, camera in cameras.items()}
    tracker = Tracker(masks.images, masks.read, known, threads)
    # A few matches may be chance, so tracking has to confirm them.
    tracker.match(p for p, count in graph.counts.items() if count < pairs.FIRM and known.keys() >= set(p))
    pairs.explore_pairs(
        list(known), known, lambda n: tracker.seeds.features(n).descriptors, tracker.match, _TRACKED_PAIRS
    )
    added = tracker.result()
    keypoints = {name: np.concatenate([graph.keypoints[name], added.keypoints[name]]) for name in known}

    def merged(pair: Pair) -> TwoView:
        old, new = graph.matches.get(pair, np.empty((0, 2), int)), added.matches[pair]
        old = old if len(new) or len(old) >= pairs.FIRM else old[:0]
        rows = np.concatenate([old, new + [len(graph.keypoints[name]) for name in pair]])
        both = [known[name] for name in pair]
        return verify(keypoints[pair[0]], keypoints[pair[1]], rows, pixel_size(*(c.size for c in both)), both)

    add_keypoints(
        database, added, dict(zip(added.matches, threads.map(merged, list(added.matches)), strict=True))
    )
