"""Moving between an image's own pixels and a reduced resolution.

Points are (x, y) with the first pixel's centre at (0, 0). Resizing is about the pixel corner, with
its own factor for each axis.
"""

import cv2
import numpy as np

Size = tuple[int, int]  # width, height


def reduced_size(size: Size, max_edge: int) -> Size:
    """The size whose longer edge is at most `max_edge`. Images are never enlarged."""
    factor = min(1.0, max_edge / max(size))
    return max(1, round(size[0] * factor)), max(1, round(size[1] * factor))


def reduction(size: Size, max_edge: int) -> np.ndarray:
    """The (x, y) factors that take lengths from `size` to its reduced size."""
    return np.divide(reduced_size(size, max_edge), size)


def rescale_points(points: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return (points + 0.5) * factors - 0.5


def reduce_image(image: np.ndarray, max_edge: int) -> np.ndarray:
    size = image.shape[1], image.shape[0]
    target = reduced_size(size, max_edge)
    return image if target == size else cv2.resize(image, target, interpolation=cv2.INTER_AREA)
