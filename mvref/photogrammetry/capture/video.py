"""Choosing and saving the frames of a video. It is read twice, a frame at a time, and never held whole."""

import logging
import math
import os
import re
import struct
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from mvref.errors import InputError
from mvref.io.images.exif import time_tags
from mvref.io.images.formats import boxes, quiet_opencv
from mvref.io.images.pixels import turn_upright
from mvref.io.limits import MAX_PIXELS
from mvref.io.outputs.atomic import atomic_output
from mvref.progress import Progress
from mvref.resolution import reduce_image

VIDEO_EXTENSIONS = (
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".wmv", ".flv"),
    *(".mpg", ".mpeg", ".mts", ".m2ts", ".m2t", ".vob", ".dv", ".3gp", ".ogv", ".mxf"),
)
# Motion is measured in diagonals of the frame.
_MOTION_PER_FRAME = 0.035  # between chosen frames, unless their number is given
_FEWEST, _MOST = 30, 300  # frames of one video, unless their number is given
_TRACKED_MOTION = 0.03  # after this much, new corners are followed
_LOST_MOTION = 0.03  # what a cut, or a frame too blurred to follow, counts for
_SLOW_MOTION, _LONGEST_STRIDE = 0.005, 4  # while the view moves less, only every few frames are tracked
_TRACKING_EDGE, _SHARPNESS_EDGE = 256, 960  # pixels
_CORNERS, _FEWEST_CORNERS = 60, 8
_LONGEST_VIDEO = 1e9  # seconds; a damaged packet may have any time
_AFTER_DAMAGE = 0.01  # of its sharpness: a frame that may be smeared is chosen only if no other is near
# A failed read is a damaged packet or the end. This many in a row are the end, unless more are declared.
_FEWEST_RETRIES, _MOST_RETRIES = 100, 20_000
_WIDEST_PIXEL = 4  # a pixel aspect ratio beyond this is a wrong tag
# By the clockwise angle: the EXIF orientation without a mirror, and with one.
_ORIENTATIONS = {0: (1, 4), 90: (6, 5), 180: (3, 2), 270: (8, 7)}
_MATROSKA, _MATROSKA_FRAMES = b"\x1a\x45\xdf\xa3", b"\x1f\x43\xb6\x75"
# Matroska writes a mirror as a Projection element whose yaw is 180 degrees, in 4 or 8 bytes.
_MATROSKA_MIRROR = re.compile(rb"(?s)\x76\x70.{1,40}?\x76\x73(\x84[\x43\xc3]\x34\0|\x88[\x40\xc0]\x66\x80)\0")
# MP4's ticks a second, and a track's ticks, matrix and size. Version 0 has times of 4 bytes, and 1 of 8.
_MP4_CLOCK = re.compile(rb"(?s)mvhd(?:\x00.{11}|\x01.{19})(.{4})")
_MP4_TRACK = re.compile(rb"(?s)tkhd(?:\x00.{19}(.{4})|\x01.{27}(.{8})).{16}(.{44})")
_MAX_INDEX = 100_000_000  # bytes

log = logging.getLogger(__name__)


class UnreadableVideo(InputError):
    """Its arguments are the path and the cause."""

    def __str__(self) -> str:
        return "cannot read the video {}: {}".format(*self.args)


