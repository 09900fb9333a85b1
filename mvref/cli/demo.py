"""`mvref demo`: the keypoints of Middlebury's motorcycle, a real pair with truth; then a render's cameras.

The render's textures are scikit-image's sample photos, which are in the public domain or under CC0.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation
from skimage import data

from mvref.geometry.cameras import PosedCamera
from mvref.geometry.depth import DepthTest, DepthView, confirm
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import pose_errors
from mvref.geometry.rendering.scenes import pinhole
from mvref.geometry.rendering.tracing import Surface, render
from mvref.io.colmap.model import model_of, posed_cameras
from mvref.io.images.image_set import ImageSet, StrPath
from mvref.io.outputs.destinations import as_path
from mvref.io.outputs.file import output_file, report_file
from mvref.keypoints.api import refine
from mvref.keypoints.report import write_report as write_keypoint_report
from mvref.photogrammetry.api.refine import refine_model
from mvref.photogrammetry.api.world import earlier_world
from mvref.photogrammetry.report.page import write_report
from mvref.report import html
from mvref.resolution import reduce_image

_SIZE = (560, 380)
_FOCAL = 600.0
_TEXELS = 190  # along a unit of length; more would alias
_ROUGH_DEGREES = 0.5
# The first camera is the one that is shown. Degrees about the scene: to the side, and up.
_VIEWPOINTS = ((-8, 4), (-26, -5), (-19, 10), (-12, -9), (0, 13), (3, -4), (13, 7), (17, -10), (25, 3))


def run_demo(output: StrPath) -> None:
    folder = as_path(output, "output")
    for demo, picture, report in (
        (_keypoint_demo, folder / "demo.png", folder / "report.html"),
        (run_camera_demo, folder / "before-after.png", folder / "cameras.html"),
    ):
        with output_file(picture, True, keep=Path.is_file) as drawn, report_file(report, True) as page:
            lines = demo(drawn, page)
        print(f"Wrote {picture} and {report}", *lines, sep="\n", flush=True)


def _keypoint_demo(picture: Path, report: Path) -> list[str]:
    left, right, disparity = data.stereo_motorcycle()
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
    write_keypoint_report(report, ImageSet(images), result, lead)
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


def run_camera_demo(picture: Path, report: Path) -> list[str]:
    """Refine rough cameras, and show what that does to anything built from them."""
    surfaces, axes = _gallery(), Rotation.from_euler("yx", _VIEWPOINTS, degrees=True).as_rotvec()
    views = {f"{n}.png": render(surfaces, pinhole(_SIZE, _FOCAL, r, (0, 0, 5))) for n, r in enumerate(axes)}
    truth = {name: view.camera for name, view in views.items()}
    rough = disturbed(truth, _ROUGH_DEGREES)
    photos = {name: view.image for name, view in views.items()}
    result = refine_model(photos, model_of(rough), intrinsics="fixed")
    write_report(report, "Camera refinement", ImageSet(photos), result, model_of(rough))

    lines = [f"A rendered scene: {len(views)} photos, with cameras that were disturbed from the truth."]
    (width, height), gap, top = _SIZE, 12, 40
    page = Image.new("RGB", (2 * width + 3 * gap, height + top + 30), "white")
    write = partial(ImageDraw.Draw(page).text, anchor="mm", fill="#1c2430")
    for index, (when, cameras) in enumerate((("before", rough), ("after", posed_cameras(result.model)))):
        errors, left = pose_errors(cameras, truth), gap + index * (width + gap)
        off = f"off by {errors.rotation_deg:.4f} degrees"
        lines.append(f"Cameras {when}: {off}, and by {errors.position_ppm / 1e4:.3f}% of their spread.")
        page.paste(Image.fromarray(_blended(views, cameras)), (left, top))
        write((left + width / 2, top / 2), f"{when.capitalize()}: cameras {off}", font_size=20)
    caption = f"{len(views)} rendered photos, laid onto the true surfaces through their cameras and averaged"
    write((page.width / 2, page.height - 15), caption, font_size=14)
    palette = page.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=2)  # a third of the bytes
    page.quantize(palette=palette).save(picture, "PNG", optimize=True)
    lines.append("What `mvref check` says of the refined cameras, with no ground truth:")
    return [*lines, *result.check.figure_lines(), *result.check.verdict_lines()]


def _gallery() -> list[Surface]:
    """Four pictures at several depths before a brick wall."""

    def hung(texture: np.ndarray, centre: tuple[float, ...], width: float, degrees: float) -> Surface:
        texture, rotvec = reduce_image(texture, round(_TEXELS * width)), np.radians([0, degrees, 0])
        return Surface.placed(texture, np.array(centre), rotvec, width / texture.shape[1])

    bricks = (np.rot90(data.brick())[..., None] * np.array([1.15, 1.05, 0.95])).clip(0, 255).astype(np.uint8)
    return [
        Surface(bricks, hung(bricks, (0, 0, 0.4), 2.7, 0).world_from_texel, endless=True),
        hung(data.astronaut(), (-1.1, -0.25, -0.5), 1.75, -18),
        hung(data.chelsea(), (0.85, -0.65, -0.3), 1.9, 14),
        hung(data.coffee(), (0.95, 0.62, -0.9), 1.45, 22),
        hung(_sign(), (-0.55, 0.66, -1.2), 1.45, -6),
    ]


def _sign() -> np.ndarray:
    lines = ("A splat or a mesh is", "only as sharp as the", "cameras that it is", "built from.")
    sign = Image.new("RGB", (800, 400), (245, 242, 232))
    ImageDraw.Draw(sign).text((45, 25), "\n".join(lines), (30, 36, 48), spacing=14, font_size=74)
    return np.asarray(sign)


def _blended(views: Mapping[str, DepthView], cameras: Mapping[str, PosedCamera]) -> np.ndarray:
    """The first view, with each point in the mean colour that `cameras` find for it, as in a splat."""
    first = next(iter(views.values()))
    points = first.camera.lift(np.mgrid[: _SIZE[1], : _SIZE[0]][::-1].reshape(2, -1).T, first.depth.ravel())
    world = earlier_world(model_of({name: view.camera for name, view in views.items()}), model_of(cameras))
    total, count = np.zeros(first.image.shape), np.zeros((*first.depth.shape, 1))
    for name, view in views.items():
        confirmed = confirm(view, points, DepthTest(0.01, relative=True))[1]
        sees = confirmed.reshape(count.shape) | (view is first)
        pixels = cameras[name].project(world.move(points) if world else points)
        x, y = pixels.T.reshape(2, *_SIZE[::-1]).astype(np.float32)
        total += sees * cv2.remap(view.image, x, y, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
        count += sees
    return np.rint(total / count).astype(np.uint8)
