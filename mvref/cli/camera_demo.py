"""Refine the rough cameras of a rendered scene, and show what that does to anything built from them.

The textures are scikit-image's sample photos, which are in the public domain or under CC0.
"""

import io
from collections.abc import Mapping
from pathlib import Path

import cv2
import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw
from scipy.spatial.transform import Rotation
from skimage import data

from mvref.geometry.cameras import PosedCamera
from mvref.geometry.depth import DepthView
from mvref.geometry.disturbance import disturbed
from mvref.geometry.pose_errors import pose_errors
from mvref.geometry.rendering.scenes import pinhole
from mvref.geometry.rendering.tracing import Surface, render
from mvref.io.colmap.model import model_of, posed_cameras
from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.api.refine import refine_model
from mvref.photogrammetry.api.world import earlier_world
from mvref.photogrammetry.report.cameras import write_report
from mvref.resolution import reduce_image

_SIZE = (560, 380)
_FOCAL_LENGTH = 600.0
_TEXELS = 190  # along a unit of length; more would alias
_ROUGH_DEGREES = 0.5
# The first camera is the one that is shown. Degrees about the scene: to the side, and up.
_VIEWPOINTS = ((-8, 4), (-26, -5), (-19, 10), (-12, -9), (0, 13), (3, -4), (13, 7), (17, -10), (25, 3))


def run_camera_demo(picture: Path, report: Path) -> tuple[list[str], str]:
    """Write both files. Returns the lines to print, and what `mvref check` says of the new cameras."""
    surfaces = _gallery()
    views = {f"{index}.png": _photograph(surfaces, *angles) for index, angles in enumerate(_VIEWPOINTS)}
    truth = {name: view.camera for name, view in views.items()}
    rough = disturbed(truth, _ROUGH_DEGREES)
    photos = {name: view.image for name, view in views.items()}
    result = refine_model(photos, model_of(rough), intrinsics="fixed")
    write_report(report, ImageSet(photos), model_of(rough), result)

    cameras = {"before": rough, "after": posed_cameras(result.model)}
    errors = {when: pose_errors(found, truth) for when, found in cameras.items()}
    _draw(
        picture,
        {
            f"{when.capitalize()}: cameras off by {errors[when].rotation_deg:.3f}°": _blended(views, found)
            for when, found in cameras.items()
        },
        f"{len(views)} rendered photos, laid onto the true surfaces through their cameras and averaged",
    )
    return [
        f"A rendered scene: {len(views)} photos, with cameras that were disturbed from their ground truth.",
        *(
            f"Cameras {when}: off by {error.rotation_deg:.4f} degrees, "
            f"and by {error.position_ppm / 1e4:.3f}% of their spread."
            for when, error in errors.items()
        ),
    ], "\n".join([*result.check.figure_lines(), *result.check.verdict_lines()])


def _gallery() -> list[Surface]:
    """Four pictures at several depths before a brick wall."""

    def hung(
        texture: np.ndarray, centre: tuple[float, float, float], width: float, degrees: float
    ) -> Surface:
        texture = reduce_image(texture, round(_TEXELS * width))
        return Surface.placed(
            texture, np.array(centre), np.radians([0, degrees, 0]), width / texture.shape[1]
        )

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


def _photograph(surfaces: list[Surface], sideways: float, up: float) -> DepthView:
    rotvec = Rotation.from_euler("yx", (sideways, up), degrees=True).as_rotvec()
    return render(surfaces, pinhole(_SIZE, _FOCAL_LENGTH, rotvec, (0, 0, 5)))


def _blended(views: Mapping[str, DepthView], cameras: Mapping[str, PosedCamera]) -> np.ndarray:
    """The first view, with each point in the mean colour that `cameras` find for it, as in a splat."""
    first = next(iter(views.values()))
    grid = np.mgrid[: _SIZE[1], : _SIZE[0]][::-1].reshape(2, -1).T
    points = first.camera.lift(grid, first.depth.ravel())
    world = earlier_world(model_of({name: view.camera for name, view in views.items()}), model_of(cameras))
    in_their_world = world.move(points) if world else points

    def sample(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        x, y = pixels.T.reshape(2, *_SIZE[::-1]).astype(np.float32)
        return cv2.remap(image, x, y, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)

    total, count = np.zeros(first.image.shape), np.zeros(first.depth.shape)
    for name, view in views.items():
        pixels, depths = view.camera.project(points), view.camera.to_camera(points)[:, 2]
        inside = ((pixels > -0.5) & (pixels < np.subtract(_SIZE, 0.5))).all(axis=1)
        unhidden = np.abs(sample(view.depth, pixels).ravel() - depths) < 0.01 * depths
        sees = (inside & unhidden).reshape(count.shape)
        total += sees[..., None] * sample(view.image, cameras[name].project(in_their_world))
        count += sees
    return np.rint(total / count.clip(1)[..., None]).astype(np.uint8)


def _draw(path: Path, panels: Mapping[str, np.ndarray], caption: str) -> None:
    (width, height), gap, top, bottom = _SIZE, 12, 40, 30
    figure = Figure(((2 * width + 3 * gap) / 100, (height + top + bottom) / 100), dpi=100)
    for index, (title, pixels) in enumerate(panels.items()):
        figure.figimage(pixels, gap + index * (width + gap), bottom)
        figure.text(0.25 + 0.5 * index, 0.952, title, size=14, ha="center", va="center", color="#1c2430")
    figure.text(0.5, 0.033, caption, size=10, ha="center", va="center", color="#566070")
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    with Image.open(buffer) as drawn:
        colours = drawn.convert("RGB")
        palette = colours.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=2)  # a third of the bytes
        colours.quantize(palette=palette).save(path, optimize=True)
