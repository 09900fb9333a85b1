import os

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvref.errors import InputError
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.capture import video
from mvref.photogrammetry.capture.files import find_capture
from tests.io.samples import write_images
from tests.photogrammetry.sfm.scenes import photo, write_video


def sliding(offsets):
    return [photo(0)[40:200, offset : offset + 160] for offset in offsets]


@given(st.lists(st.sampled_from([0, 0.001, 0.01, 5]), min_size=1, max_size=60), st.integers(1, 70))
def test_as_many_different_frames_are_chosen_as_were_asked_for(motion, count):
    chosen = video.Footage(np.array(motion), np.ones(len(motion))).choose(count)
    assert chosen == sorted(set(chosen)) and len(chosen) == min(count, len(motion))
    assert chosen[0] >= 0 and chosen[-1] < len(motion)


def test_frames_are_sharp_and_spread_by_motion_and_not_by_time(tmp_path):
    offsets = [index % 2 for index in range(60)] + list(range(2, 160, 2))  # a shaking hand, then a walk
    frames = [cv2.blur(frame, (5, 5)) if index % 3 else frame for index, frame in enumerate(sliding(offsets))]
    chosen = video.survey_video(write_video(tmp_path / "a.avi", frames)).choose(8)
    assert all(index % 3 == 0 for index in chosen)
    assert np.abs(np.array(offsets)[chosen] - np.arange(10, 160, 20)).max() <= 12


def test_slow_motion_is_measured_for_every_frame(tmp_path):
    footage = video.survey_video(write_video(tmp_path / "a.avi", sliding(np.arange(102) // 5)))
    assert len(footage.motion) == len(footage.sharpness) == 102
    assert footage.motion.sum() == pytest.approx(20 / np.hypot(160, 160), rel=0.15)


def test_a_cut_file_gives_what_it_has_or_a_cause(tmp_path, caplog):
    streamed, indexed = (write_video(tmp_path / name, sliding(range(40))) for name in ("a.avi", "b.mp4"))
    for path in (streamed, indexed):
        os.truncate(path, path.stat().st_size // 2)
    assert 10 < len(video.survey_video(streamed).motion) < 30 and "cut short" in caplog.text
    with pytest.raises(InputError, match=r"b\.mp4.*cut off"):
        find_capture(indexed, None, skip_unreadable=False)


def test_a_mask_beside_a_video_serves_its_frames(tmp_path):
    write_video(tmp_path / "walk.avi", sliding([0, 1]))
    write_images(tmp_path, {"walk_mask.png": np.ones((8, 8), bool)})
    capture = find_capture(tmp_path, None, skip_unreadable=False)
    frames = ImageSet({"walk/000000.jpg": sliding([0])[0]})
    assert not capture.photos.sources and capture.mask_files() == {"walk.avi": tmp_path / "walk_mask.png"}
    assert capture.masks(frames).path("walk/000000.jpg") == tmp_path / "walk_mask.png"


def test_only_the_originals_in_a_folder_are_taken(tmp_path, caplog):
    caplog.set_level("INFO")
    derived = ("a.jpg.png", "masks/a.png", "day/depth/b.png", "old/dataset/images/a.jpg")
    for name in ("a.jpg", "day/b.jpg", *derived):
        write_images((tmp_path / name).parent, {name.rpartition("/")[2]: photo(0)[:40, :40]})
    for name in ("a.mov", "a.dng"):
        (tmp_path / name).write_text("x")
    (tmp_path / "old" / "stages.json").write_text('{"version": 1, "finished": {}, "files": ["dataset"]}')
    write_video(tmp_path / "day.avi", sliding([0, 1]))
    capture = find_capture(tmp_path, None, skip_unreadable=False)
    assert list(capture.photos.sources) == ["a.jpg", "day/b.jpg"]
    assert capture.frame_folders() == {"day.avi": "day_"}
    assert all(name in caplog.text for name in ("a.jpg.png", "masks/", "a.mov", "a.dng"))


def test_the_videos_of_a_rig_give_frames_of_the_same_instants(tmp_path):
    (tmp_path / "in").mkdir()
    write_video(tmp_path / "in/back.avi", sliding(np.arange(20) ** 2 // 4))
    write_video(tmp_path / "in/front.avi", sliding(range(20)))
    capture = find_capture(tmp_path / "in", None, skip_unreadable=False)
    capture.write_images(tmp_path / "out", 8, tmp_path / "work", False, is_rig=True)
    back, front = (sorted(os.listdir(tmp_path / "out" / name)) for name in ("back", "front"))  # noqa: PTH208
    assert back == front and len(back) == 4
