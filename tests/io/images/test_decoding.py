"""From a file to its true pixels.

The files in deep/ hold RAMPS, and were written by tifffile and imagecodecs. Most in clips/ show BLOCKS, and
were written by FFmpeg; mirrored.mkv then had a Projection element with a yaw of 180 degrees put in.
"""

import struct
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image

from mvref.errors import InputError
from mvref.io.images.image_set import ImageSet, list_images, read_image
from mvref.photogrammetry.capture import video
from mvref.photogrammetry.capture.files import find_capture
from mvref.photogrammetry.capture.video import InterlacingTest, VideoFile
from tests.photogrammetry.sfm.scenes import photo, write_video

DEEP, CLIPS = Path(__file__).with_name("deep"), Path(__file__).with_name("clips")
_Y, _X = np.mgrid[:18, :20]
RAMPS = np.dstack([_X * 13, _Y * 15, 255 - _X * _Y // 2])
BLOCKS = np.array(
    [[(200, 40, 40), (40, 180, 60), (50, 70, 200)], [(20, 20, 20), (128, 128, 128), (190, 170, 60)]]
)


def frames_of(path, folder):
    """Every frame, as `reconstruct` takes it."""
    find_capture(path, None, skip_unreadable=False).write_images(folder / "out", 999, folder / "work", False)
    return [read_image(folder / "out" / name, True).astype(int) for name in list_images(folder / "out")]


@pytest.mark.parametrize("name", list_images(DEEP))
def test_deep_colour_is_read_in_every_layout(name):
    np.testing.assert_array_equal(read_image(DEEP / name, color=True), RAMPS)


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
@pytest.mark.parametrize(("kind", "alpha"), [("png", False), ("png", True), ("tif", False)])
def test_fewer_bits_in_16_keep_their_exposure(bits, kind, alpha, tmp_path):
    bgr = np.dstack([RAMPS[..., ::-1], *[255 * (_X > 4)] * alpha])
    cv2.imwrite(str(tmp_path / f"a.{kind}"), np.rint(bgr / 255 * (2**bits - 1)).astype(np.uint16))
    images = ImageSet({"a": tmp_path / f"a.{kind}"})
    np.testing.assert_array_equal(images.read("a", color=True), RAMPS)
    np.testing.assert_equal(images.opaque("a"), _X > 4 if alpha else None)


@pytest.mark.parametrize(("dtype", "white"), [(np.uint16, 65535), (np.uint16, 4095), (np.float32, 1)])
@pytest.mark.parametrize("exposures", [(0.55, 0.45), (0.4, 0.3), (1, 0.1, 0.2), np.linspace(0.1, 0.9, 15)])
def test_a_capture_has_one_exposure_mapping(dtype, white, exposures, tmp_path):
    paths = {exposure: tmp_path / f"{exposure}.tif" for exposure in exposures}
    for exposure, path in paths.items():
        tifffile.imwrite(path, (RAMPS / 255 * exposure * white).astype(dtype), photometric="rgb")
    images = ImageSet({path.name: path for path in paths.values()})
    for exposure, path in paths.items():
        assert np.abs(images.read(path.name, color=True) - exposure * RAMPS).max() <= 1


def test_thermal_frames_are_stretched_together_and_a_stranger_alone():
    ramp = np.tile(np.arange(101, dtype=np.uint16), (4, 1))
    thermal = ImageSet({"cold": 29000 + ramp, "warm": 29155 + ramp})
    np.testing.assert_array_equal(thermal.read("warm", color=True)[..., 0], 155 + ramp)
    mixed = ImageSet({"16": (RAMPS * 257).astype(np.uint16), "10": (RAMPS * 4).astype(np.uint16)})
    assert all(np.abs(mixed.read(name, color=True) - RAMPS).max() <= 1 for name in mixed.sources)


@pytest.mark.parametrize(
    "name",
    [
        *("bt709.mp4", "full-range-10-bit.mp4", "av1.mp4", "tall-pixels.mp4", "mirrored.mkv"),
        *("interlaced-wide-pixels.mts", "hlg.mp4"),
    ],
)
@pytest.mark.slow
def test_a_video_has_its_true_colours_and_shape_or_the_message_names_opencv(name, tmp_path):
    try:
        if name == "hlg.mp4":  # each pass takes seconds
            with video.opened_video(CLIPS / name) as file:
                frame = next(file.picture() for _ in file.frames())
        else:
            frame = frames_of(CLIPS / name, tmp_path)[0]
    except InputError as error:
        assert cv2.__version__ < "5.1" and f"OpenCV {cv2.__version__}" in str(error)
        return
    assert frame.shape == (64, 96, 3)
    error = np.abs(frame[16::32, 16::32] - (BLOCKS[:, ::-1] if "mirrored" in name else BLOCKS))
    # Tone mapping keeps greys, and takes some saturation from pure colours.
    assert error[1, 1].max() <= 4 and error.max() <= (35 if name == "hlg.mp4" else 4)


def test_checking_a_video_converts_no_frame(monkeypatch):
    monkeypatch.setattr(VideoFile, "stored", lambda _: pytest.fail("this takes seconds for HDR"))
    assert video.unreadable(CLIPS / "hlg.mp4") is None


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirrored", [False, True])
def test_the_display_matrix_is_applied(turns, mirrored, tmp_path):
    stored = photo(0)[:48, :64]
    path = write_video(tmp_path / "a.mp4", [stored] * 2)
    # It takes the row vector (x, y) of a stored pixel to the screen.
    matrix = np.diag([-1 if mirrored else 1, 1]) @ np.linalg.matrix_power([[0, 1], [-1, 0]], turns)
    data = bytearray(path.read_bytes())
    struct.pack_into(">2i4x2i", data, data.index(b"tkhd") + 44, *(65536 * matrix).ravel())
    path.write_bytes(data)
    with Image.open(video.save_frames(path, [1], tmp_path)[0]) as frame:
        shown = np.rot90(stored[:, ::-1] if mirrored else stored, -turns)
        assert np.abs(np.asarray(frame, int) - shown).mean() < 10


def test_a_varying_rate_is_no_damage_and_frames_keep_their_times(tmp_path, caplog):
    assert len(frames_of(CLIPS / "variable-rate.mkv", tmp_path)) == 16
    assert "variable-rate.mkv is" not in caplog.text
    frames = ImageSet.in_folder(tmp_path / "out", list_images(tmp_path / "out"))
    times = {name: frames.exif(name).seconds for name in frames.sources}
    assert list(times.values()) == pytest.approx([n / 25 for n in range(50) if n < 10 or n % 7 == 0])


def test_a_trimmed_video_is_not_called_cut_short(caplog):
    assert len(video.survey_video(CLIPS / "trimmed.mp4").motion) == 10 and "cut short" not in caplog.text


def test_frames_past_a_damaged_packet_are_read_and_the_lost_one_is_counted(tmp_path, caplog):
    truth = [photo(0)[40:120, offset : offset + 96] for offset in range(0, 120, 4)]
    data = bytearray(write_video(tmp_path / "a.mp4", truth).read_bytes())
    sizes = struct.unpack_from(">30I", data, data.index(b"stsz") + 16)
    start = data.index(b"mdat") + 4 + sum(sizes[:5])
    data[start : start + sizes[5]] = bytes(sizes[5])
    (tmp_path / "a.mp4").write_bytes(data)
    frames = frames_of(tmp_path / "a.mp4", tmp_path)
    assert len(frames) == 29 and np.abs(frames[-1] - truth[-1]).mean() < 10
    assert "29 of its frames can be decoded, and 1 cannot" in caplog.text
    # Those between the damage and the next key frame are smeared.
    assert all(np.abs(frames[n] - truth[n + (n >= 5)]).mean() < 10 for n in chosen(tmp_path / "a.mp4", 3))


def chosen(path, count):
    return video.survey_video(path).choose(count)


def woven(step, upper_first=True, fields=2):
    """Frames of a view that moves by `step` (x, y) for each field, and what their upper fields show."""
    scene = cv2.GaussianBlur(photo(0), (0, 0), 0.7)

    def view(time):
        shift = np.array([[1, 0, -step[0] * time], [0, 1, -step[1] * time]], float)
        return cv2.warpAffine(scene, shift, (128, 96), flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)

    upper, lower = (
        [view(2 * n + (late and fields == 2)) for n in range(8)] for late in (not upper_first, upper_first)
    )
    return [
        np.where(np.arange(96)[:, None, None] % 2, b, a) for a, b in zip(upper, lower, strict=True)
    ], upper


@pytest.mark.parametrize("step", [(0.5, 0), (0, 0.5), (2, 1), (0, 3), (12, 0)])
@pytest.mark.parametrize(("upper_first", "fields"), [(True, 2), (False, 2), (True, 1)])
def test_interlacing_is_told_from_the_pixels(step, upper_first, fields):
    test = InterlacingTest()
    for frame in woven(step, upper_first, fields)[0]:
        test.add(frame[..., 1])
    assert test.interlaced == (fields == 2)


def test_an_interlaced_frame_shows_one_instant(tmp_path):
    combed, truth = woven((4, 0))
    frames = frames_of(write_video(tmp_path / "a.avi", combed), tmp_path)
    before, after = (np.abs(np.array(each, int) - truth)[:, 1::2].mean() for each in (combed, frames))
    assert after < before / 2
