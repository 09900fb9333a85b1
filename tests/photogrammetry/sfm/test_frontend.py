import sqlite3
from contextlib import closing
from dataclasses import dataclass

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mvref.features import Feature, Features, load_feature
from mvref.features.matchers import NearestNeighbours
from mvref.features.opencv_sift import OpenCVSift
from mvref.io.images.image_set import ImageSet, list_images
from mvref.matching import pairs, upright
from mvref.matching.two_view import only_rotated, verify
from mvref.photogrammetry.sfm import frontend
from mvref.photogrammetry.sfm.database import read_cameras
from mvref.photogrammetry.sfm.frontend import match_photos
from mvref.photogrammetry.sfm.guesses import guess_cameras
from mvref.photogrammetry.sfm.options import ReconstructOptions
from mvref.photogrammetry.sfm.view_graph import ViewGraph
from tests.photogrammetry.sfm.scenes import SIZE, arc, camera, photo


@dataclass(kw_only=True)
class UprightSift(Feature):
    """Like a learned feature, it does not match across a quarter turn."""

    def detect(self, image):
        sift = cv2.SIFT.create()
        found = [
            cv2.KeyPoint(*place, size, 0)
            for place, size in sorted({(k.pt, k.size) for k in sift.detect(image)})
        ]
        return Features(cv2.KeyPoint.convert(found), sift.compute(image, found)[1])


@pytest.mark.parametrize("count", [20, 3000])
def test_the_users_number_of_keypoints_holds_for_a_sequence(tmp_path, monkeypatch, count):
    limits, detect = set(), OpenCVSift.detect
    monkeypatch.setattr(
        OpenCVSift, "detect", lambda s, image: limits.add(s.max_keypoints) or detect(s, image)
    )
    options = ReconstructOptions(pairs="sequential", feature_settings={"max_keypoints": count}, threads=1)
    monkeypatch.setattr(pairs, "EXHAUSTIVE_UP_TO", 2)
    match_photos(tmp_path / "a.db", ImageSet(arc(3)), options, tmp_path)
    assert limits == {count}


def test_a_phone_held_four_ways_matches_with_a_feature_that_needs_them_upright(tmp_path, monkeypatch):
    photos = ImageSet({name: np.rot90(pixels, turns) for turns, (name, pixels) in enumerate(arc().items())})
    feature = UprightSift(name="upright", max_edge=1600, max_edge_sum=3200, max_ratio=0.8)
    monkeypatch.setattr(frontend, "create_matcher", lambda _: (feature, NearestNeighbours(feature)))
    match_photos(tmp_path / "a.db", photos, ReconstructOptions(threads=1), tmp_path)
    counts = ViewGraph.read(tmp_path / "a.db").counts
    assert len(counts) == 6 and min(counts.values()) > 100


@given(st.integers(-4, 4))
def test_turned_keypoints_stay_on_their_pixels(turns):
    image, point = np.arange(12).reshape(3, 4), np.array([[3.0, 1.0]])
    x, y = upright.rotated(Features(point, np.ones((1, 1))), (4, 3), turns).keypoints[0].astype(int)
    assert np.rot90(image, turns)[y, x] == image[1, 3]


def test_opencvs_sift_matches_colmaps_at_the_same_places():
    ours, theirs = load_feature("opencv_sift"), load_feature("sift")
    features = ours.extract(photo(0)), theirs.extract(photo(0))
    rows = ours.match(*features).indices
    offsets = features[0].keypoints[rows[:, 0]] - features[1].keypoints[rows[:, 1]]
    assert len(rows) > 100 and np.abs(np.median(offsets, axis=0)).max() < 0.05


