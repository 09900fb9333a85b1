"""`mvref demo`: the keypoints of Middlebury's motorcycle, a real pair with ground truth, then cameras."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import map_coordinates
from skimage.data import stereo_motorcycle

from mvref.cli.camera_demo import run_camera_demo
from mvref.io.images.image_set import ImageSet, StrPath
from mvref.io.outputs.destinations import as_path
from mvref.io.outputs.file import output_file, report_file
from mvref.keypoints.api import refine
from mvref.keypoints.report import write_report
from mvref.report import html


def run_demo(output: StrPath) -> None:
    folder = as_path(output, "output")
    with _drafts(folder / "demo.png", folder / "report.html") as drafts:
        print(*_keypoint_demo(*drafts), sep="\n")
    with _drafts(folder / "before-after.png", folder / "cameras.html") as drafts:
        lines, check = run_camera_demo(*drafts)
        print(*lines, sep="\n")
    print("What `mvref check` says of the refined cameras, with no ground truth:", check, sep="\n")


@contextmanager
def _drafts(picture: Path, report: Path) -> Iterator[tuple[Path, Path]]:
    with (
        output_file(picture, overwrite=True, keep=Path.is_file) as picture_draft,
        report_file(report, overwrite=True) as report_draft,
    ):
        yield picture_draft, report_draft
    print(f"Wrote {picture} and {report}", flush=True)


def _keypoint_demo(picture: Path, report: Path) -> list[str]:
    left, right, disparity = stereo_motorcycle()
    images = {"left": left, "right": right}
    keypoints, matches = _orb_matches(images)
    result = refine(images, keypoints, {("left", "right"): matches})
    before, after = (_errors(points, matches, disparity) for points in (keypoints, result.keypoints))
    known = np.isfinite(before) & np.isfinite(after)
    errors = {"before": before[known], "after": after[known]}

    lines = [f"The Middlebury motorcycle: {known.sum():,} ORB matches with ground truth, wrong ones too."]
    for when, e in errors.items():
        lines.append(f"Median error {when}: {np.median(e):.2f} px ({(e < 0.5).mean():.0%} within 0.5 px).")
    _draw(picture, left, keypoints["left"][matches[known, 0]], errors)
    lead = [html.tag("p", " ".join(lines)), html.picture(picture.read_bytes(), "Errors before and after")]
    write_report(report, ImageSet(images), result, lead)
    return [*lines, result.summary()]


def _orb_matches(images: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Keypoints that are found in each image alone, on a pixel grid like most learned ones; and matches."""
    orb, keypoints, descriptors = cv2.ORB.create(nfeatures=4000), {}, []
    for name, image in images.items():
        found, described = orb.detectAndCompute(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), None)
        keypoints[name] = np.array([keypoint.pt for keypoint in found])
        descriptors.append(described)
    nearest = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(descriptors[0], descriptors[1], k=2)
    return keypoints, np.array(
        [(a.queryIdx, a.trainIdx) for a, b in nearest if a.distance < 0.75 * b.distance]
    )


def _errors(keypoints: dict[str, np.ndarray], matches: np.ndarray, disparity: np.ndarray) -> np.ndarray:
    """How far each right keypoint is from where its left one truly appears; NaN where that is unknown."""
    left, right = keypoints["left"][matches[:, 0]], keypoints["right"][matches[:, 1]]
    known = np.where(np.isfinite(disparity), disparity, np.nan)
    shift = map_coordinates(known, left.T[::-1], order=1, cval=np.nan)
    return np.hypot(left[:, 0] - shift - right[:, 0], left[:, 1] - right[:, 1])


def _draw(path: Path, image: np.ndarray, points: np.ndarray, errors: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    axes = figure.subplot_mosaic([["before", "after"], ["curves", "curves"]], height_ratios=(3, 2))
    curves, (x, y) = axes["curves"], points.T
    for (when, error), colour in zip(errors.items(), ("#c8442f", "#2f6fb3"), strict=True):
        axes[when].imshow(image.mean(axis=2), cmap="gray", alpha=0.55)
        dots = axes[when].scatter(x, y, c=error, s=16, cmap="coolwarm", vmin=0, vmax=1.5, linewidths=0)
        axes[when].set_title(f"{when.capitalize()}: median error {np.median(error):.2f} px")
        axes[when].set_axis_off()
        curves.plot(np.sort(error), np.linspace(0, 100, len(error)), color=colour, label=when, linewidth=2)
    figure.colorbar(dots, ax=axes["after"], label="error (px)", extend="max", shrink=0.85)
    curves.set(xlim=(0, 3), ylim=(0, 100), xlabel="error (px)", ylabel="matches within that error (%)")
    curves.grid(alpha=0.3)
    curves.legend(loc="lower right")
    figure.savefig(path, dpi=100)
