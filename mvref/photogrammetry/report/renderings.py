"""One place of a photo, rendered from its neighbours with each of two sets of cameras, under a slider."""

from collections.abc import Callable, Sequence
from functools import cache

import cv2
import numpy as np

from mvref.io.images.image_set import ImageSet
from mvref.photogrammetry.check.fit import Fit
from mvref.photogrammetry.check.tiles import source_offsets
from mvref.report import html
from mvref.report.html import Html, tag

_SIZE = 72, 44  # of the place, in the pixels that the judge aligned
_ZOOM = 8
_CANDIDATES = 12


def renderings(photos: ImageSet, fits: Sequence[Fit], labels: tuple[str, str]) -> list[Html]:
    """`fits` are the cameras' and perhaps the others'. `labels` name the others first.

    With one set of cameras, the slider is between the photo and its rendering.
    """
    if not fits or not len(tiles := _candidates(fits)):
        return []
    read = cache(lambda image: photos.read(fits[0].evidence.names[image], color=True))

    def place(tile: int, zoom: int) -> tuple[np.ndarray, list[np.ndarray]]:
        views = [_views(fit, tile, read, zoom) for fit in fits[::-1]]
        return views[0][0], [_blended(each) for each in views]

    def merit(tile: int) -> float:
        real, rendered = place(tile, 2)
        errors = [np.square(picture - real).mean() + 1 for picture in rendered]
        return np.sqrt(errors[0]) - 2 * np.sqrt(errors[1]) if len(fits) > 1 else real.var() / errors[0]

    real, rendered = place(tile := max(tiles, key=merit), _ZOOM)
    pictures = [real, *rendered][-2:]
    brightening = np.clip(235 / (np.quantile(real, 0.995) + 1), 1, 3)
    real, pictures = brightening * real, [brightening * picture for picture in pictures]

    tracks = fits[0].evidence.tracks
    name = fits[0].evidence.names[tracks.image_of[tracks.starts[tile]]]
    labels = labels if len(fits) > 1 else ("Photo", "Rendered")
    wipe = tag(
        "div", *map(_picture, pictures, labels), *(tag("span", text) for text in labels), class_="wipe"
    )
    slider = tag("input", type="range", min=0, max=100, value=50, aria_label=" or ".join(labels))
    beside = tag("div", _picture(real, "The photo"), tag("figcaption", "The photo itself"))
    caption = (
        f"A detail of {name}, enlarged and brightened, as the mean of {tracks.lengths[tile] - 1} "
        "other photos. Wrong cameras blur and shift it."
    )
    caption += " This place was chosen because the two differ plainly there." * (len(fits) > 1)
    parts = tag("div", tag("div", wipe, slider), beside, class_="pair"), tag("figcaption", caption)
    return [
        tag("h2", "Rendered from the neighbours"),
        tag("figure", *parts, html.script("renderings.js"), class_="renderings"),
    ]


def _candidates(fits: Sequence[Fit]) -> np.ndarray:
    """Tiles that several views show and the two sets render unlike; of one photo, so that few are read."""
    evidence, tracks = fits[0].evidence, fits[0].evidence.tracks
    images, centres = tracks.image_of[tracks.starts[:-1]], tracks.pixels[tracks.starts[:-1]]
    reach = np.divide(_SIZE, 2) / evidence.tiles.zooms[images]
    usable = ((centres > reach) & (centres < evidence.sizes[images] - reach)).all(axis=1)
    merits = np.abs(fits[0].tile_psnrs - fits[1].tile_psnrs) if len(fits) > 1 else fits[0].tile_psnrs
    for fit in fits:
        usable &= np.bincount(tracks.point_of, ~np.isfinite(fit.residuals[:, 0]), len(tracks)) == 0
    tiles = np.flatnonzero(usable & np.isfinite(merits))
    if not len(tiles):
        return tiles
    merits = merits[tiles] * np.minimum(tracks.lengths[tiles] - 1, 3)
    chosen = images[tiles] == np.bincount(images[tiles], merits**2).argmax()
    return tiles[chosen][np.argsort(-merits[chosen], kind="stable")[:_CANDIDATES]]


def _views(fit: Fit, tile: int, read: Callable[[int], np.ndarray], zoom: int) -> np.ndarray:
    """(V, H, W, 3) the place in its own photo, and where the cameras say that each other photo shows it."""
    evidence, tracks = fit.evidence, fit.evidence.tracks
    rows = np.arange(tracks.starts[tile], tracks.starts[tile + 1])
    centres = (tracks.pixels + source_offsets(tracks, evidence.shapes, fit.residuals))[rows]
    size, views = np.multiply(_SIZE, zoom), []
    for image, centre, shape in zip(tracks.image_of[rows], centres, evidence.shapes[rows], strict=True):
        warp = shape / (zoom * evidence.tiles.zooms[tracks.image_of[rows[0]]])
        # A crop first, because OpenCV warps no image above 32,767 px.
        photo, reach = read(image), np.abs(warp) @ size / 2 + 3
        low = np.clip(centre - reach, 0, np.subtract(photo.shape[1::-1], 1)).astype(int)
        crop = photo[low[1] : low[1] + int(2 * reach[1]) + 2, low[0] : low[0] + int(2 * reach[0]) + 2]
        matrix, flags = np.column_stack([warp, centre - low - warp @ (size - 1) / 2]), cv2.INTER_CUBIC
        flags |= cv2.WARP_INVERSE_MAP
        views.append(
            cv2.warpAffine(crop, matrix, size.tolist(), flags=flags, borderMode=cv2.BORDER_REPLICATE)
        )
    return np.array(views, np.float32)


def _blended(views: np.ndarray) -> np.ndarray:
    """The mean of all but the first, at the first's brightness."""
    mean = views[1:].mean(axis=0)
    return mean * (views[0].mean(axis=(0, 1)) + 1) / (mean.mean(axis=(0, 1)) + 1)


def _picture(pixels: np.ndarray, label: str) -> Html:
    encoded = cv2.imencode(".jpg", np.rint(pixels[..., ::-1]).clip(0, 255).astype(np.uint8))[1]
    return html.picture(encoded.tobytes(), label)