def test_cameras_are_shared_by_exif_size_and_folder_and_gps_is_kept(tmp_path):
    def save(name, focal=None, size=(64, 48)):
        exif = Image.Exif()
        if focal:
            exif[IFD.Exif] = {Base.FocalLengthIn35mmFilm: focal}
            exif[IFD.GPSInfo] = {GPS.GPSLatitude: (10, 30, 0), GPS.GPSLatitudeRef: "S"} | {
                GPS.GPSLongitude: (20, 0, 0),
                GPS.GPSAltitude: 5,
            }
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.new("RGB", size).save(tmp_path / name, exif=exif)
        return name

    groups = [
        [save("a.jpg", 26), save("b.webp", 26)],
        [save("c.jpg", 52)],
        [save("d.jpg"), save("e.png")],
        [save("f.jpg", size=(48, 64))],
        [save("more/a.jpg")],
    ]
    photos = ImageSet.in_folder(tmp_path, list_images(tmp_path))
    match_photos(tmp_path / "a.db", photos, ReconstructOptions(threads=1), tmp_path / "work")
    cameras = read_cameras(tmp_path / "a.db")
    assert [[cameras[name].camera_id for name in group] for group in groups] == [
        [1, 1],
        [2],
        [3, 3],
        [4],
        [5],
    ]
    assert cameras["b.webp"].focal_length == pytest.approx(26 / np.hypot(36, 24) * 80)
    with closing(sqlite3.connect(tmp_path / "a.db")) as sql:
        positions = [
            np.frombuffer(blob).tolist() for (blob,) in sql.execute("SELECT position FROM pose_priors")
        ]
    assert positions == [[-10.5, 20, 5]] * 3


def test_photos_of_many_sizes_share_no_camera():
    photos = ImageSet({str(index): np.zeros((40, 50 + index // 2), np.uint8) for index in range(10)})
    assert len({lens.camera_id for lens in guess_cameras(photos, ReconstructOptions()).values()}) == 10


@pytest.mark.parametrize("is_video", [True, False])
def test_pairs_grow_with_the_photos_and_close_a_loop(is_video):
    count = 200
    landmarks = np.random.default_rng(0).normal(size=(10 * count, 32)).astype(np.float32)
    places = np.arange(count) if is_video else np.random.default_rng(0).permutation(count)
    seen = {
        f"{index}.jpg": (10 * place + np.arange(80)) % len(landmarks) for index, place in enumerate(places)
    }

    def match(wanted):
        return {pair: 5 * len(np.intersect1d(*(seen[name] for name in pair))) for pair in wanted}

    tried = pairs.explore_pairs(
        list(seen), seen if is_video else (), lambda name: landmarks[seen[name]], match
    )
    assert len(tried) < 8 * count
    covered = [abs(seen[a][0] - seen[b][0]) for (a, b), inliers in tried.items() if inliers]
    assert max(covered) > len(landmarks) / 2  # the end meets the start
    firm = np.array([[int(name[:-4]) for name in pair] for pair, n in tried.items() if n >= pairs.FIRM])
    assert connected_components(coo_array((np.ones(len(firm)), firm.T), (count, count)))[0] == 1


def test_a_watermark_does_not_join_two_photos():
    rng = np.random.default_rng(0)
    points0, points1 = rng.uniform(0, 500, (2, 1000, 2))
    points1[:60] = points0[:60]
    matches = np.repeat(np.arange(70), 2).reshape(-1, 2)
    assert not verify(points0, points1, matches, 1.0).is_inlier.any()
    assert verify(points0[:70], points1[:70], matches, 1.0).is_inlier.sum() >= 60  # but copies do match


@given(st.floats(3, 20), st.floats(0.6, 2.5))
def test_a_pan_is_told_from_a_walk_past_a_flat_wall(degrees, zoom):
    wall = np.column_stack([np.random.default_rng(0).uniform(-2, 2, (100, 2)) / zoom, np.zeros(100)])
    first = camera(0, zoom).project(wall)
    assert only_rotated(first, camera(0, zoom, pan=degrees).project(wall), SIZE, SIZE)
    assert not only_rotated(first, camera(degrees + 15, zoom).project(wall), SIZE, SIZE)
