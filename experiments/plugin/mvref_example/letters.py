"""Training data that needs no files."""

import string

import cv2
import numpy as np

import mvref


class Letters(mvref.DataModule):
    """Overlapping letters of all sizes and colours. The base class warps, cuts, relights and batches them."""

    def __init__(self, letters: int = 40, **shared) -> None:
        super().__init__(**shared)
        self.letters = letters

    def sample(self, rng: np.random.Generator, validation: bool) -> dict[str, np.ndarray]:
        image = np.full((128, 128, 3), rng.integers(256, size=3), np.uint8)
        for letter in rng.choice(list(string.ascii_letters), self.letters):
            place, colour = rng.integers(20, 108, 2).tolist(), rng.integers(256, size=3).tolist()
            cv2.putText(
                image, letter, place, cv2.FONT_HERSHEY_SIMPLEX, rng.uniform(0.4, 2), colour, 2, cv2.LINE_AA
            )
        return self.pair(rng, validation, image, np.array([64.0, 56.0]))
