"""The one table of COLMAP's camera models: how each projects, what its parameters mean, which it extends."""

from collections.abc import Collection
from functools import cache

from mvref.colmap_api import pycolmap

SPHERICAL = "EQUIRECTANGULAR"
# Each family is listed from its simplest model. Within one, parameters of one name have one meaning, so a
# camera converts exactly to any model that has its terms. Other models, such as FOV, stand alone.
PERSPECTIVE_FAMILY = ("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV")
FISHEYE_FAMILY = (
    "SIMPLE_FISHEYE",
    "FISHEYE",
    "SIMPLE_RADIAL_FISHEYE",
    "RADIAL_FISHEYE",
    "OPENCV_FISHEYE",
    "THIN_PRISM_FISHEYE",
)

# The parameters that are freed together. "focal" scales the focal lengths, and "aspect" is their ratio.
TERMS = {
    "focal": ("f", "fx", "fy"),
    "aspect": ("fx", "fy"),
    "centre": ("cx", "cy"),
    "radial": ("k", "k0", "k1", "omega", "beta"),
    "radial2": ("k2",),
    "radial3": ("k3", "k4"),
    "tangential": ("p0", "p1", "p2"),
}


@cache
def parameter_names(model: str) -> tuple[str, ...]:
    """A model's parameters, in COLMAP's order. Raises ValueError if this pycolmap lacks the model."""
    if model not in model_names():
        raise ValueError(f"pycolmap {pycolmap.__version__} has no camera model {model}")
    return tuple(name.strip() for name in pycolmap.Camera(model=model).params_info.split(","))


def model_names() -> list[str]:
    """The models of the installed pycolmap."""
    return [name for name in pycolmap.CameraModelId.__members__ if name != "INVALID"]


def is_fisheye(model: str) -> bool:
    """Whether a model's distortion acts on the angle from the axis, and not on the plane z = 1."""
    return "FISHEYE" in model


@cache
def terms_of(model: str) -> frozenset[str]:
    """The keys of `TERMS` that a model has parameters for."""
    return frozenset(term for term, names in TERMS.items() if set(names) & set(parameter_names(model)))


def extended(model: str, terms: Collection[str]) -> str:
    """The simplest model of the same family that also has `terms`, as far as the family has them."""
    family = next((family for family in (PERSPECTIVE_FAMILY, FISHEYE_FAMILY) if model in family), (model,))
    needed = terms_of(model) | (terms_of(family[-1]) & set(terms))
    return next(other for other in family[family.index(model) :] if needed <= terms_of(other))
