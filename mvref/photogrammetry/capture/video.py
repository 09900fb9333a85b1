"""Choosing and saving the frames of a video. It is read twice, a frame at a time, and never held whole."""

import logging
import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from mvref.io.images.exif import time_tags
from mvref.io.outputs.atomic import atomic_output
from mvref.photogrammetry.capture.video_file import InterlacingTest, UnreadableVideo, VideoFile, opened_video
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

log = logging.getLogger(__name__)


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
