"""Finding what stays fixed in the picture while the scene moves: a backdrop, a bonnet, a date stamp.

Averaged over the photos, the gradients of a moving scene cancel and those of a fixed part do not
(Dekel et al., CVPR 2017). Their mean correlation between two photos is the test. A fisheye's black rim counts
as fixed, and so does all that lies below a fixed outline round the foot of a 360-degree photo.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePosixPath

import cv2
import numpy as np
from scipy import ndimage

from mvref.photogrammetry.capture.field_of_view import find_rim, is_panorama
from mvref.photogrammetry.capture.masks import Masks
from mvref.resolution import Size, reduced_size
from mvref.threads import Threads

_EDGE = 320  # pixels of the reduced photos, in which all lengths here are given
_PHOTOS = 4, 16  # the fewest that are needed, and the most that are read
_WINDOW = 3.0
_NOISE = 2.0  # grey levels a pixel; weaker gradients are not raised to full contrast
_TEXTURED = 0.3  # of full contrast, as the mean square over a window and the photos
_FIXED, _MOVING = 0.5, 0.25  # correlations
_CORNER = 0.12  # of a window's squared gradient, that lies in its weakest direction
_LEAST_CORNERS = 40  # pixels of a fixed part
_LEAST_MOVING = 0.02  # of the picture
_COARSER = 4  # times; a scene that moves is also decorrelated at this scale
_COARSE_MOVING = 0.3  # correlation
_LEAST_FIXED = 0.008  # of the picture; less misleads nobody, and may be chance
_MARGIN, _GAP = 3, 12
_FOOT, _ENCLOSED = 0.67, 0.9  # shares of a 360-degree photo's height, and of its width

Reader = Callable[[str, Size], tuple[np.ndarray, np.ndarray | None]]  # a photo in grey at a size; its mask


def find_fixed_parts(sizes: Mapping[str, Size], read: Reader, threads: Threads) -> dict[str, np.ndarray]:
    """For each photo that has a fixed part, a small picture in which that part is True.

    Photos of one size are taken to come from one camera, and get the same picture; but each folder of a rig,
    which repeats another's names, is a camera.
    """
    groups, paths = defaultdict(list), {name: PurePosixPath(name) for name in sorted(sizes)}
    is_rig = len({path.name for path in paths.values()}) <= 0.6 * len(paths)
    for name, path in paths.items():
        groups[reduced_size(sizes[name], _EDGE), is_rig and path.parent].append(name)
    found: dict[str, np.ndarray] = {}
    for (size, _), names in groups.items():
        if len(names) < _PHOTOS[0] or min(size) < 4 * _COARSER:
            continue
        rows = np.unique(np.linspace(0, len(names) - 1, _PHOTOS[1]).round().astype(int))
        photos = threads.map(lambda job: read(*job), [(names[row], size) for row in rows])
        greys = [grey.astype(np.float32) for grey, _ in photos]
        masked = np.mean([np.zeros(size[::-1]) if mask is None else ~mask for _, mask in photos], axis=0)
        fixed = find_rim(greys)
        fixed |= _fixed_part(greys, ~_grown(fixed | (masked > 0.5), 2 * _MARGIN))
        if fixed.mean() > _LEAST_FIXED:
            found |= dict.fromkeys(names, fixed)
    return found


def write_masks(masks: Masks, folder: Path) -> None:
    """`NAME.png` for each photo that has a mask, as COLMAP and `--masks` take them."""
    for name in filter(masks.has, masks.images.sources):
        path, mask = folder / f"{name}.png", masks.read(name)
        if mask is not None and path.resolve().is_relative_to(folder.resolve()):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(cv2.imencode(".png", mask * np.uint8(255))[1].tobytes())


def with_fixed_parts_hidden(masks: Masks, threads: Threads) -> Masks:
    """`masks`, also hiding the fixed parts of their photos."""
    photos = masks.images

    def read(name: str, size: Size) -> tuple[np.ndarray, np.ndarray | None]:
        grey = cv2.resize(photos.read(name, False, 2 * _EDGE), size, interpolation=cv2.INTER_AREA)
        return grey, None if (mask := masks.read(name)) is None else cv2.resize(mask.view(np.uint8), size) > 0

    sizes = {name: photos.size(name) for name in photos.sources}
    return masks.also_hiding(find_fixed_parts(sizes, read, threads))


def _fixed_part(greys: Sequence[np.ndarray], usable: np.ndarray) -> np.ndarray:
    energy, correlation, weakest = _persistence(greys)
    textured = usable & (energy > _TEXTURED)
    fixed = textured & (correlation > _FIXED)

    # A line that runs along the camera's motion stays in place too, so a fixed part has to have corners.
    labels = ndimage.label(fixed)[0]
    corners = np.bincount(labels[fixed & (weakest > _CORNER)], minlength=labels.max() + 1)
    low = np.arange(len(fixed))[:, None] > _FOOT * len(fixed)
    below = np.logical_or.accumulate(fixed & low) & is_panorama(greys)
    fixed &= corners[labels] >= _LEAST_CORNERS
    # A logo or a tripod's head is round, so in a 360-degree photo it has none, but it encloses the pole.
    fixed |= below if below[-1].mean() > _ENCLOSED else np.logical_or.accumulate(fixed & below)
    if not fixed.any():
        return fixed

    # If much of the rest hardly moves either, the camera did not, and what seems fixed is merely far away or
    # what the camera aims at.
    def small(values: np.ndarray) -> np.ndarray:
        return cv2.resize(values, None, fx=1 / _COARSER, fy=1 / _COARSER, interpolation=cv2.INTER_AREA)

    rest = usable & ~_grown(fixed, 2 * _MARGIN)
    coarse = _persistence([small(grey) for grey in greys], small(rest.astype(np.float32)))[1]
    coarse, moving = cv2.resize(coarse, fixed.shape[::-1]), textured & (correlation < _MOVING)
    if (moving & rest).mean() < _LEAST_MOVING or np.median(coarse[textured & rest]) > _COARSE_MOVING:
        return np.zeros_like(fixed)
    with_gaps_closed = ~_grown(~_grown(fixed, _GAP), _GAP)
    return _grown(fixed | (with_gaps_closed & ~_grown(moving, _MARGIN)), _MARGIN)


def _persistence(
    greys: Sequence[np.ndarray], weights: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each window's contrast, its mean correlation between photos, and the weakest direction's part."""
    total, squares = np.zeros((2, *greys[0].shape), np.float32), np.zeros((3, *greys[0].shape), np.float32)
    for grey in greys:
        gradient = np.array([cv2.Sobel(grey, -1, 1 - axis, axis, scale=1 / 8) for axis in (0, 1)])
        gradient = weights * gradient / np.sqrt(_windowed(np.square(gradient).sum(axis=0)) + _NOISE**2)
        total += gradient
        squares += _products(gradient)
    count = len(greys)
    xx, xy, yy = (_windowed(shared) / (count * (count - 1)) for shared in _products(total) - squares)
    energy = _windowed(squares[0] + squares[2]) / count + 1e-6
    return energy, (xx + yy) / energy, ((xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)) / energy


def _products(gradient: np.ndarray) -> np.ndarray:
    return gradient[[0, 0, 1]] * gradient[[0, 1, 1]]


def _windowed(values: np.ndarray) -> np.ndarray:
    return cv2.GaussianBlur(values, (0, 0), _WINDOW)


def _grown(region: np.ndarray, radius: int) -> np.ndarray:
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1,) * 2)
    return cv2.dilate(region.astype(np.uint8), disc) > 0