class VideoFile:
    """One pass over a video. Converting the first frame of an HDR video takes seconds; stepping does not."""

    def __init__(self, path: Path, capture: cv2.VideoCapture) -> None:
        self.path, self._capture, get = path, capture, capture.get
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)  # it takes a mirror for a rotation
        width, height = int(get(cv2.CAP_PROP_FRAME_WIDTH)), int(get(cv2.CAP_PROP_FRAME_HEIGHT))
        if width * height > MAX_PIXELS:
            raise UnreadableVideo(path, f"its {width} x {height} pixels are over the limit of {MAX_PIXELS:,}")
        aspect = get(cv2.CAP_PROP_SAR_NUM) / max(get(cv2.CAP_PROP_SAR_DEN), 1)
        aspect = aspect if 1 / _WIDEST_PIXEL <= aspect <= _WIDEST_PIXEL else 1
        # An axis is only ever enlarged, so that no detail is lost.
        self._square_size = round(width * max(aspect, 1)), round(height / min(aspect, 1))
        angle = round(get(cv2.CAP_PROP_ORIENTATION_META) / 90) % 4 * 90
        mirrored, seconds = _track_header(path)
        self._orientation = _ORIENTATIONS[angle][mirrored]
        # Some containers store only the duration, which OpenCV multiplies by a guess of the rate.
        self.declared_frames = max(int(get(cv2.CAP_PROP_FRAME_COUNT)), 0)
        rate = get(cv2.CAP_PROP_FPS)
        # A trimmed MP4 still counts the frames that it hides.
        self.declared_seconds = seconds or (self.declared_frames / rate if rate > 0 else 0.0)
        self.damaged = 0  # packets so far that could not be decoded
        self.follows_damage = False  # the frame may be predicted from one that was lost

    def frames(self) -> Iterator[int]:
        """Step to each frame that can be decoded, and give its number among those."""
        number = failures = 0
        while failures <= np.clip(self.declared_frames - number, _FEWEST_RETRIES, _MOST_RETRIES):
            if not self._capture.grab():
                failures += 1
                continue
            is_key_frame = self._capture.get(cv2.CAP_PROP_FRAME_TYPE) == ord("I")
            self.follows_damage = (self.follows_damage or failures > 0) and not is_key_frame
            self.damaged, failures = self.damaged + failures, 0
            yield number
            number += 1

    def seconds(self) -> float:
        """The time of this frame."""
        return self._capture.get(cv2.CAP_PROP_POS_MSEC) / 1000

    def stored(self) -> np.ndarray:
        """This frame as it is stored, in BGR."""
        converted, pixels = self._capture.retrieve()
        if not converted:
            raise UnreadableVideo(self.path, f"OpenCV {cv2.__version__} cannot convert its frames")
        return pixels

    def picture(self, interlaced: bool = False) -> np.ndarray:
        """This frame as a player shows it, in RGB."""
        pixels = cv2.cvtColor(self.stored(), cv2.COLOR_BGR2RGB)
        if interlaced:
            pixels = _from_upper_field(pixels)
        if pixels.shape[1::-1] != self._square_size:
            pixels = cv2.resize(pixels, self._square_size, interpolation=cv2.INTER_LANCZOS4)
        return turn_upright(pixels, self._orientation)


@contextmanager
def opened_video(path: Path) -> Iterator[VideoFile]:
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")  # FFmpeg's own complaints name no file
    if not path.is_file():
        raise UnreadableVideo(path, "it is missing, or not a file")
    with quiet_opencv():
        # FFmpeg would take a relative name with a colon for an address.
        capture = cv2.VideoCapture(str(path.absolute()), cv2.CAP_FFMPEG)
        try:
            if not capture.isOpened():
                raise UnreadableVideo(path, "it is no video, or it was cut off before its index was written")
            yield VideoFile(path, capture)
        finally:
            capture.release()


