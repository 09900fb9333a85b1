"""The settings of the random changes made to a pair of patches."""

from dataclasses import dataclass, fields

from mvref.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Augmentation:
    """Ranges are the most that is drawn; mild changes are commoner. The defaults change geometry alone."""

    offset: float = 12.0  # px from the target's centre to the true position
    offset_power: float = 0.5  # that distance is `offset` * uniform ** power: 0.5 fills the disc evenly
    rotation: float = 30.0  # degrees
    scale: float = 1.5  # ratio, either way
    tilt: float = 1.5  # ratio between the stretch along two axes
    perspective: float = 0.004  # change of scale for each pixel
    real_warp: float = 0.5  # share of those four ranges given to real pairs, which bring their own
    # A number cuts the patches as `mvref.cut_patches` does, through a shape that is off by up to this share
    # of the four ranges. None leaves a real target as it was taken but for its roll, as in the paper.
    shape_error: float | None = None
    spin: float = 0.0  # share of pairs in which both patches are turned by any angle, and maybe mirrored
    shrink: float = 1.0  # ratio by which both patches of a synthetic pair are reduced
    enlarged: float = 0.0  # share of pairs enlarged twice, as in patchflow's fine pass

    relight: float = 0.0  # strength of the changes of exposure, colour, gamma and shading; 1 is strong
    shadows: float = 0.0  # share of patches crossed by cast shadows
    night: float = 0.0  # share of pairs with one patch taken by night
    grey: float = 0.0  # share of pairs without colour
    blur: float = 0.0  # standard deviation in px
    noise: float = 0.0  # standard deviation, where white is 1
    jpeg: float = 0.0  # share of patches compressed
    jpeg_quality: int = 40  # the lowest

    def __post_init__(self) -> None:
        shares = ("spin", "enlarged", "shadows", "night", "grey", "jpeg")
        ranges = dict.fromkeys(shares, (0, 1)) | dict.fromkeys(("scale", "tilt", "shrink"), (1, 16))
        for field in fields(self):
            value, (low, high) = getattr(self, field.name), ranges.get(field.name, (0, 180))
            if value is not None or field.default is not None:
                high = 100 if "quality" in field.name else high
                check_range(f"data.augmentation.{field.name}", value, low, high)


def check_range(
    name: str, value: object, low: float, high: float = float("inf"), whole: bool = False
) -> None:
    if not isinstance(value, int if whole else int | float) or not low <= value <= high:
        limits = f"from {low} to {high}" if high < float("inf") else f"of at least {low}"
        raise InputError(f"{name} must be a {'whole ' * whole}number {limits}, not {value!r}")


# No setting changes what is validated on, so that the scores of any two runs can be compared.
VALIDATION = Augmentation(offset=8.0, offset_power=1.0, shape_error=0.5, enlarged=0.5)
