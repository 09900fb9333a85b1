"""COLMAP's SIFT (Lowe, IJCV 2004), with RootSIFT descriptors."""

from dataclasses import dataclass

import cv2
import numpy as np

from mvref.colmap_api import COLMAP_4, pycolmap
from mvref.features.base import Feature, Features
from mvref.geometry.cameras import PIXEL_CENTRE
from mvref.io.scene import similarity_shapes
from mvref.resolution import Size


@dataclass(kw_only=True)
class Sift(Feature):
    first_octave: int
    peak_threshold: float
    max_keypoints: int

    color = True  # COLMAP makes it grey and reduces it, so that the keypoints are those it would find itself
    libraries = ("pycolmap",)

    def reduce(self, image: np.ndarray, size: Size) -> np.ndarray:
        if not COLMAP_4:  # its bitmaps cannot be resized from Python
            return super().reduce(image, size)
        bitmap = pycolmap.Bitmap.from_array(np.ascontiguousarray(image)).clone_as_grey()
        bitmap.rescale(*size)
        return bitmap.to_array()

    def detect(self, image: np.ndarray) -> Features:
        options = pycolmap.FeatureExtractionOptions(max_image_size=max(image.shape))
        options.sift.first_octave = self.first_octave
        options.sift.peak_threshold = self.peak_threshold
        options.sift.max_num_features = self.max_keypoints
        level, pycolmap.logging.minloglevel = pycolmap.logging.minloglevel, 2  # it announces each extractor
        try:
            points, shapes, descriptors = (_extract if COLMAP_4 else _extract_with_colmap_3)(image, options)
        finally:
            pycolmap.logging.minloglevel = level
        return Features(points - PIXEL_CENTRE, descriptors.reshape(-1, 128), shapes=shapes)


def _extract(image: np.ndarray, options: pycolmap.FeatureExtractionOptions) -> tuple[np.ndarray, ...]:
    extractor = pycolmap.FeatureExtractor.create(options, pycolmap.Device.cpu)
    keypoints, descriptors = extractor.extract(pycolmap.Bitmap.from_array(image).clone_as_grey())
    rows = np.array([(k.x, k.y, k.a11, k.a12, k.a21, k.a22) for k in keypoints]).reshape(-1, 6)
    return rows[:, :2], rows[:, 2:].reshape(-1, 2, 2), np.array(descriptors.data)


def _extract_with_colmap_3(
    image: np.ndarray, options: pycolmap.FeatureExtractionOptions
) -> tuple[np.ndarray, ...]:
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY).astype(np.uint8, copy=False)
    rows, descriptors = pycolmap.Sift(options, pycolmap.Device.cpu).extract(grey)
    return rows[:, :2], similarity_shapes(rows[:, 2], rows[:, 3]), descriptors