class InterlacingTest:
    """Tells from the pixels whether even and odd rows were taken at different times.

    OpenCV does not pass on a stream's flag, and the flag is often wrong: cameras set it on progressive
    frames, and converters drop it from combed ones.
    """

    _COLUMNS = 128  # that are looked at
    _FLOOR = 1.0  # squared grey levels, so that still and flat frames count for nothing
    # Of the mean logarithms of the two ratios below, which are about 0 and negative without interlacing.
    _LEAST_ASYMMETRY, _LEAST_COMBING = 0.05, 0.2

    def __init__(self) -> None:
        self._previous: np.ndarray | None = None
        self._count, self._asymmetry, self._combing = 0, 0.0, 0.0

    def add(self, grey: np.ndarray) -> None:
        rows = grey[: len(grey) // 2 * 2, :: max(1, grey.shape[1] // self._COLUMNS)].astype(np.float32)
        if len(rows) >= 8 and self._previous is not None and self._previous.shape == rows.shape:
            # Against the other field of the frame before, one field is half a frame later and the other
            # one and a half. This shows slow motion.
            errors = (rows[1:-1] - (self._previous[:-2] + self._previous[2:]) / 2) ** 2
            self._asymmetry += self._log_ratio(errors[::2], errors[1::2])
            # In fast motion, a row is less like the next one than like the one after.
            self._combing += self._log_ratio((rows[1:] - rows[:-1]) ** 2, (rows[2:] - rows[:-2]) ** 2)
            self._count += 1
        self._previous = rows

    @property
    def interlaced(self) -> bool:
        return (
            abs(self._asymmetry) > self._LEAST_ASYMMETRY * self._count
            or self._combing > self._LEAST_COMBING * self._count
        )

    def _log_ratio(self, above: np.ndarray, below: np.ndarray) -> float:
        return float(np.log((above.mean() + self._FLOOR) / (below.mean() + self._FLOOR)))


def _from_upper_field(pixels: np.ndarray) -> np.ndarray:
    """The odd rows are interpolated from the even ones, so that the picture shows one instant."""
    halfway = np.array([[-1], [9], [9], [-1]], np.float32) / 16
    between = cv2.filter2D(pixels[::2].copy(), -1, halfway, anchor=(0, 1), borderType=cv2.BORDER_REPLICATE)
    pixels[1::2] = between[: len(pixels) // 2]
    return pixels


def _track_header(path: Path) -> tuple[bool, float]:
    """Whether the frames are mirrored, and the seconds that are shown, or 0.

    OpenCV tells neither. PyAV does, but its wheels link x264 and x265, which are under the GPL.
    """
    with path.open("rb") as stream:
        if (start := stream.read(1 << 16)).startswith(_MATROSKA):
            return bool(_MATROSKA_MIRROR.search(start.partition(_MATROSKA_FRAMES)[0])), 0
        found = (box for box in boxes(stream, 0, path.stat().st_size) if box[0] == b"moov")
        _, begin, end = next(found, (b"", 0, 0))
        stream.seek(begin)
        movie = stream.read(min(max(end - begin, 0), _MAX_INDEX))
    rate = int.from_bytes(clock[1]) if (clock := _MP4_CLOCK.search(movie)) else 0
    for short, long, geometry in _MP4_TRACK.findall(movie):
        a, b, c, d, width = struct.unpack(">2i4x2i16xi4x", geometry)
        if width:  # sound has none
            return a * d < b * c, rate and max(int.from_bytes(short or long, signed=True), 0) / rate
    return False, 0


@dataclass(frozen=True)
class Footage:
    """What a pass over a video found, with two numbers for each frame."""

    motion: np.ndarray  # how far the view moved since the frame before
    sharpness: np.ndarray
    interlaced: bool = False

    def frames_needed(self) -> int:
        return int(np.clip(math.ceil(self.motion.sum() / _MOTION_PER_FRAME), _FEWEST, _MOST))

    def choose(self, count: int) -> list[int]:
        """The sharpest frame near the middle of each of `count` stretches of equal motion."""
        total = len(self.motion)
        if count >= total:
            return list(range(total))
        travelled = np.cumsum(self.motion + 1e-6)  # in a still video, time counts
        ends = np.searchsorted(travelled, np.linspace(0, travelled[-1], count + 1)[1:], side="right")
        # Where the view moves fast, stretches are shifted until each has a frame.
        numbers = np.arange(1, count + 1)
        ends = np.maximum.accumulate((ends - numbers).clip(0, total - count)) + numbers
        chosen = []
        for start, end in zip([0, *ends[:-1]], ends, strict=True):
            along = travelled[start:end] - travelled[start]
            off_centre = np.abs(along / max(along[-1], 1e-9) - 0.5)
            chosen.append(int(start + np.argmax(self.sharpness[start:end] * (1 - off_centre**2))))
        return chosen


def unreadable(path: Path) -> str | None:
    """Why the video cannot be read, if not even one frame can."""
    try:
        with opened_video(path) as video:
            is_empty = next(video.frames(), None) is None
    except UnreadableVideo as error:
        return str(error.args[1])
    return f"it has no frame that OpenCV {cv2.__version__} can decode" if is_empty else None


def survey_video(path: Path, progress: bool = False) -> Footage:
    motion: list[float] = []
    sharpness, times, tracker, speed, fields = [], [], _Tracker(), math.inf, InterlacingTest()
    repeats = 0
    previous: np.ndarray = np.empty(0)
    with (
        opened_video(path) as video,
        Progress("Reading the video", video.declared_frames, progress, "frame") as bar,
    ):
        for _ in video.frames():
            grey = cv2.cvtColor(video.stored(), cv2.COLOR_BGR2GRAY)
            repeats, previous = repeats + np.array_equal(grey[::8, ::8], previous), grey[::8, ::8]
            fields.add(grey)
            if fields.interlaced:  # combs would pass for detail
                grey = cv2.blur(grey, (1, 2))
            grey = reduce_image(grey, _SHARPNESS_EDGE)
            trust = _AFTER_DAMAGE if video.follows_damage else 1
            sharpness.append(trust * cv2.norm(cv2.Laplacian(grey, cv2.CV_16S, ksize=3)))
            times.append(video.seconds())
            untracked = len(sharpness) - len(motion)
            if untracked * speed >= _SLOW_MOTION or untracked == _LONGEST_STRIDE:
                speed = tracker.advance(reduce_image(grey, _TRACKING_EDGE)) / untracked
                motion += [speed] * untracked
            bar.update()
    motion += [speed] * (len(sharpness) - len(motion))
    # Where versions before 5.1, as on macOS 14, cannot convert an interlaced frame, they repeat a buffer.
    if repeats > 0.9 * len(times[1:]) and tuple(map(int, cv2.__version__.split(".")[:2])) < (5, 1):
        raise UnreadableVideo(path, f"OpenCV {cv2.__version__} repeats one picture; install 5.1 or later")
    _report_losses(video, np.array(times))
    if fields.interlaced:
        log.info("%s is interlaced, so one field of each frame is used", path)
    return Footage(np.array(motion), np.array(sharpness), fields.interlaced)


def save_frames(path: Path, numbers: Collection[int], folder: Path, interlaced: bool = False) -> list[Path]:
    """Write these frames as JPEG files named by their numbers. Those already there are kept.

    Each has its time in the video as the time that it was taken.
    """
    files = {number: folder / f"{number:06d}.jpg" for number in sorted(numbers)}
    missing = {number for number, file in files.items() if not file.exists()}
    with opened_video(path) as video:
        for number in islice(video.frames(), max(missing, default=-1) + 1):
            if number in missing:
                tags = time_tags(np.clip(video.seconds(), 0, _LONGEST_VIDEO))
                with atomic_output(files[number]) as draft:
                    Image.fromarray(video.picture(interlaced)).save(draft, quality=97, exif=tags)
                missing.remove(number)
    if missing:
        raise UnreadableVideo(path, f"frame {min(missing)} is gone; did the file change?")
    return list(files.values())


def _report_losses(video: VideoFile, times: np.ndarray) -> None:
    """Log the frames that are lost. They are counted by time, as the declared number may be a guess."""
    path, count, steps = video.path, len(times), np.diff(np.unique(times))
    if video.damaged:
        text = "%s is damaged: %d of its frames can be decoded, and %d cannot"
        log.warning(text, path, count, video.damaged)
    elif count < video.declared_frames and len(steps):
        # Matroska and MPEG streams skip what is damaged, which leaves a hole in an even rate.
        multiples = np.rint(steps / np.median(steps))
        if (multiples == 1).mean() > 0.95 and (absent := int((multiples - 1).clip(0).sum())):
            log.info("%s has gaps, from pauses or damage, in which %d frames would fit", path, absent)
    if len(steps) and times.max() + steps.max() < 0.95 * video.declared_seconds:
        text = "%s is cut short, unless its sound runs on: its %d frames cover %.1f of %.1f seconds"
        log.warning(text, path, count, times.max() + np.median(steps), video.declared_seconds)


class _Tracker:
    """Follows corners from one frame over several, so that a shaking hand does not count as motion."""

    def __init__(self) -> None:
        self.previous: np.ndarray | None = None
        self.starts: np.ndarray = np.empty((0, 1, 2), np.float32)
        self.corners: np.ndarray = self.starts
        self.furthest = 0.0

    def advance(self, grey: np.ndarray) -> float:
        """How much further than before the view has moved in this frame."""
        before, followed = self.furthest, False
        if self.previous is not None and self.previous.shape == grey.shape and len(self.corners):
            corners, found, errors = cv2.calcOpticalFlowPyrLK(
                self.previous, grey, self.corners, self.corners.copy(), winSize=(13, 13)
            )
            kept = (found.ravel() > 0) & (errors.ravel() < 20)  # grey levels
            self.starts, self.corners = self.starts[kept], corners[kept]
            if followed := bool(kept.sum() >= max(_FEWEST_CORNERS, kept.size / 3)):
                # Not the median: what a camera circles stays in the middle of the frame.
                moved = np.quantile(np.linalg.norm(self.corners - self.starts, axis=2), 0.75)
                self.furthest = max(before, float(moved) / math.hypot(*grey.shape))
            else:
                self.furthest += _LOST_MOTION
        step = self.furthest - before
        if not followed or self.furthest > _TRACKED_MOTION or len(self.corners) < 2 * _FEWEST_CORNERS:
            found = cv2.goodFeaturesToTrack(grey, _CORNERS, 0.01, _TRACKING_EDGE / 20)
            enough = found is not None and len(found) >= _FEWEST_CORNERS
            self.starts = self.corners = found if enough else self.corners[:0]
            self.furthest = 0.0
        self.previous = grey
        return step
