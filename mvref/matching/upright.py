"""Which way up each photo is. Learned features match only between photos that are the same way up.

`turns` count quarter turns anticlockwise, as in `np.rot90`.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from mvref.features import Features
from mvref.graph import Pair
from mvref.io.images.image_set import ImageSet
from mvref.matching.two_view import TwoView
from mvref.resolution import Size

ROTATION_INVARIANT = ("sift", "opencv_sift", "surf")
_TURNS_OF_EXIF = {3: 2, 6: 3, 8: 1}
_TURN = np.array([[0, 1], [-1, 0]], np.float32)  # of a vector (x, y), with y down


def quarter_turns(
    photos: ImageSet, views: Mapping[Pair, TwoView], shapes: Callable[[str], np.ndarray | None]
) -> dict[str, int]:
    """The turns that bring photos the same way up, by the orientations of matched SIFT keypoints.

    EXIF alone will not do: it is often stripped, and arbitrary when a phone points down. It decides which
    way is up for each set of connected photos, by a majority.
    """
    turns = dict.fromkeys(photos.sources, 0)
    groups = {name: [name] for name in photos.sources}
    for (name0, name1), view in sorted(views.items(), key=lambda item: -item[1].is_inlier.sum()):
        if groups[name0] is groups[name1] or not view.is_inlier.any():
            continue
        directions0, directions1 = (
            _directions(shapes(name), rows) for name, rows in zip((name0, name1), view.inliers.T, strict=True)
        )
        clockwise = round(float(np.angle((directions1 / directions0).sum())) / (np.pi / 2))
        change = turns[name0] + clockwise - turns[name1]
        for name in groups[name1]:
            turns[name] += change
            groups[name0].append(name)
            groups[name] = groups[name0]
    for group in {id(group): group for group in groups.values()}.values():
        votes = [(_TURNS_OF_EXIF.get(photos.exif(name).orientation, 0) - turns[name]) % 4 for name in group]
        change = int(np.bincount(votes).argmax())
        turns |= {name: (turns[name] + change) % 4 for name in group}
    return turns


def rotated_size(size: Size, turns: int) -> Size:
    return (size[1], size[0]) if turns % 2 else size


def rotated(features: Features, size: Size, turns: int) -> Features:
    """The features of a photo of `size`, where they lie once it is rotated."""
    if not turns % 4:
        return features
    rotation = np.linalg.matrix_power(_TURN, turns % 4)
    centre, new_centre = (
        (np.array(edges, np.float32) - 1) / 2 for edges in (size, rotated_size(size, turns))
    )
    return replace(
        features,
        keypoints=(features.keypoints - centre) @ rotation.T + new_centre,
        shapes=None if features.shapes is None else rotation @ features.shapes,
    )


def _directions(shapes: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    assert shapes is not None, "SIFT keypoints have orientations"
    return np.exp(1j * np.arctan2(shapes[rows, 1, 0], shapes[rows, 0, 0]))
