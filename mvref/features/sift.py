"""COLMAP's SIFT (Lowe, IJCV 2004), with RootSIFT descriptors."""

from dataclasses import dataclass

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.features.base import Feature, Features
from mvref.resolution import Size


@dataclass(kw_only=True)
class Sift(Feature):
    first_octave: int
    peak_threshold: float
    max_keypoints: int

    color = True  # COLMAP makes it grey and reduces it, so that the keypoints are those it would find itself
    libraries = ("pycolmap",)

    def reduce(self, image: np.ndarray, size: Size) -> np.ndarray:
        bitmap = pycolmap.Bitmap.from_array(np.ascontiguousarray(image)).clone_as_grey()
        bitmap.rescale(*size)
        return bitmap.to_array()

    def detect(self, image: np.ndarray) -> Features:
        options = pycolmap.FeatureExtractionOptions(max_image_size=max(image.shape))
        options.sift.first_octave = self.first_octave
        options.sift.peak_threshold = self.peak_threshold
        options.sift.max_num_features = self.max_keypoints
        level, pycolmap.logging.minloglevel = pycolmap.logging.minloglevel, 2  # it announces each extractor
        extractor = pycolmap.FeatureExtractor.create(options, pycolmap.Device.cpu)
        pycolmap.logging.minloglevel = level
        keypoints, descriptors = extractor.extract(pycolmap.Bitmap.from_array(image).clone_as_grey())
        rows = np.array([(k.x, k.y, k.a11, k.a12, k.a21, k.a22) for k in keypoints]).reshape(-1, 6)
        values = np.array(descriptors.data).reshape(-1, 128)
        return Features(rows[:, :2] - 0.5, values, shapes=rows[:, 2:].reshape(-1, 2, 2))
