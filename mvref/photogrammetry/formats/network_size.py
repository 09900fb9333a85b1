"""Intrinsics that were left at the size at which a network saw the photos, in cameras of the photos' size."""

import copy

import numpy as np

from mvref.colmap_api import pycolmap
from mvref.errors import InputError

NETWORK_EDGES = (518, 512, 504)  # the longer edge in VGGT, Pi3 and MapAnything; DUSt3R; Depth Anything 3
_SAME = 0.06  # in the logarithm of a length or an aspect ratio; networks round their edges to 14 or 16 px
_APART = 0.14  # the same, for a principal point that cannot be the photo's


def at_photo_size(model: pycolmap.Reconstruction, label: str, notes: list[str]) -> pycolmap.Reconstruction:
    """The model itself, or a copy in which such intrinsics are rescaled. If in doubt how, it is refused.

    Networks put the principal point in the middle, so it gives the size that they saw.
    """
    rescaled = {}
    for number, camera in model.cameras.items():
        size, centre = np.array([camera.width, camera.height]), camera.principal_point_idxs()
        seen = 2 * camera.params[centre]
        if not centre or seen.min() <= 0 or abs(np.log(seen.max() / NETWORK_EDGES[1])) > _SAME:
            continue
        factors, is_square = size / seen, abs(np.log(seen[0] / seen[1])) < _SAME
        is_scaled = abs(np.log(factors[0] / factors[1])) < _SAME
        if abs(np.log(size.max() / seen.max())) < _APART or not (is_scaled or is_square):
            continue
        cause = (
            f"the intrinsics are those of a picture of {seen[0]:.0f} x {seen[1]:.0f}, as a network sees it, "
            f"and not of the camera's {size[0]} x {size[1]}"
        )
        # A square that stands for a portrait photo may have been padded, or cropped.
        is_sure = seen.max() in NETWORK_EDGES and not (seen % 1).any() and (is_scaled or size[0] > size[1])
        if not is_sure:
            raise InputError(
                f"{label}: camera {number}: by its principal point, {cause}. Scale the focal length and the "
                "principal point to the photos, or give the camera the size that they belong to."
            )
        params, focal = camera.params.copy(), camera.focal_length_idxs()
        # Networks stretch a photo to their size, or crop or pad it. Only the right way gives square pixels.
        choices = [params[focal] * size.max() / seen.max(), params[focal] * factors[: len(focal)]]
        params[focal], params[centre] = min(choices, key=lambda f: np.ptp(np.log(f))), size / 2
        rescaled[number] = params
    if rescaled:
        notes.append(f"Rescaled {len(rescaled):,} of the cameras: {cause}.")
        model = copy.deepcopy(model)
        for number, params in rescaled.items():
            model.cameras[number].params = params
    return model
